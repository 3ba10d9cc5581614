"""What is kept of a stream of logits: a few numbers a row, sums, and a bounded sample."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._utils.random import Stream
from .._utils.tensors import moved, row_chunks, widest_float
from ..functional._bins import top_and_margin
from ..functional._scaling import fit_scaling

MOST_CLASSES_FOR_MATRICES = 10_000
_SAMPLE_CELLS = 2**24
_SAMPLE_ROWS = 200_000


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

    def append(self, **columns: Tensor) -> None:
        end = self._length
        for name, values in columns.items():
            end = self._length + len(values)
            store = self._columns.get(name, values[:0])
            dtype = torch.promote_types(store.dtype, values.dtype)
            if end > len(store) or dtype != store.dtype or name not in self._columns:
                grown = store.new_empty((max(end, 2 * self._length), *store.shape[1:]), dtype=dtype)
                grown[: self._length] = store[: self._length]
                self._columns[name] = store = grown
            store[self._length : end] = values
        self._length = end

    def keep(self, index: Tensor) -> None:
        for name, store in self._columns.items():
            store[: len(index)] = self[name][index]
        self._length = len(index)

    def move(self, device: torch.device) -> None:
        self._columns = {name: moved(self[name], device).clone() for name in self._columns}


@dataclass(frozen=True)
class Needs:
    """What to keep beyond each row's predicted class, margin and label."""

    sums: bool = False  # of probabilities: by label if there are labels
    sample: bool = False
    logits: bool = False

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(self.sums | other.sums, self.sample | other.sample, self.logits | other.logits)


class Summary:
    """One part of the data. Summaries from several processes can be merged."""

    def __init__(self, needs: Needs, priorities: Stream) -> None:
        self.needs, self._priorities = needs, priorities
        self.rows, self._sample = Columns(), Columns()
        self.num_classes = 0
        self.sums = torch.empty(0)

    @classmethod
    def of(cls, needs: Needs, logits: Tensor, labels: Tensor | None = None) -> "Summary":
        summary = cls(needs, Stream(0, "sample"))
        for chunk in row_chunks(logits):
            summary.add(logits[chunk], None if labels is None else labels[chunk])
        return summary

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def device(self) -> torch.device:
        return self.rows["top"].device

    def add(self, logits: Tensor, labels: Tensor | None, **columns: Tensor) -> None:
        self.num_classes = logits.shape[1]
        known = {} if labels is None else {"labels": labels}
        if self.needs.logits:
            columns["logits"] = logits
        top, margin = top_and_margin(logits)
        self.rows.append(top=top, margin=margin, **known, **columns)
        if self.needs.sums and self.num_classes <= MOST_CLASSES_FOR_MATRICES:
            self._add_to_sums(logits.softmax(dim=1).to(widest_float(logits.device)), labels)
        if self.needs.sample:
            self._sample.append(priority=self._priorities.draw(logits), logits=logits, **known)
            self._trim_sample(slack=1.25)

    def _add_to_sums(self, probs: Tensor, labels: Tensor | None) -> None:
        if not self.sums.numel():
            self.sums = probs.new_zeros(1 if labels is None else self.num_classes, self.num_classes)
        if labels is None:
            self.sums += probs.sum(dim=0)
        else:
            self.sums.index_add_(0, labels, probs)

    def _trim_sample(self, slack: float = 1.0) -> None:
        """The rows of lowest random priority are a uniform sample, in whatever order they came."""
        size = min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.num_classes)
        if len(self._sample) > slack * size:
            self._sample.keep(self._sample["priority"].argsort(stable=True)[:size].sort().values)

    @property
    def sample(self) -> Columns:
        self._trim_sample()
        return self._sample

    @cached_property
    def scaling(self) -> tuple[Tensor, Tensor, Tensor]:
        """Several modules may want the same fit."""
        return fit_scaling(self.sample["logits"], self.sample["labels"])

    def counts(self, column: str = "labels") -> Tensor:
        return torch.bincount(self.rows[column], minlength=self.num_classes)

    def move(self, device: torch.device) -> "Summary":
        self.rows.move(device)
        self._sample.move(device)
        self.sums = moved(self.sums, device)
        return self

    def merge(self, other: "Summary") -> None:
        self.rows.append(**other.rows.columns())
        self._sample.append(**other._sample.columns())
        self.sums = self.sums + other.sums
