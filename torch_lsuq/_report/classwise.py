"""Precision, F1, AUROC and the confusion matrix. They cost most, so each waits to be asked for.

All four are resampled alike. A draw of the target gives a class mix and an amount of drift. Within
a class, each rate is then drawn from Jeffreys' posterior on the class's effective rows. For the
target's own labelled rows the mixes are a Bayesian bootstrap of their labels, without drift.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._parts.pages import Estimate
from .._stats.design import Clusters, relative_weights
from .._stats.intervals import (
    Array,
    BetaMixture,
    Strata,
    as_floats,
    dirichlet_draws,
    draw_count,
    one_stratum,
)
from .._utils.tensors import cpu_by_default, in_float64, off_mps, sums_by_index
from ..shift._inference import PosteriorDraws
from .figures import finished, of_draws, under_drift
from .held_out import Outcomes

Deferred = dict[str, Callable[[], Estimate]]

MOST_CLASSES_FOR_CONFUSION = 2000
_MOST_AUROC_CELLS = 2**16  # draws times classes, of which three tables leave the device


def classwise_figures(
    rows: Outcomes, mean: Tensor, draws: PosteriorDraws, level: float, weights: Tensor | None = None
) -> Deferred:
    """For a target with this mean class mix, which is one of the ``draws``."""
    found = _Resampler(rows, mean, draws, (1 - level) / 2, weights)
    names = ["precision", "f1", "auroc"] + ["confusion"] * (len(mean) <= MOST_CLASSES_FOR_CONFUSION)
    return {name: cpu_by_default(getattr(found, name)) for name in names}


def sampled_classwise(
    rows: Outcomes, mix: Tensor, level: float, weights: Tensor | None = None
) -> Deferred:
    """From rows of the target itself. Their precision is a plain share, and is not resampled."""
    counts = torch.from_numpy(Strata(rows.labels, None, len(mix), weights).mass)
    units = one_stratum(len(rows.labels), rows.groups, rows.labels.device, weights).groups[0]
    # Each share gets Jeffreys' half row, so a class that no row has may yet be there. Scaling up
    # keeps the others' half rows from diluting it, so these mixes need not sum to 1.
    shares = dirichlet_draws(counts * (units / counts.sum()) + 0.5)
    shares = (shares * (units + len(mix) / 2 + 1) / (units + 2)).clamp_max(1)
    found = classwise_figures(rows, mix, PosteriorDraws.without_drift(shares), level, weights)
    del found["precision"]
    return found


class _Resampler:
    def __init__(
        self,
        rows: Outcomes,
        mean: Tensor,
        draws: PosteriorDraws,
        tail: float,
        weights: Tensor | None,
    ) -> None:
        self._weights = None if weights is None else weights.clone()
        self._rows, self._mean, self._tail = rows, as_floats(mean).copy(), tail
        self._mixes, self._drifts = (as_floats(x).copy() for x in draws)

    @cached_property
    def _strata(self) -> Strata:
        return Strata(self._rows.labels, self._rows.groups, len(self._mean), self._weights)

    @cached_property
    def _rates(self) -> Any:
        """The share of each class's rows that is predicted as each class, as a sparse matrix."""
        from scipy.sparse import csr_array

        rows, size = self._rows, len(self._mean)
        cells = Clusters(rows.labels * size + rows.predicted)
        labels, predicted = np.divmod(cells.ids.cpu().numpy(), size)
        masses = cells.sums(relative_weights(self._weights, rows.labels))
        rates = as_floats(masses) / self._strata.mass[labels]
        return csr_array((rates, (labels, predicted)), shape=(size, size))

    def _targets(self) -> tuple[Array, Array]:
        """``(B, K)`` mixes, and each class's effective rows under each one's drift."""
        mixes, rows = self._mixes, self._strata.effective_sample_sizes(self._rows.correct)
        mixes = mixes if len(mixes) > 1 else mixes.repeat(draw_count(mixes.shape[1]), axis=0)
        return mixes, under_drift(rows, self._drifts[:, None])

    def _of_positives(self, ratio: Callable[[Array, Array, Array], Array]) -> Estimate:
        """Of a function of each class's share, true positives and false positives, in NumPy.

        Its value and lower end are 0 for a class that no row was predicted as. A class without
        rows has the others' mean recall, and errs evenly.
        """
        mix, (mixes, rows), generator = self._mean, self._targets(), np.random.default_rng(0)
        recall, errors = self._strata.means(self._rows.correct).clip(0, 1), self._rates.tocoo(True)
        errors.data[errors.row == errors.col] = 0
        spread = (self._strata.rows == 0) * mix * (1 - recall) / (len(mix) - 1)
        expected = ratio(mix, mix * recall, mix @ errors + spread.sum() - spread)

        true, row_mass = _cells(mixes, recall, rows, generator), mixes**2 / rows.clip(1)
        # Half an unseen row of the other classes is added: a heavy one's rare mistakes count much.
        unseen = (row_mass.sum(axis=1, keepdims=True) - row_mass).clip(1e-100)
        unseen /= (mixes.sum(axis=1, keepdims=True) - mixes).clip(1e-12)
        mean, variance = mixes @ errors + unseen / 2, row_mass @ errors + unseen**2 / 2
        drawn = ratio(mixes, true, generator.gamma(mean**2 / variance, variance / mean))
        value, low, high = of_draws(expected, drawn, self._tail)
        predicted = self._rates.sum(axis=0) > 0
        return Estimate(value * predicted, low * predicted, high)

    def precision(self) -> Estimate:
        *found, high = self._of_positives(lambda _, true, false: true / (true + false + 1e-300))
        return finished(found[0], found[1], np.where(self._rates.sum(axis=0) > 0, high, 1))

    def f1(self) -> Estimate:
        found = self._of_positives(
            lambda mix, true, false: 2 * true / (mix + true + false + 1e-300)
        )
        return finished(*found)

    def auroc(self) -> Estimate:
        rows, given = self._rows, (self._mixes, self._drifts, self._tail, self._weights)
        return finished(*auroc(rows.probs, rows.labels, rows.groups, *given))

    def confusion(self) -> Estimate:
        """A class's cells of equal count share their draws."""
        rates, counts, (mixes, rows) = self._rates.toarray(), self._strata.rows, self._targets()
        size, step = len(rates), int(counts.max()) + 1
        keys = np.arange(size)[:, None] * step + np.rint(rates * counts[:, None]).astype(int)
        kinds, cell = np.unique(keys, return_inverse=True)
        label, count = np.divmod(kinds, step)
        rate, cell = count / counts[label].clip(1), cell.reshape(rates.shape)
        draws = _cells(mixes[:, label], rate, rows[:, label], np.random.default_rng(0))
        _, low, high = of_draws(rate, draws, self._tail)
        recall = rates.trace() / np.count_nonzero(counts)
        absent = np.where(np.eye(size), recall, (1 - recall) / (size - 1))
        value = self._mean[:, None] * np.where(counts[:, None] > 0, rates, absent)
        return finished(value, low[cell], high[cell])


def _cells(shares: Array, rate: Array, rows: Array, generator: np.random.Generator) -> Array:
    """Draws of a class's share times a rate that was seen in so many of its rows."""
    return shares * generator.beta(rate * rows + 0.5, (1 - rate) * rows + 0.5, shares.shape)


def auroc(
    probs: Tensor,
    labels: Tensor,
    groups: Tensor | None,
    mixes: Array,
    drifts: Array,
    tail: float,
    weights: Tensor | None = None,
) -> Array:
    """``(3, K)`` values and ends, for ``(B, K)`` plausible mixes. Without rows, 0 to 1.

    The area under the ROC curve of class k against the rest is the chance that a row of k gets a
    higher probability of k than a row of the rest, with ties counted half. So it is the mean of
    the areas against each other class j, weighted by j's share. Its variance comes from each row's
    *placement*, the share of the other side that it is rightly ordered with (DeLong, DeLong and
    Clarke-Pearson, 1988). Classes without rows are taken to be like the others.
    """
    found = np.tile([[0.5], [0.0], [1.0]], mixes.shape[1])
    classes, labels = off_mps(labels).unique(return_inverse=True)
    if len(seen := classes.cpu().numpy()) < 2:
        return found
    step = -(-len(mixes) // max(100, _MOST_AUROC_CELLS // len(seen)))
    mixes, drifts = mixes[::step] + 1e-12, drifts[::step, None]
    shares, missing = mixes[:, seen], np.delete(mixes, seen, axis=1)
    strata, others = Strata(labels, groups, len(seen), weights), 1 - np.eye(len(seen))
    areas, spreads, placements = _placements(off_mps(probs), seen, strata, shares.mean(axis=0))

    def times(left: Array, right: Tensor) -> Array:
        return as_floats(right.new_tensor(left) @ right)

    rest, rows = shares @ others, strata.effective_sample_sizes(placements)
    own = (strata.means(placements**2) - strata.means(placements) ** 2).clip(0)
    squares, whole = shares**2 / rows, rest + missing.sum(axis=1, keepdims=True)
    variance = own / (rows - 1).clip(1) + times(squares, spreads) / rest**2
    variance += drifts * (own + times(shares, spreads) / rest)
    unseen = 1 / rows + (squares @ others + (missing**2).sum(axis=1, keepdims=True)) / whole**2
    law = BetaMixture(times(shares, areas) / rest, variance, unseen)
    generator, size = (
        np.random.default_rng(0),
        (-(-draw_count(len(seen)) // len(rest)), *rest.shape),
    )
    high, miss = (
        np.quantile(generator.beta(*x.shapes(0.5), size), 1 - tail, axis=(0, 1))
        for x in (law, law.mirrored())
    )
    found[:, seen] = law.mean.mean(axis=0), 1 - miss, high
    return found.clip(0, 1)


def _placements(
    probs: Tensor, columns: Any, strata: Strata, mix: Array
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance ``[j, k]`` of class j's placements against k, and each row's own.

    A row's own is against the rest at this mix. All stay on the device.
    """
    labels, size = strata.labels, len(mix)
    own, shares = in_float64(torch.zeros_like(labels)), strata.shares
    masses = own.new_tensor(mix)[labels] * shares
    areas, spreads = own.new_zeros(size, size), own.new_zeros(size, size)
    for k, members in enumerate(labels.argsort().split(strata.rows.astype(int).tolist())):
        scores = probs[:, int(columns[k])].contiguous()
        ascending, order = scores[members].sort()
        sides = [torch.searchsorted(ascending, scores, right=x) for x in (False, True)]
        lower = _running_sums(torch.nn.functional.pad(shares[members[order]], (1, 0)))
        placed, rest = 1 - (lower[sides[0]] + lower[sides[1]]) / 2, masses * (labels != k)
        areas[:, k] = sums_by_index(labels, placed * shares, size)
        spreads[:, k] = sums_by_index(labels, placed**2 * shares, size) - areas[:, k] ** 2
        passed = torch.stack([sums_by_index(x, rest, len(members) + 1) for x in sides]).mean(dim=0)
        own[members[order]] = _running_sums(passed / rest.sum())[:-1]
    return areas.fill_diagonal_(0), spreads.clamp_min_(0).fill_diagonal_(0), own


def _running_sums(shares: Tensor) -> Tensor:
    """In fixed point, since CUDA has no deterministic running sum of floats."""
    return (shares * 2**52).long().cumsum(dim=0).double() / 2**52
