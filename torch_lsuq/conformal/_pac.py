"""PAC thresholds: *this* calibration covers ``1 - alpha`` with a given chance (Vovk, 2012).

As in ``functional._thresholds``, ``labels`` and ``groups`` are in order of ascending score, and
the ``(K,)`` results are positions in that order, with ``n`` for an infinite threshold.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._stats.intervals import (
    WHOLE,
    Array,
    Indices,
    Mask,
    Strata,
    as_floats,
    dirichlet_draws,
    one_stratum,
)
from ..shift._inference import PosteriorDraws

_MOST_MIXES = 500  # draws of the class mix that confidence allows for


def rows_for_confidence(alpha: float, confidence: float) -> int:
    """The fewest independent rows of equal weight that give a finite threshold."""
    return max(1, math.ceil(math.log1p(-confidence) / math.log1p(-alpha) - 1e-9))


def class_ranks(labels: Tensor, groups: Tensor | None, alpha: Tensor, confidence: float) -> Tensor:
    """Each class covers its own ``1 - alpha`` with that chance. Finite-sample without groups."""
    by_class = labels.argsort(stable=True).split(labels.bincount(minlength=len(alpha)).tolist())
    ranks = []
    for rows, level in zip(by_class, alpha.tolist(), strict=True):
        rank = _plain_rank(len(rows), None if groups is None else groups[rows], level, confidence)
        ranks.append(rows[rank] if rank < len(rows) else labels.new_tensor(len(labels)))
    return torch.stack(ranks)


def range_ranks(
    labels: Tensor,
    groups: Tensor | None,
    lower: Tensor,
    upper: Tensor,
    alpha: float,
    confidence: float,
) -> Tensor:
    """For the worst weights between ``lower`` and ``upper``, which may be equal.

    Finite-sample if all weights are the same and there are no groups; otherwise approximate.
    """
    low, high = as_floats(lower), as_floats(upper)
    if low.min() == high.max():
        return labels.new_full(low.shape, _plain_rank(len(labels), groups, alpha, confidence))
    strata = Strata(labels, groups, len(low))
    source = as_floats(dirichlet_draws(torch.from_numpy(strata.groups)))[:_MOST_MIXES]
    if strata.dependent:  # the shares are the rows', and only their spread is the groups'
        source = source * (strata.rows + 1 / len(low)) / (strata.groups + 1 / len(low))
    unbounded = np.isinf(high) & (strata.rows == 0)
    high = np.where(
        unbounded, 0, high.clip(max=1e6 * max(1, high[np.isfinite(high)].max(initial=0)))
    )
    low = low.clip(max=high)

    def mixes_at(missed: Tensor) -> Array:
        weights = np.where(strata.means(missed) > alpha, high, low)
        mixes = (source + 1e-100) * (weights if weights.any() else high + 1e-100)
        return mixes / mixes.sum(axis=1, keepdims=True)

    always = unbounded | _too_heavy(strata, mixes_at(torch.ones_like(labels)), alpha, confidence)
    return labels.new_tensor(_least_ranks(strata, mixes_at, always, alpha, confidence))


def thinned_draws(draws: PosteriorDraws) -> PosteriorDraws:
    """Those that ``mix_ranks`` uses, on the CPU."""
    return PosteriorDraws(*(x[:: math.ceil(len(x) / _MOST_MIXES)].cpu() for x in draws))


def mix_ranks(
    labels: Tensor, groups: Tensor | None, draws: PosteriorDraws, alpha: float, confidence: float
) -> Tensor:
    """For a target that is one of the equally plausible ``draws``. Approximate."""
    mixes, drifts = map(as_floats, thinned_draws(draws))
    strata = Strata(labels, groups, mixes.shape[1])
    always = _too_heavy(strata, mixes, alpha, confidence)
    ranks = _least_ranks(strata, lambda _: mixes, always, alpha, confidence, drifts)
    return labels.new_tensor(ranks)


def sampled_rank(
    own: Tensor, groups: Tensor | None, weights: Tensor, alpha: float, confidence: float
) -> int:
    """For the rows that ``own`` marks, among rows with sampling weights. Approximate."""
    positions = torch.arange(len(own), device=own.device)
    strata, first = Strata(~own, groups, 2, weights), np.eye(1, 2)

    def chance(rank: int) -> float:
        return strata.law(own & (positions > rank), first).chance_below(alpha)

    return bisect_left(range(len(own)), confidence, key=chance) if own.any() else len(own)


def _plain_rank(rows: int, groups: Tensor | None, alpha: float, confidence: float) -> int:
    """Without shift, the coverage of the ``r``-th least score is ``Beta(r, n + 1 - r)``."""
    from scipy.special import betainc

    exact = bisect_left(range(rows), confidence, key=lambda r: betainc(rows - r, r + 1, alpha))
    if groups is None or exact == rows:
        return exact
    if not (strata := one_stratum(rows, groups, groups.device)).dependent:
        return exact
    grouped = _least_ranks(strata, lambda _: WHOLE, np.array([False]), alpha, confidence)
    return max(exact, int(grouped[0]))


def _too_heavy(strata: Strata, mixes: Array, alpha: float, confidence: float) -> Mask:
    """The classes with so few rows for their share that unseen misses alone could exceed alpha.

    Putting them in every set is cheaper than raising every threshold to make up for them.
    """
    needed = rows_for_confidence(alpha, confidence)
    return np.quantile(mixes, confidence, axis=0) * needed > strata.groups.clip(1)


def _least_ranks(
    strata: Strata,
    mixes_at: Callable[[Tensor], Array],
    always: Mask,
    alpha: float,
    confidence: float,
    drifts: Array | float = 0.0,
) -> Indices:
    """One threshold for all classes but those that are ``always`` in the set."""
    positions = torch.arange(len(strata.labels), device=strata.labels.device)

    def chance(rank: int) -> float:
        missed = positions > rank
        law = strata.law(missed, mixes_at(missed), always, drifts)
        return law.chance_below(alpha)

    rank = bisect_left(range(len(positions)), confidence, key=chance)
    return np.where(always, len(positions), rank)
