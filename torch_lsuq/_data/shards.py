"""Which rows of the data this rank runs, so that every row counts exactly once."""

import hashlib
import math
import pickle
import random
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from .._utils.random import preserved_generators
from .._utils.torch_internals import tree_leaves, tree_map_only
from .batches import as_batches
from .distributed import Ranks
from .fingerprint import tensor_bytes

_PROBES = 32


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
