"""The forecast for a target of which some rows are labelled."""

import math

import torch
from torch import Tensor

from .._engine.adapting import probs_before_refit
from .._engine.correction import Correction
from .._parts.pages import Estimate
from .._stats.intervals import as_floats
from .._stats.prediction_powered import Guesses, PoweredMean, powered_mean
from .._stats.sample import Sample
from ..calibration._base import apply_refit
from .classwise import sampled_classwise
from .figures import Figures, finished, labelled_figures
from .held_out import Fold, Outcomes, folds_of, held_out, held_out_coverage, probabilities_of

_NOT_RANDOM = (
    "WARNING: {doubt}, so the figures and their intervals may be far off. Draw the rows to label "
    "at random from the target, each once, or give their sample_weight."
)


@torch.no_grad()
def labelled_forecast(correction: Correction, level: float) -> tuple[Figures, str, list[str]]:
    """The figures, what they rest on, and notes."""
    rows, doubt = correction.labelled.sample, correction.labelled.doubt
    assert rows is not None
    folds, mix = folds_of(correction, rows), correction.posterior.mean
    found = Outcomes.of(*held_out(correction, folds=folds))
    in_sample = Outcomes.of(rows, probabilities_of(correction, rows.logits)).brier
    figures = labelled_figures(
        held_out_coverage(correction), found, mix, level, in_sample, rows.weights
    )
    powered, advice = _powered_figures(correction, rows, found, folds, level)
    kept, given = len(rows.logits), len(correction.conformal.labels)
    basis = f"from {f'{kept:,} of the ' * (kept < given)}{given:,} labelled target rows"
    basis += ", weighted" * (rows.weights is not None)
    notes = [_NOT_RANDOM.format(doubt=doubt)] if doubt else [advice] * (kept == given)
    return (
        {**figures, **powered, **sampled_classwise(found, mix, level, rows.weights)},
        basis,
        notes,
    )


def _powered_figures(
    correction: Correction, rows: Sample, found: Outcomes, folds: list[Fold], level: float
) -> tuple[dict[str, Estimate], str]:
    """The accuracy and the class mix, and how many more labels would halve their intervals.

    The labelled rows are joined with the target's other rows by prediction-powered inference.
    ``found`` are the rows' outcomes out of fold. A row's guess is from the refit without its fold,
    and the target's are the mean over those refits (Zrnic and Candès, 2024).
    """
    target, size = correction.posterior.sample, correction.num_classes
    values = found.brier.new_zeros(len(found.labels), 1 + size)
    values.scatter_(1, 1 + found.labels[:, None], 1)[:, 0] = found.correct
    guesses, of_target = torch.zeros_like(values), None
    if target is not None:
        for held, refit in folds:
            guesses[held] = _guesses(correction, rows.logits[held], [(1, refit)]).to(values.dtype)
        shares = [(int(held.sum()) / len(held), refit) for held, refit in folds]
        of_target = Guesses.of(_guesses(correction, target.logits, shares), target.groups)
    means = powered_mean(values, guesses, of_target, found.groups, rows.weights)
    low, high = means.interval(level)
    figures = {
        "accuracy": finished(means.mean[0], low[0], high[0]),
        "class_mix": finished(as_floats(correction.posterior.mean), low[1:], high[1:]),
    }
    widest = int((high - low)[1:].argmax())
    of_accuracy, of_share = (_more_rows(means, level, x, len(values)) for x in (0, 1 + widest))
    advice = (
        f"About {of_accuracy:,} more labelled rows would halve the interval of the accuracy, and "
        f"{of_share:,} more the widest of a share (class {correction.class_names[widest]})."
    )
    return figures, advice


def _guesses(correction: Correction, logits: Tensor, refits: list[tuple[float, Tensor]]) -> Tensor:
    """``(n, 1 + K)`` chances of a right prediction and of each class, under weighted refits."""
    before = probs_before_refit(correction, logits)
    total = before.new_zeros(len(before), 1 + before.shape[1])
    for share, refit in refits:
        probs = apply_refit(before, refit)
        predicted = (logits if correction.calibrator is None else probs).argmax(1, keepdim=True)
        total += share * torch.cat([probs.gather(1, predicted), probs], dim=1)
    return total


def _more_rows(means: PoweredMean, level: float, index: int, rows: int) -> int:
    """To two digits."""
    more = math.ceil(rows * (means.growth_to_halve(level, index) - 1))
    return round(more, 2 - len(str(more)))
