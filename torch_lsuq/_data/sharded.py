"""Running a model that FSDP2 has sharded, on ranks that have unequal work.

Each layer's weights are gathered by a collective in which every rank must take part. So a rank
announces each layer that it needs, and the others join that collective without computing. Unlike
a dummy batch, this needs no data, and still holds if a forward pass raises halfway, is tried again
or skips a layer.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from .._utils.torch_internals import ShardedUnit, sharded_units
from .models import patched


def is_sharded(module: nn.Module | None) -> bool:
    return bool(_fsdp_modules(module))


@contextmanager
def in_lockstep(module: nn.Module | None) -> Iterator[None]:
    """Inside, each rank may run the module as often as it likes, but must not communicate.

    All ranks must enter. A rank that leaves, also by an error, first serves the others to the end.
    """
    units = sharded_units(_fsdp_modules(module))
    if not units:
        yield
        return

    def unshard(index: int, *args: Any, **kwargs: Any) -> None:
        if not units[index].is_gathered:
            _wait_for_turn(units, index)
            units[index].gather(*args, **kwargs)

    with ExitStack() as stack:
        for index, unit in enumerate(units):
            stack.callback(unit.settle)
            stack.enter_context(patched(unit.group, unshard=partial(unshard, index)))
        try:
            yield
        except Exception:  # but an interrupt waits for nobody
            _wait_for_turn(units, len(units))
            raise
        _wait_for_turn(units, len(units))


def _wait_for_turn(units: list[ShardedUnit], wanted: int) -> None:
    """Serve other ranks until none needs an earlier unit. ``len(units)`` stands for none at all."""
    while True:
        with torch.inference_mode(False):  # gloo cannot write into inference tensors
            earliest = torch.tensor(wanted, device=units[0].device)
            dist.all_reduce(earliest, dist.ReduceOp.MIN)
        if (index := int(earliest)) == wanted:
            return
        units[index].serve()


def _fsdp_modules(module: nn.Module | None) -> list[nn.Module]:
    fsdp = sys.modules.get("torch.distributed.fsdp")  # not loaded unless the model uses it
    if fsdp is None or module is None:
        return []
    return [part for part in module.modules() if isinstance(part, fsdp.FSDPModule)]


def check_sharding(module: nn.Module | None) -> None:
    """Refuse a model whose ranks communicate in ways that :func:`in_lockstep` cannot follow."""
    fsdp, tensors = (sys.modules.get(f"torch.distributed.{name}") for name in ("fsdp", "tensor"))
    if module is None or tensors is None:
        return
    if fsdp and any(isinstance(x, fsdp.FullyShardedDataParallel) for x in module.modules()):
        raise sharding_error("FSDP1 (FullyShardedDataParallel)")
    owners = _fsdp_modules(module)
    if any(unit.is_tensor_parallel for unit in sharded_units(owners)):
        raise sharding_error("Tensor parallelism")
    managed = {id(x) for owner in owners for x in owner.parameters()}
    if any(isinstance(x, tensors.DTensor) and id(x) not in managed for x in module.parameters()):
        raise sharding_error("Tensor parallelism, or a part of a sharded model without its root,")


def sharding_error(kind: str) -> RuntimeError:
    return RuntimeError(
        f"{kind} is not supported. Pass a whole model that is sharded by FSDP2 (fully_shard) "
        "alone, calibrate an unsharded copy, or compute the logits yourself and pass them to "
        "LabelShiftUQ(model=None)."
    )
