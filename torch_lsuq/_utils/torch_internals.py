"""Every private name of torch that the package uses. tests/test_torch_internals.py holds each."""

import copy
from typing import Any

import torch
from torch import nn

# torch has no public way to walk nested batches.
from torch.utils._pytree import _register_namedtuple, tree_leaves, tree_map, tree_map_only
from torch.utils.data import DataLoader

__all__ = ["tree_leaves", "tree_map", "tree_map_only"]  # imported to be handed on


# A module's __call__ hands over to this attribute if it is set, before any hook; compile() uses it.
CALL_SLOT = "_compiled_call_impl"


# The attributes in which every module keeps its parameters, buffers, children and hooks.
MODULE_TABLES = {name for name, value in vars(nn.Module()).items() if isinstance(value, dict | set)}


# A context that spares each operator autograd's bookkeeping, a tenth of a small batch's time.
# Unlike inference mode, it makes ordinary tensors.
without_autograd: Any = torch._C._AutoDispatchBelowADInplaceOrView


# A context that switches autocast off on every type of device; the public one takes a single type.
without_autocast: Any = torch._C._DisableAutocast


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


class ShardedUnit:
    """Parameters that FSDP2 gathers in one collective, when it calls ``group.unshard``."""

    def __init__(self, owner: Any, group: Any) -> None:
        self._owner, self.group, self.device = owner, group, group.device
        self._logged = [len(log) for log in self._logs()]

    @property
    def is_tensor_parallel(self) -> bool:
        return any(parameter.is_dtensor for parameter in self.group.fsdp_params)

    @property
    def is_gathered(self) -> bool:
        """Or on its way, by a prefetch."""
        return self.group.is_unsharded or self.group._all_gather_result is not None

    def gather(self, *args: Any, **kwargs: Any) -> None:
        """Start the collective, over all the shards whatever ``reshard_after_forward`` has kept."""
        self._release()
        type(self.group).unshard(self.group, *args, **kwargs)

    def serve(self) -> None:
        """Take part in the collective for another rank's sake, and hold no more than before."""
        held = self.is_gathered
        self.group.lazy_init()
        self.gather()
        self.group.wait_for_unshard()
        if not held:
            self._release()

    def settle(self) -> None:
        """Leave every rank in one state, whether it ran the model, failed in it or only served."""
        state = self._owner._get_fsdp_state()
        root = state._state_ctx.iter_forward_root  # still set if a forward pass raised
        if root is not None and hasattr(root, "_reset_iter_state"):
            root._reset_iter_state()
        self._release()
        for log, length in zip(self._logs(), self._logged, strict=True):
            del log[length:]

    def _logs(self) -> list[list[Any]]:
        """Of forward passes. The next backward pass prefetches by them, so ranks must agree."""
        shared = getattr(self.group.comm_ctx, "post_forward_order", [])  # set by the first pass
        return [self.group._post_forward_indices, shared]

    def _release(self) -> None:
        self.group.wait_for_unshard()
        self.group._to_sharded()


def sharded_units(owners: list[Any]) -> list[ShardedUnit]:
    """Those of some modules that ``fully_shard`` was applied to, each once, in their order."""
    found: dict[int, ShardedUnit] = {}
    for owner in owners:
        state = owner._get_fsdp_state()
        groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
        found |= {id(group): ShardedUnit(owner, group) for group in groups if group is not None}
    return list(found.values())
