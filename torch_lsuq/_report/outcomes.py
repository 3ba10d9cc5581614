"""What a correction does to labelled rows, without the flattery of having been fitted on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._correction import Correction
from .._utils.random import Stream
from .._utils.tensors import row_chunks
from ..functional._class_means import as_floats, ids_of
from ..functional._sample import Sample
from .figures import Outcomes, Record

# From logits and a draw for each row to sets and probabilities.
Predict = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_SETS_A_ROW, _FOLDS = 4, 5


def outcomes(predict: Predict, rows: Sample, randomized: bool) -> Outcomes:
    """Random sets are averaged over a few evenly spaced draws, which steadies the values."""
    assert rows.labels is not None
    draws, turns, parts = Stream(0, "forecast"), _SETS_A_ROW if randomized else 1, []
    for chunk in row_chunks(rows.logits):
        logits, labels = rows.logits[chunk], rows.labels[chunk, None]
        u, covered = draws.draw(logits), torch.zeros_like(labels)
        for turn in range(turns):
            sets, probs = predict(logits, (u + turn) / turns)
            covered += sets.gather(1, labels)
        brier = probs.scatter(1, labels, probs.gather(1, labels) - 1).square().sum(dim=1)
        parts.append((covered[:, 0], probs.argmax(dim=1), brier))
    covered, predicted, brier = (torch.cat(column).cpu() for column in zip(*parts, strict=True))
    return Outcomes(
        labels=rows.labels.cpu().numpy(),
        groups=ids_of(rows.groups),
        covered=as_floats(covered) / turns,
        predicted=predicted.numpy(),
        brier=as_floats(brier).clip(0, 2),
    )


def source_record(correction: Correction, predict: Predict) -> Record:
    """``predict`` is the correction, or one that has its fitted parts and other weights."""
    source, calibrator = correction.kept.source, correction.calibrator
    assert source is not None
    conformal, calibrates = correction.predictor, correction.kept.calibrates
    randomized, moves = conformal.scorer.uses_draws, conformal.scorer.score.moves_with_weights
    unseen = _left_out(correction, source) if correction.scaling.is_fitted else source
    for_sets = for_probs = outcomes(predict, unseen if moves else source, randomized)
    if moves != (calibrator is correction.scaling):
        for_probs = outcomes(predict, source if moves else unseen, randomized=False)
    if calibrator is not None and calibrator.needs_parts_apart and not calibrates.all():
        held_out = ~calibrates.cpu().numpy()  # bins are counted on the other rows
        columns: list[Any] = [x if x is None else x[held_out] for x in for_probs]
        for_probs = Outcomes(*columns)
    # A class's own threshold is one of its scores, and that row is covered by construction.
    in_sample = conformal.rule.per_class_alpha and not correction.repair.in_force
    optimism = in_sample / (as_floats(correction.evidence.class_rows) + 1)
    always = np.isposinf(as_floats(conformal.thresholds))
    return Record(for_sets, for_probs, always, optimism)


def labelled_record(correction: Correction) -> Record:
    """The rows set the thresholds and refit the probabilities, so each fold is refitted without."""
    rows, conformal, size = correction.kept.labelled, correction.predictor, correction.num_classes
    assert rows is not None
    assert rows.labels is not None
    for_sets = for_probs = outcomes(correction, rows, conformal.scorer.uses_draws)
    if correction.calibrator is not None:
        units = for_sets.groups if for_sets.groups is not None else np.arange(len(rows.labels))
        fold = torch.from_numpy(np.unique(units, return_inverse=True)[1] % _FOLDS)
        for_probs = for_sets._replace(
            predicted=for_sets.predicted.copy(), brier=for_sets.brier.copy()
        )
        probs, twin = correction.calibrator(rows.logits), correction.fork()
        for number in fold.unique():
            held = (fold == number).to(probs.device)
            twin.repair.refit.fit(probs[~held], rows.labels[~held])
            part = outcomes(twin, Sample(rows.logits[held], rows.labels[held]), randomized=False)
            where = held.cpu().numpy()
            for_probs.predicted[where], for_probs.brier[where] = part.predicted, part.brier
    optimism = conformal.rule.per_class_alpha / (np.bincount(for_sets.labels, minlength=size) + 1)
    return Record(for_sets, for_probs, np.isposinf(as_floats(conformal.thresholds)), optimism)


def _left_out(correction: Correction, source: Sample) -> Sample:
    """Logits to which the scaling does about what it would have done without their row or group.

    A row has drawn its class's bias toward itself, which raises accuracy on rows like it by about
    0.01 at 40 rows a class. One Newton step on each bias undoes that.
    """
    assert source.labels is not None
    scaling, logits = correction.scaling, source.logits.cpu()
    fitted = ~correction.kept.calibrates.cpu() | correction.crossed
    probs = scaling.scaled(logits).softmax(dim=1)
    pulls = torch.nn.functional.one_hot(source.labels.cpu(), probs.shape[1]) - probs
    pulls, curvatures = pulls * fitted[:, None], probs * (1 - probs) * fitted[:, None]
    total = curvatures.sum(dim=0) * (int(correction.evidence.class_rows.sum()) / len(logits))
    if source.groups is not None:
        index = source.groups.cpu().unique(return_inverse=True)[1]
        pulls, curvatures = (
            torch.zeros_like(x).index_add_(0, index, x)[index] for x in (pulls, curvatures)
        )
    step = (pulls / (1 + (total - curvatures).clamp_min(0))).clamp(-2, 2)
    moved = logits - step * float(scaling.temperature)
    return source._replace(logits=moved.to(source.logits.device))
