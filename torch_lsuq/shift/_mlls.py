"""Maximum-likelihood label shift."""

from typing import Any

from torch import Tensor

from .._parts.summary import Needs, Summary
from .._utils.checks import check_strength
from .._utils.messages import warn
from .._utils.tensors import in_float64
from ..calibration import TemperatureScaling
from ..functional import mlls_weights
from ._base import Estimator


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
