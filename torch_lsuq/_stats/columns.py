"""Tables that grow as batches arrive, with as few copies of the logits as may be."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import moved, row_chunks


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
