"""Metrics of prediction sets: ``update(sets, labels)`` with a boolean ``(N, K)`` mask."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._stats import tallies
from .._utils.checks import IGNORE_INDEX, check_count
from ._base import TallyMetric, check_classes


class _MeanOverRows(TallyMetric):
    def __init__(self, *, ignore_index: int | None = IGNORE_INDEX, **kwargs: Any) -> None:
        super().__init__((2,), ignore_index=ignore_index, **kwargs)

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.share(tally)


class Coverage(_MeanOverRows):
    """The share of rows whose set holds the label.

    >>> Coverage()(torch.tensor([[True, False], [True, False]]), torch.tensor([0, 1]))
    tensor(0.5000)
    """

    higher_is_better = True
    plot_upper_bound = 1.0

    def update(self, sets: Tensor, labels: Tensor) -> None:
        sets, labels = self._set_rows(sets, labels)
        labels, kept = self._labels(labels, sets)
        self._add(torch.stack([kept.sum(), tallies.hits(sets, labels, kept).sum()]))


class _MeanOverSizes(_MeanOverRows):
    higher_is_better = False

    def _of_size(self, sizes: Tensor) -> Tensor:
        return sizes

    def update(self, sets: Tensor, labels: Tensor | None = None) -> None:
        sets, labels = self._set_rows(sets, labels)
        sizes = sets.sum(dim=1)
        kept = torch.ones_like(sizes) if labels is None else self._labels(labels, sets)[1]
        self._add(torch.stack([kept.sum(), (self._of_size(sizes) * kept).sum()]))


class SetSize(_MeanOverSizes):
    """The mean number of labels in a set. Labels are optional, and serve only to skip rows.

    >>> SetSize()(torch.tensor([[True, True], [True, False]]))
    tensor(1.5000)
    """


class EmptyRate(_MeanOverSizes):
    """The share of empty sets. Labels are optional, and serve only to skip rows."""

    def _of_size(self, sizes: Tensor) -> Tensor:
        return sizes == 0


class ClassCoverage(TallyMetric):
    """``(K,)`` coverage of each class; NaN for a class without rows."""

    higher_is_better = True
    plot_upper_bound = 1.0
    plot_legend_name = "Class"

    def __init__(
        self, num_classes: int, *, ignore_index: int | None = IGNORE_INDEX, **kwargs: Any
    ) -> None:
        size = check_classes(num_classes)
        super().__init__((2, size), num_classes=size, ignore_index=ignore_index, **kwargs)

    def update(self, sets: Tensor, labels: Tensor) -> None:
        sets, labels = self._set_rows(sets, labels)
        self._add(tallies.class_tally(sets, *self._labels(labels, sets)))

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.share(tally)


class WorstClassCoverage(ClassCoverage):
    """The least coverage of any class that has rows. Noisy where a class has few."""

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.worst_share(tally)


class SizeStratifiedCoverage(TallyMetric):
    """Coverage within each range of set sizes; NaN for a range without rows.

    Args:
        strata: the largest size of each range but the last. The default gives sizes 0 to 1,
            2 to 3, 4 to 10, 11 to 100, and more.
    """

    higher_is_better = True
    plot_upper_bound = 1.0
    plot_legend_name = "Stratum"

    def __init__(
        self,
        strata: Sequence[int] = (1, 3, 10, 100),
        *,
        ignore_index: int | None = IGNORE_INDEX,
        **kwargs: Any,
    ) -> None:
        ends = [check_count("Each of strata", end, least=0) for end in strata]
        if not ends or ends != sorted(set(ends)):
            raise ValueError(f"strata must be increasing set sizes; got {strata!r}.")
        super().__init__((2, len(ends) + 1), variant=ends, ignore_index=ignore_index, **kwargs)
        self._ends = ends

    def update(self, sets: Tensor, labels: Tensor) -> None:
        sets, labels = self._set_rows(sets, labels)
        labels, kept = self._labels(labels, sets)
        sizes = sets.sum(dim=1)
        stratum = torch.stack([sizes > end for end in self._ends]).sum(dim=0)
        covered = tallies.hits(sets, labels, kept)
        self._add(tallies.sum_by(stratum, len(self._ends) + 1, kept, covered))

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.share(tally)
