"""The estimator that leaves the mix to the posterior."""

from .._parts.summary import Summary
from ._base import Estimator


class PosteriorMean(Estimator):
    """``estimator="moments"``: it proposes nothing, so the posterior's moment equation decides."""

    consistent = True

    def estimate(self, target: Summary) -> None:
        return None

    def _fit(self, source: Summary) -> None:
        """The source model has all that is needed."""
