"""How far a mean over labelled rows may be from the same mean on a target with another mix.

A value from 0 to 1 has a mean in each class, and a class mix turns these into the target's mean.
Its error is given a Beta law of the right mean and variance, after adding one unseen row (or group)
of the worst kind. For one class of independent 0s and 1s that is close to Clopper and Pearson's
interval; in general it is approximate. Sums over rows are made in torch, the rest in NumPy.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._utils.arrays import as_tensor
from .._utils.tensors import off_mps, sums_by_index
from .design import Clusters, relative_weights

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Values = Tensor | Array | Mask  # with one entry for each row

_TINY = 1e-30
_MOST_DRAWS = 2000
# The errors of the mix and of the class means are taken as independent, though they come from the
# same rows, and their variances are estimated. Deviations are stretched by this for both.
_MARGIN = 1.12


def as_floats(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def clopper_pearson(
    counts: Tensor, delta: float, rows: Tensor | None = None, design_effect: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """Exact intervals on each count's share of ``rows``, by default of the counts' total.

    Each fails with chance ``delta``. With a design effect they are Korn and Graubard's (1998),
    which are no longer exact.
    """
    hits = as_floats(counts)
    total = hits.sum() if rows is None else as_floats(rows)
    ends = share_interval(
        hits / np.asarray(design_effect), total / np.asarray(design_effect), delta / 2
    )
    return torch.from_numpy(ends[0]), torch.from_numpy(ends[1])


def share_interval(hits: Array, rows: Array, tail: float) -> tuple[Array, Array]:
    """Clopper and Pearson's ends, for hits and rows that need not be whole."""
    from scipy.special import betaincinv

    def low_end(hits: Array) -> Array:
        return np.where(hits > 1e-9, betaincinv(hits.clip(1e-9), rows - hits + 1, tail), 0)

    return low_end(hits), 1 - low_end(rows - hits)


def draw_count(num_classes: int) -> int:
    return max(100, min(_MOST_DRAWS, 2**22 // num_classes))


def dirichlet_draws(class_rows: Tensor) -> Tensor:
    """``(B, K)`` mixes that may have given these effective rows, under Perks's prior."""
    shapes = as_floats(class_rows) + 1 / len(class_rows)
    return torch.from_numpy(np.random.default_rng(0).dirichlet(shapes, draw_count(len(shapes))))


class BetaMixture(NamedTuple):
    """A law on [0, 1]: one moment-matched Beta for each of ``B`` draws of the target."""

    mean: Array
    variance: Array
    unseen: Array  # the mass of one more row or group

    def shapes(self, pessimism: float) -> tuple[Array, Array]:
        """Of each Beta, if this share of an unseen row has the value 1."""
        unseen = pessimism * self.unseen
        mean = ((self.mean + unseen) / (1 + unseen)).clip(1e-15, 1 - 1e-15)
        variance = (self.variance + self.unseen * unseen * (1 - mean) ** 2) / (1 + unseen) ** 2
        rows = (mean * (1 - mean) / (variance + _TINY) - 1).clip(0.1, 1e9)
        return mean * rows, (1 - mean) * rows

    def chance_below(self, limit: float) -> float:
        """The chance of at most ``limit``, if a whole unseen row has the value 1."""
        from scipy.special import betainc

        return float(betainc(*self.shapes(1.0), limit).mean())

    def upper_end(self, tail: float) -> float:
        """The value that is exceeded with chance ``tail``."""
        from scipy.optimize import brentq
        from scipy.special import betainc, ndtri

        a, b = self.shapes(0.5)  # as in Jeffreys' interval: a whole row at each end is too wide
        means = a / (a + b)
        deviation = np.sqrt(means.var() + np.mean(means * (1 - means) / (a + b + 1)))
        # Cantelli's inequality brackets the quantile, and normal scores make the search straight.
        odds = np.sqrt((1 - tail) / tail)
        low, high = (means.mean() + 1.01 * deviation * np.array([-1 / odds, odds])).clip(0, 1)

        @cache
        def excess(limit: float) -> float:
            return float(ndtri(betainc(a, b, limit).mean()).clip(-40, 40) + ndtri(tail))

        if not excess(low) < 0 < excess(high):  # by rounding
            low, high = 0, 1
        return float(brentq(excess, low, high, xtol=1e-9))

    def with_margin(self) -> "BetaMixture":
        """With the same mean, and a somewhat larger deviation."""
        centre = self.mean.mean()
        mean = (centre + _MARGIN * (self.mean - centre)).clip(0, 1)
        return BetaMixture(mean, self.variance * _MARGIN**2, self.unseen)

    def mirrored(self) -> "BetaMixture":
        """The law of one less the value."""
        return self._replace(mean=1 - self.mean)


class Strata:
    """Labelled rows by class. Rows of one group may depend on each other in any way.

    Rows may come as tensors or as arrays. They are summed on the device of ``labels``, and only
    what belongs to a class comes back, in NumPy.

    Attributes:
        labels: as they were given.
        rows: ``(K,)`` rows of each class.
        mass: ``(K,)`` how many rows of the largest sampling weight those make up.
        groups: ``(K,)`` how many groups of equal size each class's groups are worth, at most that.
        shares: ``(n,)`` each row's part in its class's mean.
    """

    def __init__(
        self,
        labels: Tensor | Indices,
        groups: Tensor | Indices | None,
        num_classes: int,
        weights: Tensor | None = None,
    ) -> None:
        self.labels: Any = labels
        self._labels, self._size = off_mps(as_tensor(labels)).long(), num_classes
        self.rows = as_floats(self._labels.bincount(minlength=num_classes))
        self._weights, self.mass = None, self.rows
        if weights is not None:
            self._weights = self._placed(relative_weights(weights, weights))
            self.mass = self._by_class(self._labels, self._weights)
        self.shares = self._weighted(self._of_rows(1 / self.mass.clip(_TINY)))
        self.groups, self.dependent = self.mass, False
        if groups is None:
            return
        clusters = Clusters(as_tensor(groups).to(self._labels.device))
        self.dependent = len(clusters.ids) < len(labels)
        # A cell is the rows of one class in one group.
        self._cells = Clusters(clusters.index * num_classes + self._labels)
        self._cell_groups = Clusters(self._cells.ids // num_classes)
        self._cell_class = self._cells.ids % num_classes
        self._cell_share = self._cells.sums(self.shares)
        squares = self._by_class(self._cell_class, self._cell_share**2)
        self.groups = np.minimum(self.mass, 1 / (squares + _TINY))

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self._weights is None else values * self._weights

    def _placed(self, values: Values) -> Tensor:
        return as_tensor(values).detach().to(self._labels.device).double()

    def _of_rows(self, by_class: Array) -> Tensor:
        return self._placed(by_class).index_select(0, self._labels)

    def _by_class(self, classes: Tensor, values: Tensor) -> Array:
        return as_floats(sums_by_index(classes, values, self._size))

    def means(self, values: Values) -> Array:
        """Each class's mean. A class without rows gets the mean of the others' means."""
        sums = self._by_class(self._labels, self._weighted(self._placed(values)))
        means = sums / self.mass.clip(_TINY)
        return np.where(self.rows > 0, means, means[self.rows > 0].mean())

    def _variances(self, values: Tensor, means: Array, grouped: bool) -> Array:
        """Of the class means; cluster-robust if ``grouped``.

        The degree of freedom that a mean costs is borrowed from all rows.
        """
        residuals, count = values - self._of_rows(means), self.mass.clip(1)
        if grouped:
            squares = self._cells.deviations(residuals[:, None], self.shares)[:, 0] ** 2
            count = self.groups.clip(1)
            own = self._by_class(self._cell_class, squares) * (1 - 1 / count)
        else:
            own = self._by_class(self._labels, (residuals * self.shares) ** 2)
        unknown = np.maximum(means, 1 - means) ** 2 / 2
        return np.where(self.rows > 0, own + float(values.var(correction=0)) / count**2, unknown)

    def effective_sample_sizes(self, values: Values) -> Array:
        """How many independent rows would give each class's mean of ``values`` as precisely.

        Under sampling weights that is the rows' variance over their mean's (Korn and Graubard,
        1998), after adding to both one unseen row of the largest weight.
        """
        if not self.dependent and self._weights is None:
            return self.rows
        values, rows = self._placed(values), self.rows
        means = self.means(values)
        if self._weights is not None:
            squares, unseen = (values - self._of_rows(means)) ** 2, 1 / self.mass.clip(_TINY)
            of_mean = self._by_class(self._labels, squares * self.shares**2)
            rows = np.minimum(rows, (self.means(squares) + unseen) / (of_mean + unseen**2))
        if not self.dependent:
            return rows
        alone, together = (self._variances(values, means, grouped) for grouped in (False, True))
        return (rows * alone / (together + _TINY)).clip(self.groups, rows)

    def law(
        self, values: Values, mixes: Array, exempt: Mask | None = None, drifts: Array | float = 0.0
    ) -> BetaMixture:
        """The law of the target's mean of ``values``, for ``(B, K)`` plausible class mixes.

        The classes that ``exempt`` marks are known to have the value 0. ``drifts`` are each mix's
        intraclass correlation, which adds that share of a row's variance within its class.
        """
        if exempt is not None:
            mixes = mixes * ~exempt
        values = self._placed(values)
        means, seen = self.means(values), self.rows > 0
        residuals = values - self._of_rows(means)
        # Classes without rows borrow the others' means, and so their errors.
        borrowed = seen * (mixes @ ~seen)[:, None] / seen.sum()
        squares = (mixes + borrowed) ** 2
        variance = squares @ self._variances(values, means, self.dependent)
        unseen = squares @ (1 / self.groups.clip(1))
        if self.dependent:
            mix, sums = mixes.mean(axis=0), self._cells.sums(residuals * self.shares)
            variance = variance * self._across_classes(sums, mix)
            unseen = unseen * self._across_classes(self._cell_share, mix)
        within = self.means(residuals**2)
        return BetaMixture(mixes @ means, variance + drifts * (mixes @ within), unseen)

    def _across_classes(self, cells: Tensor, mix: Array) -> float:
        """How much a sum of squares grows because a group has rows of several classes."""
        cells = cells * self._placed(mix)[self._cell_class]
        whole = self._cell_groups.sums(cells)
        return max(1.0, float(whole @ whole / (cells @ cells + _TINY)))


def one_stratum(
    rows: int,
    groups: Tensor | Indices | None,
    device: torch.device | str = "cpu",
    weights: Tensor | None = None,
) -> Strata:
    """Rows that were drawn from the very population of interest, whose mix is ``WHOLE``."""
    return Strata(torch.zeros(rows, dtype=torch.long, device=device), groups, 1, weights)


WHOLE = np.ones((1, 1))


def ids_of(groups: Tensor | None) -> Indices | None:
    return None if groups is None else groups.cpu().numpy()
