"""What the correction would do to labelled rows if none of its parts had seen them.

Forecasts and policies both rest on this. Every row stays on the device of the correction.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._engine.adapting import probs_before_refit
from .._engine.correction import Correction
from .._stats.intervals import Array, Mask, Strata, as_floats
from .._stats.sample import Sample, reservoir_size
from .._stats.scaling import leave_one_out_bias
from .._utils.random import Draws
from .._utils.tensors import like, row_chunks
from ..calibration import HistogramBinning
from ..calibration._base import apply_refit, fit_refit

# From logits and a draw for each row to sets and probabilities.
Predict = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_SETS_A_ROW = 4
_FOLDS = 5


class Outcomes(NamedTuple):
    """Labelled rows, their ``(n, K)`` probabilities, and the ``(n,)`` results of those."""

    labels: Tensor
    groups: Tensor | None
    probs: Tensor
    predicted: Tensor
    correct: Tensor
    brier: Tensor

    @classmethod
    def of(cls, rows: Sample, probs: Tensor) -> "Outcomes":
        assert rows.labels is not None
        # A forecast keeps these, while the calibration's buffers may be loaded into.
        labels, groups = rows.labels.clone(), None if rows.groups is None else rows.groups.clone()
        predicted, own = probs.argmax(dim=1), probs.gather(1, labels[:, None])[:, 0]
        brier = (torch.linalg.vector_norm(probs, dim=1) ** 2 - 2 * own + 1).clamp(0, 2)
        return cls(labels, groups, probs, predicted, predicted == labels, brier)


class Coverage(NamedTuple):
    """How the sets fare on labelled rows."""

    labels: Tensor
    groups: Tensor | None
    covered: Tensor  # the chance, over the sets' random draw
    always: Mask  # the classes that are in every set
    optimism: Array  # at most this much of a class's coverage comes from its setting the threshold


class Fold(NamedTuple):
    held: Tensor  # a mask of the labelled target rows
    refit: Tensor  # on the others


def folds_of(correction: Correction, rows: Sample) -> list[Fold]:
    """For cross-validating the refit on labelled target rows. A group stays in one fold."""
    assert rows.labels is not None
    units = torch.arange(len(rows.labels), device=rows.labels.device)
    units = units if rows.groups is None else rows.groups.unique(return_inverse=True)[1]
    probs = probs_before_refit(correction, rows.logits)
    masks = (units % _FOLDS == x for x in range(min(_FOLDS, int(units.max()) + 1)))
    others = ((held, rows._replace(logits=probs).map(itemgetter(~held))) for held in masks)
    return [
        Fold(held, fit_refit(x.logits, cast(Tensor, x.labels), x.weights)) for held, x in others
    ]


@torch.no_grad()
def held_out(
    correction: Correction,
    stream: Predict | None = None,
    *,
    folds: list[Fold] | None = None,
    recount_bins: bool = False,
    of_source: bool = False,
) -> tuple[Sample, Tensor]:
    """The target's labelled rows or else the source's, and their out-of-sample probabilities.

    Each fitted part is undone in its own way: the refit on labelled rows by cross-validation, the
    scaling by approximate leave-one-out, and bins by dropping the rows that they counted. With
    ``recount_bins`` those rows stay, and are taken out of their own bins' counts instead. With
    ``of_source`` they are the source's in any case.
    """
    calibrator, on_target = correction.calibrator, _on_target(correction, stream) and not of_source
    rows = _rows(correction, on_target)
    if on_target and calibrator is not None:
        probs = probs_before_refit(correction, rows.logits)
        for held, refit in folds or folds_of(correction, rows):
            probs[held] = apply_refit(probs[held], refit)
        return rows, probs
    unseen = _without_scaling(correction, rows) if calibrator is correction.scaling else rows
    probs = probabilities_of(correction, unseen.logits, stream)
    counted = torch.cat([correction.source.calibrates, correction.source.rare_calibrates]).bool()
    if recount_bins and isinstance(calibrator, HistogramBinning):
        left_out = like(calibrator.left_out(rows.map(lambda x: x[counted])), probs)
        probs[counted] = calibrator.refitted(left_out)
    elif calibrator is not None and calibrator.needs_parts_apart and not counted.all():
        return rows.map(lambda x: x[~counted]), probs[~counted]
    return rows, probs


def probabilities_of(
    correction: Correction, logits: Tensor, stream: Predict | None = None
) -> Tensor:
    parts = (logits[chunk] for chunk in row_chunks(logits))
    if stream is None:
        return torch.cat([correction.probs(x) for x in parts])
    return torch.cat([stream(x, x.new_zeros(len(x)))[1] for x in parts])


@torch.no_grad()
def held_out_coverage(correction: Correction, stream: Predict | None = None) -> Coverage:
    """Of all the rows. A score that moves is taken as if it had not seen each."""
    conformal, on_target = correction.conformal, _on_target(correction, stream)
    rows = _rows(correction, on_target)
    assert rows.labels is not None
    if on_target and correction.score_moves:
        scored = conformal.left_out(correction.scored(rows.logits), rows.labels)
        sets = conformal.sets(scored, scored.new_zeros(len(scored)))
        covered = sets.gather(1, rows.labels[:, None])[:, 0].float()
    else:
        unseen = _without_scaling(correction, rows) if correction.score_moves else rows
        predict = correction if stream is None else stream
        covered = chances_covered(predict, unseen, conformal.scorer.uses_draws)
    # A class's own threshold is one of its scores, and that row is covered by construction.
    in_sample = conformal.rule.per_class and on_target == conformal.on_target
    counts = correction.source.class_rows
    if on_target:
        counts = torch.from_numpy(Strata(rows.labels, None, len(counts), rows.weights).mass)
    always = np.isposinf(as_floats(conformal.thresholds))
    return Coverage(rows.labels, rows.groups, covered, always, in_sample / (as_floats(counts) + 1))


@torch.no_grad()
def chances_covered(predict: Predict, rows: Sample, randomized: bool) -> Tensor:
    """Random sets are averaged over a few evenly spaced draws, which steadies the values."""
    assert rows.labels is not None
    draws, turns, parts = Draws(0, "forecast"), _SETS_A_ROW if randomized else 1, []
    for chunk in row_chunks(rows.logits):
        logits, labels = rows.logits[chunk], rows.labels[chunk, None]
        u = draws.draw(logits)
        hits = [predict(logits, (u + turn) / turns)[0].gather(1, labels) for turn in range(turns)]
        parts.append(torch.cat(hits, dim=1).float().mean(dim=1))
    return torch.cat(parts)


def _on_target(correction: Correction, stream: Predict | None) -> bool:
    return stream is None and correction.labelled.sample is not None


def _rows(correction: Correction, on_target: bool) -> Sample:
    """The source's come without weights, as they are only ever read class by class."""
    rows = correction.labelled.sample if on_target else correction.source.stratified
    assert rows is not None
    return rows if on_target else rows._replace(weights=None)


def _without_scaling(correction: Correction, source: Sample) -> Sample:
    """Logits to which the scaling does about what it would have done without their row or group.

    That matters: at 40 rows a class, accuracy in the sample is about 0.01 too high.
    """
    scaling, uniform = correction.scaling, correction.source.sample
    assert uniform is not None
    rows = len(uniform.logits)  # they come first, and the scaling saw no others
    fitted = ~correction.source.calibrates | correction.crossed
    seen = min(
        int(correction.source.class_rows.sum() * fitted.float().mean()),
        reservoir_size(correction.num_classes),
    )
    steps = leave_one_out_bias(uniform._replace(logits=scaling.scaled(uniform.logits)), seen)
    steps *= fitted[:, None] * float(scaling.temperature)
    logits = source.logits.clone()
    logits[:rows] -= steps
    return source._replace(logits=logits)
