"""Telling whether a module is the one that a calibration was made for, as far as can be seen.

A fingerprint is a line of words. A bare digest is of all the weights; a word ``kind=digest`` is of
something else. Taking one never runs the model, never waits for another rank, and never raises.
The weights go to the host only the first time that a process meets them.
"""

import hashlib
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._data.models import module_of
from .._data.reader import Reader
from .._data.shards import tensor_bytes
from .._utils.torch_internals import behind_fabric, inner_tensors, offloading_hook
from .base import Guard

# What torch.compile, DDP, Fabric and activation checkpointing put into a tensor's name.
_WRAPPERS = {"_orig_mod", "module", "_forward_module", "_checkpoint_wrapped_module"}
_CHECKING_SHARE = 0.02  # of a stream's time may go to checking the weights
_CHUNK, _MOST_KNOWN = 2**20, 64
_known: dict[str, list[str]] = {}  # digests, by the checksum of the weights that they are of

OTHER_WEIGHTS = (
    "The model has other weights than it was calibrated with, so no guarantee holds. "
    "Calibrate again after training it further or changing its precision."
)


def has_other_weights(model: Any, calibrated: str) -> bool:
    """Whether a model's fingerprint is known to differ from that of its calibration."""
    module = module_of(model)
    now = fingerprint(module) if calibrated and module is not None else ""
    return bool(now) and not same_weights(calibrated, now)


class ChangedWeights(Guard):
    """A stream's model that is no longer the calibrated one."""

    _changed, _due = False, 0.0

    def compare(self, model: Any, calibrated: str, *, always: bool = False) -> None:
        """A large model takes long to read, so unless ``always`` this skips calls in proportion."""
        if always or time.monotonic() >= self._due:
            start = time.monotonic()
            self._changed = has_other_weights(model, calibrated)
            self._due = start + (time.monotonic() - start) / _CHECKING_SHARE

    def findings(self, reader: Reader) -> list[str]:
        return [OTHER_WEIGHTS] * self._changed


def fingerprint(module: nn.Module, *, partly: bool = False) -> str:
    """Digests of the module, to be compared with :func:`same_weights`; empty if it cannot be read.

    If some tensors have no values yet (lazy, or on the meta device) the text is empty too, or with
    ``partly`` it is of the others.
    """
    try:
        return " ".join(_words(module, partly))
    except Exception:  # a model of any library may come here, and this check is only advice
        return ""


def same_weights(first: str, second: str) -> bool:
    """Whether two fingerprints agree in all that both know. An empty one agrees with none.

    Release 0.1.0 stored one bare digest, and 0.2.0 two.
    """
    (own, own_kinds), (other, other_kinds) = _parsed(first), _parsed(second)
    shared = own_kinds.keys() & other_kinds.keys()
    if own and other:
        if own.isdisjoint(other):
            return False
        shared -= {"rows"}  # which only stands in for the weights
    return bool(first and second) and all(own_kinds[kind] == other_kinds[kind] for kind in shared)


def _parsed(text: str) -> tuple[set[str], dict[str, str]]:
    words = text.split()
    return {x for x in words if "=" not in x}, dict(x.split("=") for x in words if "=" in x)


def _words(module: nn.Module, partly: bool) -> list[str]:
    if isinstance(module, torch.jit.ScriptModule) and not hasattr(module, "training"):
        # Freezing turns weights into constants of the code, and may fold them together.
        constants = module.code_with_constants[1].const_mapping  # type: ignore[index, union-attr]
        named = list(_tensors(constants))
        return _remembered(named, lambda: [f"frozen={digest_of(x for _, x in named)}"], partly)
    fsdp = sys.modules.get("torch.distributed.fsdp")  # not loaded unless the model uses it
    parts = list(module.modules())
    if fsdp and any(isinstance(part, fsdp.FullyShardedDataParallel) for part in parts):
        return []  # its flat shards say nothing, and its state dict waits for all ranks
    adapters = f"adapters={_digest(sorted(_adapters(parts)))}"
    # FSDP2's state dict reshards, and a rank that did so alone would fall out of step.
    if any(map(_is_sharded, module.parameters())) or (
        fsdp and any(isinstance(part, fsdp.FSDPModule) for part in parts)
    ):
        return [adapters, *_first_rows(module)]

    def words() -> list[str]:
        digests = _of_weights(module, partly)
        if digests and (inner := behind_fabric(module)) is not None:  # it holds each weight twice
            digests += _of_weights(inner, partly)
        return digests and digests + _first_rows(module)

    state = list(_tensors(nn.Module.state_dict(module)))
    valued = ((name, _with_values(module, name, x)) for name, x in state)
    on_host = all(x.is_cpu for _, x in state)  # where the digests are quicker than a checksum
    found = words() if on_host else _remembered(valued, words, partly)
    return found and [*found, adapters]


def _remembered(
    named: Iterable[tuple[str, Tensor | None]], words: Callable[[], list[str]], partly: bool
) -> list[str]:
    """The ``words`` of some tensors, which are worked out only if their checksum is new.

    A tensor's version counter would be cheaper still, but misses writes through ``.data``.
    """
    key = f"{partly} {_checksum(named)}"
    if (found := _known.get(key)) is None:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        found = _known[key] = words()
    return found


def _checksum(named: Iterable[tuple[str, Tensor | None]]) -> str:
    """Of the tensors' names, types and bits. It is summed on their devices, with one wait.

    Each chunk gives sum_i a_i x_i mod 2^64, for its 32-bit words x_i and scrambled odd a_i: a
    multilinear hash (Lemire and Kaser, 2014). Changing one word always changes it.
    """
    kinds, sums = list[Any](), list[Tensor]()
    factors: dict[torch.device, Tensor] = {}
    for name, value in named:
        kinds.append((name, None if value is None else (value.dtype, value.shape)))
        if value is None or not value.numel():
            continue
        plain = value.dequantize() if value.is_quantized else value.detach().to_dense()
        bits = plain.contiguous().as_strided((plain.numel(),), (1,)).view(torch.uint8)
        aligned = len(bits) % 4 == bits.storage_offset() % 4 == 0
        for chunk in (bits.view(torch.int32) if aligned else bits).split(_CHUNK):
            if len(factors.get(chunk.device, ())) < len(chunk):
                mixed = torch.arange(1, len(chunk) + 1, device=chunk.device) * 0x2545F4914F6CDD1D
                factors[chunk.device] = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D | 1
            sums.append((chunk * factors[chunk.device][: len(chunk)]).sum())
    return _digest([kinds, sums and torch.stack([x.to(sums[0].device) for x in sums]).tolist()])


def _of_weights(module: nn.Module, partly: bool) -> list[str]:
    """Two digests of the parameters and buffers.

    The first is of the values in their order, and survives renaming. The second is of the values
    by name, and survives reordering, as by pruning. A digest of the values alone in any order
    would miss weights swapped between two submodules, such as a network and its average.
    """
    # A module's own state_dict may leave out what is frozen.
    state = dict(_tensors(nn.Module.state_dict(module)))
    in_order, by_name = hashlib.sha256(), []
    for name, found in state.items():
        if (value := _with_values(module, name, found)) is None:
            if partly:
                continue
            return []
        data = _value_bytes(value)
        in_order.update(data)
        stem, _, ending = name.rpartition("_")
        if ending in ("orig", "mask") and {f"{stem}_orig", f"{stem}_mask"} <= state.keys():
            if ending == "mask":  # a pruned weight counts as what prune.remove would leave
                continue
            name, data = stem, _value_bytes(value * state[f"{stem}_mask"])
        plain = ".".join(part for part in name.split(".") if part not in _WRAPPERS)
        by_name.append((plain, zlib.crc32(data)))
    return [in_order.hexdigest(), _digest(sorted(by_name))]


def _with_values(module: nn.Module, name: str, tensor: Tensor) -> Tensor | None:
    """The tensor, fetched if Accelerate has offloaded it; ``None`` if it has no values."""
    if not tensor.is_meta:
        return None if nn.parameter.is_lazy(tensor) else tensor
    path = name.strip(".").split(".")
    while path and isinstance(module, nn.Module):
        if (hook := offloading_hook(module)) and (len(path) == 1 or hook.place_submodules):
            return hook.weights_map[".".join(path)]
        module = getattr(module, path.pop(0), None)  # type: ignore[assignment]
    return None


def _is_sharded(tensor: Tensor) -> bool:
    tensors = sys.modules.get("torch.distributed.tensor")
    return tensors is not None and isinstance(tensor, tensors.DTensor)


def _first_rows(module: nn.Module) -> list[str]:
    """Each parameter's first row: what the first rank of a sharded model shares with a whole one.

    It is rounded, since FSDP's mixed precision leaves some parameters so after a call.
    """
    sums = []
    for parameter in module.parameters():
        value: Any = parameter
        if _is_sharded(value):
            by_rows = all(x.is_replicate() or x.is_shard(0) for x in value.placements)
            if not by_rows or any(value.device_mesh.get_coordinate()):
                return []
            value = value.to_local()
        elif type(value) is not nn.Parameter or value.is_meta or value.layout != torch.strided:
            return []
        sums.append(zlib.crc32(tensor_bytes(torch.atleast_1d(value.detach())[:1].bfloat16())))
    return [f"rows={_digest(sorted(sums))}"]


def _adapters(parts: list[nn.Module]) -> Iterator[list[float]]:
    """For each of PEFT's tables of adapters, the strength of each. Their names do not matter."""
    for part in parts:
        tables = [x for x in part.children() if isinstance(x, nn.ModuleDict | nn.ParameterDict)]
        active = getattr(part, "active_adapters", None) if tables else None
        if isinstance(active, list):
            active = [] if getattr(part, "disable_adapters", False) is True else active
            scaling = vars(part).get("scaling")
            scaling = scaling if isinstance(scaling, dict) else {}
            for table in filter(len, tables):
                yield [float(scaling.get(name, 1)) * (name in active) for name in table]


def _digest(plain: Any) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()


def digest_of(values: Iterable[Tensor]) -> str:
    """One digest of some tensors' values, in order."""
    digest = hashlib.sha256()
    for value in values:
        digest.update(_value_bytes(value))
    return digest.hexdigest()


def _value_bytes(value: Tensor) -> memoryview:
    # A checkpoint is loaded into float32 weights before they take the trainer's precision.
    return tensor_bytes(value.cpu().float() if value.is_floating_point() else value)


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    """Every tensor with its name. Extra state and quantized layers nest theirs in containers."""
    if isinstance(value, Tensor) and not (parts := inner_tensors(value)):
        yield name, value
    elif isinstance(value, Tensor):
        yield from _tensors(parts, name)
    elif isinstance(value, Mapping | list | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(part, f"{name}.{key}")
