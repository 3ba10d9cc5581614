"""Weights that match the mean target posterior."""

import torch
from torch import Tensor

from .._parts.summary import Needs, Summary
from .._utils.messages import warn
from .._utils.tensors import in_float64, row_chunks
from ..functional._posterior import moment_likelihood
from ..functional._weights import confusion_condition
from ._base import Estimator
from ._mlls import MLLS
from ._noise import MOST_CLASSES_FOR_COVARIANCE, Noise, independent_rows, posterior_weights
from ._targets import Weights

# A class with fewer rows has its mean made up to this many with the one that the model implies.
_FEWEST_ROWS = 8
# How many standard deviations the sets' mix lies toward the classes that are often missed.
_CAUTION = 0.2
_ILL_CONDITIONED = 1000.0  # higher than for BBSE, as the estimate allows for its noise


class Moments(Estimator):
    """BBSE's equation, with the target posterior that MLLS finds as the prediction.

    MLLS chooses features that tell most about this target, and the equation keeps the estimate
    consistent where the model is miscalibrated. It is solved with the noise of both samples, and
    gives the mix to expect rather than the likeliest. It keeps up to 2**24 source logits. Beyond
    1,500 classes it is MLLS.
    """

    _logits: Tensor
    _labels: Tensor
    _cached_condition: Tensor  # computed on first use, as it takes K**3 steps

    needs = Needs(sample=True)

    def __init__(self) -> None:
        super().__init__()
        self.pilot = MLLS()

    @property
    def consistent(self) -> bool:  # type: ignore[override]
        return len(self._class_rows) <= MOST_CLASSES_FOR_COVARIANCE

    def _fit(self, source: Summary) -> None:
        self.pilot.fit_summary(source)
        if self.consistent:
            sample = source.sample
            self._store(source.device, _logits=sample["logits"], _labels=sample["labels"])

    def condition(self) -> float | None:
        """That of the classes' mean likelihoods, which needs no class to be ranked first."""
        if not self.consistent:
            return None
        if not self._cached_condition.numel():
            prior = in_float64(self.pilot.mean_prediction).clamp_min(1e-300)
            labels, sums = self._labels.to(prior.device), prior.new_zeros(len(prior), len(prior))
            for chunk in row_chunks(self._logits):
                odds = self.pilot.probs(self._logits[chunk]) / prior
                sums.index_add_(0, labels[chunk], odds / odds.sum(dim=1, keepdim=True))
            value = torch.tensor(confusion_condition(sums.T), dtype=torch.float32, device="cpu")
            self._store(self._labels.device, _cached_condition=value)
        return float(self._cached_condition)

    def warn_of_doubts(self) -> None:
        super().warn_of_doubts()
        if (condition := self.condition() or 0) > _ILL_CONDITIONED:
            warn(
                f"The confusion matrix is ill-conditioned (condition number {condition:.3g}): the "
                "model hardly tells some classes apart, or they have very few rows. The weights "
                "may be far off. method='label-conditional' needs no weights."
            )

    def _estimate(self, target: Summary) -> Tensor:
        return self.steady_weights(target).shown

    def steady_weights(self, target: Summary) -> Weights:
        rows = in_float64(self._class_rows)
        if not self.consistent or (rows > 0).sum() < 2:
            return self.pilot.steady_weights(target)
        noise = self._noise(target, self.pilot.weights_for(target))
        expected, cautious = posterior_weights(noise, rows, _CAUTION)
        return Weights.all(expected)._replace(for_sets=cautious)

    def _noise(self, target: Summary, weights: Tensor) -> Noise:
        class_rows, size = self._independent_class_rows(), len(weights)
        # Under the sampling bound, the rows that were dropped tell nothing.
        target_rows = min(independent_rows(target), len(target.sample))
        # Keep some of the source's mix, so that a class estimated too rare still has its feature.
        weights = weights.lerp(torch.ones_like(weights), 0.1 + 0.9 * size / (size + target_rows))
        seen, mix = class_rows > 0, weights * class_rows / class_rows.sum()

        def posteriors(logits: Tensor) -> tuple[Tensor, Tensor]:
            source = self.pilot.probs(logits)
            shifted = source * weights
            return source, shifted / shifted.sum(dim=1, keepdim=True)

        labels = self._labels.to(mix.device)
        counts = labels.bincount(minlength=size).double()
        missing = (_FEWEST_ROWS - counts).clamp_min(0)
        thin = missing > 0
        sums, implied = mix.new_zeros(size, size), mix.new_zeros(int(thin.sum()), size)
        for chunk in row_chunks(self._logits):
            source, features = posteriors(self._logits[chunk])
            sums.index_add_(0, labels[chunk], features)
            implied += source[:, thin].T @ features
        sums[thin] += missing[thin, None] * implied / implied.sum(1, keepdim=True).clamp_min(1e-300)
        means = sums / (counts + missing)[:, None]  # [label, feature]

        # A source row stands for target rows of its class, and is one term of that class's mean.
        share = mix / counts.clamp_min(1)
        dependence = (counts / class_rows.clamp_min(1)).clamp_min(1)
        scale = (share / target_rows + share.square() * dependence).sqrt()
        noise = (means.T * mix) @ means / target_rows
        for chunk in row_chunks(self._logits):
            own = labels[chunk]
            residuals = (posteriors(self._logits[chunk])[1] - means[own]) * scale[own, None]
            noise += residuals.T @ residuals

        logits = target.sample["logits"]
        parts = [posteriors(logits[chunk])[1].sum(dim=0) for chunk in row_chunks(logits)]
        observed = torch.stack(parts).sum(dim=0) / len(logits)
        likelihood = moment_likelihood(means[seen].T, observed, noise)
        return Noise(likelihood, means.diagonal()[seen])
