"""What the calibrators share."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .._parts.cpu import CpuBatch
from .._parts.fitted import Deriving, all_or_nothing
from .._parts.summary import Needs, Summary
from .._stats.design import effective_counts
from .._stats.guarantee import Guarantee, Scope
from .._stats.scaling import fit_near_identity
from .._utils.checks import PerClass, check_fit_data, check_logits, check_weights, usable_rows
from .._utils.tensors import at_least_float32, cpu_by_default, like
from .._utils.torch_internals import own_buffers

_Self = TypeVar("_Self", bound="Calibrator")


class Calibrator(Deriving):
    """Maps logits to probabilities, for the source at first and for a target after ``reweight``.

    A calibrator sets ``name`` and ``slot``, and defines ``_fit`` and ``_probs``.
    """

    _weights: Tensor
    _history: Tensor  # a slope and biases that earlier sites gave; empty without them
    _refit: Tensor  # a last touch from labelled target rows; empty without them

    name: str  # in reports
    slot: str  # its key in stored state
    needs_parts_apart = False  # if not, cross-fitting gives it every row
    estimation_needs = Needs()
    calibration_needs = Needs()

    @classmethod
    def from_options(cls: type[_Self], bins: int | None, smoothed: bool = True) -> _Self:
        return cls()

    @property
    def is_fitted(self) -> bool:
        return own_buffers(self)["_weights"].numel() > 0

    @property
    def relative_weights(self) -> Tensor:
        """Those of the last ``reweight``, over the largest."""
        return self._weights

    def check_classes(self, num_classes: int) -> None:
        """Refuse a number of classes that this calibrator cannot hold."""

    def suits(self, calibration: Summary) -> bool:
        """Whether to prefer it to the next in line."""
        return True

    def guarantee(self, scope: Scope) -> Guarantee:
        """What holds for these targets."""
        return Guarantee.none()

    def warn_of_doubts(self, labels: Tensor, target_prior: Tensor) -> None:
        """Warn if rows with these labels are too few for such a target."""

    @cpu_by_default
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
                self.estimation_needs | self.calibration_needs, logits, labels
            )
        else:
            other = check_logits(estimation[0], logits.shape[1]).to(logits.device)
            first = Summary.of(self.estimation_needs, *check_fit_data(other, estimation[1]))
            second = Summary.of(self.calibration_needs, logits, labels)
        with all_or_nothing(self):
            self.fit_summary(first, second)
        return self

    def fit_summary(self, estimation: Summary, calibration: Summary) -> None:
        """As ``fit``, from what was kept of a stream."""
        self._fit(estimation, calibration)
        self._set_weights(torch.ones(calibration.num_classes, device="cpu"), calibration.device)

    def reweight(self: _Self, weights: PerClass) -> _Self:
        """Correct for a target with these ``(K,)`` weights, by Bayes' rule (Proposition 1)."""
        self._require(self._weights)
        self._set_weights(check_weights(weights, len(self._weights)), self._weights.device)
        return self

    def _set_weights(self, weights: Tensor, device: torch.device) -> None:
        self._store(
            device,
            _weights=(weights / weights.max()).float(),
            _refit=(none := weights[:0].float()),
            _history=none,
        )
        self._refresh()

    def take_refit(self, refit: Tensor) -> None:
        """Adjust the present probabilities to labelled target rows, until the next ``reweight``."""
        self._store(self._weights.device, _refit=refit)

    def take_history(self, refit: Tensor) -> None:
        """Likewise to what earlier sites say of this target. Labelled rows then adjust that."""
        self._store(self._weights.device, _history=refit)

    @property
    def history_refit(self) -> Tensor:
        return self._history

    def before_history(self, logits: Tensor) -> Tensor:
        return self._probs(logits)

    def before_refit(self, logits: Tensor) -> Tensor:
        return self.refitted(self._probs(logits), ("_history",))

    def refitted(self, probs: Tensor, steps: tuple[str, ...] = ("_history", "_refit")) -> Tensor:
        for step in steps:
            if (refit := own_buffers(self)[step]).numel():
                probs = apply_refit(probs, refit)
        return probs

    def forward(self, logits: Tensor) -> Tensor:
        """``(N, K)`` probabilities; NaN in a row whose logits hold NaN or +inf."""
        logits = self._checked(logits)
        return self.refitted(self._probs(logits)).masked_fill(~usable_rows(logits), torch.nan)

    def of_batch(self, batch: CpuBatch) -> Tensor:
        """As ``forward``, for usable rows on a CPU."""
        shortcut = self._derived(own_buffers(self).values(), self._shortcut)
        return self.refitted(
            shortcut(batch) if shortcut else self._probs(batch.logits)
        ).contiguous()

    def _shortcut(self) -> Callable[[CpuBatch], Tensor] | None:
        """A quicker ``_probs`` for a CPU, if there is one. It lasts while the buffers do."""
        return None

    def _checked(self, logits: Tensor) -> Tensor:
        self._require(self._weights)
        return check_logits(logits, self._weights.shape[0])

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        raise NotImplementedError

    def _refresh(self) -> None:
        """Bring whatever depends on the weights up to date."""

    def _probs(self, logits: Tensor) -> Tensor:
        raise NotImplementedError


# A last touch to probabilities, from a few labelled target rows.


_LEAST = 1e-6  # stored refits were fitted with this floor
# Of Gaussian priors around no change. docs/results/labels.md tries other values.
BIAS_DEVIATIONS = (0.3, 1.0, 3.0)
SLOPE_DEVIATION = 0.5  # of its log


def fit_refit(probs: Tensor, labels: Tensor, weights: Tensor | None = None) -> Tensor:
    """``(1 + K,)``: the slope and bias of ``softmax(slope * log(probs) + bias)``.

    Fits under several priors are averaged by how well each explains the labels, so probabilities
    that were right already stay nearly as they are. Sampling ``weights`` are scaled to their
    effective sample size, which keeps the priors' strength.
    """
    if not len(labels):  # a fold may hold them all
        return torch.cat([probs.new_ones(1), probs.new_zeros(probs.shape[1])]).float()
    log_probs = floored_log(at_least_float32(probs))
    priors = [(SLOPE_DEVIATION**-2, deviation**-2) for deviation in BIAS_DEVIATIONS]
    counts = None if weights is None else effective_counts(weights)
    points, evidence = fit_near_identity(log_probs, labels, priors, weights=counts)
    mean = evidence.softmax(dim=0) @ points
    return torch.cat([mean[:1].exp(), mean[1:]]).float()


def apply_refit(probs: Tensor, refit: Tensor) -> Tensor:
    refit = like(refit, probs)
    return (floored_log(probs) * refit[0] + refit[1:]).softmax(dim=1)


def floored_log(probs: Tensor) -> Tensor:
    """A probability below the floor is an empty bin or an underflow, not evidence."""
    return probs.clamp_min(_LEAST).log()
