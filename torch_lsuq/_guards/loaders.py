"""Checks of loaders: rows that are repeated, favoured, or shared with another loader."""

import copy
import re
from array import array
from collections.abc import Iterator, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
)

from .._data.batches import as_batches
from .._data.layouts import Rows
from .._data.reader import Reader
from .._data.shards import digest, example_hashes, iterable_workers, rows_before_padding
from .._utils.arrays import as_array, is_array
from .._utils.torch_internals import sampler_behind
from .base import Guard

_MOST_DROPPED, _MOST_HASHES = 0.05, 2**20
_FAVOURING = re.compile("Balanced|Imbalanced|Weighted|PerClass|Over[Ss]ampl|Under[Ss]ampl")


def _not_each_once(role: str, fact: str, reader: Reader) -> str:
    effect = "The results describe these draws alone"
    if role not in ("target", "test"):
        reader.seen.resampled, effect = True, "No guarantee holds"
    return (
        f"The {role} data is not each row once: {fact}. {effect}. Use a loader that gives each "
        "row once, with no sampler and no drop_last."
    )


class Resampling(Guard):
    """A loader that repeats rows or favours some. Reading ``batches`` shows what it really draws.

    Rows are told apart by their index. Equal values prove nothing, as real outputs often tie.
    """

    def __init__(self, role: str, loader: Any, whole: Any = None) -> None:
        super().__init__(role, _unwrapped(loader))
        self._whole = _unwrapped(loader if whole is None else whole)
        self.batches, self._sizes = loader, list[int]()
        self._recording: _Recording | None = None
        self._each_once = all(map(_takes_each_once, _samplers(self.loader)))
        # Accelerate's loaders hand over to another, which would not use the stand-in.
        recordable = _has_indices(loader) and not hasattr(loader, "base_dataloader")
        if isinstance(loader, DataLoader) and recordable and not self._each_once:
            # Reading a sampler beforehand would advance its generator, or exhaust it.
            name = "sampler" if loader.batch_sampler is None else "batch_sampler"
            self._recording, self.batches = _Recording(getattr(loader, name)), copy.copy(loader)
            vars(self.batches).update({name: self._recording, "persistent_workers": False})

    def update(self, rows: Rows, kept: Rows) -> None:
        self._sizes.append(len(kept.logits))

    def findings(self, reader: Reader) -> Iterator[str]:
        if not any(self._sizes):
            return
        drawn = None if self._recording is None else np.sort(self._recording.indices)
        reordered = drawn is not None and np.array_equal(drawn, np.arange(len(self.loader.dataset)))
        fact = None if reordered else _reweighting(self._whole)
        if fact is None and reader.reading.group_fn is None:  # a repeated row is in one group
            fact = self._repeats()
        if fact is not None:
            yield _not_each_once(self.role, fact, reader)

    def _repeats(self) -> str | None:
        if isinstance(self.loader, list):
            ids = [id(batch) for batch, size in zip(self.loader, self._sizes, strict=False) if size]
            return "its list repeats a batch" if len(set(ids)) < len(ids) else None
        if not _has_indices(self.loader):
            return None
        dataset = self.loader.dataset
        if self._recording is not None:
            indices = np.array(
                self._recording.indices[: rows_before_padding(self.loader)], np.int64
            )
        elif self._each_once and isinstance(dataset, Subset | ConcatDataset):
            indices = np.arange(len(dataset))
        else:
            return None
        found: dict[int, list[np.ndarray]] = {}
        _trace(dataset, indices, found)
        distinct = sum(len(np.unique(np.concatenate(parts))) for parts in found.values())
        fact = f"it repeats rows ({len(indices):,} hold {distinct:,} distinct ones)"
        return fact if distinct < len(indices) else None


class WorkerRepeats(Guard):
    """Workers that each read a whole ``IterableDataset``, in orders of their own.

    Real outputs tie too, but not in multiples of the number of workers.
    """

    def __init__(self, role: str, loader: Any = None) -> None:
        super().__init__(role, loader)
        self._workers, self._hashes, self._held = iterable_workers(loader), list[Tensor](), 0

    def update(self, rows: Rows, kept: Rows) -> None:
        if self._workers > 1 and len(kept.logits) and self._held < _MOST_HASHES:
            self._hashes.append(example_hashes(rows))
            self._held += rows.examples

    def findings(self, reader: Reader) -> Iterator[str]:
        if not self._hashes or reader.reading.group_fn is not None:
            return
        times = torch.cat(self._hashes).unique(return_counts=True)[1]
        # By chance, 27 of 30 values occur an even number of times once in 200,000 passes.
        if len(times) >= 30 and (times % self._workers == 0).float().mean() >= 0.9:
            fact = f"each of its {self._workers} workers repeats it; shard it by get_worker_info()"
            yield _not_each_once(self.role, fact, reader)


def _unwrapped(loader: Any) -> Any:
    """The loader inside a progress bar."""
    return loader.iterable if type(loader).__module__.startswith("tqdm") else loader


def _samplers(loader: Any) -> Iterator[Any]:
    """The loader's samplers, and those that they wrap."""
    found, stack = set(), [getattr(loader, name, None) for name in ("sampler", "batch_sampler")]
    stack.append(sampler_behind(loader))
    while stack:
        sampler = stack.pop()
        if sampler is None or id(sampler) in found:
            continue
        found.add(id(sampler))
        yield sampler
        stack += [getattr(sampler, name, None) for name in ("sampler", "batch_sampler")]
        if isinstance(sampler, DistributedSampler):  # Lightning hides a sampler in its dataset
            held = getattr(sampler.dataset, "__dict__", {}).values()
            stack += [x for x in held if type(x).__name__.endswith("Sampler")]


def _reweighting(loader: Any) -> str | None:
    """Why the loader's rows are not a fair sample of its dataset, as far as its settings show."""
    for sampler in _samplers(loader):
        name, weights = type(sampler).__name__, getattr(sampler, "weights", None)
        if is_array(weights) and (values := as_array(weights)).size:
            favours = values.min() != values.max()
        else:
            favours = bool(_FAVOURING.search(name))
        if favours:
            return f"its sampler, {name}, favours some rows"
        if getattr(sampler, "replacement", False) is True:
            return f"its sampler, {name}, draws with replacement"
    sampler, size = getattr(loader, "sampler", None), getattr(loader, "batch_size", None)
    if type(sampler) is SequentialSampler and size and getattr(loader, "drop_last", False):
        rows = len(sampler)
        if rows > size and rows % size > _MOST_DROPPED * rows:
            return f"drop_last leaves out the last {rows % size} of its {rows} rows"
    return None


class _Recording:
    """Stands in for a sampler, and notes each index that it gives."""

    def __init__(self, sampler: Any) -> None:
        self._sampler, self.indices = sampler, array("q")

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[Any]:
        for item in self._sampler:
            found = item.tolist() if hasattr(item, "tolist") else item
            found = found if isinstance(found, list | range) else [found]
            self.indices.extend(int(index) for index in found if isinstance(index, Integral))
            yield item


def _has_indices(loader: Any) -> bool:
    dataset = getattr(loader, "dataset", None)  # Fabric's loaders are no DataLoader
    sampled = hasattr(loader, "sampler") and not isinstance(dataset, IterableDataset)
    return sampled and isinstance(dataset, Sized)


def _takes_each_once(sampler: Any) -> bool:
    if type(sampler) is RandomSampler:
        return not sampler.replacement and len(sampler) <= len(sampler.data_source)
    return type(sampler) in (SequentialSampler, BatchSampler, DistributedSampler)


def _trace(dataset: Any, indices: np.ndarray, found: dict[int, list[np.ndarray]]) -> None:
    """Follow indices through subsets and concatenations, to the datasets that hold the rows."""
    inside = isinstance(dataset, Sized) and ((indices >= 0) & (indices < len(dataset))).all()
    if inside and isinstance(dataset, Subset) and as_array(dataset.indices).dtype.kind in "iu":
        _trace(dataset.dataset, as_array(dataset.indices)[indices], found)
    elif inside and isinstance(dataset, ConcatDataset):
        ends = dataset.cumulative_sizes
        for part, start, end in zip(dataset.datasets, [0, *ends], ends, strict=False):
            _trace(part, indices[(indices >= start) & (indices < end)] - start, found)
    else:
        found.setdefault(id(dataset), []).append(indices)


def _rows(loader: Any) -> tuple[Any, Sequence[int]] | None:
    """The innermost dataset and the indices into it, where they are known without a pass."""
    if not isinstance(loader, DataLoader) or not isinstance(loader.dataset, Sized):
        return None
    dataset: Any = loader.dataset
    sampler: Any = loader.sampler
    if loader.batch_sampler is not None:
        sampler = getattr(loader.batch_sampler, "sampler", None)
    indices = getattr(sampler, "indices", sampler)
    if type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler):
        indices = range(len(dataset))
    indices = indices.tolist() if hasattr(indices, "tolist") else indices
    if not isinstance(indices, Sequence) or not all(hasattr(i, "__index__") for i in indices):
        return None
    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, [dataset.indices[i] for i in indices]
    return dataset, sorted(map(int, indices))


def identity(data: Any) -> str | None:
    """The same text for the same rows; None where that cannot be told without a pass."""
    batches = as_batches(data)
    rows = (batches, None) if isinstance(batches, Sequence) else _rows(batches)
    found = rows and digest(*rows)
    # A dataset with a generator of its own may never give the same item twice.
    return found if rows and found == digest(*rows) else None


def share_rows(first: Any, second: Any) -> bool:
    """Whether two loaders are known, without a pass, to have a row in common."""
    if first is second or not (own := _rows(first)) or not (other := _rows(second)):
        return first is second
    return own[0] is other[0] and not set(own[1]).isdisjoint(other[1])
