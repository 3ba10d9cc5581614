"""What the shift estimators share."""

from typing import TypeVar

import torch
from torch import Tensor

from .._checks import check_fit_data, check_logits, require_usable
from .._fitted import Fitted, all_or_nothing
from .._messages import name_classes, warn
from .._summary import Needs, Summary
from .._tensors import in_float64
from ..functional._weights import normalized

_Self = TypeVar("_Self", bound="Estimator")


class Estimator(Fitted):
    """Learns from labelled source logits; called on target logits, it returns the weights."""

    _class_rows: Tensor

    _needs = Needs()

    def fit(self: _Self, logits: Tensor, labels: Tensor) -> _Self:
        """Fit on ``(n, K)`` source logits and their labels."""
        logits, labels = check_fit_data(logits, labels)
        self._require_room(logits.shape[1])
        with all_or_nothing(self):
            self._fit_afresh(Summary.of(self._needs, logits, labels))
        return self

    def forward(self, logits: Tensor) -> Tensor:
        """``(K,)`` non-negative weights for this target, with ``sum(w * source_prior) == 1``."""
        self._require(self._class_rows)
        logits = check_logits(logits, len(self._class_rows))
        if not len(logits):
            raise ValueError("The target is empty: weights need at least one row.")
        require_usable(logits)
        weights = self._weights_for(Summary.of(self._needs, logits))
        self._warn_of_doubts()
        return weights.to(logits)

    def _fit_afresh(self, source: Summary) -> None:
        self._clear(source.device)
        self._store(source.device, _class_rows=source.counts())
        self._fit(source)

    def _weights_for(self, target: Summary) -> Tensor:
        rows = in_float64(self._class_rows)
        if not rows.any():
            return torch.ones_like(rows)
        weights = self._estimate(target).to(rows.device)
        if not weights @ rows > 0:
            raise ValueError("The estimator gave weight 0 to every class that the source has.")
        return torch.where(rows > 0, normalized(weights, rows / rows.sum()), 1)

    def _warn_of_doubts(self) -> None:
        absent = self._class_rows == 0
        if absent.any():
            warn(
                f"The weight of {name_classes(absent)} cannot be estimated, and stays at 1: the "
                "source's estimation part has no such row. Add rows, or pass a known prior."
            )

    def _require_room(self, num_classes: int) -> None:
        """Refuse a number of classes that this estimator cannot hold."""

    def _fit(self, source: Summary) -> None:
        raise NotImplementedError

    def _estimate(self, target: Summary) -> Tensor:
        raise NotImplementedError
