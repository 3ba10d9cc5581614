"""Out-of-sample predictions of a correction for labelled rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._stats.intervals import as_floats, ids_of
from .._stats.sample import Sample, reservoir_size
from .._stats.scaling import leave_one_out_bias
from .._utils.random import Draws
from .._utils.tensors import row_chunks
from .figures import Outcomes, Record

# From logits and a draw for each row to sets and probabilities.
Predict = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_SETS_A_ROW = 4


def outcomes(predict: Predict, rows: Sample, randomized: bool) -> Outcomes:
    """Random sets are averaged over a few evenly spaced draws, which steadies the values."""
    assert rows.labels is not None
    draws, turns, parts = Draws(0, "forecast"), _SETS_A_ROW if randomized else 1, []
    for chunk in row_chunks(rows.logits):
        logits, labels = rows.logits[chunk], rows.labels[chunk, None]
        u, covered = draws.draw(logits), torch.zeros_like(labels)
        for turn in range(turns):
            sets, probs = predict(logits, (u + turn) / turns)
            covered += sets.gather(1, labels)
        brier = probs.scatter(1, labels, probs.gather(1, labels) - 1).square().sum(dim=1)
        parts.append((covered[:, 0], probs.argmax(dim=1), brier, probs.float()))
    covered, predicted, brier, probs = (
        torch.cat(column).cpu() for column in zip(*parts, strict=True)
    )
    return Outcomes(
        labels=rows.labels.cpu().numpy().copy(),  # a forecast keeps them
        groups=ids_of(None if rows.groups is None else rows.groups.clone()),
        covered=as_floats(covered) / turns,
        predicted=predicted.numpy(),
        brier=as_floats(brier).clip(0, 2),
        probs=probs.numpy(),
    )


def source_record(correction: Correction, predict: Predict) -> Record:
    """``predict`` is the correction, or one that has its fitted parts and other weights."""
    source, calibrator = correction.source.sample, correction.calibrator
    assert source is not None
    conformal, calibrates = correction.conformal, correction.source.calibrates
    randomized, moves = conformal.scorer.uses_draws, conformal.scorer.score.moves_with_weights
    unseen = left_out_of_scaling(correction, source) if correction.scaling.is_fitted else source
    for_sets = for_probs = outcomes(predict, unseen if moves else source, randomized)
    if moves != (calibrator is correction.scaling):
        for_probs = outcomes(predict, source if moves else unseen, randomized=False)
    if calibrator is not None and calibrator.needs_parts_apart and not calibrates.all():
        held_out = ~calibrates.cpu().numpy()  # bins are counted on the other rows
        columns: list[Any] = [x if x is None else x[held_out] for x in for_probs]
        for_probs = Outcomes(*columns)
    # A class's own threshold is one of its scores, and that row is covered by construction.
    in_sample = conformal.rule.per_class and not conformal.on_target
    optimism = in_sample / (as_floats(correction.source.class_rows) + 1)
    always = np.isposinf(as_floats(conformal.thresholds))
    return Record(for_sets, for_probs, always, optimism)


def left_out_of_scaling(correction: Correction, source: Sample) -> Sample:
    """Logits to which the scaling does about what it would have done without their row or group.

    That matters: at 40 rows a class, accuracy in the sample is about 0.01 too high.
    """
    scaling, rows = correction.scaling, source.cpu()
    fitted = ~correction.source.calibrates.cpu() | correction.crossed
    seen = min(
        int(correction.source.class_rows.sum() * fitted.float().mean()),
        reservoir_size(correction.num_classes),
    )
    steps = leave_one_out_bias(rows._replace(logits=scaling.scaled(rows.logits)), seen)
    moved = rows.logits - steps.mul_(fitted[:, None] * float(scaling.temperature))
    return source._replace(logits=moved.to(source.logits.device))
