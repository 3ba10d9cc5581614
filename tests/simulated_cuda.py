"""Stand-ins for CUDA and MPS: CPU tensors that claim to be elsewhere, and keep that device's rules.

Unlike fake tensors they have values, so they calibrate. The rules are taken from PyTorch's
documentation and source, not from hardware, and say nothing of speed::

    with SimulatedCuda() as cuda:
        logits = logits.to("cuda")
        ...
    cuda.copied.total(), cuda.waits.total()  # both are counted by line of source

Leaving the block raises an ``AssertionError`` that lists every line that broke a rule.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_NOT_THE_CALLER = (__file__, str(Path(torch.__file__).parent))
_HELPERS = ("tensors.py", "arrays.py")  # their callers say more

# These hand values to Python.
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__"}
_READS |= {"__repr__", "__reduce_ex__", "tensor"}
# These wait for a value that sets a shape, an answer or an error.
_WAITS = {"nonzero", "unique", "unique_consecutive", "bincount", "masked_select", "equal"}
_WAITS |= {"allclose", "argwhere", "__contains__", "linalg_solve", "linalg_cholesky", "linalg_inv"}
_WAITS |= {"linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_svdvals", "linalg_pinv"}
# These take only the shape or the values of their other tensor, wherever it is.
_ANY_DEVICE = {"copy_", "new_tensor", "expand_as", "view_as", "reshape_as"}
# These take no CPU tensor even if it is a scalar.
_NO_SCALARS = {"cat", "stack", "searchsorted", "equal"}
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "addmm", "addmv", "einsum"}
_PRODUCTS |= {"linear", "conv2d", "tensordot", "linalg_vecdot"}
_UNSEEN = {"__set__", "device", "_parse_to", "_has_compatible_shallow_copy_type", "untyped_storage"}


def refused_on_cuda(name, args, kwargs):
    """The forward operators that ``torch.use_deterministic_algorithms`` refuses, from torch 2.7."""
    second = args[1] if len(args) > 1 else kwargs.get("weights", kwargs.get("dim"))
    if name in ("bincount", "median", "nanmedian"):
        return second is not None
    if name.startswith("scatter_reduce"):
        return "prod" in [x for x in (*args, *kwargs.values()) if isinstance(x, str)]
    return name in ("put", "put_", "histc", "kthvalue")


def tensors_in(values):
    if isinstance(values, list | tuple | dict):
        parts = values.values() if isinstance(values, dict) else values
        return [x for part in parts for x in tensors_in(part)]
    return [values] if isinstance(values, Tensor) else []


def on_device(tensor):
    return tensor.layout == torch.strided and hasattr(tensor.untyped_storage(), "on_device")


def _caller():
    frame = sys._getframe()
    while (name := frame.f_code.co_filename).startswith(_NOT_THE_CALLER) or name.endswith(_HELPERS):
        frame = frame.f_back
    return f"{'/'.join(Path(name).parts[-2:])}:{frame.f_lineno}"


class SimulatedCuda(TorchFunctionMode):
    """CUDA under deterministic algorithms.

    Attributes:
        refused: the broken rules, each with its line.
        copied: bytes copied to the host, by line.
        waits: how often the host waited for the device, by line.
        lowered: the products that autocast made in half precision, by line.
    """

    device = torch.device("cuda", 0)

    def __init__(self):
        super().__init__()
        self.refused, self.copied, self.waits, self.lowered = set(), Counter(), Counter(), Counter()

    def __exit__(self, kind, *rest):
        super().__exit__(kind, *rest)
        assert kind or not self.refused, "\n".join(sorted(self.refused))

    def reset_counts(self):
        self.copied, self.waits, self.lowered = Counter(), Counter(), Counter()

    @contextmanager
    def autocast(self, dtype=torch.bfloat16):
        """As ``torch.autocast``, which switches itself off where the device is absent."""
        kind = self.device.type
        enabled, usual = torch.is_autocast_enabled(kind), torch.get_autocast_dtype(kind)
        torch.set_autocast_enabled(kind, True)
        torch.set_autocast_dtype(kind, dtype)
        try:
            yield
        finally:
            torch.set_autocast_enabled(kind, enabled)
            torch.set_autocast_dtype(kind, usual)

    def lacks(self, name, args, kwargs):
        return refused_on_cuda(name, args, kwargs)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(func, *args)
        if name in _UNSEEN:
            return func(*args, **kwargs)
        if name in ("to", "type_as"):
            return self._to(*args, **kwargs)
        if name in ("cpu", "cuda"):
            return self._to(args[0], name)
        if name == "as_tensor" and isinstance(args[0], Tensor):
            return self._to(args[0], device=kwargs.get("device"), dtype=kwargs.get("dtype"))

        given = tensors_in((args, kwargs))
        there = [x for x in given if on_device(x)]
        here = [x for x in given if not on_device(x)]
        lands_there = bool(there) and name != "tensor"
        if there:
            self._check(name, args, kwargs, here)
            self._count(name, args, there)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type != "meta":
            lands_there, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", "cpu"
            if name == "as_tensor":  # or it would share the array's memory
                func = torch.tensor
        if there and name in _PRODUCTS and torch.is_autocast_enabled(self.device.type):
            result = self._in_half_precision(func, args, kwargs)
        else:
            result = func(*args, **kwargs)
        for tensor in tensors_in(result) if lands_there else ():
            if not any(tensor.untyped_storage() is x.untyped_storage() for x in here):
                self._place(tensor)
        return result

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("device", "is_cpu", "is_cuda", "is_mps") and on_device(tensor):
            return self.device if name == "device" else name == f"is_{self.device.type}"
        return getter(tensor)

    def _refuse(self, what):
        self.refused.add(f"{_caller()}: {what} on {self.device.type}")

    def _place(self, tensor):
        tensor.untyped_storage().on_device = True

    def _check(self, name, args, kwargs, here):
        if name in ("numpy", "__array__"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        if self.lacks(name, args, kwargs):
            self._refuse(name)
        if name in ("__getitem__", "__setitem__"):  # an index may stay on the CPU
            index, values = tensors_in(args[1]), tensors_in(args[2:])
            if on_device(args[0]):
                mixed = index and any(x.ndim and not on_device(x) for x in values)
            else:
                mixed = any(x.ndim and on_device(x) for x in index + values * bool(index))
        else:
            in_place = name.startswith("__i") if name.startswith("__") else name.endswith("_")
            written = in_place and any(x is args[0] for x in here)
            mixed = written or any(x.ndim or name in _NO_SCALARS for x in here)
        if mixed and name not in _ANY_DEVICE:
            self._refuse(f"{name} mixes the CPU's tensors with those")

    def _count(self, name, args, there):
        if name in _READS or (name in ("copy_", "__setitem__") and not on_device(args[0])):
            self._download(sum(x.nbytes for x in there))
        elif name in _WAITS or (name == "where" and len(args) == 1):
            self.waits[_caller()] += 1
        elif name in ("__getitem__", "__setitem__"):
            index = [x for x in tensors_in(args[1]) if on_device(x)]
            if any(x.dtype == torch.bool or not x.ndim for x in index):
                self.waits[_caller()] += 1

    def _download(self, size):
        if size:
            self.copied[_caller()] += size
            self.waits[_caller()] += 1

    def _in_half_precision(self, func, args, kwargs):
        if any(x.dtype == torch.float64 for x in tensors_in(args)):
            return func(*args, **kwargs)
        self.lowered[_caller()] += 1
        half = torch.get_autocast_dtype(self.device.type)
        return func(*tree_map_only(Tensor, lambda x: x.to(half).float(), args), **kwargs).to(half)

    def _to(self, tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = (self.device if on_device(args[0]) else args[0].device, args[0].dtype)
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        before = on_device(tensor)
        after = before if device is None else device.type != "cpu"
        self._check_move(before, after, dtype or tensor.dtype)
        options = {"copy": copy or before != after, "memory_format": layout}
        result = tensor.to(dtype or tensor.dtype, **options)
        if after:
            self._place(result)
        elif before:
            self._download(min(tensor.nbytes, result.nbytes))
        return result

    def _check_move(self, before, after, dtype):
        pass


class SimulatedMps(SimulatedCuda):
    """Apple's GPU, which has no float64, and refuses or rounds sums by index."""

    device = torch.device("mps", 0)

    def lacks(self, name, args, kwargs):
        if name.startswith("index_put"):
            return bool(kwargs.get("accumulate") or args[3:] == (True,))
        summing = name.rstrip("_") in ("index_add", "scatter_add")
        return summing or refused_on_cuda(name, args, kwargs)

    def _place(self, tensor):
        if tensor.dtype == torch.float64:
            self._refuse("float64")
        super()._place(tensor)

    def _check_move(self, before, after, dtype):
        if after and dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        if before and dtype == torch.float64:  # it raises or copies nothing, by torch's version
            self._refuse("a move to the CPU and to float64 at once")
