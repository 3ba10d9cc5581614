"""Counts of source and target outputs, from which shifts are tested and weights bounded."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._parts.summary import Summary
from .._utils.tensors import in_float64
from ..functional._bins import assign_bins, bins_per_group, count_pairs, uniform_mass_edges
from ..functional._sample import Sample
from ..functional._shift_tests import label_shift_p_value, shift_p_value
from ..functional._weight_bounds import MOST_CLASSES_FOR_BOUNDS, require_boundable, weight_bounds
from ..functional._weights import confusion_condition

_MISFIT_LEVEL = 0.01


class Counts(NamedTuple):
    class_rows: Tensor
    confusion_and_target: tuple[Tensor, Tensor] | None  # None where weights cannot be bounded


class Findings(NamedTuple):
    """What the tests say of a target; NaN where there was no test."""

    shift_p_value: float = torch.nan
    label_shift_p_value: float = torch.nan
    misfit_size: float = torch.nan
    trust: float = 1.0  # the share of the estimated shift to apply

    @property
    def alarm(self) -> bool:
        """Whether label shift fails to explain the target."""
        return self.label_shift_p_value < _MISFIT_LEVEL

    def warning(self) -> str:
        return (
            f"Label shift does not explain the target (p = {self.label_shift_p_value:.2g}): no mix "
            "of the source's classes gives these outputs, so no guarantee holds. Look for changed "
            "inputs or a new class. To restore coverage, label about 100 target rows and call "
            "adapt(target, labelled=rows)."
        )


class Evidence(Fitted):
    """Cells are the predicted class crossed with a few bins of confidence.

    Both parts of the source are counted: neither the tests nor a union bound need them apart.
    """

    _edges: Tensor
    _pairs: Tensor  # (3, P): cell, label and count
    class_rows: Tensor
    target_predictions: Tensor  # rows of each predicted class; empty without target data

    def fit(self, estimation: Summary, calibration: Summary) -> None:
        device, size = calibration.device, calibration.num_classes
        self.clear(device)
        # More than 5 bins a class would leave cells too sparse for the chi-square tail.
        bins = (estimation.counts("top") // 15).clamp(2, 5)
        edges = uniform_mass_edges(estimation.rows["top"], estimation.rows["margin"], bins)
        self._store(device, _edges=edges, class_rows=estimation.counts() + calibration.counts())
        cells = torch.cat([self._cells(estimation), self._cells(calibration)])
        labels = torch.cat([estimation.rows["labels"], calibration.rows["labels"]])
        self._store(device, _pairs=count_pairs(cells, labels, size))

    def _cells(self, part: Summary) -> Tensor:
        return assign_bins(part.rows["top"], part.rows["margin"], self._edges)

    def _predicted(self) -> Tensor:
        return torch.repeat_interleave(bins_per_group(self._edges))[self._pairs[0]]

    def confusion_counts(self) -> Tensor:
        size, (_, labels, counts) = len(self.class_rows), self._pairs
        confusion = counts.new_zeros(size, size)
        return confusion.index_put_((self._predicted(), labels), counts, accumulate=True)

    def condition(self) -> float:
        """The condition number of the hard confusion matrix; NaN where it would be dear."""
        if len(self.class_rows) > 1000:
            return torch.nan
        return confusion_condition(in_float64(self.confusion_counts()))

    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor]:
        require_boundable(len(self.class_rows))
        confusion = self.confusion_counts().cpu()  # so the bounds stay in float64
        return weight_bounds(confusion, self.target_predictions, delta)

    def counts(self) -> Counts:
        """What a report needs to draw intervals later, apart from this module."""
        if not self.target_predictions.numel() or len(self.class_rows) > MOST_CLASSES_FOR_BOUNDS:
            return Counts(self.class_rows.cpu(), None)
        return Counts(
            self.class_rows.cpu(), (self.confusion_counts().cpu(), self.target_predictions.cpu())
        )

    def observe(self, target: Summary, source: Sample | None) -> Findings:
        """Count the target. Returns the p-values of no shift, and of nothing but label shift."""
        self._store(self._edges.device, target_predictions=target.counts("top"))
        tops = torch.zeros_like(self.class_rows).index_add_(0, self._predicted(), self._pairs[2])
        sizes = bins_per_group(self._edges)
        cells = torch.bincount(self._cells(target), minlength=int(sizes.sum()))
        return Findings(
            shift_p_value(tops, self.target_predictions),
            label_shift_p_value(self._pairs, cells, sizes),
        )

    def forget_target(self) -> None:
        self._store(self._edges.device, target_predictions=self.class_rows[:0])
