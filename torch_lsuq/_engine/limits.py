"""The combinations that cannot work. One function refuses them, and another lists them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from ..calibration import HistogramBinning
from ..conformal._rules import RULES, Need
from ..functional._weight_bounds import MOST_CLASSES_FOR_BOUNDS
from ..shift._inference import MOST_CLASSES_FOR_DRAWS

if TYPE_CHECKING:
    from .correction import Correction


class Limit(NamedTuple):
    """``features`` cannot be used ``when`` a calibration is as ``applies`` finds it."""

    features: tuple[str, ...]
    when: str
    applies: Callable[["Correction"], bool]
    cure: str
    error: type[Exception] = ValueError
    above_classes: int = 0


def _is_robust(correction: "Correction") -> bool:
    return RULES[correction.options.method].needs is Need.BOUNDS


def _needs_draws(correction: "Correction") -> bool:
    rule = RULES[correction.options.method]
    return rule.needs is Need.MEAN and correction.options.confidence is not None


def _has_no_sample(correction: "Correction") -> bool:
    return bool(correction.num_classes) and correction.source.sample is None


_DATA, _RANGES = "adapt(target)", ("prior_range", "weight_range")
LIMITS = (
    Limit(
        _RANGES,
        "any method but 'robust'",
        lambda x: not _is_robust(x),
        "A range needs method='robust'. Calibrate with it, or give one prior or set of weights.",
    ),
    Limit(
        (_DATA,),
        f"method='robust' and more than {MOST_CLASSES_FOR_BOUNDS} classes",
        _is_robust,
        f"Weights can be bounded from data for at most {MOST_CLASSES_FOR_BOUNDS} classes. Use "
        "method='macro', or give a known prior_range or weight_range.",
        above_classes=MOST_CLASSES_FOR_BOUNDS,
    ),
    Limit(
        (_DATA,),
        f"confidence on weighted sets and more than {MOST_CLASSES_FOR_DRAWS:,} classes",
        _needs_draws,
        f"An estimated mix has intervals for at most {MOST_CLASSES_FOR_DRAWS:,} classes. Adapt to "
        "a known prior or known weights.",
        above_classes=MOST_CLASSES_FOR_DRAWS,
    ),
    Limit(
        ("forecast()", "policy()", "confidence"),
        f"a mix estimated for more than {MOST_CLASSES_FOR_DRAWS:,} classes",
        lambda x: x.posterior.origin.estimated and not x.uses_history,
        f"An estimated mix has intervals for at most {MOST_CLASSES_FOR_DRAWS:,} classes. Adapt to "
        "a known prior or known weights, or use evaluate() on labelled rows.",
        above_classes=MOST_CLASSES_FOR_DRAWS,
    ),
    Limit(
        ("stream()",),
        "a calibration that release 0.1 stored",
        _has_no_sample,
        "It kept no sample of the source's outputs. Calibrate again.",
        RuntimeError,
    ),
    Limit(
        ("forecast()", "policy()", "add_history()"),
        "a calibration that release 0.1 stored",
        _has_no_sample,
        "It kept no sample of the source's outputs. Call calibrate() and adapt() again.",
        RuntimeError,
    ),
    Limit(
        ("confidence",),
        "a mix estimated by a calibration that release 0.1 stored",
        lambda x: x.posterior.origin.estimated and _has_no_sample(x),
        "It kept no sample of the source's outputs. Calibrate again, or adapt to a known prior or "
        "known weights.",
        RuntimeError,
    ),
    Limit(
        ("add_history()",),
        "method='standard' or calibration=None",
        lambda x: x.options.method == "standard" or x.options.calibration is None,
        "Those leave the sets or the probabilities uncorrected. Use preset='sharp' without them.",
    ),
    Limit(
        ("labelled",),
        "method='macro'",
        lambda x: RULES[x.options.method].averages_classes,
        "Calibrate on the labelled target rows instead, or use method='weighted'.",
    ),
    Limit(
        ("p_values()",),
        "method='robust'",
        lambda x: x.conformal.rule.needs is Need.BOUNDS,
        "It has no p-values. For finite-sample ones under any label shift, use "
        "method='label-conditional'.",
    ),
    Limit(
        ("stream()",),
        "method='robust'",
        _is_robust,
        "A mix that moves cannot be bounded. Use method='weighted', or 'label-conditional', whose "
        "guarantee holds under any mix.",
    ),
    Limit(
        ("stream()",),
        "confidence on weighted sets",
        _needs_draws,
        "Use fork(confidence=None).stream(), or method='label-conditional', whose confidence holds "
        "under any mix.",
    ),
    Limit(
        ("calibration_certificate()",),
        "probabilities that are not from histogram binning",
        lambda x: not isinstance(x.calibrator, HistogramBinning),
        "Only calibration='binning' has a certificate.",
        RuntimeError,
    ),
    Limit(
        ("calibration_certificate()",),
        "labelled rows or a history",
        lambda x: x.conformal.on_target or x.uses_history,
        "They have refitted the probabilities. Call adapt() without them to get it.",
        RuntimeError,
    ),
)


def _limit_of(correction: "Correction", feature: str, num_classes: int) -> Limit | None:
    limits = (x for x in LIMITS if feature in x.features and num_classes > x.above_classes)
    return next((limit for limit in limits if limit.applies(correction)), None)


def allows(correction: "Correction", feature: str) -> bool:
    return _limit_of(correction, feature, correction.num_classes) is None


def how_to_label(correction: "Correction") -> str:
    """The step to advise for labelled target rows, as it works with this calibration."""
    if allows(correction, "labelled"):
        return "call adapt(target, labelled=rows)"
    return "calibrate on labelled target rows"


def require(correction: "Correction", feature: str, num_classes: int | None = None) -> None:
    """Raise if ``feature`` cannot work with this calibration."""
    if limit := _limit_of(correction, feature, num_classes or correction.num_classes):
        raise limit.error(f"{feature} does not work with {limit.when}. {limit.cure}")


def limits_table() -> str:
    """In Markdown, as docs/reference.md shows it."""
    rows = [
        (", ".join(f"`{x}`" for x in limit.features), limit.when, limit.cure) for limit in LIMITS
    ]
    header = [("this", "does not work with", "what to do"), ("---",) * 3]
    return "\n".join(f"| {' | '.join(row)} |" for row in header + rows)
