"""Summaries of a module's weights and settings, which tell whether a step has changed them."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from .._utils.torch_internals import CALL_SLOT, MODULE_TABLES
from ._internals import HOOK_NOTES
from ._running import PLAIN

_DEPTH, _MOST_ITEMS = 3, 256  # beyond these, only a container's identity and length count
_IGNORED = {CALL_SLOT, "test_step", *HOOK_NOTES}  # what Lightning and the callbacks set


def is_dense(tensor: Tensor) -> bool:
    odd = tensor.is_nested or tensor.is_quantized or tensor.is_meta
    return tensor.layout == torch.strided and not odd


def checksums(part: nn.Module) -> Tensor | None:
    """Of all parameters and buffers; ``None`` if there is an odd one.

    A tensor's own count of changes misses those made through ``.data``, as averaging tools do.
    """
    sums = [torch.zeros(0, dtype=torch.int32, device="cpu")]
    for tensor in chain(part.parameters(), part.buffers()):
        if (found := _checksum(tensor)) is None:
            return None
        sums.append(found)
    return torch.cat([x.to(sums[-1].device) for x in sums])


def _checksum(tensor: Tensor) -> Tensor | None:
    """Each row's and each column's sum, as bits, since NaN != NaN."""
    if type(tensor) not in (Tensor, nn.Parameter) or not is_dense(tensor):
        return None
    plain = torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor.detach()
    rows = plain.flatten(1) if plain.ndim > 1 else plain.reshape(1, plain.numel())
    return torch.cat([rows.sum(dim, dtype=torch.float32) for dim in (0, 1)]).view(torch.int32)


def settings_of(module: nn.Module) -> dict[nn.Module, list[Any]]:
    """Each submodule's attributes, which tell of a switch that a step sets or a hook it adds."""
    known: dict[int, Any] = {}  # many layers share one configuration

    def of_attribute(name: str, value: Any) -> Any:
        if name in MODULE_TABLES:
            return id(value), len(value)
        if id(value) not in known:
            known[id(value)] = _summary(value, _DEPTH, tensors=True)
        return known[id(value)]

    return {
        part: [of_attribute(name, x) for name, x in vars(part).items() if name not in _IGNORED]
        for part in module.modules()
    }


def _summary(value: Any, depth: int, *, tensors: bool = False) -> Any:
    """Tensors in containers are mostly collected outputs, so only their identity counts."""
    if isinstance(value, PLAIN):
        return value
    if isinstance(value, Tensor):
        found = _checksum(value) if tensors else None
        return id(value), None if found is None else found.cpu().numpy().tobytes()
    if callable(value) or isinstance(value, Trainer):
        return id(value)
    items: Any = getattr(value, "__dict__", ())
    if isinstance(value, dict | list | tuple | set):
        items = value
    if not depth or len(items) > _MOST_ITEMS:
        return id(value), len(items)
    parts = items.values() if isinstance(items, Mapping) else items
    return id(value), [_summary(part, depth - 1) for part in parts]
