"""What is kept of a stream of logits: a few numbers a row, sums, and a bounded sample."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.random import Stream
from .._utils.tensors import moved, off_mps, row_chunks, widest_float
from ..functional._bins import top_and_margin
from ..functional._scaling import fit_scaling

MOST_CLASSES_FOR_MATRICES = 10_000
_SAMPLE_CELLS = 2**24
_SAMPLE_ROWS = 200_000
# Stored with the calibration, so smaller.
_KEPT_CELLS = 2**22
_KEPT_ROWS = 100_000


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
    kept: bool = False  # enough of a sample for kept_rows

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(*(a or b for a, b in zip(astuple(self), astuple(other), strict=True)))


class Summary:
    """One part of the data. Summaries from several processes can be merged.

    ``rows`` has a column for each row's ``top`` class and ``margin``, and ``sample`` one for its
    ``logits``. Both have ``labels``, ``groups`` and ``fold`` where there are any.
    """

    def __init__(self, needs: Needs, priorities: Stream) -> None:
        self.needs, self._priorities = needs, priorities
        self.rows, self._sample = Columns(), Columns()
        self.num_classes = 0
        self.sums = self.squares = torch.empty(0)  # of probabilities; the squares not by label
        self._highest_priority = 1.0  # that can still enter the sample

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
        columns |= {} if labels is None else {"labels": labels}
        top, margin = top_and_margin(logits)
        whole = {"logits": logits} if self.needs.logits else {}
        self.rows.append(top=top, margin=margin, **columns, **whole)
        if self.needs.sums and self.num_classes <= MOST_CLASSES_FOR_MATRICES:
            self._add_to_sums(logits.softmax(dim=1), labels)
        if self.needs.sample or self.needs.kept:
            self._add_to_sample(priority=self._priorities.draw(logits), logits=logits, **columns)

    def _add_to_sample(self, **columns: Tensor) -> None:
        if self._highest_priority < 1:
            chosen = (columns["priority"] < self._highest_priority).nonzero()[:, 0]
            columns = {name: column[chosen] for name, column in columns.items()}
        self._sample.append(**columns)
        self._trim_sample(slack=1.25)

    def _add_to_sums(self, probs: Tensor, labels: Tensor | None) -> None:
        squares = probs.square().sum(dim=0).to(widest_float(probs.device))
        probs = probs.to(squares.dtype)
        self.squares = self.squares + squares if self.squares.numel() else squares
        if not self.sums.numel():
            self.sums = probs.new_zeros(1 if labels is None else self.num_classes, self.num_classes)
        if labels is None:
            self.sums += probs.sum(dim=0)
        else:
            sums = off_mps(self.sums).index_add_(0, off_mps(labels), off_mps(probs))
            self.sums = sums.to(probs.device)

    def _trim_sample(self, slack: float = 1.0) -> None:
        """The rows of lowest random priority are a uniform sample, in whatever order they came."""
        size = min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.num_classes)
        size = size if self.needs.sample else _kept_size(self.num_classes)
        if len(self._sample) > slack * size:
            self._sample.keep(_lowest(self._sample["priority"], size))
            self._highest_priority = float(self._sample["priority"].max())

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
        self.sums, self.squares = moved(self.sums, device), moved(self.squares, device)
        return self

    def merge(self, other: "Summary") -> None:
        self.rows.append(**other.rows.columns())
        self._sample.append(**other._sample.columns())
        self.sums, self.squares = self.sums + other.sums, self.squares + other.squares

    def joined(self, other: "Summary") -> "Summary":
        """Return a summary of the rows of both, which must have the same needs."""
        whole = Summary(self.needs, self._priorities)
        whole.num_classes = self.num_classes
        whole.sums, whole.squares = torch.zeros_like(self.sums), torch.zeros_like(self.squares)
        whole.merge(self)
        whole.merge(other)
        return whole


class Split(NamedTuple):
    """The source's rows for each job.

    ``estimation`` and ``calibration`` are always apart: one cuts the bins and the other fills
    them. They are also the rows ``for_weights`` and ``for_scores``, unless those are cross-fitted.
    """

    estimation: Summary
    calibration: Summary
    for_weights: Summary
    for_scores: Summary

    @classmethod
    def of(cls, estimation: Summary, calibration: Summary, *, crossed: bool) -> "Split":
        if not crossed:
            return cls(estimation, calibration, estimation, calibration)
        whole = estimation.joined(calibration)
        return cls(estimation, calibration, whole, whole)

    @property
    def crossed(self) -> bool:
        return self.for_weights is self.for_scores


def kept_rows(*parts: Summary) -> dict[str, Tensor]:
    """The columns of one uniform sample of all the parts, with each row's ``part``."""
    samples = [part.sample.columns() for part in parts]
    priorities = torch.cat([sample["priority"] for sample in samples])
    chosen = torch.zeros_like(priorities, dtype=torch.bool)
    chosen[_lowest(priorities, _kept_size(parts[0].num_classes))] = True
    masks = chosen.split([len(sample["priority"]) for sample in samples])
    indices = [mask.nonzero()[:, 0] for mask in masks]
    columns = {
        name: torch.cat([x[name].index_select(0, i) for x, i in zip(samples, indices, strict=True)])
        for name in set.intersection(*map(set, samples))
    }
    return columns | {"part": torch.cat([torch.full_like(i, n) for n, i in enumerate(indices)])}


def _kept_size(num_classes: int) -> int:
    return max(1, min(_KEPT_ROWS, _KEPT_CELLS // num_classes))


def _lowest(priorities: Tensor, size: int) -> Tensor:
    """The positions of the ``size`` lowest, in their own order."""
    if len(priorities) <= size:
        return torch.arange(len(priorities), device=priorities.device)
    return priorities.argsort(stable=True)[:size].sort().values
