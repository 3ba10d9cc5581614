"""The target's mean of a value, from a few labelled rows and a model's guess at every row.

This is prediction-powered inference (Angelopoulos, Bates, Fannjiang, Jordan and Zrnic, 2023), with
the power tuning of PPI++ (Angelopoulos, Duchi and Zrnic, 2023). For a value ``g`` on ``n`` labelled
rows and a guess ``f`` at it on ``N`` target rows,

    mean = power * mean_N(f) + mean_n(g - power * f)
    variance = power**2 * var(f) / N + var(g - power * f) / n

The power is the slope of ``g`` on ``f``, kept between 0 and 1. At that slope the two terms are
uncorrelated, so the variance holds whether the labelled rows are among the ``N`` or not. The mean
is consistent however bad the guess is. With sampling weights, the labelled rows' means are Hájek's
weighted ones, and the variances are those of such means.

A normal interval fails on a few rows or a rare class, so the variance becomes an effective sample
size (Korn and Graubard, 1998), which goes into Jeffreys' interval for a share. Sums over rows
are made on the device of the rows, and only the ``(M,)`` results reach NumPy.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import as_tensor
from .._utils.tensors import in_float64
from .design import Clusters, design_effect, relative_weights
from .intervals import Array, Indices, Values, as_floats

Groups = Tensor | Indices | None

# A few rows often show no mistake of a good model. Allow for one that is unseen in each direction.
_UNSEEN = 2
_TINY = 1e-30


class Guesses(NamedTuple):
    """The guess's ``(M,)`` means over the target's rows, and those means' variances."""

    mean: Array
    variance: Array
    units: float  # the rows, or Kish's effective number of their groups

    @classmethod
    def of(cls, guesses: Values, groups: Groups = None) -> "Guesses":
        rows = in_float64(as_tensor(guesses))
        variance = _variance_of_mean(rows, groups, torch.ones_like(rows[:, 0]) / len(rows))
        return cls(as_floats(rows.mean(dim=0)), variance, _units(len(rows), groups))


class PoweredMean(NamedTuple):
    """``(M,)`` estimates of values that lie between 0 and 1, and the parts of their variance."""

    mean: Array
    from_labels: Array
    from_target: Array
    units: float  # of the labelled rows
    share_labelled: float  # those over the target's

    def interval(self, level: float, growth: float = 1) -> tuple[Array, Array]:
        """The ends; with ``growth``, those to expect from so many times the labelled rows."""
        from scipy.special import betaincinv

        units, mean = self.units * growth, self.mean
        # Once the labelled rows outnumber the target's, they are the larger sample of the guess.
        target_growth = max(1, self.share_labelled * growth)
        variance = self.from_labels / growth + self.from_target / target_growth
        unseen = _UNSEEN / units
        rows = ((mean * (1 - mean) + unseen) / (variance + unseen / units)).clip(units)

        def low_end(hits: Array) -> Array:
            # Widened next to 0 and 1, after Brown, Cai and DasGupta (2001).
            end = betaincinv(hits + 0.5, (rows - hits + 0.5).clip(1), (1 - level) / 2)
            return np.where(hits > 1 + 1e-9, end, 0)

        return low_end(mean * rows), 1 - low_end((1 - mean) * rows)

    def growth_to_halve(self, level: float, index: int) -> float:
        """How many times the labelled rows would make one value's interval half as wide."""
        one = self._replace(**{name: getattr(self, name)[[index]] for name in self._fields[:3]})

        def width(growth: float) -> float:
            low, high = one.interval(level, growth)
            return float(high[0] - low[0])

        growth, wanted = 1.0, width(1) / 2
        while width(growth) > wanted:
            growth *= 1.05
        return growth


def powered_mean(
    values: Values,
    guesses: Values,
    target: Guesses | None,
    groups: Groups = None,
    weights: Tensor | None = None,
) -> PoweredMean:
    """From ``(n, M)`` values and guesses on the labelled rows. Without a target, their own mean.

    A row's guess must not have been fitted on that row's label, or the variance is understated.
    """
    values, guesses = in_float64(as_tensor(values)), in_float64(as_tensor(guesses))
    masses = relative_weights(weights, values)
    units, shares = _units(float(masses.sum()), groups), masses / masses.sum()
    if target is None or target.units <= units:
        mean, variance = as_floats(shares @ values), _variance_of_mean(values, groups, shares)
        return PoweredMean(mean, variance, 0 * mean, units, 1)
    of_values, of_guesses = (_deviations(x, groups, shares) for x in (values, guesses))
    total = of_guesses.square().sum(dim=0)
    slope = ((of_values * of_guesses).sum(dim=0) / (total + _TINY)).clamp(0, 1)
    residuals, power = values - slope * guesses, as_floats(slope)
    return PoweredMean(
        mean=(power * target.mean + as_floats(shares @ residuals)).clip(0, 1),
        from_labels=_variance_of_mean(residuals, groups, shares),
        from_target=power**2 * target.variance,
        units=units,
        share_labelled=units / target.units,
    )


def _deviations(values: Tensor, groups: Groups, shares: Tensor) -> Tensor:
    """Terms whose squares sum to the cluster-robust variance of the mean, one for each group."""
    ids = torch.arange(len(values), device=values.device) if groups is None else as_tensor(groups)
    return Clusters(ids).deviations(values - shares @ values, shares)


def _variance_of_mean(values: Tensor, groups: Groups, shares: Tensor) -> Array:
    return as_floats(_deviations(values, groups, shares).square().sum(dim=0))


def _units(rows: float, groups: Groups) -> float:
    return rows if groups is None else rows / design_effect(as_tensor(groups))
