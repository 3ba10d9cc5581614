"""What labelled target rows do to a correction. docs/labels.md has the mathematics."""

from torch import Tensor

from .._parts import Summary
from .._stats import Sample
from .._utils.messages import warn
from .._utils.tensors import in_float64, like
from ..calibration.internal import apply_refit, fit_refit
from ..shift.internal import imbalance
from .correction import Correction


def warn_if_unlike_target(correction: Correction, labelled: Summary) -> bool:
    """Return whether the rows' outputs show that they are no random draw from the target."""
    if (target := correction.posterior.sample) is None:
        return False
    found = imbalance(Sample.of(labelled.sample), target, correction.source.sample)
    if found.significant:
        warn(
            f"The labelled rows are unlike the target's (p = {found.p_value:.2g}): "
            f"{found.words(correction.class_names)}. So no guarantee holds, and the sets, the "
            "probabilities and the forecast may all be far off. Draw the rows to label at random "
            "from the target."
        )
    return found.significant


def learn_from_labels(correction: Correction, labelled: Summary, for_score: Tensor) -> None:
    """The labels set the thresholds, and refit the probabilities, whose mean is then the mix.

    ``for_score`` are the weights for a score that moves, and must not have seen the labels.
    """
    source, posterior, calibrator = correction.source, correction.posterior, correction.calibrator
    target, rows = posterior.sample, labelled.sample
    if target is None:
        expected = for_score.nan_to_num(posinf=0) * in_float64(source.prior)
    else:
        expected = in_float64(_weighted_probs(correction, target.logits, for_score).mean(dim=0))
    expected = expected / expected.sum().clamp_min(1e-300)
    scored = correction.scored(labelled.rows["logits"]) if correction.score_moves else None
    correction.labelled.take_over(correction.conformal, labelled, scored, for_score, expected)
    refit = fit_refit(probs_before_refit(correction, rows["logits"]), rows["labels"])
    if calibrator is not None:
        calibrator.take_refit(refit)
    if target is not None:
        probs = apply_refit(probs_before_refit(correction, target.logits), refit)
        posterior.revise_mean(source, in_float64(probs).mean(dim=0))


def probs_before_refit(correction: Correction, logits: Tensor) -> Tensor:
    """What labelled rows refit. Without a calibrator that serves only the mix and the forecast."""
    if correction.calibrator is not None:
        return correction.calibrator.before_refit(logits)
    weights = correction.labelled.for_score  # release 0.2 did not keep them
    return _weighted_probs(correction, logits, weights) if len(weights) else logits.softmax(dim=1)


def _weighted_probs(correction: Correction, logits: Tensor, weights: Tensor) -> Tensor:
    scored = correction.scored(logits)
    return (scored + like(weights.clamp(1e-30, 1e30).log(), scored)).softmax(dim=1)
