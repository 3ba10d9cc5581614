"""What can be said of a calibration without target labels."""

from dataclasses import dataclass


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


def set_guarantee(method: str, origin: str, uses_mlls_or_own: bool, misfit: bool) -> str:
    """``origin`` is the argument of ``adapt`` that gave the weights, or "source"."""
    if misfit:
        return "none: label shift does not explain the target"
    if method == "label-conditional":
        return "finite-sample for each class, under any label shift"
    if method == "standard":
        return "none under shift; finite-sample at the source's class mix"
    if origin == "source":
        return "none under shift (not adapted); finite-sample at the source's class mix"
    if origin == "target" and method == "robust":
        return "finite-sample under label shift"
    if origin == "target":
        condition = ", if the estimator is consistent" if uses_mlls_or_own else ""
        return f"asymptotic under label shift, as the weights are estimated{condition}"
    if origin == "prior" and method == "weighted":
        return "asymptotic if the given prior is right, as the source's mix is estimated"
    return f"finite-sample under label shift, if what was given as {origin} is right"


def probability_guarantee(calibration: str | None, origin: str, misfit: bool) -> str:
    if misfit or calibration in (None, "scaling"):
        return "none"
    where = "at the source's class mix" if origin == "source" else "under label shift"
    if calibration == "classwise":
        return f"none once normalised; before that, asymptotic for each class {where}"
    return f"finite-sample {where}, within the bounds of calibration_certificate()"
