"""What can be said of a calibration without target labels."""

from dataclasses import dataclass

from torch import Tensor

from .._correction import Correction
from .._utils.tensors import in_float64
from ..calibration import HistogramBinning
from ..functional._calibration_bounds import certificate


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Plain values; those that need target data are ``None`` without it.

    Attributes:
        class_names: the names given, or else the class indices as text.
        source_prior: the source's class mix.
        target_prior: the target's, as estimated or given.
        calibration_rows: the rows behind the thresholds.
        effective_sample_size: how many unweighted rows those are worth under the weights.
        confusion_condition: the confusion matrix's condition number. 1 is a perfect model; the
            weights' error grows with it.
        shift_p_value: small if source and target predictions differ. Asymptotic.
        label_shift_p_value: small if no class mix explains the target's outputs, in which case no
            guarantee holds. Asymptotic, and conservative. A large value proves nothing.
        calibration: the calibrator in use: "binning", "classwise", "scaling" or ``None``.
        set_guarantee: which guarantee the sets have, in words.
        probability_guarantee: likewise for the probabilities.
    """

    class_names: tuple[str, ...]
    source_prior: tuple[float, ...]
    target_prior: tuple[float, ...]
    calibration_rows: int
    effective_sample_size: float
    confusion_condition: float | None
    shift_p_value: float | None
    label_shift_p_value: float | None
    calibration: str | None
    set_guarantee: str
    probability_guarantee: str


def diagnose(correction: Correction) -> Diagnostics:
    conformal, calibrator = correction.conformal, correction.calibrator
    condition, findings = correction.findings
    as_point = conformal.rule.uses_weights and not conformal.rule.takes_range
    weights = conformal.weight_range.lower if as_point else correction.weights
    row_weights = in_float64(weights[conformal.labels])
    row_weights = row_weights / row_weights.max()
    names = correction.options.class_names or map(str, range(correction.num_classes))
    return Diagnostics(
        class_names=tuple(names),
        source_prior=tuple(correction.source_prior.tolist()),
        target_prior=tuple(correction.target_prior.tolist()),
        calibration_rows=len(row_weights),
        effective_sample_size=float((row_weights.sum() / row_weights.norm()).nan_to_num() ** 2),
        confusion_condition=_known(condition),
        shift_p_value=_known(findings.shift_p_value),
        label_shift_p_value=_known(findings.label_shift_p_value),
        calibration=None if calibrator is None else calibrator.name,
        set_guarantee=_set_guarantee(correction, findings.alarm),
        probability_guarantee=_probability_guarantee(correction, findings.alarm),
    )


def _known(value: float) -> float | None:
    return None if value != value else value


def _set_guarantee(correction: Correction, misfit: bool) -> str:
    if misfit:
        return "none: label shift does not explain the target"
    target = correction.target
    words = correction.conformal.rule.guarantee(target)
    rests_on_estimate = target.estimated and words.startswith("asymptotic")
    if rests_on_estimate and not correction.consistent:
        return f"{words}, if the estimator is consistent"
    return words


def _probability_guarantee(correction: Correction, misfit: bool) -> str:
    if misfit or correction.calibrator is None:
        return "none"
    where = "under label shift" if correction.target.shifted else "at the source's class mix"
    return correction.calibrator.guarantee(where)


def bin_bounds(correction: Correction, delta: float) -> Tensor:
    """Bound each bin's L1 error on the target; all hold with chance ``1 - delta``."""
    binning, target = correction.calibrator, correction.target
    if not isinstance(binning, HistogramBinning):
        name = None if binning is None else binning.name
        raise RuntimeError(f"Only calibration='binning' has a certificate; this uses {name!r}.")
    used = in_float64(correction.weights).nan_to_num(posinf=0)
    if not target.shifted:
        return certificate(binning.counts, used, used, used, delta)
    for_bins = delta if target.exact else delta / 2
    return certificate(binning.counts, used, *correction.weight_bounds(delta / 2), for_bins)


def status(correction: Correction) -> str:
    """A few words for the wrapper's ``repr``."""
    if not correction.num_classes:
        return "not calibrated"
    rows = f"{len(correction.conformal.labels):,} rows of {correction.num_classes:,} classes"
    if correction.weights.is_meta:
        return f"calibrated on {rows}"
    target = correction.target
    state = f"adapted to {target.origin}" if target.shifted else "not adapted"
    return f"calibrated on {rows}, {state}"
