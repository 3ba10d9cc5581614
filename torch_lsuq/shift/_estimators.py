"""The table of estimators: by a confusion matrix, likelihood, the posterior or a function."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._parts.choices import Choices
from .._parts.summary import MOST_CLASSES_FOR_MATRICES, Needs, Summary
from .._utils.checks import check_choice, check_strength, check_weights
from .._utils.messages import method_without_weights, warn
from .._utils.tensors import in_float64, like, off_mps
from ..calibration import TemperatureScaling
from ..functional._weights import confusion_condition, mlls_weights, solve_bbse, solve_rlls
from ._base import Estimator

_ILL_CONDITIONED = 50.0


class ConfusionEstimator(Estimator):
    _confusion: Tensor  # summed predictions: [predicted class, label that has rows]
    _cached_condition: Tensor  # computed on first use, as it takes K**3 steps

    consistent = True

    def __init__(self, hard: bool) -> None:
        super().__init__()
        check_choice("hard", hard, (True, False))
        self._hard = hard

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return Needs(sums=not self._hard)

    def check_classes(self, num_classes: int) -> None:
        if num_classes > MOST_CLASSES_FOR_MATRICES:
            raise ValueError(
                f"{type(self).__name__} needs a K x K matrix, so it takes at most "
                f"{MOST_CLASSES_FOR_MATRICES:,} classes; got {num_classes:,}. Use "
                "estimator='mlls', or a known prior or weights. Label-conditional sets need no "
                "adapt() at all."
            )

    def _fit(self, source: Summary) -> None:
        size = source.num_classes
        if size > MOST_CLASSES_FOR_MATRICES:
            return
        if self._hard:
            present, labels = source.rows["labels"].unique(return_inverse=True)
            pairs = source.rows["top"] * len(present) + labels
            confusion = pairs.bincount(minlength=size * len(present)).view(size, len(present))
        else:
            confusion = source.sums.T.contiguous()
        self._adopt(source.device, _confusion=confusion)

    def _estimate(self, target: Summary) -> Tensor:
        columns, present = in_float64(self._confusion), off_mps(self._class_rows) > 0
        if columns.shape[1] > present.sum():  # up to release 0.3 every label had a column
            columns = columns[:, present]
        rates = like(target.counts("top") if self._hard else target.sums[0], columns)
        rows = int(self._class_rows.sum())
        found = self._solve(columns / columns.sum(), rates / rates.sum(), rows)
        return torch.ones_like(rates).masked_scatter(present, found)

    def _solve(self, columns: Tensor, rates: Tensor, rows: int) -> Tensor:
        raise NotImplementedError

    def condition(self) -> float:
        if not self._cached_condition.numel():
            value = confusion_condition(in_float64(self._confusion))
            cached = torch.tensor(value, dtype=torch.float32, device="cpu")
            self._store(self._confusion.device, _cached_condition=cached)
        return float(self._cached_condition)

    def warn_of_doubts(self) -> None:
        super().warn_of_doubts()
        if self.condition() > _ILL_CONDITIONED:
            silent = int((self._confusion.sum(dim=1) == 0).sum())
            cause = (
                f"{silent} of the classes are never predicted"
                if silent
                else "the model confuses some classes, or they have very few rows"
            )
            warn(
                f"The confusion matrix is ill-conditioned (condition number "
                f"{self.condition():.3g}): {cause}. The weights may be far off. "
                f"Add source rows, or use {method_without_weights(self._class_rows)}, which needs "
                "no weights."
            )


class BBSE(ConfusionEstimator):
    """Black-box shift estimation (Appendix A): consistent if the confusion matrix is invertible.

    Args:
        hard: count predicted classes, rather than summing probabilities.

    >>> source = torch.tensor([[4.0, 0.0], [0.0, 4.0]])
    >>> BBSE().fit(source, torch.tensor([0, 1]))(source[[0, 1, 1, 1]])
    tensor([0.5000, 1.5000])
    """

    def __init__(self, *, hard: bool = False) -> None:
        super().__init__(hard)

    def settings(self) -> dict[str, Any]:
        return {"hard": self._hard}

    def _solve(self, columns: Tensor, rates: Tensor, rows: int) -> Tensor:
        return solve_bbse(columns, rates, rows)


class RLLS(ConfusionEstimator):
    """BBSE drawn toward no shift; see :func:`~torch_lsuq.functional.rlls_weights`.

    Args:
        hard: count predicted classes, rather than summing probabilities.
        strength: scales the penalty; 0 gives the non-negative least-squares fit.
    """

    def __init__(self, *, hard: bool = False, strength: float = 0.01) -> None:
        super().__init__(hard)
        self._strength = check_strength("strength", strength)

    def settings(self) -> dict[str, Any]:
        return {"hard": self._hard, "strength": self._strength}

    def _solve(self, columns: Tensor, rates: Tensor, rows: int) -> Tensor:
        return solve_rlls(columns, rates, rows, self._strength)


class MLLS(Estimator):
    """The class mix that makes the target likeliest, after bias-corrected temperature scaling.

    Usually closer than BBSE with many classes, and it keeps no K x K matrix.
    It is consistent only if the scaled model is calibrated. Large inputs are subsampled to 2**24
    logits.

    Args:
        pseudo_count: rows a class added at the source's mix, so that none is estimated at 0.
    """

    _mean_prediction: Tensor  # the prior that the scaled model implies

    needs = Needs(sample=True)

    def __init__(self, *, pseudo_count: float = 0.5) -> None:
        super().__init__()
        self._pseudo_count = check_strength("pseudo_count", pseudo_count)
        self._scaling = TemperatureScaling()

    def settings(self) -> dict[str, Any]:
        return {"pseudo_count": self._pseudo_count}

    def probs(self, logits: Tensor) -> Tensor:
        """The scaled model's source posterior, in float64."""
        return in_float64(self._scaling.scaled(logits)).softmax(dim=1)

    def _fit(self, source: Summary) -> None:
        self._scaling.fit_summary(source, source)
        probs, size = self.probs(source.sample["logits"]), source.num_classes
        mean = probs.mean(dim=0).nan_to_num(nan=1 / size)
        self._store(source.device, _mean_prediction=mean.clamp_min(1e-30))

    def _estimate(self, target: Summary) -> Tensor:
        probs = self.probs(target.sample["logits"])
        if len(probs) < min(len(target), target.num_classes):
            warn(
                f"With {target.num_classes:,} classes MLLS can use only {len(probs):,} of the "
                "target's rows, so each weight is rough. Prefer a known prior, or "
                "method='macro'."
            )
        pseudo_count = self._pseudo_count * len(probs) / len(target)  # sampled like the real rows
        return mlls_weights(probs, self._mean_prediction, pseudo_count=pseudo_count)


class PosteriorMean(Estimator):
    """``estimator="moments"``: it proposes nothing, so the posterior's moment equation decides."""

    consistent = True

    def estimate(self, target: Summary) -> None:
        return None

    def _fit(self, source: Summary) -> None:
        """The source model has all that is needed."""


# The table of estimators, and a user's function as one.


EstimatorFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
EstimatorOption = str | Estimator | EstimatorFunction


class _UsersEstimator(Estimator):
    _logits: Tensor
    _labels: Tensor

    needs, binding = Needs(sample=True), True

    def __init__(self, function: EstimatorFunction) -> None:
        super().__init__()
        self._function = partial(function)  # so that a user's module is not taken for our state

    def _fit(self, source: Summary) -> None:
        self._store(source.device, _logits=source.sample["logits"], _labels=source.sample["labels"])

    def _estimate(self, target: Summary) -> Tensor:
        weights = self._function(
            self._logits.clone(), self._labels.clone(), target.sample["logits"]
        )
        return check_weights(weights, target.num_classes)


ESTIMATORS = Choices[Estimator](
    "estimator",
    Estimator,
    {
        "bbse-soft": BBSE,
        "bbse-hard": partial(BBSE, hard=True),
        "rlls": RLLS,
        "mlls": MLLS,
        "moments": PosteriorMean,
    },
    _UsersEstimator,
)


def make_estimator(option: EstimatorOption) -> Estimator:
    """Return a new, unfitted module: one that the user passed is left alone."""
    estimator = ESTIMATORS.resolve(option)
    if estimator is option:
        estimator = copy.deepcopy(estimator)
        estimator.clear(torch.get_default_device())
    return estimator
