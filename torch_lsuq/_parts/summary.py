"""What is kept of a stream of logits: a few numbers a row, sums, and a bounded sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.random import Stream
from .._utils.tensors import may_branch_on_values, moved, off_mps, sorted_in_groups, widest_float
from ..functional._bins import top_and_margin
from ..functional._scaling import fit_scaling
from ..functional._softmax import Softmax
from .columns import Columns, Picked

MOST_CLASSES_FOR_MATRICES = 10_000
_SAMPLE_CELLS = 2**24
_SAMPLE_ROWS = 200_000
# Stored with the calibration, so smaller.
_KEPT_CELLS = 2**22
_KEPT_ROWS = 100_000
_SLACK = 1.25  # a sample may grow by this much before it is cut down again

MoreColumns = Callable[[slice, Tensor, Softmax | None], dict[str, Tensor]]


@dataclass(frozen=True)
class Needs:
    """What to keep beyond each row's predicted class, margin and label."""

    sums: bool = False  # of probabilities: by label if there are labels
    sample: bool = False
    logits: bool = False
    kept: bool = False  # enough of a sample for kept_rows

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(**{name: own or getattr(other, name) for name, own in vars(self).items()})


class Summary:
    """One part of the data. Summaries from several processes can be merged.

    ``rows`` has a column for each row's ``top`` class and ``margin``, and ``sample`` one for its
    ``logits``. Both have ``labels``, ``groups`` and ``fold`` where there are any.
    """

    def __init__(self, needs: Needs, priorities: Stream) -> None:
        self.needs, self._priorities = needs, priorities
        self.rows, self._sample = Columns(), Columns()
        self.num_classes = 0
        # Of probabilities; the squares are not by label.
        self.sums = self.squares = torch.empty(0, device="cpu")
        self._highest_priority = 1.0  # that can still enter the sample

    @classmethod
    def of(cls, needs: Needs, logits: Tensor, labels: Tensor | None = None) -> "Summary":
        summary = cls(needs, Stream(0, "sample"))
        summary.add(logits, labels)
        return summary

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def device(self) -> torch.device:
        return self.rows["top"].device

    def add(
        self,
        logits: Tensor | Picked,
        labels: Tensor | None,
        more: MoreColumns | None = None,
        /,
        **columns: Tensor,
    ) -> None:
        """``more`` gives further columns for each chunk, while it is in the cache."""
        rows = logits if isinstance(logits, Picked) else Picked(logits)
        self.num_classes = rows.whole.shape[1]
        columns |= {} if labels is None else {"labels": labels}
        if self.needs.sample or self.needs.kept:
            priority = self._priorities.draw(rows.whole[: len(rows)])
            rows = self._add_to_sample(rows, priority=priority, **columns)
        parts = [self._read(at, chunk, labels, more) for at, chunk in rows.chunks()]
        found = {name: torch.cat([part[name] for part in parts]).view(-1) for name in parts[0]}
        whole = {"logits": rows} if self.needs.logits else {}
        self.rows.append(**found, **columns, **whole)

    def _read(
        self, at: slice, logits: Tensor, labels: Tensor | None, more: MoreColumns | None
    ) -> dict[str, Tensor]:
        """Add a chunk to the sums, and return its columns."""
        batch = Softmax(logits) if may_branch_on_values(logits) else None
        if self.needs.sums and self.num_classes <= MOST_CLASSES_FOR_MATRICES:
            probs = batch.probs if batch else logits.softmax(dim=1)
            self._add_to_sums(probs, None if labels is None else labels[at])
        top, margin = batch.top_and_margin() if batch else top_and_margin(logits)
        return {"top": top, "margin": margin} | (more(at, logits, batch) if more else {})

    def _add_to_sample(self, logits: Picked, **columns: Tensor) -> Picked:
        """Copy only the rows that stay. Returns all rows, from that copy if it has them all."""
        priority, held, size = columns["priority"], len(self._sample), self._sample_size()
        new = (priority < self._highest_priority).nonzero()[:, 0]
        if held + len(new) > (_SLACK * size if held else size):
            both = torch.cat([self._sample["priority"], priority[new]]) if held else priority[new]
            lowest = _lowest(both, size)
            self._sample.keep(lowest[lowest < held])
            self._highest_priority = float(both[lowest].max())
            new = new[lowest[lowest >= held] - held]
        if len(new) < len(priority):
            self._sample.append(logits=logits.pick(new), **{k: x[new] for k, x in columns.items()})
            return logits
        self._sample.append(logits=logits, **columns)
        copied = self._sample["logits"][len(self._sample) - len(new) :]
        return Picked(copied) if copied.dtype == logits.whole.dtype else logits

    def _add_to_sums(self, probs: Tensor, labels: Tensor | None) -> None:
        squares = probs.square().sum(dim=0).to(widest_float(probs.device))
        probs = probs.to(squares.dtype)
        self.squares = self.squares + squares if self.squares.numel() else squares
        if not self.sums.numel():
            self.sums = probs.new_zeros(1 if labels is None else self.num_classes, self.num_classes)
        if labels is None:
            self.sums += probs.sum(dim=0)
        elif probs.is_cpu and not probs.is_contiguous():  # few classes, stored class by class
            index = labels.expand(self.num_classes, -1)
            self.sums += torch.zeros_like(self.sums).scatter_add_(1, index, probs.T).T
        else:
            sums = off_mps(self.sums).index_add_(0, off_mps(labels), off_mps(probs))
            self.sums = sums.to(probs.device)

    def _sample_size(self) -> int:
        size = max(1, min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(1, self.num_classes)))
        return size if self.needs.sample else _kept_size(max(1, self.num_classes))

    @property
    def sample(self) -> Columns:
        """The rows of lowest random priority are a uniform sample, in whatever order they came."""
        if len(self._sample) > (size := self._sample_size()):
            self._sample.keep(_lowest(self._sample["priority"], size))
            self._highest_priority = float(self._sample["priority"].max())
        return self._sample

    @cached_property
    def scaling(self) -> tuple[Tensor, Tensor, Tensor]:
        """Several modules may want the same fit."""
        return fit_scaling(self.sample["logits"], self.sample["labels"])

    @cached_property
    def by_confidence(self) -> tuple[Tensor, Tensor]:
        """The rows' ``top`` and ``margin``, in order of both. Several modules cut them."""
        return sorted_in_groups(self.rows["top"], self.rows["margin"])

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
    lowest = _lowest(priorities, _kept_size(parts[0].num_classes))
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


def _kept_size(num_classes: int) -> int:
    return max(1, min(_KEPT_ROWS, _KEPT_CELLS // num_classes))


def _lowest(priorities: Tensor, size: int) -> Tensor:
    """The positions of the ``size`` lowest, in their own order."""
    if len(priorities) <= size:
        return torch.arange(len(priorities), device=priorities.device)
    highest = off_mps(priorities).kthvalue(size).values.to(priorities.device)
    chosen = priorities < highest
    chosen[(priorities == highest).nonzero()[: size - int(chosen.sum()), 0]] = True
    return chosen.nonzero()[:, 0]
