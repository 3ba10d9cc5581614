"""The one place that decides what holds: for the sets, the probabilities and the policies."""

from dataclasses import replace

from torch import Tensor

from .._engine.correction import Correction
from .._engine.limits import allows, require
from .._stats.design import design_effect
from .._stats.guarantee import Average, Basis, Guarantee, Kind, Premises, Scope
from .._utils.messages import quietly
from .._utils.tensors import cpu_by_default, in_float64
from ..calibration import HistogramBinning
from ..conformal import ConformalPredictor
from ..conformal._rules import Need, Rule
from ..functional._calibration_bounds import certificate
from ..functional._weight_bounds import MOST_CLASSES_FOR_BOUNDS
from ..shift._history import FEWEST_SITES
from ..shift._inference import MOST_CLASSES_FOR_DRAWS
from ..shift._origins import Known

_DELTA = 0.05
_RANDOM_DRAW = "the labelled rows are a random draw"
_WEIGHTED_DRAW = "each row's chance of being labelled was inverse to its sample_weight"


def premises_of(correction: Correction) -> Premises:
    """What the calibration's guarantees rest on now."""
    posterior, sites = correction.posterior, len(correction.history.names) * correction.uses_history
    if correction.conformal.on_target:
        found = Premises.of_labels(correction.labelled.doubt)
        return replace(found, sites=sites, weighted=correction.conformal.row_weights is not None)
    if sites:
        shown = (correction.history.sites.labels == correction.num_classes - 1).any()
        unseen = correction.lacks_other_rows and not shown
        return Premises(Basis.HISTORY, alarm=correction.alarm, sites=sites, unseen=unseen)
    if posterior.origin.estimated:
        return premises_of_outputs(correction, correction.alarm, posterior.chance_of_drift)
    basis = Basis.GIVEN if posterior.origin.shifted else Basis.SOURCE
    return Premises(basis, doubt=_doubt_of_source(correction))


def may_pool(correction: Correction) -> bool:
    """Whether labelled rows could join the source's. An other class's stand-ins are no evidence."""
    return not (correction.alarm or correction.lacks_other_rows) and allows(correction, "policy()")


def policy_premises(correction: Correction) -> Premises:
    """Under assumed label shift that the outputs do not reject, labelled rows join the source's."""
    found = premises_of(correction)
    if not (found.on_target and correction.options.assume and may_pool(correction)):
        return found
    basis = Basis.GIVEN if isinstance(correction.posterior.origin, Known) else Basis.LABELS
    return Premises(basis, assumed=True, doubt=found.doubt or _doubt_of_source(correction))


def premises_of_outputs(correction: Correction, alarm: bool, chance_of_drift: float) -> Premises:
    """For the source's thresholds, on unlabelled rows of which this was found."""
    found = Premises.of_outputs(alarm, chance_of_drift, correction.options.assume is not None)
    return replace(found, doubt=_doubt_of_source(correction), unseen=correction.lacks_other_rows)


def _doubt_of_source(correction: Correction) -> str | None:
    resampled = correction.seen.resampled
    return "the source's loader repeated or reweighted its rows" if resampled else None


def average_of(rule: Rule) -> Average:
    if rule.per_class:
        return Average.NOTHING
    return Average.CLASSES if rule.averages_classes else Average.ROWS


def set_guarantee(correction: Correction) -> Guarantee:
    conformal, premises = correction.conformal, premises_of(correction)
    if premises.basis is Basis.HISTORY:
        found = _from_history(correction)
    else:
        found = _from_labels(correction) if premises.on_target else _from_source(correction)
    found = replace(found, average=average_of(conformal.rule)).resting_on(premises)
    confidence = conformal.confidence
    if confidence and premises.basis is Basis.HISTORY:  # the most that so many sites can give
        confidence = min(confidence, 100 * premises.sites // (premises.sites + 1) / 100)
    return found.with_confidence(confidence, exact=conformal.confidence_is_exact())


def policy_guarantee(correction: Correction, *, of_recall: bool, exact: bool = False) -> Guarantee:
    """For a bound on a policy's figure. It is ``exact`` if it is a fixed score's order statistic.

    A recall is a figure of one class, so no class mix changes it.
    """
    premises, kind = policy_premises(correction), Kind.FINITE_SAMPLE if exact else Kind.APPROXIMATE
    if premises.on_target:
        found = Guarantee(kind, Scope.ANY_SHIFT)
    elif premises.basis is Basis.HISTORY:
        found = _from_history(correction)
    elif of_recall:
        found = Guarantee(kind, Scope.ANY_LABEL_SHIFT)
    elif premises.basis is Basis.SOURCE:
        found = Guarantee(kind, Scope.SOURCE, survives_shift=False)
    else:
        found = Guarantee(kind, Scope.LABEL_SHIFT)
        if premises.basis is Basis.GIVEN:
            found = found.assuming(f"the given {correction.posterior.origin.name} is right")
    if correction.conformal.on_target:
        found = found.assuming(_how_drawn(correction))
    return found.resting_on(premises)


def _from_history(correction: Correction) -> Guarantee:
    if len(correction.history.names) < FEWEST_SITES:
        return Guarantee.none(f"the history needs at least {FEWEST_SITES} sites")
    found = Guarantee(Kind.APPROXIMATE, Scope.LIKE_SITES)
    return found.assuming("no trend takes it further than they went")


def _how_drawn(correction: Correction) -> str:
    return _RANDOM_DRAW if correction.conformal.row_weights is None else _WEIGHTED_DRAW


def _from_labels(correction: Correction) -> Guarantee:
    found = Guarantee(Kind.FINITE_SAMPLE, Scope.ANY_SHIFT)
    if correction.conformal.row_weights is not None:
        found = found.assuming(_WEIGHTED_DRAW).assuming("no target row has a larger weight")
        grouped = design_effect(correction.conformal.groups) > 1 + 1e-9
        return (
            found.weakened(Kind.APPROXIMATE, "the weighted rows are in groups")
            if grouped
            else found
        )
    if design_effect(correction.conformal.groups) < 1 + 1e-9:
        return found.assuming(_RANDOM_DRAW)
    return found.assuming(
        f"{_RANDOM_DRAW}. If whole groups were drawn instead, that holds with each group counting "
        "once; the share of all rows, which evaluate() counts, is then asymptotic, and falls short "
        "if long groups are rare and hard"
    )


def _from_source(correction: Correction) -> Guarantee:
    conformal, origin = correction.conformal, correction.posterior.origin
    found = conformal.rule.guarantee(origin)
    is_given_mix = origin.shifted and not (origin.exact or origin.estimated)
    if origin.estimated and conformal.rule.needs is Need.MEAN and not _consistent(correction):
        found = found.assuming("the estimator is consistent")
    if (
        conformal.weight_range.stratified
        and not origin.estimated
        and _has_uncounted_mass(conformal)
    ):
        found = found.weakened(Kind.ASYMPTOTIC, "some classes have no calibration row")
    if correction.options.plug_in and conformal.rule.needs is Need.MEAN and is_given_mix:
        found = found.weakened(Kind.ASYMPTOTIC, "the source's class mix is estimated")
    if correction.score_moves and correction.crossed:
        found = found.weakened(Kind.ASYMPTOTIC, "the score is cross-fitted")
    elif correction.score_moves and origin.estimated and conformal.rule.corrects:
        found = found.weakened(Kind.ASYMPTOTIC, "the score's weights have seen its rows")
    if correction.other is not None and correction.crossed and not correction.score_moves:
        found = found.weakened(Kind.ASYMPTOTIC, "the other class's column is cross-fitted")
    if conformal.groups is not None:
        found = found.weakened(Kind.ASYMPTOTIC, "the number of groups grows")
    return found


def _has_uncounted_mass(conformal: ConformalPredictor) -> bool:
    """Whether a class of the target has no row, and yet is not in every set."""
    weights = conformal.weight_range.lower
    rows = conformal.labels.bincount(minlength=len(weights))
    return bool(((rows == 0) & (weights > 0) & conformal.thresholds.isfinite()).any())


def _consistent(correction: Correction) -> bool:
    """Whether the mix is right in the limit for any model. Without moments, "moments" is MLLS."""
    by_likelihood = (
        correction.num_classes > MOST_CLASSES_FOR_DRAWS
        and correction.options.estimator == "moments"
    )
    return correction.estimator.consistent and not by_likelihood


def probability_guarantee(correction: Correction) -> Guarantee:
    calibrator, premises = correction.calibrator, premises_of(correction)
    if calibrator is None or premises.alarm or premises.on_target or premises.sites:
        return Guarantee(Kind.NONE, premises=premises)
    scope = Scope.SOURCE if premises.basis is Basis.SOURCE else Scope.LABEL_SHIFT
    found = calibrator.guarantee(scope).resting_on(premises)
    if found.kind is Kind.NONE or not isinstance(calibrator, HistogramBinning):
        return found
    informative = _informative_share(correction, calibrator)
    if not informative:
        reason = "the bounds of calibration_certificate() are vacuous with so few rows"
        return Guarantee.none(reason).resting_on(premises)
    if correction.conformal.groups is not None:
        found = found.weakened(Kind.APPROXIMATE, "it counts groups as rows")
    if informative > 0.995:
        return found
    return replace(
        found, limits=f"{found.limits}, which are vacuous for {1 - informative:.0%} of rows"
    )


def _informative_share(correction: Correction, binning: HistogramBinning) -> float:
    """The share of target rows whose bin has a bound that says something."""
    used = in_float64(correction.posterior.weights).nan_to_num(posinf=0)
    rows = in_float64(binning.counts) @ used
    # No distribution is further than this from a bin's probabilities, whatever the data.
    trivial = 2 * (1 - in_float64(binning.table).amin(dim=1))

    def share(bounds: Tensor) -> float:
        return round(float((rows[bounds < trivial].sum() / rows.sum()).nan_to_num()), 2)

    if correction.posterior.origin.estimated:
        if correction.num_classes > MOST_CLASSES_FOR_BOUNDS:
            return 0.0
        # Bounding the weights takes two linear programs a class, so try a hopeful guess first.
        target_rows = int(correction.posterior.top_counts.sum())
        hopeful = used + correction.source.condition() / (2 * target_rows**0.5)
        if not share(_bounds(correction, binning, used, hopeful, _DELTA / 2)):
            return 0.0
    with quietly():
        return share(bin_bounds(correction, _DELTA))


@cpu_by_default
def bin_bounds(correction: Correction, delta: float) -> Tensor:
    """Bound each bin's L1 error on the target; all hold with chance ``1 - delta``."""
    require(correction, "calibration_certificate()")
    binning, origin = correction.calibrator, correction.posterior.origin
    assert isinstance(binning, HistogramBinning)
    used = in_float64(correction.posterior.weights).nan_to_num(posinf=0)
    lower, upper = (
        correction.posterior.bounds(correction.source, delta / 2)
        if origin.shifted
        else (used, used)
    )
    for_bins = delta if origin.exact or not origin.shifted else delta / 2
    return _bounds(correction, binning, lower, upper, for_bins)


def _bounds(
    correction: Correction, binning: HistogramBinning, lower: Tensor, upper: Tensor, delta: float
) -> Tensor:
    counts, conformal = in_float64(binning.counts), correction.conformal
    if conformal.groups is not None:
        counts = counts / design_effect(conformal.groups)
    used = in_float64(correction.posterior.weights).nan_to_num(posinf=0)
    bounds = certificate(counts, in_float64(binning.table), used, lower, upper, delta)
    return (bounds + binning.distance_to_table()).clamp_max(2)
