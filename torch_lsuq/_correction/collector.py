"""Sorts source rows, as they arrive, into the estimation part and the calibration part."""

from collections.abc import Callable

from torch import Tensor

from .._parts.summary import Summary
from .._utils.random import Stream, uniform_at
from .correction import Correction


class Collector:
    def __init__(self, correction: Correction, stream: Callable[[str], Stream]) -> None:
        for_estimation, for_calibration, _ = correction.needs()
        self.estimation = Summary(for_estimation, stream("estimation sample"))
        self.calibration = Summary(for_calibration, stream("calibration sample"))
        self._correction, self._draws, self._split = correction, stream("fit"), stream("split")

    def add_to_calibration(self, logits: Tensor, labels: Tensor) -> None:
        columns = self._correction.early_scores(logits, labels, self._draws.draw(logits))
        self.calibration.add(logits, labels, **columns)

    def divide(self, logits: Tensor, labels: Tensor) -> None:
        # A coin for each pair of rows gives exact halves of a stream of unknown length.
        position = self._split.positions(logits)
        coin = (uniform_at(self._split.key, position // 2) < 0.5) | (position < 2)
        calibrates = coin ^ (position % 2 == 1)
        self.estimation.add(logits[~calibrates], labels[~calibrates])
        self.add_to_calibration(logits[calibrates], labels[calibrates])
