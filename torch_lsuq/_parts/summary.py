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
from .._utils.tensors import moved, off_mps, sorted_in_groups, widest_float
from .cpu import cpu_batch

MOST_CLASSES_FOR_MATRICES = 10_000

MoreColumns = Callable[[slice, Tensor], dict[str, Tensor]]


@dataclass(frozen=True)
class Needs:
    """What to keep beyond each row's predicted class, margin and label."""

    sums: bool = False  # of probabilities: by label if there are labels
    sample: bool = False
    logits: bool = False

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(**{name: own or getattr(other, name) for name, own in vars(self).items()})


class Summary:
    """One part of the data. Summaries from several processes can be merged.

    ``rows`` has a column for each row's ``top`` class and ``margin``, and ``sample`` one for its
    ``logits``. Both have ``labels`` and ``groups`` where there are any.
    """

    def __init__(self, needs: Needs, priorities: Draws) -> None:
        self.needs, self._priorities = needs, priorities
        self.rows, self._sample = Columns(), Reservoir(priorities)
        self.num_classes = 0
        self.sums = torch.empty(0, device="cpu")  # of probabilities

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
        parts = [self._read(at, chunk, labels, more) for at, chunk in rows.chunks()]
        found = {name: torch.cat([part[name] for part in parts]).view(-1) for name in parts[0]}
        whole = {"logits": rows} if self.needs.logits else {}
        self.rows.append(**found, **columns, **whole)

    def _read(
        self, at: slice, logits: Tensor, labels: Tensor | None, more: MoreColumns | None
    ) -> dict[str, Tensor]:
        """Add a chunk to the sums, and return its columns."""
        batch = cpu_batch(logits)
        if self.needs.sums and self.num_classes <= MOST_CLASSES_FOR_MATRICES:
            probs = batch.probs if batch else logits.softmax(dim=1)
            self._add_to_sums(probs, None if labels is None else labels[at])
        top, margin = batch.top_and_margin() if batch else top_and_margin(logits)
        return {"top": top, "margin": margin} | (more(at, logits) if more else {})

    def _add_to_sums(self, probs: Tensor, labels: Tensor | None) -> None:
        probs = probs.to(widest_float(probs.device))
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

    @property
    def sample(self) -> dict[str, Tensor]:
        """The reservoir's columns."""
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
        self.sums = moved(self.sums, device)
        return self

    def merge(self, other: "Summary") -> None:
        self.rows.append(**other.rows.columns())
        self._sample.merge(other._sample)
        self.sums = self.sums + other.sums

    def joined(self, other: "Summary") -> "Summary":
        """Return a summary of the rows of both, which must have the same needs."""
        whole = Summary(self.needs, self._priorities)
        whole.num_classes = self.num_classes
        whole.sums = torch.zeros_like(self.sums)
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
