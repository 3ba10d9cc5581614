"""CPU tensors that claim to be on CUDA. Unlike fake tensors they have values, so they calibrate."""

import traceback

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)


def refused_on_cuda(name, args, kwargs):
    """The forward operators that the docs of ``torch.use_deterministic_algorithms`` list."""
    second = args[1] if len(args) > 1 else kwargs.get("weights", kwargs.get("dim"))
    if name in ("bincount", "median", "nanmedian"):
        return second is not None
    if name.startswith("scatter_reduce"):
        return "prod" in [x for x in (*args, *kwargs.values()) if isinstance(x, str)]
    return name in ("put", "put_", "histc")


def tensors_in(values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


def on_cuda(tensor):
    return hasattr(tensor.untyped_storage(), "on_cuda")


def placed(result, cuda):
    for tensor in tensors_in(result) if cuda else ():
        tensor.untyped_storage().on_cuda = True
    return result


class SimulatedCuda(TorchFunctionMode):
    """``refused`` gathers the lines that would raise there under deterministic algorithms."""

    def __init__(self):
        super().__init__()
        self.refused = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and on_cuda(args[0]):
            claims = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if func.__self__.__name__ in claims:
                return claims[func.__self__.__name__]
        if name in ("to", "cpu"):
            return self.move(args[0], *(args[1:] if name == "to" else ["cpu"]), **kwargs)
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        cuda = any(map(on_cuda, tensors_in((args, kwargs))))
        if cuda and refused_on_cuda(name, args, kwargs):
            self.refused.add(str(traceback.extract_stack(limit=2)[0]))
        if name in ("copy_", "__setitem__"):
            return func(*args, **kwargs)
        if kwargs.get("device") is not None:
            device, kwargs["device"] = torch.device(kwargs["device"]), "cpu"
            return placed(func(*args, **kwargs).clone(), device.type == "cuda")
        return placed(func(*args, **kwargs), cuda)

    @staticmethod
    def move(tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], torch.Tensor):
            cuda, dtype = on_cuda(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            cuda = on_cuda(tensor) if device is None else device.type == "cuda"
        return placed(tensor.to(dtype or tensor.dtype, copy=copy or cuda != on_cuda(tensor)), cuda)
