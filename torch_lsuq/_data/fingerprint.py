"""Telling whether a module has the weights that a calibration was made for."""

import hashlib
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

# What torch.compile, DDP, Fabric and activation checkpointing put into a tensor's name.
_WRAPPERS = {"_orig_mod", "module", "_forward_module", "_checkpoint_wrapped_module"}


def fingerprint(module: nn.Module, *, partly: bool = False) -> str:
    """Two digests of the parameters and buffers, to be compared with :func:`same_weights`.

    The first is of the values in their order, and survives renaming. The second is of the values
    by name, and survives reordering, as by pruning. A digest of the values alone in any order
    would miss weights swapped between two submodules, such as a network and its average.
    If some tensors have no values yet (lazy, or on the meta device) the text is empty, or with
    ``partly`` it is of the others.
    """
    # A module's own state_dict may leave out what is frozen.
    found = dict(_tensors(nn.Module.state_dict(module)))
    state = {name: x for name, x in found.items() if not (nn.parameter.is_lazy(x) or x.is_meta)}
    if len(state) < len(found) and not partly:
        return ""
    in_order, by_name = hashlib.sha256(), []
    for name, value in state.items():
        data = _value_bytes(value)
        in_order.update(data)
        stem, _, ending = name.rpartition("_")
        if ending in ("orig", "mask") and {f"{stem}_orig", f"{stem}_mask"} <= state.keys():
            if ending == "mask":  # a pruned weight counts as what prune.remove would leave
                continue
            name, data = stem, _value_bytes(value * state[f"{stem}_mask"])
        plain = ".".join(part for part in name.split(".") if part not in _WRAPPERS)
        by_name.append((plain, zlib.crc32(data)))
    return f"{in_order.hexdigest()} {hashlib.sha256(repr(sorted(by_name)).encode()).hexdigest()}"


def same_weights(first: str, second: str) -> bool:
    """Whether two fingerprints share a digest. Those of release 0.1.0 hold the first alone."""
    return not set(first.split()).isdisjoint(second.split())


def digest_of(values: Iterable[Tensor]) -> str:
    """One digest of some tensors' values, in order."""
    digest = hashlib.sha256()
    for value in values:
        digest.update(_value_bytes(value))
    return digest.hexdigest()


def tensor_bytes(tensor: Tensor) -> memoryview:
    """A tensor's values, whatever its device, strides or layout."""
    plain = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    flat = plain.cpu().flatten()
    return flat.new_empty(flat.shape).copy_(flat).view(torch.uint8).numpy().data


def _value_bytes(value: Tensor) -> memoryview:
    # A checkpoint is loaded into float32 weights before they take the trainer's precision.
    return tensor_bytes(value.float() if value.is_floating_point() else value)


def _tensors(value: Any, name: str = "") -> Iterator[tuple[str, Tensor]]:
    """Every tensor with its name. Extra state and quantized layers nest theirs in containers."""
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, Mapping | list | tuple):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _tensors(part, f"{name}.{key}")
