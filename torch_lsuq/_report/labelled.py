"""The forecast for a target of which some rows are labelled."""

import numpy as np

from .._engine import Correction
from .._stats import WHOLE, Sample, Strata, as_floats, one_stratum
from .classwise import sampled_classwise
from .figures import (
    Estimate,
    Figures,
    Record,
    _class_coverage,
    _class_shares,
    _finished,
    _of_law,
    _of_share,
)
from .outcomes import outcomes
from .powered import Fold, folds_of, powered_figures

_NOT_RANDOM = (
    "WARNING: {doubt}, so the figures and their intervals may be far off. Draw the rows to label "
    "at random from the target, each once."
)


def labelled_forecast(correction: Correction, level: float) -> tuple[Figures, str, list[str]]:
    """The figures, what they rest on, and notes."""
    rows, doubt = correction.labelled.sample, correction.labelled.doubt
    assert rows is not None
    folds = folds_of(correction, rows)
    record = labelled_record(correction, rows, folds)
    powered, advice = powered_figures(correction, rows, record.for_probs, folds, level)
    kept, given = len(rows.logits), len(correction.conformal.labels)
    basis = f"from {f'{kept:,} of the ' * (kept < given)}{given:,} labelled target rows"
    notes = [_NOT_RANDOM.format(doubt=doubt)] if doubt else [advice] * (kept == given)
    deferred = sampled_classwise(record.for_probs, correction.posterior.mean, level)
    return {**labelled_figures(record, level), **powered, **deferred}, basis, notes


def labelled_figures(record: Record, level: float) -> dict[str, Estimate]:
    """For the population that the rows were drawn from."""
    sets, rows, always, optimism = record
    num_classes = len(always)
    tail, whole = (1 - level) / 2, one_stratum(len(rows.labels), rows.groups)
    by_label, by_prediction = (
        Strata(classes, rows.groups, num_classes) for classes in (rows.labels, rows.predicted)
    )
    worth = np.full(num_classes, whole.groups[0])
    for k in np.flatnonzero(by_label.rows) if whole.dependent else ():
        worth[k] = whole.effective_sample_sizes((rows.labels == k).astype(float))[0]
    value, low, high = (x[0] for x in _class_shares(whole, sets.covered, tail))
    hidden = np.mean(sets.covered * (optimism * ~always)[sets.labels])
    # Refitting without a fold is a little worse than the fit in force, which flatters its own rows.
    brier, flattered = (_of_law(whole.law(x.brier / 2, WHOLE), tail, most=2) for x in (rows, sets))
    return _finished(
        coverage=Estimate(value - hidden / 2, max(0, low - hidden), high),
        accuracy=Estimate(*(x[0] for x in _class_shares(whole, rows.correct, tail))),
        brier=brier._replace(low=min(brier.low, flattered.low)),
        class_mix=_of_share(by_label.rows / len(rows.labels), worth, tail),
        class_coverage=_class_coverage(by_label, record, tail),
        precision=_class_shares(by_prediction, rows.correct, tail),
        recall=_class_shares(by_label, rows.correct, tail),
    )


def labelled_record(correction: Correction, rows: Sample, folds: list[Fold]) -> Record:
    """The rows shape the score and refit the probabilities, so each is judged without itself."""
    conformal, size = correction.conformal, correction.num_classes
    assert rows.labels is not None
    for_sets = for_probs = outcomes(correction, rows, conformal.scorer.uses_draws)
    if correction.score_moves:
        scored = conformal.left_out(correction.scored(rows.logits), rows.labels)
        sets = conformal.sets(scored, scored.new_zeros(len(scored)))
        for_sets = for_sets._replace(covered=as_floats(sets.gather(1, rows.labels[:, None])[:, 0]))
    if correction.calibrator is not None:
        for_probs = for_sets._replace(
            predicted=for_sets.predicted.copy(), brier=for_sets.brier.copy()
        )
        twin = correction.fork()
        assert twin.calibrator is not None
        for held, refit in folds:
            twin.calibrator.take_refit(refit)
            part = outcomes(twin, Sample(rows.logits[held], rows.labels[held]), randomized=False)
            where = held.cpu().numpy()
            for_probs.predicted[where], for_probs.brier[where] = part.predicted, part.brier
            for_probs.probs[where] = part.probs
    optimism = conformal.rule.per_class / (np.bincount(for_sets.labels, minlength=size) + 1)
    return Record(for_sets, for_probs, np.isposinf(as_floats(conformal.thresholds)), optimism)
