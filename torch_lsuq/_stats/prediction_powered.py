"""The target's mean of a value, from a few labelled rows and a model's guess at every row.

This is prediction-powered inference (Angelopoulos, Bates, Fannjiang, Jordan and Zrnic, 2023), with
the power tuning of PPI++ (Angelopoulos, Duchi and Zrnic, 2023). For a value ``g`` on ``n`` labelled
rows and a guess ``f`` at it on ``N`` target rows,

    mean = power * mean_N(f) + mean_n(g - power * f)
    variance = power**2 * var(f) / N + var(g - power * f) / n

The power is the slope of ``g`` on ``f``, kept between 0 and 1. At that slope the two terms are
uncorrelated, so the variance holds whether the labelled rows are among the ``N`` or not. The mean
is consistent however bad the guess is.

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
from .design import Clusters, design_effect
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
        variance = _variance_of_mean(rows, groups)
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
    values: Values, guesses: Values, target: Guesses | None, groups: Groups = None
) -> PoweredMean:
    """From ``(n, M)`` values and guesses on the labelled rows. Without a target, their own mean.

    A row's guess must not have been fitted on that row's label, or the variance is understated.
    """
    units = _units(len(values), groups)
    values, guesses = in_float64(as_tensor(values)), in_float64(as_tensor(guesses))
    if target is None or target.units <= units:
        mean, variance = as_floats(values.mean(dim=0)), _variance_of_mean(values, groups)
        return PoweredMean(mean, variance, 0 * mean, units, 1)
    of_values, of_guesses = _deviations(values, groups), _deviations(guesses, groups)
    total = of_guesses.square().sum(dim=0)
    slope = ((of_values * of_guesses).sum(dim=0) / (total + _TINY)).clamp(0, 1)
    residuals, power = values - slope * guesses, as_floats(slope)
    return PoweredMean(
        mean=(power * target.mean + as_floats(residuals.mean(dim=0))).clip(0, 1),
        from_labels=_variance_of_mean(residuals, groups),
        from_target=power**2 * target.variance,
        units=units,
        share_labelled=units / target.units,
    )


def _deviations(values: Tensor, groups: Groups) -> Tensor:
    """Terms whose squares sum to the cluster-robust variance of the mean, one for each group."""
    ids = torch.arange(len(values), device=values.device) if groups is None else as_tensor(groups)
    shares = torch.ones_like(values[:, 0]) / len(values)
    return Clusters(ids).deviations(values - values.mean(dim=0), shares)


def _variance_of_mean(values: Tensor, groups: Groups) -> Array:
    return as_floats(_deviations(values, groups).square().sum(dim=0))


def _units(rows: int, groups: Groups) -> float:
    return rows if groups is None else rows / design_effect(as_tensor(groups))
