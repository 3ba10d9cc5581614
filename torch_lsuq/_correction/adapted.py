"""The correction for a score that moves with the weights."""

import torch
from torch import Tensor

from .._parts.summary import MOST_CLASSES_FOR_MATRICES, Needs, Split, Summary
from .._utils.checks import usable_rows
from ..conformal._scores import SCORES
from ..shift import BBSE, MLLS
from ..shift._targets import Known, Weights
from .correction import Correction
from .options import Options

# The score's weights keep this much of 1, so that a class estimated too rare still ranks.
_SHARE_OF_ONE = 0.1


def make_correction(options: Options) -> Correction:
    moves = SCORES.resolve(options.score).moves_with_weights
    return AdaptedCorrection(options) if moves else Correction(options)


class AdaptedCorrection(Correction):
    """Scales the logits before scoring, and estimates the weights twice.

    One estimate for both would drop a class from the score and from the quantile at once.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.score_estimator, self.quantile_estimator = MLLS(), BBSE()

    def needs(self) -> tuple[Needs, Needs, Needs]:
        estimation, calibration, target = super().needs()
        both = Needs(sums=True, sample=True)
        return estimation | both, calibration | Needs(sums=True, logits=True), target | both

    def require_estimable(self, num_classes: int) -> None:
        if num_classes > MOST_CLASSES_FOR_MATRICES:
            raise ValueError(
                f"score='adapted' estimates weights for at most {MOST_CLASSES_FOR_MATRICES:,} "
                f"classes; got {num_classes:,}. Use a known prior or weights, or another score."
            )
        super().require_estimable(num_classes)

    def early_scores(self, logits: Tensor, labels: Tensor, u: Tensor) -> dict[str, Tensor]:
        return {}  # the rows are scored once the scaling is fitted

    def _fit_sets(self, source: Split) -> None:
        if not self.scaling.is_fitted:
            self.scaling.fit_summary(source.for_weights, source.for_scores)
        self.score_estimator.fit_summary(source.for_weights)
        self.quantile_estimator.fit_summary(source.for_weights)
        if not source.crossed:
            self.quantile_estimator.include(source.calibration)
        rows = source.for_scores.rows.columns()
        logits, labels = self.scaling.scaled(rows["logits"]), rows["labels"]
        scores = self.conformal.scorer.true_label(logits, labels, logits.new_zeros(len(logits), 1))
        self.conformal.fit_scores(scores, labels, logits.shape[1], logits, rows.get("groups"))

    def estimate(self, target: Summary) -> Weights:
        weights = super().estimate(target)
        for_score = (1 - _SHARE_OF_ONE) * self.score_estimator.weights_for(target) + _SHARE_OF_ONE
        for_sets = self.quantile_estimator.weights_for(target)
        return weights._replace(for_sets=for_sets, for_score=for_score)

    def known_weights(self, target: Known) -> Weights:
        weights = super().known_weights(target)
        if weights.prior is None:
            return weights
        # The score may not depend on calibration labels, as source_prior can.
        implied = self.score_estimator.mean_prediction.to(weights.prior)
        return weights._replace(for_score=weights.prior / implied)

    @property
    def consistent(self) -> bool:
        return self.quantile_estimator.consistent

    def scored(self, logits: Tensor) -> Tensor:
        return self.scaling.scaled(logits).masked_fill(~usable_rows(logits), torch.nan)
