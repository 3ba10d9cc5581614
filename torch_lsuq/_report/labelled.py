"""The forecast for a target of which some rows are labelled."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.adapting import probs_before_refit
from .._engine.correction import Correction
from .._stats.intervals import WHOLE, Array, Strata, as_floats, ids_of, one_stratum
from .._stats.prediction_powered import Guesses, PoweredMean, powered_mean
from .._stats.sample import Sample
from ..calibration._base import apply_refit, fit_refit
from .classwise import sampled_classwise
from .figures import (
    Estimate,
    Figures,
    Outcomes,
    Record,
    _class_coverage,
    _class_shares,
    _finished,
    _of_law,
    _of_share,
)
from .outcomes import outcomes

# The accuracy and the class mix, from labelled rows joined with the target's other rows.


_FOLDS = 5


class Fold(NamedTuple):
    held: Tensor  # a mask of the labelled rows
    refit: Tensor  # on the others


def folds_of(correction: Correction, rows: Sample) -> list[Fold]:
    """A group stays in one fold."""
    assert rows.labels is not None
    units = np.arange(len(rows.labels)) if rows.groups is None else rows.groups.cpu().numpy()
    numbers = np.unique(units, return_inverse=True)[1] % _FOLDS
    probs = probs_before_refit(correction, rows.logits)
    masks = (torch.from_numpy(numbers == x).to(probs.device) for x in np.unique(numbers))
    return [Fold(held, fit_refit(probs[~held], rows.labels[~held])) for held in masks]


def powered_figures(
    correction: Correction, rows: Sample, found: Outcomes, folds: list[Fold], level: float
) -> tuple[dict[str, Estimate], str]:
    """The two figures, and how many more labels would halve their intervals.

    ``found`` are the rows' outcomes out of fold. A row's guess is from the refit without its fold,
    and the target's are the mean over those refits (Zrnic and Candès, 2024).
    """
    target, size = correction.posterior.sample, correction.num_classes
    values = np.zeros((len(found.labels), 1 + size))
    values[:, 0], values[np.arange(len(values)), 1 + found.labels] = found.correct, 1
    guesses, of_target = np.zeros_like(values), None
    if target is not None:
        for held, refit in folds:
            guesses[held.cpu().numpy()] = _guesses(correction, rows.logits[held], [(1, refit)])
        shares = [(int(held.sum()) / len(held), refit) for held, refit in folds]
        of_target = Guesses.of(_guesses(correction, target.logits, shares), ids_of(target.groups))
    means = powered_mean(values, guesses, of_target, found.groups)
    low, high = means.interval(level)
    figures = _finished(
        accuracy=Estimate(means.mean[0], low[0], high[0]),
        class_mix=Estimate(as_floats(correction.posterior.mean), low[1:], high[1:]),
    )
    widest = int((high - low)[1:].argmax())
    of_accuracy, of_share = (_more_rows(means, level, x, len(values)) for x in (0, 1 + widest))
    advice = (
        f"About {of_accuracy:,} more labelled rows would halve the interval of the accuracy, and "
        f"{of_share:,} more the widest of a share (class {correction.class_names[widest]})."
    )
    return figures, advice


def _guesses(correction: Correction, logits: Tensor, refits: list[tuple[float, Tensor]]) -> Array:
    """``(n, 1 + K)`` chances of a right prediction and of each class, under weighted refits."""
    before = probs_before_refit(correction, logits)
    total = before.new_zeros(len(before), 1 + before.shape[1])
    for share, refit in refits:
        probs = apply_refit(before, refit)
        predicted = (logits if correction.calibrator is None else probs).argmax(1, keepdim=True)
        total += share * torch.cat([probs.gather(1, predicted), probs], dim=1)
    return as_floats(total)


def _more_rows(means: PoweredMean, level: float, index: int, rows: int) -> int:
    """To two digits."""
    more = math.ceil(rows * (means.growth_to_halve(level, index) - 1))
    return round(more, 2 - len(str(more)))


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
