"""Which guarantee a calibration has, in words that start with its kind, and the bins' bounds."""

import torch
from torch import Tensor

from .._correction import Correction
from .._utils.messages import quietly
from .._utils.tensors import cpu_by_default, in_float64
from ..calibration import HistogramBinning
from ..functional._calibration_bounds import certificate
from ..functional._contrast import rows_per_group
from ..functional._sample import effective_rows
from ..functional._weight_bounds import MOST_CLASSES_FOR_BOUNDS

_RESAMPLED = "none: the source's loader repeated or reweighted its rows"
_DELTA = 0.05


def set_guarantee(correction: Correction) -> str:
    predictor, target = correction.predictor, correction.target
    if correction.repair.notes.get("resampled"):
        return "none: the labelled rows' loader repeated or reweighted them"
    if correction.repair.in_force:
        each = " for each class" * predictor.rule.per_class_alpha
        grouped = rows_per_group(predictor.groups) > 1 + 1e-9
        drawn = "rows, or their groups," if grouped else "rows"
        words = (
            f"finite-sample{each} whatever has changed, if the labelled {drawn} are a random draw"
        )
    elif correction.alarm:
        return "none: label shift does not explain the target"
    elif correction.seen.get("resampled"):
        return _RESAMPLED
    else:
        words = predictor.rule.guarantee(target)
        if target.estimated and words.startswith("asymptotic") and not correction.consistent:
            words += ", if the estimator is consistent"
        if correction.crossed and predictor.scorer.score.moves_with_weights:
            words = _weakened(words, "asymptotic", "as the score is cross-fitted")
        if predictor.groups is not None:
            words = _weakened(words, "asymptotic", "as the number of groups grows")
    if predictor.confidence is None:
        return words
    promise = f"this calibration covers with confidence {predictor.confidence:g}"
    exact = predictor.confidence_is_exact() and "asymptotic" not in words
    if words.startswith("none"):
        return f"{words}; at the source's mix, {promise}{', approximately' * (not exact)}"
    if exact:
        return f"{words}; {promise}"
    return f"approximate: {promise}. On average, {words}"


def _weakened(words: str, kind: str, reason: str) -> str:
    return f"{words.replace('finite-sample', kind)}{' and' if ', as ' in words else ','} {reason}"


def probability_guarantee(correction: Correction) -> str:
    calibrator = correction.calibrator
    if calibrator is None or correction.alarm or correction.repair.in_force:
        return "none"
    if correction.seen.get("resampled"):
        return _RESAMPLED
    where = "under label shift" if correction.target.shifted else "at the source's class mix"
    words = calibrator.guarantee(where)
    if not isinstance(calibrator, HistogramBinning):
        return words
    informative = _informative_share(correction, calibrator)
    if not informative:
        return "none: the bounds of calibration_certificate() are vacuous with so few rows"
    if correction.conformal.groups is not None:
        words = _weakened(words, "approximate", "which counts groups")
    return (
        words
        if informative > 0.995
        else f"{words}; they are vacuous for {1 - informative:.0%} of rows"
    )


def _informative_share(correction: Correction, binning: HistogramBinning) -> float:
    """The share of target rows whose bin has a bound that says something."""
    used = in_float64(correction.weights).nan_to_num(posinf=0)
    rows = in_float64(binning.counts) @ used
    # No distribution is further than this from a bin's probabilities, whatever the data.
    trivial = 2 * (1 - in_float64(binning.table).amin(dim=1))

    def share(bounds: Tensor) -> float:
        return round(float((rows[bounds < trivial].sum() / rows.sum()).nan_to_num()), 2)

    if correction.target.estimated:
        if correction.num_classes > MOST_CLASSES_FOR_BOUNDS:
            return 0.0
        # Bounding the weights takes two linear programs a class, so try a hopeful guess first.
        target_rows = int(correction.evidence.target_predictions.sum())
        hopeful = used + correction.findings[0] / (2 * target_rows**0.5)
        if not share(_bounds(correction, binning, used, hopeful, _DELTA / 2)):
            return 0.0
    with quietly():
        return share(bin_bounds(correction, _DELTA))


@cpu_by_default
def bin_bounds(correction: Correction, delta: float) -> Tensor:
    """Bound each bin's L1 error on the target; all hold with chance ``1 - delta``."""
    binning, target = correction.calibrator, correction.target
    if not isinstance(binning, HistogramBinning):
        name = None if binning is None else binning.name
        raise RuntimeError(f"Only calibration='binning' has a certificate; this uses {name!r}.")
    if correction.repair.in_force:
        raise RuntimeError(
            "Labelled target rows have refitted the probabilities, so the bins' certificate does "
            "not apply. Call adapt() without labelled= to get it."
        )
    used = in_float64(correction.weights).nan_to_num(posinf=0)
    lower, upper = correction.weight_bounds(delta / 2) if target.shifted else (used, used)
    for_bins = delta if target.exact or not target.shifted else delta / 2
    return _bounds(correction, binning, lower, upper, for_bins)


def _bounds(
    correction: Correction, binning: HistogramBinning, lower: Tensor, upper: Tensor, delta: float
) -> Tensor:
    counts, conformal = in_float64(binning.counts), correction.conformal
    if conformal.groups is not None:
        ones = torch.ones_like(conformal.labels)
        counts = counts * effective_rows(ones, conformal.groups) / len(ones)
    used = in_float64(correction.weights).nan_to_num(posinf=0)
    bounds = certificate(counts, in_float64(binning.table), used, lower, upper, delta)
    return (bounds + binning.spread()).clamp_max(2)
