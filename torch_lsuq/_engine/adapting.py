"""Moves a fitted correction to a target: estimate the weights, then apply the paper's equations.

With ``preset="paper"``, ``adapt`` takes three steps, each of which ends in ``functional/``:

1. ``_estimate`` calls the estimator: ``bbse_weights``, Appendix A.
2. ``_move_probabilities`` reweights the calibrator: ``bayes_rule``, Proposition 1.
3. ``set_thresholds`` asks the rule: ``weighted_ranks``, Theorem 2.

The other presets take the same steps, with weights that the posterior has shrunk.
"""

from typing import Any

import torch
from torch import Tensor

from .._parts.summary import Summary
from .._stats.design import effective_counts, relative_weights
from .._utils.messages import quietly, warn
from .._utils.tensors import cpu_by_default, in_float64, like, off_mps, row_chunks, sums_by_index
from ..calibration._base import Calibrator, apply_refit, fit_refit
from ..calibration._blend import BlendedBinning
from ..conformal._rules import RULES, Need, WeightRange
from ..functional._weights import shifted_logits
from ..shift._origins import ORIGINS, Known
from ..shift._random_draw import imbalance
from .correction import Correction, make_predictor
from .history import move_by_history, sets_from_history, thresholds_from_history
from .labelled import LabelledTarget
from .limits import how_to_label, require
from .options import Options


@cpu_by_default
def adapt(
    correction: Correction,
    argument: str,
    value: Any,
    labelled: LabelledTarget | None = None,
) -> None:
    """Move to the target that one of the wrapper's arguments gives. Data comes summarised."""
    source, posterior, origin = correction.source, correction.posterior, ORIGINS[argument]
    require(correction, argument)
    if labelled is not None:
        require(correction, "labelled")
    correction.labelled.hand_back(correction.conformal)
    if isinstance(origin, Known):
        posterior.take_known(source, origin, value)
    elif origin.estimated:
        _estimate(correction, value)
    else:
        assert labelled is not None
        labels, groups = labelled.rows.labels, labelled.rows.groups
        each = effective_counts(relative_weights(labelled.rows.weights, labels))
        counts = sums_by_index(off_mps(labels), each, correction.num_classes)
        posterior.take_labels(source, counts, groups if groups.numel() else None)
    unlike = labelled is not None and warn_if_unlike_target(correction, labelled)
    by_history = correction.uses_history
    for_score = move_by_history(correction) if by_history else _move_probabilities(correction)
    if correction.alarm and (labelled is None or unlike):
        warn(_misfit_warning(correction))
    if labelled is None:
        (sets_from_history if by_history else _sets_from_source)(correction, for_score)
        return
    if not (by_history or (value is not None and RULES[correction.options.method].corrects)):
        for_score = torch.ones_like(for_score)  # it may not have seen the labels
    learn_from_labels(correction, labelled, for_score)
    correction.labelled.notes = {"resampled": labelled.resampled, "unlike": unlike}


def _sets_from_source(correction: Correction, for_score: Tensor) -> None:
    conformal = correction.conformal
    conformal.move_score(for_score)
    conformal.warn_of_new_full_sets(conformal.set_thresholds(allowed_weights(correction)))


def _estimate(correction: Correction, target: Summary) -> None:
    source, posterior, estimator = correction.source, correction.posterior, correction.estimator
    weights, proposal, plug_in = estimator.estimate(target), None, correction.options.plug_in
    if weights is None:
        source.warn_if_ill_conditioned()
    else:
        proposal = estimator.proposal(weights, len(target))
        proposal = proposal._replace(binding=proposal.binding or plug_in)
    posterior.take_data(source, target, proposal, correction.drift_prior)
    if plug_in and weights is not None:
        prior = in_float64(source.prior)
        posterior.revise_mean(source, like(weights, prior) * prior)


def _misfit_warning(correction: Correction) -> str:
    fit = correction.posterior.goodness_of_fit
    step = how_to_label(correction)
    cure = f"so no guarantee holds. Label about 100 random target rows and {step}."
    if correction.uses_history:
        found = f"The target is unusual among the history's sites (p = {fit.p_value:.2g})"
        return f"{found}, {cure} See docs/history.md."
    return (
        f"Label shift does not explain the target (p = {fit.p_value:.2g}, misfit size "
        f"{fit.size:.2f} of 1), {cure} If rows depend on each other, pass group_fn. See "
        "docs/checking.md."
    )


def _move_probabilities(correction: Correction) -> Tensor:
    """Reweight the calibrator, and return the weights for a score that moves."""
    source, posterior, calibrator = correction.source, correction.posterior, correction.calibrator

    def weights_for(part: Calibrator) -> Tensor:
        if correction.options.plug_in and posterior.weights.isfinite().all():
            return in_float64(posterior.weights)
        return posterior.weights_for(source, _own_mix(correction, part))

    for_score = weights_for(correction.scaling) if correction.score_moves else posterior.weights
    if calibrator is None:
        return for_score
    if correction.score_moves and calibrator is correction.scaling:
        calibrator.reweight(for_score)
    else:
        calibrator.reweight(weights_for(calibrator))
    if isinstance(calibrator, BlendedBinning) and source.sample and posterior.sample:
        calibrator.allow_for_drift(source.sample, posterior.sample, posterior.chance_of_drift)
    calibrator.warn_of_doubts(correction.conformal.labels, posterior.mean)
    return for_score


def _own_mix(correction: Correction, calibrator: Calibrator) -> Tensor:
    """The class mix that a calibrator has learnt, by which Bayes' rule divides.

    That is about the mix of its part of the source. For a rare class, whose estimated weight may
    be huge, its mean probability there says it better.
    """
    source, sample = correction.source, correction.source.sample
    counted = calibrator.needs_parts_apart and not correction.crossed
    rows = correction.conformal.labels.bincount(minlength=correction.num_classes)
    mix = source.mix_of(rows) if counted else in_float64(source.prior)
    if sample is None or not correction.posterior.origin.estimated:
        return mix
    own = sample.logits if correction.crossed else sample.logits[source.calibrates == counted]
    twin = calibrator.fork().reweight(torch.ones_like(mix))
    sums = sum(in_float64(twin(own[chunk]).sum(dim=0)) for chunk in row_chunks(own))
    return (sums + mix) / (len(own) + 1)


def allowed_weights(correction: Correction) -> WeightRange:
    """What the rule needs of the posterior, as weights of the calibration rows."""
    source, posterior, options = correction.source, correction.posterior, correction.options
    conformal, origin = correction.conformal, posterior.origin
    if conformal.rule.needs is Need.BOUNDS and origin.shifted:
        usual = min(options.alpha / 10, (1 - (options.confidence or 0)) / 2)
        delta = 0.0 if origin.exact else options.delta or usual
        return WeightRange(*posterior.bounds(source, delta), delta)
    weights = in_float64(posterior.weights)
    if origin.exact or not origin.shifted:
        return WeightRange(weights, weights)
    draws, stratified = None, conformal.rule.uses_weights and not options.plug_in
    if conformal.rule.uses_weights and options.confidence:
        require(correction, "confidence")
        draws = posterior.draws(source)
    if stratified:
        # A row of class k carries the mass q_k / n_k, which is right whatever mix the rows have.
        rows = in_float64(conformal.labels.bincount(minlength=len(weights)))
        weights = torch.where(rows > 0, in_float64(posterior.mean) * rows.sum() / rows, weights)
    return WeightRange(weights, weights, draws=draws, stratified=stratified)


@cpu_by_default
def with_options(correction: Correction, options: Options) -> Correction:
    """Return a fork for options that leave the fit valid, with its thresholds set again."""
    twin, earlier = correction.fork(), correction.options
    if options is earlier:
        return twin
    twin.options, twin.conformal = options, make_predictor(options)
    twin.conformal.take_fit(correction.conformal)
    if not twin.num_classes:
        return twin
    options.check_names(twin.num_classes)
    if options.assume != earlier.assume and adapt_again(twin):
        return twin
    if (options.alpha, options.confidence) == (earlier.alpha, earlier.confidence):
        return twin
    conformal = twin.conformal
    if conformal.on_target:
        twin.labelled.set_thresholds(conformal)
    elif conformal.from_history:
        thresholds_from_history(twin)
    else:
        conformal.warn_of_full_sets(conformal.set_thresholds(allowed_weights(twin)))
    return twin


def adapted_to(correction: Correction, logits: Tensor) -> Correction:
    """A fork for these rows, without labels."""
    twin = correction.fork()
    with quietly():
        adapt(twin, "target", Summary.of(twin.needs()[2], logits))
    return twin


def adapt_again(correction: Correction) -> bool:
    """To the same target, from the rows that were kept of it. Returns whether there were any."""
    origin, target = correction.posterior.origin, correction.posterior.sample
    labelled, few = correction.labelled, None
    if (sample := labelled.sample) is not None:
        few = LabelledTarget(
            correction.conformal.rows, sample, labelled.notes.get("resampled", False)
        )
    if target is None and (origin.name != "labelled" or few is None):
        if origin.estimated:
            warn("No sample of the target was kept, so this applies from the next adapt().")
        return False
    summary = target and Summary.of(correction.needs()[2], **target.columns())
    adapt(correction, origin.name, summary, few)
    return True


def adapt_to_history(correction: Correction) -> None:
    """After sites were added. The user has heard of this target, so only what is new is told."""
    rang = correction.alarm
    with quietly():
        adapt_again(correction)
    if correction.conformal.from_history:
        thresholds_from_history(correction)
        if correction.alarm and not rang:
            warn(_misfit_warning(correction))


# What labelled target rows do to a correction. docs/theory.md has the mathematics.


def warn_if_unlike_target(correction: Correction, labelled: LabelledTarget) -> bool:
    """Return whether the rows' outputs show that they are no random draw from the target."""
    if (target := correction.posterior.sample) is None:
        return False
    found = imbalance(labelled.sample, target, correction.source.sample)
    if found.significant:
        warn(
            f"The labelled rows are unlike the target's (p = {found.p_value:.2g}): "
            f"{found.words(correction.class_names)}. So no guarantee holds. "
            "Draw them at random from the target, or give their true sample_weight; "
            "if they are from other sites or periods, pass them to add_history()."
        )
    return found.significant


def learn_from_labels(correction: Correction, labelled: LabelledTarget, for_score: Tensor) -> None:
    """The labels set the thresholds, and refit the probabilities, whose mean is then the mix.

    ``for_score`` are the weights for a score that moves, and must not have seen the labels.
    """
    source, posterior, calibrator = correction.source, correction.posterior, correction.calibrator
    target, rows = posterior.sample, labelled.sample
    if target is None:
        expected = in_float64(for_score).nan_to_num(posinf=0) * in_float64(source.prior)
    else:
        expected = in_float64(_weighted_probs(correction, target.logits, for_score).mean(dim=0))
    expected = expected / expected.sum().clamp_min(1e-300)
    correction.labelled.take_over(correction.conformal, labelled, for_score, expected)
    assert rows.labels is not None
    refit = fit_refit(probs_before_refit(correction, rows.logits), rows.labels, rows.weights)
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
    return shifted_logits(
        correction.conformal.sloped(correction.scored(logits)), weights.clamp(1e-30, 1e30)
    ).softmax(dim=1)
