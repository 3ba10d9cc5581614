"""Moves a fitted correction to a target, in three steps: estimate, test and apply."""

from typing import Any

import torch
from torch import Tensor

from .._parts.summary import Summary, kept_rows
from .._utils.messages import warn
from .._utils.tensors import cpu_by_default, in_float64
from ..conformal._confidence import MOST_MIXES
from ..conformal._methods import WeightRange
from ..shift._evidence import Findings
from ..shift._mix_draws import observed_mixes
from ..shift._targets import ORIGINS, Counted, KnownPrior, Observed, Target, Weights
from .correction import Correction
from .options import Options
from .repair import Repair
from .sets import make_predictor


@cpu_by_default
def adapt(
    correction: Correction,
    origin: str,
    value: Any,
    labelled: Summary | None = None,
    resampled: bool = False,
) -> None:
    """Move to the target that one of the wrapper's arguments gives. Data comes summarised.

    ``resampled`` says that the labelled rows' loader repeated or reweighted them.
    """
    kind, findings = ORIGINS[origin], Findings()
    target: Any
    correction.evidence.forget_target()
    correction.kept.keep_target(value if kind is Observed else None)
    if kind is Observed:
        findings = correction.evidence.observe(value, correction.kept.source)
        target, weights = kind(origin), correction.estimate(value)
        weights = _softened(correction, weights, findings.trust)
    elif kind is Counted:
        assert labelled is not None
        target = Counted.of(origin, labelled.counts(), labelled.rows.columns().get("groups"))
        weights = target.weights(in_float64(correction.source_prior))
    else:
        target = kind(origin, _checked_ends(correction, origin, value))
        weights = correction.known_weights(target)
    if findings.alarm and labelled is None:
        warn(findings.warning())
    apply(correction, target, weights, findings, labelled)
    if resampled:
        correction.repair.notes = {"resampled": True}


def _checked_ends(correction: Correction, origin: str, value: Any) -> Tensor:
    if origin.endswith("_range") and not correction.conformal.rule.takes_range:
        raise ValueError(f"{origin} needs method='robust'; this has {correction.options.method!r}.")
    ends = ORIGINS[origin].checked_ends(origin, value, correction.num_classes)
    return torch.stack(ends).to(in_float64(correction.weights).device)


def _softened(correction: Correction, weights: Weights, trust: float) -> Weights:
    """Keep only ``trust`` of a doubtful shift, and let no doubt make the sets smaller."""
    if trust >= 1:
        return weights
    shrunk = weights.trusted(trust)
    # All 1 from a trust of 0.9 down. A faint doubt would otherwise make the sets jump.
    wary = weights.trusted(max(0.0, 10 * trust - 9))
    candidates = shrunk.for_sets, weights.for_sets, wary.for_sets
    return shrunk._replace(for_sets=correction.conformal.widest(candidates, shrunk.for_score))


def apply(
    correction: Correction,
    target: Target,
    weights: Weights,
    findings: Findings,
    labelled: Summary | None = None,
) -> None:
    """Record the target, and move the probabilities and the thresholds to it."""
    conformal, calibrator, repair = correction.conformal, correction.calibrator, correction.repair
    correction.record(target, weights, findings)
    correction.drop_repair()
    if calibrator is not None:
        calibrator.reweight(weights.for_probs)
        calibrator.warn_of_doubts(conformal.labels, correction.target_prior)
    if labelled is None:
        conformal.apply_weights(_allowed(correction, weights.for_sets), weights.for_score)
        return
    rows, for_score = kept_rows(labelled), weights.for_score
    conformal.set_weights(WeightRange(weights.for_sets, weights.for_sets), for_score)
    if for_score is None or not conformal.rule.corrects:
        for_score = torch.ones_like(weights.shown)
    repair.fit_sets(correction.scored(rows["logits"]), rows, for_score)
    if calibrator is not None:
        repair.refit.fit(calibrator(rows["logits"]), rows["labels"])
    correction.kept.keep_labelled(rows)


def _allowed(correction: Correction, for_sets: Tensor) -> WeightRange:
    """The weights that the thresholds must allow for."""
    target, options, rule = correction.target, correction.options, correction.conformal.rule
    if rule.takes_range and target.shifted:
        usual = min(options.alpha / 10, (1 - (options.confidence or 0)) / 2)
        delta = 0.0 if target.exact else options.delta or usual
        return WeightRange(*correction.weight_bounds(delta), delta)
    mixes = _mixes(correction) if options.confidence and rule.uses_weights else None
    return WeightRange(for_sets, for_sets, mixes=mixes)


def _mixes(correction: Correction) -> Tensor | None:
    """Equally plausible target mixes; None where the weights themselves are known."""
    if isinstance(correction.target, KnownPrior):
        return correction.target_prior[None].float()
    if not correction.target.estimated:
        return None
    source, target = correction.kept.source, correction.kept.target
    if source is None or target is None:
        raise RuntimeError(
            "confidence needs a sample of the source's outputs, which this calibration was stored "
            "without. Calibrate again, or adapt to a known prior or known weights."
        )
    return observed_mixes(source, target)[:MOST_MIXES].float()


@cpu_by_default
def with_options(correction: Correction, options: Options) -> Correction:
    """Return a fork for options that leave the fit valid, with its thresholds set again."""
    twin, earlier = correction.fork(), correction.options
    if options is earlier:
        return twin
    twin.options, twin.conformal, twin.repair = options, make_predictor(options), Repair(options)
    twin.conformal.take_fit(correction.conformal)
    twin.repair.take_fit(correction.repair)
    if not twin.num_classes:
        return twin
    options.check_names(twin.num_classes)
    if (options.alpha, options.confidence) == (earlier.alpha, earlier.confidence):
        return twin
    predictor = twin.predictor
    if twin.repair.in_force:
        twin.repair.check_enough(predictor.set_thresholds(predictor.weight_range))
    else:
        allowed = _allowed(twin, in_float64(predictor.weight_range.lower))
        predictor.warn_of_full_sets(predictor.set_thresholds(allowed))
    return twin
