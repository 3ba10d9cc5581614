"""Rows of a model's outputs, and a uniform sample of bounded size from a pass over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.random import Draws
from .._utils.tensors import kth_smallest, moved, row_chunks

# Tables that grow as batches arrive, with as few copies of the logits as may be.


@dataclass(frozen=True)
class Picked:
    """The rows of ``whole`` at ``index`` (by default all), which are copied only when needed."""

    whole: Tensor
    index: Tensor | None = None

    def __len__(self) -> int:
        return len(self.whole if self.index is None else self.index)

    def pick(self, index: Tensor) -> "Picked":
        return Picked(self.whole, index if self.index is None else self.index[index])

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """Each range of the rows that fits the cache, and those rows."""
        whole, index = self.whole, self.index
        for chunk in row_chunks(whole[: len(self)], copies=2):
            yield chunk, whole[chunk] if index is None else whole.index_select(0, index[chunk])

    def copy_into(self, place: Tensor) -> None:
        if self.index is None:
            place.copy_(self.whole)
        elif place.dtype == self.whole.dtype and place.device == self.whole.device:
            torch.index_select(self.whole, 0, self.index, out=place)
        else:
            place.copy_(self.whole.index_select(0, self.index))


class Columns:
    """Named columns that grow by doubling. A list of small tensors would fragment the heap."""

    def __init__(self) -> None:
        self._columns: dict[str, Tensor] = {}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Tensor:
        return self._columns[name][: self._length]

    def columns(self) -> dict[str, Tensor]:
        return {name: self[name] for name in self._columns}

    def append(self, **columns: Tensor | Picked) -> None:
        end = self._length
        for name, given in columns.items():
            rows = given if isinstance(given, Picked) else Picked(given)
            end, store = self._length + len(rows), self._columns.get(name, rows.whole)
            dtype = torch.promote_types(store.dtype, rows.whole.dtype)
            if name not in self._columns or end > len(store) or dtype != store.dtype:
                grown = store.new_empty((max(end, 2 * self._length), *store.shape[1:]), dtype=dtype)
                if self._length:
                    grown[: self._length] = store[: self._length]
                self._columns[name] = store = grown
            rows.copy_into(store[self._length : end])
        self._length = end

    def keep(self, index: Tensor) -> None:
        """Keep the rows at these ascending positions, in place."""
        for store in self._columns.values():
            for chunk in row_chunks(store[: len(index)]) if store.ndim > 1 else [slice(None)]:
                store[: len(index)][chunk] = store.index_select(0, index[chunk])
        self._length = len(index)

    def move(self, device: torch.device) -> None:
        self._columns = {name: moved(self[name], device).clone() for name in self._columns}


_MOST_CELLS, _MOST_ROWS = 2**24, 200_000
_SLACK = 1.25  # a reservoir may grow by this much before it is cut down again


class Sample(NamedTuple):
    """``(n, K)`` outputs, and what else is known of each row.

    Rows with one group id are dependent; the ids are arbitrary int64. ``weights`` are sampling
    weights, such as the inverse of a row's chance of being drawn; without them all rows are alike.
    """

    logits: Tensor
    labels: Tensor | None = None
    groups: Tensor | None = None
    weights: Tensor | None = None

    @classmethod
    def of(cls, columns: dict[str, Tensor]) -> "Sample":
        return cls(columns["logits"], *map(columns.get, cls._fields[1:]))

    def columns(self) -> dict[str, Tensor]:
        """Those that it has, by name."""
        return {name: x for name, x in self._asdict().items() if x is not None}

    def map(self, change: Callable[[Tensor], Tensor]) -> "Sample":
        """Index or move every column alike."""
        return Sample.of({name: change(x) for name, x in self.columns().items()})

    def cpu(self) -> "Sample":
        return self.map(Tensor.cpu)

    def thinned(self, rows: int) -> "Sample":
        """At most so many rows, drawn uniformly and the same each time."""
        if len(self.logits) <= rows:
            return self
        index = _lowest(Draws(0, "thinning").draw(self.logits), rows)
        return self.map(lambda column: column.index_select(0, index))


def reservoir_size(num_classes: int) -> int:
    return max(1, min(_MOST_ROWS, _MOST_CELLS // max(1, num_classes)))


class Reservoir:
    """Bottom-k sampling: each row draws a priority, and the rows of lowest priority are kept.

    They are a uniform sample in whatever order the rows came, and two reservoirs merge into one.
    ``capacity`` gives the number of rows to keep from the number of classes.
    """

    def __init__(self, priorities: Draws, capacity: Callable[[int], int] = reservoir_size) -> None:
        self._priorities, self._capacity, self._rows = priorities, capacity, Columns()
        self._limit = 1.0  # the highest priority that can still enter

    def add(self, logits: Picked, **columns: Tensor) -> Picked:
        """Copy only the rows that stay. Returns all rows, from that copy if it has them all."""
        priority = columns["priority"] = self._priorities.draw(logits.whole[: len(logits)])
        rows, held, size = self._rows, len(self._rows), self._capacity(logits.whole.shape[1])
        new = (priority < self._limit).nonzero()[:, 0]
        if held + len(new) > (_SLACK * size if held else size):
            both = torch.cat([rows["priority"], priority[new]]) if held else priority[new]
            lowest = _lowest(both, size)
            rows.keep(lowest[lowest < held])
            self._limit = float(both[lowest].max())
            new = new[lowest[lowest >= held] - held]
        if len(new) < len(priority):
            rows.append(logits=logits.pick(new), **{k: x[new] for k, x in columns.items()})
            return logits
        rows.append(logits=logits, **columns)
        copied = rows["logits"][len(rows) - len(new) :]
        return Picked(copied) if copied.dtype == logits.whole.dtype else logits

    def columns(self) -> dict[str, Tensor]:
        """The sample: ``logits``, ``priority`` and whatever came with them."""
        rows = self._rows
        if len(rows) and len(rows) > (size := self._capacity(rows["logits"].shape[1])):
            rows.keep(_lowest(rows["priority"], size))
            self._limit = float(rows["priority"].max())
        return rows.columns()

    def move(self, device: torch.device) -> None:
        self._rows.move(device)

    def merge(self, other: "Reservoir") -> None:
        self._rows.append(**other._rows.columns())


def pooled(samples: list[dict[str, Tensor]], size: int) -> dict[str, Tensor]:
    """One uniform sample from several reservoirs' columns, in new memory, with each row's part."""
    lowest = _lowest(torch.cat([sample["priority"] for sample in samples]), size)
    starts = list(accumulate((len(sample["priority"]) for sample in samples), initial=0))
    ends = torch.searchsorted(lowest, lowest.new_tensor(starts)).tolist()
    pieces = [slice(*pair) for pair in pairwise(ends)]
    columns = {"part": torch.empty_like(lowest)}
    for name in set.intersection(*map(set, samples)):
        dtype = reduce(torch.promote_types, (sample[name].dtype for sample in samples))
        first = samples[0][name]
        columns[name] = first.new_empty((len(lowest), *first.shape[1:]), dtype=dtype)
    for number, (sample, piece) in enumerate(zip(samples, pieces, strict=True)):
        columns["part"][piece], index = number, lowest[piece] - starts[number]
        for name in columns.keys() - {"part"}:
            Picked(sample[name], index).copy_into(columns[name][piece])
    return columns


def _lowest(priorities: Tensor, size: int) -> Tensor:
    """The positions of the ``size`` lowest, in their own order."""
    if len(priorities) <= size:
        return torch.arange(len(priorities), device=priorities.device)
    highest = kth_smallest(priorities, size)
    chosen = priorities < highest
    chosen[(priorities == highest).nonzero()[: size - int(chosen.sum()), 0]] = True
    return chosen.nonzero()[:, 0]
