"""Rows of a model's outputs, and a sample of bounded size from a pass over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.random import Draws
from .._utils.tensors import kth_smallest, moved, row_chunks, sorted_in_groups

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
        self._length = self._reserved = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Tensor:
        return self._columns[name][: self._length]

    def columns(self) -> dict[str, Tensor]:
        return {name: self[name] for name in self._columns}

    def reserve(self, rows: int) -> None:
        self._reserved = rows

    def append(self, **columns: Tensor | Picked) -> None:
        end = self._length
        for name, given in columns.items():
            rows = given if isinstance(given, Picked) else Picked(given)
            end, store = self._length + len(rows), self._columns.get(name, rows.whole)
            dtype = torch.promote_types(store.dtype, rows.whole.dtype)
            if name not in self._columns or end > len(store) or dtype != store.dtype:
                room = self._reserved if end <= self._reserved else max(end, 2 * self._length)
                grown = store.new_empty((room, *store.shape[1:]), dtype=dtype)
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

    def swap(self, first: Tensor, second: Tensor) -> None:
        for store in self._columns.values():
            store[first], store[second] = store[second], store[first]

    def move(self, device: torch.device) -> None:
        self._columns = {name: moved(self[name], device).clone() for name in self._columns}

    def joined(self, other: "Columns") -> "Columns":
        """The rows of both. They then share its memory, so that the rows are held only once."""
        whole = Columns()
        whole._length = len(self) + len(other)
        for name in self._columns:
            both = whole._columns[name] = torch.cat([self[name], other[name]])
            self._columns[name], other._columns[name] = both.split([len(self), len(other)])
        return whole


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

    With ``by_class``, half of the room is reserved in equal shares for each label's rows of lowest
    priority, so a rare class that fits its share is kept whole. A label's rows are still a uniform
    sample of it, and what the labels leave unused goes to the uniform sample of all rows.
    """

    def __init__(
        self,
        priorities: Draws,
        capacity: Callable[[int], int] = reservoir_size,
        by_class: bool = False,
    ) -> None:
        self._priorities, self._capacity, self._rows = priorities, capacity, Columns()
        self._by_class = by_class
        self._limit = 1.0  # the highest priority in the uniform sample
        self._class_limits: Tensor | None = None  # and in each label's share
        self._uniform: int | None = None  # how many rows come first, once they are put in order

    def add(self, logits: Picked, **columns: Tensor) -> Picked:
        """Copy only the rows that stay. Returns all rows, from that copy if it has them all."""
        priority = columns["priority"] = self._priorities.draw(logits.whole[: len(logits)])
        rows, held, classes = self._rows, len(self._rows), logits.whole.shape[1]
        enters, self._uniform = priority < self._limit, None
        if self._class_limits is not None:
            enters |= priority < self._class_limits[columns["labels"]]
        new = enters.nonzero()[:, 0]
        if held + len(new) > (_SLACK if held else 1) * self._capacity(classes):
            given = {name: x[new] for name, x in columns.items()}
            lowest = self._choose([rows.columns(), given] if held else [given], classes)
            rows.keep(lowest[lowest < held])
            new = new[lowest[lowest >= held] - held]
        if len(new) < len(priority):
            rows.append(logits=logits.pick(new), **{k: x[new] for k, x in columns.items()})
            return logits
        rows.append(logits=logits, **columns)
        copied = rows["logits"][len(rows) - len(new) :]
        return Picked(copied) if copied.dtype == logits.whole.dtype else logits

    def _choose(self, parts: list[dict[str, Tensor]], classes: int) -> Tensor:
        """The positions of the rows to keep. No row that it drops could enter later."""
        priority, size = torch.cat([part["priority"] for part in parts]), self._capacity(classes)
        if len(priority) <= size:
            return _lowest(priority, size)
        if self._by_class and (share := size // (2 * classes)):
            labels = torch.cat([part["labels"] for part in parts])
            counts, ascending = (
                labels.bincount(None, classes),
                sorted_in_groups(labels, priority)[1],
            )
            last = (counts.cumsum(0) - counts + share - 1).clamp_max(len(labels) - 1)
            self._class_limits = ascending[last].where(counts >= share, 1)
            priority.masked_fill_(priority <= self._class_limits[labels], -1)
        lowest = _lowest(priority, size)
        self._limit = float(priority[lowest].max())
        return lowest

    def columns(self) -> dict[str, Tensor]:
        """The uniform sample: ``logits``, ``priority`` and whatever came with them."""
        return {name: x[: self._uniform] for name, x in self.all_columns().items()}

    def all_columns(self) -> dict[str, Tensor]:
        """The same, followed by the rows that only their label's share has kept."""
        rows = self._rows
        if len(rows) and self._uniform is None:
            if len(rows) > self._capacity(classes := rows["logits"].shape[1]):
                rows.keep(self._choose([rows.columns()], classes))
            self._uniform = len(rows)
            if self._by_class and self._limit < 1:
                beyond = rows["priority"] > self._limit
                self._uniform = end = len(rows) - int(beyond.sum())
                rows.swap(beyond[:end].nonzero()[:, 0], (~beyond[end:]).nonzero()[:, 0] + end)
        return rows.columns()

    def move(self, device: torch.device) -> None:
        self._rows.move(device)
        self._class_limits = None if self._class_limits is None else self._class_limits.to(device)

    def merge(self, other: "Reservoir") -> None:
        self._rows.append(**other._rows.columns())
        self._limit, self._uniform = min(self._limit, other._limit), None

    def pooled(self, other: "Reservoir") -> "Reservoir":
        """A sample of the rows of both, in new memory. Its column ``second`` marks the other's."""
        whole = Reservoir(self._priorities, self._capacity, self._by_class)
        first, second = self.all_columns(), other.all_columns()
        whole._limit, held = min(self._limit, other._limit), len(first["priority"])
        lowest = whole._choose([first, second], first["logits"].shape[1])
        whole._rows.reserve(len(lowest))
        for part, index in (
            (first, lowest[lowest < held]),
            (second, lowest[lowest >= held] - held),
        ):
            picked = {name: Picked(part[name], index) for name in first if name in second}
            whole._rows.append(**picked, second=torch.full_like(index, part is second).bool())
        return whole


def _lowest(priorities: Tensor, size: int) -> Tensor:
    """The positions of the ``size`` lowest, in their own order."""
    if len(priorities) <= size:
        return torch.arange(len(priorities), device=priorities.device)
    highest = kth_smallest(priorities, size)
    chosen = priorities < highest
    chosen[(priorities == highest).nonzero()[: size - int(chosen.sum()), 0]] = True
    return chosen.nonzero()[:, 0]
