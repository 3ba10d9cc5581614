"""What the calibrators share."""

from typing import TypeVar

import torch
from torch import Tensor

from .._checks import PerClass, check_fit_data, check_logits, check_weights, usable_rows
from .._fitted import Fitted, all_or_nothing
from .._summary import Needs, Summary

_Self = TypeVar("_Self", bound="Calibrator")


class Calibrator(Fitted):
    """Maps logits to probabilities, for the source at first and for a target after ``reweight``."""

    _weights: Tensor

    _estimation_needs = Needs()
    _calibration_needs = Needs()

    def fit(
        self: _Self,
        logits: Tensor,
        labels: Tensor,
        *,
        estimation: tuple[Tensor, Tensor] | None = None,
    ) -> _Self:
        """Fit on ``(n, K)`` logits and their labels, afresh and with all weights 1.

        ``estimation`` is other labelled rows, ``(logits, labels)``, which then place the bin edges
        (or fit the scaling). Theorem 3 needs them: it takes the bins as fixed before counting.
        """
        logits, labels = check_fit_data(logits, labels)
        if estimation is None:
            first = second = Summary.of(
                self._estimation_needs | self._calibration_needs, logits, labels
            )
        else:
            other = check_logits(estimation[0], logits.shape[1]).to(logits.device)
            first = Summary.of(self._estimation_needs, *check_fit_data(other, estimation[1]))
            second = Summary.of(self._calibration_needs, logits, labels)
        with all_or_nothing(self):
            self._fit_afresh(first, second)
        return self

    def _fit_afresh(self, estimation: Summary, calibration: Summary) -> None:
        self._fit(estimation, calibration)
        self._set_weights(torch.ones(calibration.num_classes), calibration.device)

    def reweight(self: _Self, weights: PerClass) -> _Self:
        """Correct for a target with these ``(K,)`` weights, by Bayes' rule (Proposition 1)."""
        self._require(self._weights)
        self._set_weights(check_weights(weights, len(self._weights)), self._weights.device)
        return self

    def _set_weights(self, weights: Tensor, device: torch.device) -> None:
        self._store(device, _weights=(weights / weights.max()).float())
        self._refresh()

    def forward(self, logits: Tensor) -> Tensor:
        """``(N, K)`` probabilities; NaN in a row whose logits hold NaN or +inf."""
        logits = self._checked(logits)
        return self._probs(logits).masked_fill(~usable_rows(logits), torch.nan)

    def _checked(self, logits: Tensor) -> Tensor:
        self._require(self._weights)
        return check_logits(logits, self._weights.shape[0])

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        raise NotImplementedError

    def _refresh(self) -> None:
        """Bring whatever depends on the weights up to date."""

    def _probs(self, logits: Tensor) -> Tensor:
        raise NotImplementedError
