"""The table of estimators, and a user's function as one."""

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._parts.choices import Choices
from .._parts.summary import Needs, Summary
from .._utils.checks import check_weights
from ._base import Estimator
from ._estimators import BBSE, MLLS, RLLS, PosteriorMean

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
