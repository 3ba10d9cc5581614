"""The figures of a forecast, from what the correction does to labelled rows."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._parts.records import exported
from .._stats.intervals import Array, BetaMixture, Indices, Mask, Strata, as_floats, share_interval
from ..shift._inference import PosteriorDraws

# Draws never reach 0 or 1, though a share can. So a lower limit under 5% of the upper becomes 0.
_NEAR = 1 / 20
_UNKNOWN_WIDTH = 0.5


@exported
class Estimate(NamedTuple):
    """A figure and the ends of its interval: three floats, or three tensors of one shape."""

    value: Any
    low: Any
    high: Any

    @property
    def unknown(self) -> Any:
        """Where the interval is wider than a half, so that the value says next to nothing."""
        return self.high - self.low > _UNKNOWN_WIDTH


Figures = Mapping[str, Estimate | Callable[[], Estimate]]  # a function is called on first use


class Outcomes(NamedTuple):
    """``(n,)`` results for labelled rows, and their ``(n, K)`` probabilities."""

    labels: Indices
    groups: Indices | None
    covered: Array  # the chance, over the sets' random draw
    predicted: Indices
    brier: Array
    probs: NDArray[np.float32]

    @property
    def correct(self) -> Array:
        return (self.predicted == self.labels).astype(float)


class Record(NamedTuple):
    """What labelled rows say of a correction, whatever the target's mix."""

    for_sets: Outcomes
    for_probs: Outcomes
    always: Mask  # the classes that are in every set
    optimism: Array  # at most this much of a class's coverage comes from its setting the threshold


def shifted_figures(record: Record, draws: PosteriorDraws, level: float) -> dict[str, Estimate]:
    """For a target that is one of the ``draws``. The class mix and the costly ones aside."""
    mixes, drifts = map(as_floats, draws)
    sets, probs, always, optimism = record
    tail, size = (1 - level) / 2, mixes.shape[1]
    by_sets, by_probs = (Strata(x.labels, x.groups, size) for x in (sets, probs))
    missed = by_sets.law(1 - sets.covered, mixes, always, drifts)
    # The interval allows for one random set a row, as evaluate() would draw.
    luck = by_sets.means(sets.covered * (1 - sets.covered)) / by_sets.rows.clip(1)
    missed = missed._replace(variance=missed.variance + mixes**2 @ luck).with_margin()
    hidden = mixes @ (optimism * by_sets.means(sets.covered) * ~always)
    coverage = Estimate(
        1 - float(np.mean(missed.mean + hidden / 2)),
        1 - missed._replace(mean=missed.mean + hidden).upper_end(tail),
        missed.mirrored().upper_end(tail),
    )
    return _finished(
        coverage=Estimate(1, 1, 1) if always.all() else coverage,
        accuracy=_of_law(by_probs.law(probs.correct, mixes, None, drifts).with_margin(), tail),
        brier=_of_law(
            by_probs.law(probs.brier / 2, mixes, None, drifts).with_margin(), tail, most=2
        ),
        class_coverage=_class_coverage(by_sets, record, tail, drifts.mean()),
        recall=_class_shares(by_probs, probs.correct, tail, drifts.mean()),
    )


def mix_figure(mean: Tensor, draws: PosteriorDraws, level: float) -> Estimate:
    found = _of_draws(as_floats(mean), as_floats(draws.mixes), (1 - level) / 2)
    return _finished(class_mix=found)["class_mix"]


def _finished(**figures: Estimate) -> dict[str, Estimate]:
    def plain(number: Any) -> float | Tensor:
        return torch.from_numpy(number) if np.ndim(number) else float(number)

    return {
        name: Estimate(plain(value), plain(np.minimum(low, value)), plain(np.maximum(high, value)))
        for name, (value, low, high) in figures.items()
    }


def _of_law(law: BetaMixture, tail: float, most: float = 1) -> Estimate:
    ends = 1 - law.mirrored().upper_end(tail), law.upper_end(tail)
    return Estimate(*(most * x for x in (law.mean.mean(), *ends)))


def _of_share(share: Array, rows: Array, tail: float) -> Estimate:
    return Estimate(share, *share_interval(share * rows, rows, tail))


def _class_shares(strata: Strata, hits: Array, tail: float, drift: Any = 0.0) -> Estimate:
    rows = strata.effective_sample_sizes(hits)
    return _of_share(strata.means(hits).clip(0, 1), rows / (1 + drift * rows), tail)


def _class_coverage(strata: Strata, record: Record, tail: float, drift: Any = 0.0) -> Estimate:
    value, low, high = _class_shares(strata, record.for_sets.covered, tail, drift)
    ends = value * (1 - record.optimism / 2), low * (1 - record.optimism), high
    return Estimate(*(np.where(record.always, 1, x) for x in ends))


def _of_draws(value: Array, draws: Array, tail: float) -> Estimate:
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
    bounded = (low == draws.min(axis=0)) & (low > 1e-9), high == draws.max(axis=0)  # a given range
    return Estimate(
        value,
        np.where((low < _NEAR * high) & ~bounded[0], 0, low),
        np.where((1 - high < _NEAR * (1 - low)) & ~bounded[1], 1, high),
    )
