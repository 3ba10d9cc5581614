"""From the ``estimator`` option to a module, and to plain values."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from .._checks import check_choice, check_weights
from .._summary import Needs, Summary
from ._base import Estimator
from ._confusion import BBSE, RLLS
from ._mlls import MLLS

EstimatorFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
EstimatorOption = str | BBSE | RLLS | MLLS | EstimatorFunction

_NAMED: dict[str, Callable[[], Estimator]] = {
    "bbse-soft": BBSE,
    "bbse-hard": partial(BBSE, hard=True),
    "rlls": RLLS,
    "mlls": MLLS,
}


class _UsersEstimator(Estimator):
    _logits: Tensor
    _labels: Tensor

    _needs = Needs(sample=True)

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


def make_estimator(option: EstimatorOption) -> Estimator:
    """A new, unfitted module: one that the user passed is left alone."""
    if isinstance(option, BBSE | RLLS | MLLS):
        return type(option)(**option._settings())
    if callable(option) and not isinstance(option, type):
        return _UsersEstimator(option)
    check_choice("estimator, unless it is a function,", option, list(_NAMED))
    return _NAMED[str(option)]()


def describe_estimator(option: EstimatorOption) -> str | dict[str, object]:
    if isinstance(option, BBSE | RLLS | MLLS):
        return {"class": type(option).__name__, **option._settings()}
    return option if isinstance(option, str) else "custom"
