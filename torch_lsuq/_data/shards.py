"""Which rows this rank runs and which of them count, so that each counts exactly once."""

import hashlib
import math
import pickle
import random
from collections.abc import Iterable, Sequence, Sized
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from .._utils.random import preserved_generators
from .._utils.torch_internals import tree_leaves, tree_map_only
from .batches import as_batches
from .carried import WEIGHT, partly_weighted
from .distributed import Ranks
from .layouts import Rows

_PROBES, _FEWEST_DISTINCT = 32, 8


def rows_before_padding(loader: Any) -> int | None:
    """A ``DistributedSampler`` and Accelerate repeat rows to even out the ranks, at the end."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    for shard in (batch_sampler, getattr(loader, "sampler", None)):
        if type(shard).__name__ == "BatchSamplerShard":
            return _rows_of_shard(shard)
    for sampler in (getattr(batch_sampler, "sampler", None), getattr(loader, "sampler", None)):
        if isinstance(sampler, DistributedSampler):
            rows, ranks = len(sampler.dataset), sampler.num_replicas  # type: ignore[arg-type]
            if len(sampler) != math.ceil(rows / ranks):  # it drops rows, or has its own scheme
                return len(sampler)
            return len(range(sampler.rank, rows, ranks))
    return None


def _rows_of_shard(shard: Any) -> int | None:
    """Accelerate deals the rows out to the ranks in turn, a batch or a part of one at a time."""
    batch_size, sampler = shard.batch_size, getattr(shard.batch_sampler, "sampler", None)
    if not batch_size or not isinstance(sampler, Sized):
        return None
    dealt = batch_size // shard.num_processes if shard.split_batches else batch_size
    rounds, rest = divmod(len(sampler), dealt * shard.num_processes)
    return rounds * dealt + min(dealt, max(0, rest - shard.process_index * dealt))


def rows_in_last_batch(loader: Any, rows: int) -> int:
    """How many rows of the batch in hand are real, where Accelerate knows that only at the end."""
    if not getattr(loader, "end_of_dataloader", False):
        return rows
    shard = loader.dataset
    if type(loader).__name__ == "DataLoaderDispatcher":  # rank 0 reads for all
        rank, rest = loader.state.process_index, loader.remainder
    elif type(shard).__name__ == "IterableDatasetShard" and isinstance(shard.dataset, Sized):
        if shard.drop_last or loader.num_workers > 1 or not rows:  # each worker pads for itself
            return rows
        rank, rest = shard.process_index, len(shard.dataset) % (rows * shard.num_processes)
    else:
        return rows
    return min(rows, max(0, rest - rank * rows)) if rest > 0 else rows


def own_batches(ranks: Ranks, data: Any) -> Iterable[Any]:
    """Data that is the same on every rank is divided. Any other is this rank's shard already."""
    if ranks.size == 1:
        return as_batches(data)

    def describe() -> tuple[str | None, list[Any]]:
        batches = as_batches(data)
        if isinstance(batches, Sequence):
            return digest(batches), []
        if not _is_divisible(batches):
            return None, []
        plan = data.sampler if data.batch_sampler is None else data.batch_sampler
        return digest(data.dataset), tree_map_only((Tensor, np.ndarray), _listed, list(plan))

    digests, plans = zip(*ranks.gather(describe), strict=True)
    batches = as_batches(data)
    if digests[0] is None or len(set(digests)) > 1:
        return batches
    if isinstance(batches, Sequence):
        return list(batches)[ranks.rank :: ranks.size]
    return batches if _are_shards(plans) else _divided(data, plans[0], ranks)


def _listed(indices: Any) -> Any:
    return indices.tolist()


def _is_divisible(loader: Any) -> bool:
    return (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__  # a subclass may change the batches
        and not isinstance(loader.dataset, IterableDataset)
        and rows_before_padding(loader) is None
    )


def _are_shards(plans: Sequence[list[Any]]) -> bool:
    """Shards of one dataset share no more rows than padding would. Random draws from it do."""
    rows = [set(tree_leaves(plan)) for plan in plans]
    repeats = sum(map(len, rows)) - len(set().union(*rows))
    return repeats < len(plans) and any(own != rows[0] for own in rows)


def _divided(loader: DataLoader[Any], plan: list[Any], ranks: Ranks) -> DataLoader[Any]:
    shared = (
        "num_workers",
        "collate_fn",
        "pin_memory",
        "worker_init_fn",
        "multiprocessing_context",
    )
    settings = {name: getattr(loader, name) for name in shared}
    if loader.batch_size is not None:
        rows = [index for batch in plan for index in batch][ranks.rank :: ranks.size]
        return DataLoader(loader.dataset, batch_size=loader.batch_size, sampler=rows, **settings)
    mine = plan[ranks.rank :: ranks.size]
    if loader.batch_sampler is None:
        return DataLoader(loader.dataset, batch_size=None, sampler=mine, **settings)
    return DataLoader(loader.dataset, batch_sampler=mine, **settings)


def digest(items: Any, indices: Sequence[Any] | None = None) -> str | None:
    """Of the length and a few of the items; None if they cannot be read or hashed."""
    try:
        indices = range(len(items)) if indices is None else indices
        hashed = hashlib.sha256(str(len(indices)).encode())
        with preserved_generators():
            # With one seed, random augmentations give the same item each time.
            torch.default_generator.manual_seed(0)
            np.random.seed(0)
            random.seed(0)
            for index in indices[:: math.ceil(len(indices) / _PROBES) or 1]:
                for x in tree_leaves(items[index]):
                    hashed.update(tensor_bytes(x) if isinstance(x, Tensor) else pickle.dumps(x))
    except Exception:  # data that is truly broken fails when it is read, with its own error
        return None
    return hashed.hexdigest()


def tensor_bytes(tensor: Tensor) -> memoryview:
    """A tensor's values, whatever its device, strides or layout."""
    plain = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    flat = plain.cpu().flatten()
    return flat.new_empty(flat.shape).copy_(flat).view(torch.uint8).numpy().data


class RowCount(NamedTuple):
    """The rows or positions that the model gave, and those that counted, before any thinning."""

    seen: int
    counted: int


@dataclass
class Tally:
    """Sums over one pass. All but ``seen`` leave out the repeats that a loader added."""

    seen: int = 0
    unpadded: int = 0
    counted: int = 0
    examples: int = 0
    void_examples: int = 0  # in which nothing counts
    blank: int = 0  # the unpadded rows of a target's batches whose labels skip all

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def count(self) -> RowCount:
        return RowCount(self.seen, self.counted or self.blank)

    @property
    def share(self) -> float:
        """Of the unpadded rows, those that count."""
        return self.count.counted / max(1, self.unpadded)


class RowsThatCount:
    """Drops, from one loader's batches in turn, the ignored rows, all padding and all copies."""

    def __init__(self, loader: Any) -> None:
        self._loader, self._remaining = loader, rows_before_padding(loader)
        self.tally, self._copies = Tally(), _WorkerCopies(loader)
        self.weighted: set[bool] = set()  # whether the batches had sampling weights

    def __call__(self, rows: Rows) -> Rows:
        self.weighted.add(WEIGHT in rows.carried)
        if len(self.weighted) > 1:
            raise partly_weighted()
        examples = rows_in_last_batch(self._loader, rows.examples)
        if self._remaining is not None:
            examples = min(examples, self._remaining)
            self._remaining -= examples
        if self._copies.is_copy(rows):
            examples = 0
        end = examples * rows.rows_an_example
        self._add(rows, examples, end)
        counts, first = rows.counts, rows.select(slice(end))
        return first if counts is None or counts.all() else first.select(counts[:end])

    def _add(self, rows: Rows, examples: int, end: int) -> None:
        unpadded, counted = (
            end if x is None else int(x[:end].count_nonzero()) for x in (rows.unpadded, rows.counts)
        )
        tally = self.tally
        tally.seen += len(rows.logits)
        tally.unpadded += unpadded
        tally.examples += examples
        if rows.blank:
            tally.blank += counted
            tally.void_examples += examples
            return
        tally.counted += counted
        if rows.counts is not None and counted < end:
            tally.void_examples += int((~rows.counts[:end].view(examples, -1).any(dim=1)).sum())


def iterable_workers(loader: Any) -> int:
    """How many workers read an ``IterableDataset``. Each reads it all, unless it shards itself."""
    iterable = isinstance(getattr(loader, "dataset", None), IterableDataset)
    return getattr(loader, "num_workers", 0) if iterable else 0


class _WorkerCopies:
    """Workers take turns, so copies in one order are found batch by batch."""

    def __init__(self, loader: Any) -> None:
        self._workers, self._turn, self._in_step = iterable_workers(loader), -1, False
        self._first = torch.empty(0, device="cpu")

    def is_copy(self, rows: Rows) -> bool:
        if self._workers < 2 or not len(rows.logits):
            return False
        hashes, self._turn = example_hashes(rows), (self._turn + 1) % self._workers
        if not self._turn:
            self._first = hashes
        elif hashes.equal(self._first):
            self._in_step = self._in_step or len(hashes.unique()) >= _FEWEST_DISTINCT
            return self._in_step
        return False


def example_hashes(rows: Rows) -> Tensor:
    """One integer an example, from the bits of its outputs."""
    bits = rows.logits.float().contiguous().view(torch.int32).view(rows.examples, -1).long()
    odd = 2 * torch.arange(bits.shape[1], device=bits.device) + 1
    return (bits * odd).sum(dim=1)
