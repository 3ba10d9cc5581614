"""The accuracy and the class mix, from labelled rows joined with the target's other rows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine import Correction, probs_before_refit
from .._stats import Array, Guesses, PoweredMean, Sample, as_floats, ids_of, powered_mean
from ..calibration.internal import apply_refit, fit_refit
from .figures import Estimate, Outcomes, _finished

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
