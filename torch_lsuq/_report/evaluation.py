"""Scores labelled batches, corrected and uncorrected, in constant memory."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._data.carried import counts_of, sample_weights
from .._data.layouts import Rows
from .._engine.correction import Correction
from .._engine.limits import allows
from .._engine.passes import run_pass
from .._engine.session import Session
from .._stats import tallies
from .._stats.intervals import clopper_pearson
from .._utils.checks import usable_rows
from .._utils.messages import warn
from .._utils.random import Draws
from .._utils.tensors import cpu_by_default, moved, row_chunks
from .diagnostics import Diagnostics, diagnose
from .forecast import class_mix
from .report import ALPHA_GRID, MixIntervals, Report
from .subgroups import Evaluating, Tallies, evaluated
from .verdicts import remedy_for

_BINS = 15


class Evaluation(Evaluating):
    """Of the sets and probabilities: corrected, uncorrected, and the model's own."""

    @cpu_by_default
    def __init__(self, correction: Correction, draws: Draws) -> None:
        self._sides, self._draws = (correction, correction.uncorrected()), draws
        grid = torch.tensor(ALPHA_GRID, dtype=torch.float64, device="cpu")[:, None]
        self._limits = [side.conformal.limits_at(grid) for side in self._sides]

    def _tallies(self, batch: Rows, labels: Tensor) -> Iterator[list[Tallies]]:
        logits = batch.logits
        u = batch.carried["draws"] if "draws" in batch.carried else self._draws.draw(logits)
        for chunk in row_chunks(logits):
            rows = logits[chunk], labels[chunk], counts_of(batch, chunk)
            pairs = zip(self._sides, self._limits, strict=True)
            of_model = _model_tally(*rows, appended=self._sides[0].other is not None)
            yield [*(_tally(*pair, *rows, u[chunk]) for pair in pairs), of_model]

    def _report(self, totals: Sequence[Tallies]) -> Report:
        if broken := int(totals[0]["unusable"]):
            warn(
                f"{broken} test rows have NaN or +inf outputs. They count as sets of all labels, "
                "with equal probabilities."
            )
        options, (diagnostics, mix_intervals, remedy) = self._sides[0].options, self._context
        corrected, uncorrected, model = _in_effective_rows(totals)
        return Report(
            rows=int(totals[0]["rows"]),
            corrected=corrected,
            uncorrected=uncorrected,
            model=model,
            alpha=options.alpha,
            method=options.method,
            diagnostics=diagnostics,
            mix_intervals=mix_intervals,
            remedy=remedy,
        )

    @cached_property
    def _context(self) -> tuple[Diagnostics, MixIntervals, str | None]:
        """What the reports of all subgroups share."""
        correction = self._sides[0]
        return diagnose(correction), _mix_intervals(correction), remedy_for(correction)


def _mix_intervals(correction: Correction) -> MixIntervals:
    """``(2, K)`` 95% intervals on the source's mix, and the forecast's on the target's."""
    source, posterior = correction.source, correction.posterior
    rows = source.class_rows.cpu()
    of_source = torch.stack(clopper_pearson(rows, 0.05, design_effect=source.design_effects))
    if not allows(correction, "forecast()"):
        return of_source, None
    of_target = torch.stack(class_mix(correction, 0.95)[1:])
    return of_source if posterior.origin.shifted else of_target, of_target


def evaluate(session: Session, data: Any, by: Any = None, sample_weight: Any = None) -> Report:
    correction, draws = session.correction, session.streams()("predict")
    run = partial(run_pass, session.reader, session.group, data, "test", correction.num_classes)
    return evaluated(Evaluation(correction, draws), run, by, draws, sample_weights(sample_weight))


def _in_effective_rows(totals: Sequence[Tallies]) -> Sequence[Tallies]:
    """Weighted sums, scaled so that they count the effective sample size."""
    if "squares" not in totals[0]:
        return totals
    mass = float(totals[0]["sizes"].sum())
    scale = round(mass**2 / float(totals[0]["squares"].sum())) / mass
    return [
        {name: sums * scale ** (1 + (name == "squares")) for name, sums in side.items()}
        for side in totals
    ]


def _tally(
    side: Correction, limits: Tensor, logits: Tensor, labels: Tensor, kept: Tensor, u: Tensor
) -> Tallies:
    (sets, probs), size = side(logits, u), logits.shape[1]
    probs = probs.nan_to_num(nan=1 / size)
    covered = side.conformal.covered_at(
        moved(limits, logits.device), side.scored(logits), labels, u
    )
    sets, probs, covered, labels = (x.to(kept.device) for x in (sets, probs, covered, labels))
    top_label = tallies.top_label_tally(probs, labels, kept, _BINS)
    squares = (
        {"squares": tallies.sum_by(labels, size, kept**2)[0]} if kept.is_floating_point() else {}
    )
    return squares | {
        "rows": torch.ones_like(labels).sum(),
        "classes": tallies.class_tally(sets, labels, kept),
        "sizes": tallies.sum_by(sets.sum(dim=1), size + 1, kept)[0],
        "top_label": top_label,
        "reliability": (
            tallies.reliability_tally(probs[:, 1], labels, kept, _BINS) if size == 2 else top_label
        ),
        "classwise": tallies.classwise_tally(probs, labels, kept, _BINS),
        "brier": tallies.brier_tally(probs, labels, kept),
        "log_loss": tallies.log_loss_tally(probs.gather(1, labels[:, None])[:, 0].log(), kept),
        "by_alpha": (covered * kept).sum(dim=1),
        "unusable": (~usable_rows(logits)).sum(),
    }


def _model_tally(logits: Tensor, labels: Tensor, kept: Tensor, appended: bool) -> Tallies:
    """The figures of the network's own softmax, which gives an ``appended`` class nothing."""
    logits = logits.masked_fill(~usable_rows(logits), 0)
    if appended:
        logits[:, -1] = -torch.inf
    log_probs = logits.log_softmax(dim=1).to(kept.device)
    probs, labels = log_probs.exp(), labels.to(kept.device)
    return {
        "top_label": tallies.top_label_tally(probs, labels, kept, _BINS),
        "brier": tallies.brier_tally(probs, labels, kept),
        "log_loss": tallies.log_loss_tally(log_probs.gather(1, labels[:, None])[:, 0], kept),
    }
