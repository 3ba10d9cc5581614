"""The figures of a forecast, from what the correction does to labelled rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._parts.pages import Estimate
from .._stats.intervals import (
    WHOLE,
    Array,
    BetaMixture,
    Strata,
    Values,
    as_floats,
    one_stratum,
    share_interval,
)
from ..shift._inference import PosteriorDraws
from .held_out import Coverage, Outcomes

# Draws never reach 0 or 1, though a share can. So a lower limit under 5% of the upper becomes 0.
_NEAR = 1 / 20

Figures = Mapping[str, Estimate | Callable[[], Estimate]]  # a function is called on first use


def shifted_figures(
    sets: Coverage, rows: Outcomes, draws: PosteriorDraws, level: float
) -> dict[str, Estimate]:
    """For a target that is one of the ``draws``. The class mix and the costly ones aside."""
    mixes, drifts = map(as_floats, draws)
    tail, size = (1 - level) / 2, mixes.shape[1]
    by_sets, by_label = (Strata(x.labels, x.groups, size) for x in (sets, rows))
    missed = by_sets.law(1 - sets.covered, mixes, sets.always, drifts)
    # The interval allows for one random set a row, as evaluate() would draw.
    of_draw = by_sets.means(sets.covered * (1 - sets.covered)) / by_sets.rows.clip(1)
    missed = missed._replace(variance=missed.variance + mixes**2 @ of_draw).with_margin()
    hidden = mixes @ (sets.optimism * by_sets.means(sets.covered) * ~sets.always)
    coverage = finished(
        1 - np.mean(missed.mean + hidden / 2),
        1 - missed._replace(mean=missed.mean + hidden).upper_end(tail),
        missed.mirrored().upper_end(tail),
    )
    accuracy, brier = (by_label.law(x, mixes, None, drifts) for x in (rows.correct, rows.brier / 2))
    return {
        "coverage": finished(1, 1, 1) if sets.always.all() else coverage,
        "accuracy": of_law(accuracy.with_margin(), tail),
        "brier": of_law(brier.with_margin(), tail, most=2),
        "class_coverage": _class_coverage(by_sets, sets, tail, drifts.mean()),
        "recall": finished(*class_shares(by_label, rows.correct, tail, drifts.mean())),
    }


def labelled_figures(
    sets: Coverage,
    rows: Outcomes,
    mix: Tensor,
    level: float,
    in_sample: Tensor | None = None,
    weights: Tensor | None = None,
) -> dict[str, Estimate]:
    """For the population that the rows were drawn from, whose class mix is estimated as ``mix``.

    Refitting without a fold is a little worse than the fit in force, which flatters its own rows.
    So the Brier score's interval reaches down to that of the scores ``in_sample``.
    """
    count, tail = len(rows.labels), (1 - level) / 2
    whole = one_stratum(count, rows.groups, rows.labels.device, weights)
    by_label = Strata(rows.labels, rows.groups, len(mix), weights)
    by_prediction = Strata(rows.predicted, rows.groups, len(mix), weights)
    shares, effective = by_label.mass / whole.mass, np.full(len(mix), whole.groups[0])
    for k in np.flatnonzero(shares).tolist() if whole.dependent else ():
        effective[k] = whole.effective_sample_sizes(rows.labels == k)[0]
    value, low, high = (x[0] for x in class_shares(whole, sets.covered, tail))
    hidden = shares @ (sets.optimism * by_label.means(sets.covered) * ~sets.always)
    brier, flattered = (
        of_law(whole.law(x / 2, WHOLE), tail, most=2)
        for x in (rows.brier, rows.brier if in_sample is None else in_sample)
    )
    return {
        "coverage": finished(value - hidden / 2, max(0, low - hidden), high),
        "accuracy": finished(*(x[0] for x in class_shares(whole, rows.correct, tail))),
        "brier": brier._replace(low=min(brier.low, flattered.low)),
        "class_mix": finished(as_floats(mix), *share_interval(shares * effective, effective, tail)),
        "class_coverage": _class_coverage(by_label, sets, tail),
        "precision": finished(*class_shares(by_prediction, rows.correct, tail)),
        "recall": finished(*class_shares(by_label, rows.correct, tail)),
    }


def mix_figure(mean: Tensor, draws: PosteriorDraws, level: float) -> Estimate:
    return finished(*of_draws(as_floats(mean), as_floats(draws.mixes), (1 - level) / 2))


def finished(value: Any, low: Any, high: Any) -> Estimate:
    """Floats or new tensors, from NumPy. The interval is stretched to hold the value."""
    ends = value, np.minimum(low, value), np.maximum(high, value)
    return Estimate(*(torch.from_numpy(x.copy()) if np.ndim(x) else float(x) for x in ends))


def of_law(law: BetaMixture, tail: float, most: float = 1) -> Estimate:
    """Of ``most`` times a value with this law."""
    ends = 1 - law.mirrored().upper_end(tail), law.upper_end(tail)
    return finished(*(most * x for x in (law.mean.mean(), *ends)))


def under_drift(rows: Any, drift: Any) -> Any:
    """The effective sample size of rows that share a random effect of this correlation."""
    return rows / (1 + drift * rows)


def class_shares(strata: Strata, hits: Values, tail: float, drift: Any = 0.0) -> Estimate:
    """Each class's share of hits, with Korn and Graubard's interval, in NumPy."""
    rows = under_drift(strata.effective_sample_sizes(hits), drift)
    shares = strata.means(hits).clip(0, 1)
    return Estimate(shares, *share_interval(shares * rows, rows, tail))


def _class_coverage(strata: Strata, sets: Coverage, tail: float, drift: Any = 0.0) -> Estimate:
    value, low, high = class_shares(strata, sets.covered, tail, drift)
    ends = value * (1 - sets.optimism / 2), low * (1 - sets.optimism), high
    return finished(*(np.where(sets.always, 1, x) for x in ends))


def of_draws(value: Array, draws: Array, tail: float) -> Estimate:
    """The quantiles of ``(B, M)`` draws of shares, in NumPy."""
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
    bounded = (low == draws.min(axis=0)) & (low > 1e-9), high == draws.max(axis=0)  # a given range
    return Estimate(
        value,
        np.where((low < _NEAR * high) & ~bounded[0], 0, low),
        np.where((1 - high < _NEAR * (1 - low)) & ~bounded[1], 1, high),
    )
