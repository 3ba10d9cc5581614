"""What a figure will be at a new site, from how far the model's expectation erred at earlier ones.

Shares are compared as angles, ``arcsin(sqrt(share))``, whose sampling variance is ``1 / (4 n)``
whatever the share. The sites' errors are taken as Gaussian random effects, so a new site's error
has Student's prediction distribution, as in a meta-analysis (Higgins, Thompson and Spiegelhalter,
2009). That is approximate, and is about a new site that is exchangeable with the earlier ones.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.tensors import sorted_with_order

# A site's rows share its quirks, so however many there are, they count as at most these.
SITE_ROWS = 50
# A few sites can agree by chance. So many more are imagined, with this deviation of their angles.
_PSEUDO_SITES, _PSEUDO_DEVIATION = 2, 0.05


def effective_rows(rows: Tensor) -> Tensor:
    """Under an intraclass correlation of ``1 / SITE_ROWS``."""
    return rows / (1 + rows / SITE_ROWS)


def angle(share: Tensor) -> Tensor:
    return share.cpu().double().clamp(0, 1).sqrt().asin()


class Student(NamedTuple):
    """The prediction distribution of a new site's angle, on the CPU."""

    mean: Tensor
    variance: Tensor
    freedom: Tensor

    @classmethod
    def of(cls, angles: Tensor, rows: Tensor, recency: Tensor) -> "Student":
        """From ``(S, ...)`` angles, the rows behind each, and the ``(S,)`` sites' own weights.

        The variance is ``s**2 (1 + 1 / S)``, with Kish's effective number of sites for S. The
        sampling variance of the mean is added, which matters where few rows stand behind a figure.
        """
        rows = rows.cpu().double().expand_as(angles).clamp_min(1e-9)
        mass = effective_rows(rows) * recency.cpu().view(-1, *[1] * (angles.ndim - 1))
        mass = mass / mass.sum(dim=0)
        sites, mean = 1 / mass.square().sum(dim=0), (mass * angles).sum(dim=0)
        squares = sites * (mass * (angles - mean).square()).sum(dim=0)
        freedom = sites - 1 + _PSEUDO_SITES
        spread = (squares + _PSEUDO_SITES * _PSEUDO_DEVIATION**2) / freedom
        noise = (mass.square() / (4 * rows)).sum(dim=0)
        return cls(mean, spread * (1 + 1 / sites) + noise, freedom)

    def of_rows(self, rows: float) -> "Student":
        """For a new site of which only so many rows are seen."""
        return self._replace(variance=self.variance + 1 / (4 * rows))

    def shares(self, tail: float | np.ndarray) -> Tensor:
        """``(3, ...)``: the median share, and those that are passed with chance ``tail``."""
        from scipy.special import stdtrit

        reach = torch.as_tensor(stdtrit(self.freedom.numpy(), 1 - tail)) * self.variance.sqrt()
        angles = torch.stack([self.mean, self.mean - reach, self.mean + reach])
        return angles.clamp(0, math.pi / 2).sin().square()

    def p_values(self, angles: Tensor, rows: float) -> Tensor:
        """Two-sided, for a new site with so many rows."""
        from scipy.special import stdtr

        scores = (angles - self.mean).abs() / self.of_rows(rows).variance.sqrt()
        return 2 * torch.as_tensor(stdtr(self.freedom.numpy(), -scores.numpy()))


class Ratio(NamedTuple):
    """A figure as the share of rows with a hit, over the share of rows that it is about."""

    hits: Tensor
    among: Tensor


def predict_ratio(
    counted: Ratio, expected: Ratio, target: Ratio, rows: Tensor, recency: Tensor
) -> Student:
    """The model's expectation for the target, moved and widened by its errors at the sites.

    Args:
        counted, expected: ``(S, ...)``, by the sites' labels and by their probabilities.
        target: ``(...)``, by its probabilities.
        rows, recency: ``(S,)`` effective rows and weights of the sites.
    """
    rows = rows.cpu().double().view(-1, *[1] * (counted.hits.ndim - 1))
    behind = counted.among.cpu() * rows

    def smoothed(ratio: Ratio) -> Tensor:
        """Anscombe's (1948) pseudo-counts take most of the bias out of a small count's angle."""
        share = (ratio.hits / ratio.among).cpu().nan_to_num(0.5)
        return angle((share * behind + 3 / 8) / (behind + 3 / 4))

    errors = Student.of(smoothed(counted) - smoothed(expected), behind, recency)
    return errors._replace(mean=errors.mean + angle((target.hits / target.among).nan_to_num(0.5)))


class Tail:
    """For each of S sites, the mass of its ``(S, n)`` values that lies above a given value."""

    def __init__(self, values: Tensor, masses: Tensor) -> None:
        self._ascending, order = sorted_with_order(values)
        from_top = masses.gather(1, order).flip(1).cumsum(dim=1).flip(1)
        self._from_top = torch.nn.functional.pad(from_top, (0, 1))

    def above(self, values: Tensor) -> Tensor:
        """Values that tie count half."""
        values = values.contiguous()
        ends = (torch.searchsorted(self._ascending, values, right=x) for x in (False, True))
        first, last = (self._from_top.gather(1, end) for end in ends)
        return (first + last) / 2

    def value_at(self, masses: Tensor) -> Tensor:
        """The inverse: the highest value that has at least this mass at or above it."""
        count = torch.searchsorted(-self._from_top[:, :-1], -masses.contiguous(), right=True)
        return self._ascending.gather(1, (count - 1).clamp_min(0))
