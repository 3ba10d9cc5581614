"""Metrics of probabilities: ``update(probs, labels)`` with ``(N, K)`` probabilities."""

from typing import Any

from torch import Tensor

from .._stats import tallies
from .._utils.checks import IGNORE_INDEX, check_count
from ._base import TallyMetric, check_classes


class TopLabelCalibrationError(TallyMetric):
    """The usual ECE: the mean gap between confidence and accuracy, over equal-width bins.

    >>> import torch
    >>> TopLabelCalibrationError()(torch.tensor([[0.75, 0.25]] * 2), torch.tensor([0, 1]))
    tensor(0.2500)
    """

    higher_is_better = False

    def __init__(
        self, *, bins: int = 15, ignore_index: int | None = IGNORE_INDEX, **kwargs: Any
    ) -> None:
        bins = check_count("bins", bins)
        super().__init__((3, bins), variant=bins, ignore_index=ignore_index, **kwargs)
        self._bins = bins

    def update(self, probs: Tensor, labels: Tensor) -> None:
        self._add(tallies.top_label_tally(*self._probs_and_labels(probs, labels), self._bins))

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.top_label_error(tally)


class ClasswiseCalibrationError(TallyMetric):
    """The same gap for each class's own probability, averaged over the classes."""

    higher_is_better = False

    def __init__(
        self,
        num_classes: int,
        *,
        bins: int = 15,
        ignore_index: int | None = IGNORE_INDEX,
        **kwargs: Any,
    ) -> None:
        size, bins = check_classes(num_classes), check_count("bins", bins)
        super().__init__(
            (1 + bins, size), num_classes=size, variant=bins, ignore_index=ignore_index, **kwargs
        )
        self._bins = bins

    def update(self, probs: Tensor, labels: Tensor) -> None:
        self._add(tallies.classwise_tally(*self._probs_and_labels(probs, labels), self._bins))

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.classwise_error(tally)


class BrierScore(TallyMetric):
    """The mean squared distance to the one-hot label, summed over classes: from 0 to 2.

    >>> import torch
    >>> BrierScore()(torch.tensor([[0.5, 0.5]]), torch.tensor([0]))
    tensor(0.5000)
    """

    higher_is_better = False

    def __init__(self, *, ignore_index: int | None = IGNORE_INDEX, **kwargs: Any) -> None:
        super().__init__((2,), ignore_index=ignore_index, **kwargs)

    def update(self, probs: Tensor, labels: Tensor) -> None:
        self._add(tallies.brier_tally(*self._probs_and_labels(probs, labels)))

    def _result(self, tally: Tensor) -> Tensor:
        return tallies.brier_score(tally)
