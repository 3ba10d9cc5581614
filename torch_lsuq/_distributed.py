"""Keeping the processes of a ``torch.distributed`` group in step."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

_T = TypeVar("_T")


@dataclass(frozen=True)
class Group:
    """The processes that work together; of size 1 where there is no process group."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls, wanted: bool) -> "Group":
        if wanted and dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    def gather(self, work: Callable[[], _T]) -> list[_T]:
        """Every rank's result of ``work``. If it fails on one rank, all raise and none waits.

        ``work`` must not communicate, and must return nothing that lives on an accelerator.
        """
        if self.size == 1:
            return [work()]
        result, failure = None, None
        try:
            result = work()
        except Exception as error:
            failure = error
        outcomes: list[Any] = [None] * self.size
        problem = failure and (
            isinstance(failure, ValueError),
            f"{type(failure).__name__}: {failure}",
        )
        with torch.inference_mode(False):  # gloo cannot write into inference tensors
            dist.all_gather_object(outcomes, (result, problem))
        if failure is not None:
            raise failure
        for rank, (_, problem) in enumerate(outcomes):
            if problem:
                kind = ValueError if problem[0] else RuntimeError
                raise kind(f"Rank {rank} failed with {problem[1]}")
        return [result for result, _ in outcomes]

    def from_first(self, work: Callable[[], _T]) -> _T:
        """Run ``work`` on rank 0 alone, and give every rank its result."""
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return results[0]

    @contextmanager
    def first_ranks_buffers(self, module: nn.Module) -> Iterator[None]:
        """BatchNorm statistics differ between ranks after training; rank 0's are the ones kept."""
        buffers = list(module.buffers()) if self.size > 1 else []
        own = [buffer.detach().to("cpu", copy=True) for buffer in buffers]
        first = self.from_first(lambda: own)
        changed = [
            parts for parts in zip(buffers, own, first, strict=True) if not parts[1].equal(parts[2])
        ]
        try:
            for buffer, _, value in changed:
                buffer.data.copy_(value)
            yield
        finally:
            for buffer, value, _ in changed:
                buffer.data.copy_(value)


@contextmanager
def without_collectives(group: Group, module: nn.Module | None) -> Iterator[None]:
    """Let each rank run its own number of batches, which a DDP wrapper would not survive."""
    parts = [] if module is None else list(module.modules())
    # Fabric hides its DDP wrapper from modules().
    parts += [part._forward_module for part in parts if hasattr(part, "_forward_module")]
    if group.size > 1:
        refuse_sharded(parts)
    wrappers = [
        p for p in set(parts) if isinstance(p, DistributedDataParallel) and p.broadcast_buffers
    ]
    if not wrappers or module is None:
        yield
        return
    try:
        for wrapper in wrappers:
            wrapper.broadcast_buffers = False
        with group.first_ranks_buffers(module):
            yield
    finally:
        for wrapper in wrappers:
            wrapper.broadcast_buffers = True


def refuse_sharded(parts: list[Any]) -> None:
    fsdp = sys.modules.get("torch.distributed.fsdp")
    kinds = () if fsdp is None else (fsdp.FullyShardedDataParallel, fsdp.FSDPModule)
    if any(isinstance(part, kinds) for part in parts):
        raise sharded_model_error()


def sharded_model_error() -> RuntimeError:
    return RuntimeError(
        "FSDP and other sharded models are not supported: they need every rank to run the same "
        "number of batches. Compute the logits yourself and pass them to LabelShiftUQ(model=None), "
        "or calibrate an unsharded copy."
    )
