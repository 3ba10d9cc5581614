"""Fits a correction whose last column is the other class. docs/theory.md has the method.

The source's one pass sees a placeholder there. The fit is then made from the rows that were kept.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.layouts import Rows
from .._parts.summary import Split
from .._stats.sample import Sample, reservoir_size
from .._utils.messages import quietly
from .._utils.random import Draws, seed_or_drawn, uniform_at
from .._utils.tensors import cpu_by_default
from ..shift._other_class import stand_ins
from .collector import Collector
from .correction import Correction
from .history import at_the_source

_ROWS_A_STAND_IN = 10  # at least so many source rows for each


def fit_with_column(correction: Correction, source: Split, notes: dict[str, Any]) -> None:
    """Fit the column to the estimation part, or to all rows if they are cross-fitted."""
    assert correction.other is not None
    parts = [Sample.of(x.sample) for x in (source.estimation, source.calibration)]
    rows, first = _joined(*parts), len(parts[0].logits)
    sides = torch.arange(len(rows.logits), device=rows.logits.device) >= first
    # The source's stored sample must have room for these rows and for the stand-ins.
    size = rows.logits.shape[1]
    room = reservoir_size(size) * _ROWS_A_STAND_IN // (_ROWS_A_STAND_IN + 1)
    logits, labels, groups, calibrates = rows._replace(weights=sides).thinned(room)
    assert labels is not None
    assert calibrates is not None
    fitted = torch.ones_like(calibrates) if source.crossed else ~calibrates
    widened = torch.empty_like(logits)
    widened[fitted] = correction.other.fit(Sample(logits[fitted, :-1], labels[fitted]))
    widened[~fitted] = correction.other(logits[~fitted, :-1])
    seed = seed_or_drawn(correction.options.seed)
    correction.other.notes = {"seed": seed, "seen": bool((labels == size - 1).any())}
    _refit(correction, Sample(widened, labels, groups), calibrates, notes, source.crossed)


@cpu_by_default
def take_stand_ins(correction: Correction, target: Sample | None) -> None:
    """Where the source has no row of the other class, let this target's likeliest ones stand in.

    They replace an earlier target's. The correction is then at the source, and must be adapted.
    """
    if not correction.lacks_other_rows:
        return
    rows, calibrates = correction.source.sample, correction.source.calibrates
    assert rows is not None
    assert rows.labels is not None
    own = rows.labels < (other := correction.num_classes - 1)
    if target is None and own.all():
        return
    rows, calibrates = rows.map(lambda x: x[own]), calibrates[own]
    if target is not None:
        taken = stand_ins(rows, target.logits)
        taken = taken[:: -(-len(taken) // max(2, len(rows.logits) // _ROWS_A_STAND_IN))]
        ids = torch.arange(len(taken), device=taken.device)
        sides = ids % 2 == 1
        if rows.groups is not None and target.groups is not None:
            ids = target.groups[taken]
            sides = uniform_at(Draws(0, "stand-ins").key, ids) < 0.5
        rows = _joined(rows, Sample(target.logits[taken], torch.full_like(taken, other), ids))
        calibrates = torch.cat([calibrates, sides])
    history = correction.history.fork()
    with quietly():  # the user has heard of this source
        _refit(correction, rows, calibrates, correction.notes, correction.crossed)
    if history.names:
        correction.history.take_fit(history)
        correction.history.recalibrate(at_the_source(correction), rows.logits)


def _joined(first: Sample, second: Sample) -> Sample:
    columns = first.columns().items()
    return Sample.of({name: torch.cat([x, getattr(second, name).to(x)]) for name, x in columns})


def _refit(
    correction: Correction, rows: Sample, calibrates: Tensor, notes: dict[str, Any], crossed: bool
) -> None:
    """The same rows give the same fit, whatever targets came before."""
    assert correction.other is not None
    column = correction.other.fork()
    stream = partial(Draws, column.notes["seed"])
    folds = correction.options.folds if crossed else None
    collector, whole = Collector(correction, stream, stream("groups").key, folds), Rows(*rows[:3])
    collector.add_to_estimation(whole, (~calibrates).nonzero()[:, 0])
    collector.add_to_calibration(whole, calibrates.nonzero()[:, 0])
    correction.fit(Split.of(collector.estimation, collector.calibration, crossed=crossed), notes)
    correction.other.take_fit(column)
