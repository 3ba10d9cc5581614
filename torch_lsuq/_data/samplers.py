"""Noticing loaders that repeat rows, or favour some, without changing what they give."""

import copy
import re
from array import array
from collections.abc import Iterable, Iterator, Sized
from numbers import Integral
from typing import Any

import numpy as np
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

from .._utils.arrays import as_array, is_array
from .._utils.messages import warn
from .._utils.torch_internals import sampler_behind

_MOST_DROPPED = 0.05
_FAVOURING = re.compile("Balanced|Imbalanced|Weighted|PerClass|Over[Ss]ampl|Under[Ss]ampl")


def warn_of_resampling(name: str, cause: str) -> None:
    effect = {
        "target": "The class mix and the tests describe these draws, not the deployment",
        "test": "The report describes these draws, not the dataset",
    }.get(name, "The guarantees need independent, fair draws, so none holds")
    warn(
        f"The {name} data is not each row once: {cause}. {effect}. Use a loader that gives each "
        "row once, with no sampler and no drop_last."
    )


def unfairness(loader: Any) -> str | None:
    """What can be told of a loader that someone else reads."""
    return reweighting(loader) or Watched(loader).repeats(None)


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


def reweighting(loader: Any) -> str | None:
    """Why the loader's rows are not a fair sample of its dataset, as far as its settings show."""
    loader = _unwrapped(loader)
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


class Watched:
    """A loader's batches, and afterwards how many of their rows were repeats.

    Rows are told apart by their index. Equal values prove nothing, as real outputs often tie.
    """

    def __init__(self, loader: Iterable[Any]) -> None:
        self.batches, self._loader = loader, _unwrapped(loader)
        self._recording: _Recording | None = None
        self._each_once = all(map(_takes_each_once, _samplers(self._loader)))
        # Accelerate's loaders hand over to another, which would not use the stand-in.
        recordable = _has_indices(loader) and not hasattr(loader, "base_dataloader")
        if isinstance(loader, DataLoader) and recordable and not self._each_once:
            # Reading a sampler beforehand would advance its generator, or exhaust it.
            name = "sampler" if loader.batch_sampler is None else "batch_sampler"
            self._recording, self.batches = _Recording(getattr(loader, name)), copy.copy(loader)
            vars(self.batches).update({name: self._recording, "persistent_workers": False})

    def gave_each_row_once(self) -> bool:
        """Call after the pass. If so, whatever the sampler does only changes the order."""
        if self._recording is None:
            return False
        rows = len(self._loader.dataset)
        return np.array_equal(np.sort(self._recording.indices), np.arange(rows))

    def repeats(self, first: int | None) -> str | None:
        """Call after the pass. Only the ``first`` rows count, as those after them are padding."""
        if not _has_indices(self._loader):
            return None
        dataset = self._loader.dataset
        if self._recording is not None:
            indices = np.array(self._recording.indices[:first], np.int64)
        elif self._each_once and isinstance(dataset, Subset | ConcatDataset):
            indices = np.arange(len(dataset))
        else:
            return None
        found: dict[int, list[np.ndarray]] = {}
        _trace(dataset, indices, found)
        distinct = sum(len(np.unique(np.concatenate(parts))) for parts in found.values())
        if distinct == len(indices):
            return None
        cause = "dataset" if len(np.unique(indices)) == len(indices) else "sampler"
        return f"its {cause} repeats rows ({len(indices):,} hold {distinct:,} distinct ones)"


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
