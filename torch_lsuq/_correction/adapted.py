"""The correction for a score that moves with the weights."""

import torch
from torch import Tensor

from .._parts.columns import Picked
from .._parts.summary import MOST_CLASSES_FOR_MATRICES, Needs, Split, Summary
from .._utils.checks import usable_rows
from .._utils.tensors import in_float64, may_branch_on_values
from ..conformal._scores import SCORES
from ..functional._scaling import apply_scaling, fit_scaling
from ..functional._softmax import Softmax
from ..shift import BBSE, MLLS
from ..shift._moments import Moments
from ..shift._targets import Known, Weights
from .correction import Correction
from .options import Options

# The score's weights keep this much of 1, so that a class estimated too rare still ranks.
_SHARE_OF_ONE = 0.1


def make_correction(options: Options) -> Correction:
    moves = SCORES.resolve(options.score).moves_with_weights
    return AdaptedCorrection(options) if moves else Correction(options)


class AdaptedCorrection(Correction):
    """Scales the logits before scoring, and gives the score and the quantile their own weights.

    One point estimate for both would drop a class from the score and from the quantile at once.
    So MLLS serves the score and BBSE the quantile, unless the estimator is ``Moments``, which
    allows for its own error and serves both.
    """

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.score_estimator, self.quantile_estimator = MLLS(), BBSE()

    @property
    def _moments(self) -> Moments | None:
        return self.estimator if isinstance(self.estimator, Moments) else None

    def needs(self) -> tuple[Needs, Needs, Needs]:
        estimation, calibration, target = super().needs()
        sums = Needs(sums=not self._moments)
        both = sums | Needs(sample=True)
        return estimation | both, calibration | sums | Needs(logits=True), target | both

    def require_estimable(self, num_classes: int) -> None:
        if num_classes > MOST_CLASSES_FOR_MATRICES and not self._moments:
            raise ValueError(
                f"score='adapted' estimates weights for at most {MOST_CLASSES_FOR_MATRICES:,} "
                f"classes; got {num_classes:,}. Use a known prior or weights, or another score."
            )
        super().require_estimable(num_classes)

    def early_scores(
        self, logits: Tensor, labels: Tensor, u: Tensor, batch: Softmax | None
    ) -> dict[str, Tensor]:
        return {}  # the rows are scored once the scaling is fitted

    def _fit_sets(self, source: Split) -> None:
        if not self.scaling.is_fitted:
            self.scaling.fit_summary(source.for_weights, source.for_scores)
        if not self._moments:
            self.score_estimator.fit_summary(source.for_weights)
            self.quantile_estimator.fit_summary(source.for_weights)
            if not source.crossed:
                self.quantile_estimator.include(source.calibration)
        rows = source.for_scores.rows.columns()
        if source.crossed:
            logits = _scaled_out_of_fold(source.for_scores)
        else:
            logits = self.scaling.scaled(rows["logits"])
        unscored = logits.new_zeros(len(logits))  # setting the weights scores them
        self.conformal.fit_scores(
            unscored, rows["labels"], logits.shape[1], logits, rows.get("groups")
        )

    def estimate(self, target: Summary) -> Weights:
        weights = super().estimate(target)
        if self._moments:
            # Each class's calibration rows share its mass, however many of them there are.
            rows = in_float64(self.conformal.labels.bincount(minlength=self.num_classes))
            mix = weights.for_sets * in_float64(self.source_prior)
            for_sets = torch.where(rows > 0, mix * rows.sum() / rows, weights.for_sets)
            return weights._replace(for_sets=for_sets, for_score=weights.shown)
        for_score = self.score_estimator.steady_weights(target).shown
        return weights._replace(
            for_sets=self.quantile_estimator.steady_weights(target).for_sets,
            for_score=(1 - _SHARE_OF_ONE) * for_score + _SHARE_OF_ONE,
        )

    def known_weights(self, target: Known) -> Weights:
        weights = super().known_weights(target)
        if weights.prior is None:
            return weights
        # The score may not depend on calibration labels, as source_prior can.
        implied = (self._moments.pilot if self._moments else self.score_estimator).mean_prediction
        return weights._replace(for_score=weights.prior / in_float64(implied))

    @property
    def consistent(self) -> bool:
        return (self._moments or self.quantile_estimator).consistent

    def _predict(self, logits: Tensor, u: Tensor | None, on_cpu: bool) -> tuple[Tensor, Tensor]:
        predictor, calibrator, refit = self._in_force()
        scaled = self.scored(logits)
        if calibrator is self.scaling:
            probs = self.scaling.of_scaled(scaled)
        else:
            probs = self._probs(calibrator, logits, Softmax(logits) if on_cpu else None)
        return predictor.sets(scaled, u), probs if refit is None else refit.forward(probs)

    def scored(self, logits: Tensor) -> Tensor:
        scaled = self.scaling.scaled(logits)
        if may_branch_on_values(logits):  # there an unusable row's log-softmax is NaN throughout
            return scaled
        return scaled.masked_fill(~usable_rows(logits), torch.nan)


def _scaled_out_of_fold(source: Summary) -> Tensor:
    """Each row's logits under a scaling that has not seen its fold, as a new row's will be."""
    logits, folds, sample = source.rows["logits"], source.rows["fold"], source.sample
    scaled = torch.empty_like(logits)
    for fold in folds.unique().tolist():
        others, own = (x.nonzero()[:, 0] for x in (sample["fold"] != fold, folds == fold))
        seen = sample["logits"].index_select(0, others)
        fit = fit_scaling(seen, sample["labels"][others], start=source.scaling)
        for at, chunk in Picked(logits, own).chunks():
            scaled[own[at]] = apply_scaling(chunk, fit)
    return scaled
