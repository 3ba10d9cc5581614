"""What is kept of a stream of logits: a few numbers a row, sums, and a bounded sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.bins import top_and_margin
from .._stats.sample import Columns, Picked, Reservoir
from .._stats.scaling import fit_scaling
from .._utils.random import Draws
from .._utils.tensors import off_mps, sorted_in_groups, widest_float
from .cpu import cpu_batch

MOST_CLASSES_FOR_MATRICES = 10_000

MoreColumns = Callable[[slice, Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Needs:
    """What to keep beyond each row's predicted class, margin and label."""

    sums: bool = False  # of probabilities: by label if there are labels
    sample: bool = False
    logits: bool = False
    rare_rows: bool = False  # beside the uniform sample

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(**{name: own or getattr(other, name) for name, own in vars(self).items()})


class _SumsByLabel:
    """A row of sums for each label that occurs, so that few rows of many classes cost little."""

    def __init__(self) -> None:
        self._rows, self._places = Columns(), torch.empty(0, device="cpu")

    def places(self, labels: Tensor, classes: int) -> Tensor:
        """Each label's row, which is made if the label is new."""
        if not len(self._places):
            self._places = labels.new_full((classes,), -1)
        if (held := len(self._rows)) < classes:
            new = labels.bincount(minlength=classes).bool().logical_and_(self._places < 0).nonzero()
            self._places[new[:, 0]] = torch.arange(held, held + len(new), device=new.device)
            zeros = new.new_zeros(1, classes, dtype=widest_float(new.device))
            self._rows.append(labels=new[:, 0], sums=zeros.expand(len(new), -1))
        return self._places.index_select(0, labels)

    def add(self, places: Tensor, values: Tensor) -> None:
        sums = self._rows["sums"]
        values = values.to(sums.dtype)
        if values.is_cpu and not values.is_contiguous():  # few classes, stored class by class
            index = places.expand(sums.shape[1], -1)
            sums += sums.new_zeros(sums.T.shape).scatter_add_(1, index, values.T).T
        else:
            sums.copy_(off_mps(sums).index_add_(0, off_mps(places), off_mps(values)))

    def in_order(self) -> Tensor:
        return self._rows["sums"].index_select(0, self._places[self._places >= 0])

    def move(self, device: torch.device) -> None:
        self._rows.move(device)
        self._places = self._places.to(device)

    def merge(self, other: "_SumsByLabel") -> None:
        if len(rows := other._rows):
            self.add(self.places(rows["labels"], len(other._places)), rows["sums"])


class Summary:
    """One part of the data. Summaries from several processes can be merged.

    ``rows`` has a column for each row's ``top`` class and ``margin``, and ``sample`` one for its
    ``logits``. Both have ``labels`` and ``groups`` where there are any.
    """

    def __init__(self, needs: Needs, priorities: Draws) -> None:
        self.needs, self._priorities = needs, priorities
        self.rows, self._sample = Columns(), Reservoir(priorities, by_class=needs.rare_rows)
        self.num_classes, self._sums = 0, _SumsByLabel()

    @classmethod
    def of(
        cls, needs: Needs, logits: Tensor, labels: Tensor | None = None, **columns: Tensor
    ) -> "Summary":
        summary = cls(needs, Draws(0, "sample"))
        summary.add(logits, labels, **columns)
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
        if self.needs.sample:
            rows = self._sample.add(rows, **columns)
        places = None
        if self.needs.sums and self.num_classes <= MOST_CLASSES_FOR_MATRICES:
            keys = rows.whole.new_zeros(len(rows), dtype=torch.int64) if labels is None else labels
            places = self._sums.places(keys, self.num_classes)
        parts = [self._read(at, chunk, places, more) for at, chunk in rows.chunks()]
        found = {name: torch.cat([part[name] for part in parts]).view(-1) for name in parts[0]}
        whole = {"logits": rows} if self.needs.logits else {}
        self.rows.append(**found, **columns, **whole)

    def _read(
        self, at: slice, logits: Tensor, places: Tensor | None, more: MoreColumns | None
    ) -> dict[str, Tensor]:
        """Add a chunk to the sums, and return its columns."""
        batch = cpu_batch(logits)
        if places is not None:
            self._sums.add(places[at], batch.probs if batch else logits.softmax(dim=1))
        top, margin = batch.top_and_margin() if batch else top_and_margin(logits)
        return {"top": top, "margin": margin} | (more(at, logits) if more else {})

    @property
    def sums(self) -> Tensor:
        """Of the probabilities: a row for each label that occurs, or one without labels."""
        return self._sums.in_order()

    @property
    def sample(self) -> dict[str, Tensor]:
        """The columns of a uniform sample."""
        return self._sample.columns()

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
        self._sums.move(device)
        return self

    def merge(self, other: "Summary") -> None:
        self.rows.append(**other.rows.columns())
        self._sample.merge(other._sample)
        self._sums.merge(other._sums)

    def pooled_sample(self, other: "Summary") -> Reservoir:
        return self._sample.pooled(other._sample)

    def joined(self, other: "Summary", sample: Reservoir) -> "Summary":
        """The rows of both, which have the same needs and this pooled sample. They share memory."""
        whole = Summary(self.needs, self._priorities)
        whole.num_classes, whole._sample = self.num_classes, sample
        whole.rows = self.rows.joined(other.rows)
        for part in (self, other):
            whole._sums.merge(part._sums)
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
    sample: Reservoir  # of both parts

    @classmethod
    def of(cls, estimation: Summary, calibration: Summary, *, crossed: bool) -> "Split":
        sample = estimation.pooled_sample(calibration)
        if not crossed:
            return cls(estimation, calibration, estimation, calibration, sample)
        whole = estimation.joined(calibration, sample)
        return cls(estimation, calibration, whole, whole, sample)

    @property
    def crossed(self) -> bool:
        return self.for_weights is self.for_scores
