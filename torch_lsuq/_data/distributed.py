"""Keeping the processes of a ``torch.distributed`` group in step."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .._utils.torch_internals import ShardedUnit, behind_fabric, sharded_units
from .models import first_float_tensor, patched

# Running a model that FSDP2 has sharded, on ranks that have unequal work.
#
# Each layer's weights are gathered by a collective in which every rank must take part. So a rank
# announces each layer that it needs, and the others join that collective without computing. Unlike
# a dummy batch, this needs no data, and still holds if a forward pass raises halfway, is tried
# again or skips a layer.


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


_T = TypeVar("_T")


@dataclass(frozen=True)
class Ranks:
    """The processes that work together; of size 1 where there is no process group."""

    rank: int = 0
    size: int = 1
    gpu: int | None = None  # the model's

    @classmethod
    def current(cls, wanted: bool, model: Any = None) -> "Ranks":
        if not (wanted and dist.is_available() and dist.is_initialized()):
            return cls()
        tensor = first_float_tensor(model)
        gpu = tensor.device.index if tensor is not None and tensor.is_cuda else None
        return cls(dist.get_rank(), dist.get_world_size(), gpu)

    def gather(self, work: Callable[[], _T]) -> list[_T]:
        """Every rank's result of ``work``. If it fails on one rank, all raise and none waits.

        ``work`` must not communicate, and must return nothing that lives on an accelerator.
        """
        if self.size == 1:
            return [work()]
        result, failure, problem = None, None, None
        try:
            result = work()
        except Exception as error:
            failure = error
            problem = isinstance(error, ValueError), f"{type(error).__name__}: {error}"
        outcomes: list[Any] = [None] * self.size
        # gloo cannot write into inference tensors.
        with torch.inference_mode(False), self._on_own_gpu():
            dist.all_gather_object(outcomes, (result, problem))
        if failure is not None:
            raise failure
        for rank, (_, problem) in enumerate(outcomes):
            if problem:
                kind = ValueError if problem[0] else RuntimeError
                raise kind(f"Rank {rank} failed with {problem[1]}")
        return [result for result, _ in outcomes]

    def _on_own_gpu(self) -> AbstractContextManager[Any]:
        """NCCL sends objects through the current GPU, which is 0 on all ranks unless it was set."""
        if self.gpu is None or torch.cuda.current_device() != 0:
            return nullcontext()
        return torch.cuda.device(self.gpu)

    def from_first(self, work: Callable[[], _T]) -> _T:
        """Run ``work`` on rank 0 alone, and give every rank its result."""
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return results[0]

    def each(self, work: Callable[[], _T]) -> _T:
        """This rank's own result of ``work``, once it has succeeded on all."""
        results: list[_T] = []
        self.gather(lambda: results.append(work()))
        return results[0]


@contextmanager
def as_one_model(ranks: Ranks, module: nn.Module | None) -> Iterator[None]:
    """Every rank runs rank 0's model, on as many batches as it has.

    Only a sharded model still communicates: run it ``in_lockstep``.
    """
    parts: set[Any] = set() if module is None else set(module.modules())
    parts |= {hidden for part in parts if (hidden := behind_fabric(part)) is not None}
    with ExitStack() as stack:
        if ranks.size > 1:
            check_sharding(module)
            stack.enter_context(_first_ranks_buffers(ranks, module))
        for part in parts:
            # Its forward broadcasts buffers, and notes whether the next one should.
            if isinstance(part, DistributedDataParallel):
                stack.enter_context(patched(part, forward=part.module.__call__))
        yield


@contextmanager
def _first_ranks_buffers(ranks: Ranks, module: nn.Module | None) -> Iterator[None]:
    """BatchNorm statistics differ between ranks after training; rank 0's are the ones saved."""
    found = () if module is None else module.named_buffers()
    buffers = {name: buffer for name, buffer in found if buffer.layout == torch.strided}
    own = {name: buffer.detach().to("cpu", copy=True) for name, buffer in buffers.items()}
    first = ranks.from_first(lambda: own)
    # A buffer that is missing or of another shape is a cache, which each rank fills for itself.
    shared = [name for name in own if name in first and own[name].shape == first[name].shape]
    changed = [name for name in shared if not own[name].equal(first[name])]
    try:
        for name in changed:
            buffers[name].data.copy_(first[name])
        yield
    finally:
        for name in changed:
            buffers[name].data.copy_(own[name])
