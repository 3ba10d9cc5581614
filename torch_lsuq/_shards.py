"""Which rows of the data this rank runs, so that every row counts exactly once."""

import hashlib
import pickle
import random
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from ._batches import as_batches
from ._distributed import Group
from ._random import preserved_generators

_PROBES = 32


def rows_before_padding(loader: Any) -> int | None:
    """A ``DistributedSampler`` repeats rows to even out the ranks; these come last."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    for sampler in (getattr(batch_sampler, "sampler", None), getattr(loader, "sampler", None)):
        if isinstance(sampler, DistributedSampler):
            dataset: Any = sampler.dataset
            return len(range(sampler.rank, len(dataset), sampler.num_replicas))
    return None


def own_batches(group: Group, data: Any) -> Iterable[Any]:
    """Data that is the same on every rank is divided. Any other is this rank's shard already."""
    if group.size == 1:
        return as_batches(data)
    plan: list[Any] = []

    def describe() -> bytes | None:
        batches = as_batches(data)
        if isinstance(batches, Sequence):
            return _digest(batches, range(len(batches)))
        if not _is_divisible(batches):
            return None
        plan.extend(data.sampler if data.batch_sampler is None else data.batch_sampler)
        return _digest(data.dataset, sorted(tree_leaves(plan)))

    digests = group.gather(describe)
    batches = as_batches(data)
    if digests[0] is None or len(set(digests)) > 1:
        return batches
    if isinstance(batches, Sequence):
        return list(batches)[group.rank :: group.size]
    return _divided(data, group.from_first(lambda: plan), group)


def _is_divisible(loader: Any) -> bool:
    return (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and rows_before_padding(loader) is None
    )


def _divided(loader: DataLoader[Any], plan: list[Any], group: Group) -> DataLoader[Any]:
    shared = (
        "num_workers",
        "collate_fn",
        "pin_memory",
        "worker_init_fn",
        "multiprocessing_context",
    )
    settings = {name: getattr(loader, name) for name in shared}
    if loader.batch_size is not None:
        rows = [index for batch in plan for index in batch][group.rank :: group.size]
        return DataLoader(loader.dataset, batch_size=loader.batch_size, sampler=rows, **settings)
    mine = plan[group.rank :: group.size]
    if loader.batch_sampler is None:
        return DataLoader(loader.dataset, batch_size=None, sampler=mine, **settings)
    return DataLoader(loader.dataset, batch_sampler=mine, **settings)


def _digest(items: Any, indices: Sequence[Any]) -> bytes | None:
    """Of the indices and a few items; None if an item cannot be hashed."""
    digest = hashlib.sha256(repr(list(indices)).encode())
    with preserved_generators():
        # With one seed, random augmentations give every rank the same item.
        torch.default_generator.manual_seed(0)
        np.random.seed(0)
        random.seed(0)
        for index in indices[:: max(1, len(indices) // _PROBES)]:
            for leaf in tree_leaves(items[index]):
                try:
                    digest.update(
                        tensor_bytes(leaf) if isinstance(leaf, Tensor) else pickle.dumps(leaf)
                    )
                except (pickle.PicklingError, TypeError, AttributeError):
                    return None
    return digest.digest()


def tensor_bytes(tensor: Tensor) -> memoryview:
    plain = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    flat = plain.cpu().flatten()
    return flat.new_empty(flat.shape).copy_(flat).view(torch.uint8).numpy().data
