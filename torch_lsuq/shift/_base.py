"""What the shift estimators share."""

from typing import TypeVar

import torch
from torch import Tensor

from .._parts.fitted import Fitted, all_or_nothing
from .._parts.summary import Needs, Summary
from .._utils.checks import check_fit_data, check_logits, check_weights, require_usable
from .._utils.messages import name_classes, warn
from .._utils.tensors import cpu_by_default, in_float64, like
from ..functional._weights import normalized
from ._inference import Proposal

_Self = TypeVar("_Self", bound="Estimator")


class Estimator(Fitted):
    """Learns from labelled source logits; called on target logits, it returns the weights.

    An estimator states its ``needs`` and defines ``_fit`` and ``_estimate``. A user's subclass may
    override ``fit`` or ``forward`` instead; the wrapper then calls those, on a bounded sample.
    """

    _class_rows: Tensor

    needs = Needs()  # what to keep of the source and of the target
    consistent = False  # known to be, whether or not the model is calibrated
    binding = False  # if not, its weights yield to the posterior's where data are scarce

    @cpu_by_default
    def fit(self: _Self, logits: Tensor, labels: Tensor) -> _Self:
        """Fit on ``(n, K)`` source logits and their labels."""
        logits, labels = check_fit_data(logits, labels)
        self.check_classes(logits.shape[1])
        with all_or_nothing(self):
            self.fit_summary(Summary.of(self.needs, logits, labels))
        return self

    @cpu_by_default
    def forward(self, logits: Tensor) -> Tensor:
        """``(K,)`` non-negative weights for this target, with ``sum(w * source_prior) == 1``."""
        self._require(self._class_rows)
        logits = check_logits(logits, len(self._class_rows))
        if not len(logits):
            raise ValueError("The target is empty: weights need at least one row.")
        require_usable(logits)
        weights = self.weights_for(Summary.of(self.needs, logits))
        self.warn_of_doubts()
        return like(weights, logits)

    def learn(self, source: Summary) -> None:
        """Fit for the wrapper, through a user's ``fit`` if there is one."""
        self.fit_summary(source)
        if self._overrides("fit"):
            self.fit(source.sample["logits"].clone(), source.sample["labels"].clone())

    def estimate(self, target: Summary) -> Tensor | None:
        """The weights for the wrapper, through a user's ``forward`` if there is one."""
        if self._overrides("forward"):
            return check_weights(self(target.sample["logits"]), target.num_classes)
        weights = self.weights_for(target)
        self.warn_of_doubts()
        return weights

    def proposal(self, weights: Tensor, target_rows: int) -> Proposal:
        """The class mix that those weights give."""
        weights, rows = weights.cpu().double(), self._class_rows.cpu().double()
        # A class that was not seen in m rows is rare, but not impossible.
        mix = weights.where(weights > 0, weights.max() * 1e-3 / target_rows) * rows.clamp_min(0.5)
        users = not type(self).__module__.startswith(f"{__package__}.")
        return Proposal(mix / mix.sum(), self.binding or users)

    def condition(self) -> float | None:
        """The condition number of the matrix that it inverts, if any."""
        return None

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Estimator, method)

    def fit_summary(self, source: Summary) -> None:
        """As ``fit``, from what was kept of a stream."""
        self.clear(source.device)
        self._store(source.device, _class_rows=source.counts())
        self._fit(source)

    def weights_for(self, target: Summary) -> Tensor:
        """As ``forward``, from what was kept of a stream, and without warnings."""
        rows = in_float64(self._class_rows)
        if not rows.any():
            return torch.ones_like(rows)
        weights = self._estimate(target).to(rows.device)
        if not weights @ rows > 0:
            raise ValueError("The estimator gave weight 0 to every class that the source has.")
        return torch.where(rows > 0, normalized(weights, rows / rows.sum()), 1)

    def warn_of_doubts(self) -> None:
        absent = self._class_rows == 0
        if absent.any():
            warn(
                f"The weight of {name_classes(absent)} cannot be estimated, and stays at 1: the "
                "source's estimation part has no such row. Add rows, or pass a known prior."
            )

    def check_classes(self, num_classes: int) -> None:
        """Refuse a number of classes that this estimator cannot hold."""

    def _fit(self, source: Summary) -> None:
        raise NotImplementedError

    def _estimate(self, target: Summary) -> Tensor:
        raise NotImplementedError
