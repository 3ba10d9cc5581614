"""Every private name of torch that the package uses. tests/test_torch_internals.py holds each."""

import copy
from typing import Any

import torch
from torch import nn

# torch has no public way to walk nested batches.
from torch.utils._pytree import _register_namedtuple, tree_leaves, tree_map, tree_map_only
from torch.utils.data import DataLoader

__all__ = [
    "CALL_SLOT",
    "MODULE_TABLES",
    "behind_fabric",
    "inner_tensors",
    "is_compiled",
    "is_exporting",
    "name_for_export",
    "offloading_hook",
    "own_buffers",
    "own_children",
    "sampler_behind",
    "shallow_module",
    "tree_leaves",
    "tree_map",
    "tree_map_only",
    "with_own_iterator",
    "without_autograd",
    "writes_to",
]


# A module's __call__ hands over to this attribute if it is set, before any hook; compile() uses it.
CALL_SLOT = "_compiled_call_impl"


# The attributes in which every module keeps its parameters, buffers, children and hooks.
MODULE_TABLES = {name for name, value in vars(nn.Module()).items() if isinstance(value, dict | set)}


# A context that spares each operator autograd's bookkeeping, a tenth of a small batch's time.
# Unlike inference mode, it makes ordinary tensors.
without_autograd: Any = torch._C._AutoDispatchBelowADInplaceOrView


def is_compiled(function: Any) -> bool:
    """Whether ``torch.compile`` made this function."""
    return hasattr(function, "_torchdynamo_orig_callable")


def is_exporting() -> bool:
    """As ``torch.compiler.is_exporting``, which torch 2.7 takes as true in any compiled code."""
    return torch.compiler._is_exporting_flag


def name_for_export(kind: type, name: str) -> None:
    """Name a named tuple, as ``torch.export.save`` needs for each type that a graph returns."""
    _register_namedtuple(kind, serialized_type_name=name)


def with_own_iterator(loader: DataLoader[Any]) -> DataLoader[Any]:
    """Copy a loader with persistent workers. It has one iterator, which a second pass resets."""
    twin = copy.copy(loader)
    twin._iterator = None
    return twin


def sampler_behind(iterator: Any) -> Any:
    """The sampler that ``iter(loader)`` draws from; ``None`` for anything else."""
    return getattr(iterator, "_index_sampler", None)


def behind_fabric(module: nn.Module) -> nn.Module | None:
    """The DDP wrapper that Fabric hides from ``modules()``.

    The name is Lightning's, but the wrapper needs it without importing Lightning.
    """
    return getattr(module, "_forward_module", None)


def offloading_hook(module: nn.Module) -> Any:
    """Accelerate's hook that brings this module's weights to its device for each call, if any."""
    hook = vars(module).get("_hf_hook")
    return next((x for x in getattr(hook, "hooks", [hook]) if getattr(x, "offload", False)), None)


def inner_tensors(tensor: torch.Tensor) -> dict[str, torch.Tensor]:
    """The tensors that a subclass, such as a quantized weight, is made of. Else nothing."""
    flatten = getattr(tensor, "__tensor_flatten__", None)
    return {name: getattr(tensor, name) for name in flatten()[0]} if flatten else {}


def writes_to(tensor: torch.Tensor) -> int:
    """How often the tensor was changed in place, other than through ``.data``."""
    return 0 if tensor.is_inference() else tensor._version


def own_buffers(module: nn.Module) -> dict[str, Any]:
    """The module's table of buffers. Writing to it skips the hooks and checks of ``setattr``."""
    return module._buffers


def own_children(module: nn.Module) -> dict[str, Any]:
    """The module's table of children. Reading it is ten times quicker than ``getattr``."""
    return module._modules


def shallow_module(module: Any) -> Any:
    """Copy a module with its own tables of buffers, children and hooks, but the same tensors."""
    twin = object.__new__(type(module))
    state = nn.Module.__getstate__(module)  # which leaves out what compile() set
    for name, value in state.items():
        vars(twin)[name] = copy.copy(value) if name in MODULE_TABLES else value
    return twin
