"""What weighted or dependent rows are worth, in the terms of Kish's *Survey Sampling* (1965).

The *design effect* is the variance of a mean over that of as many independent rows, and the
*effective sample size* is the rows over the design effect.
"""

import torch
from torch import Tensor

from .._utils.tensors import in_float64, off_mps, sums_by_index


class Clusters:
    """The independent groups of some rows, for the cluster-robust variance of a mean.

    A mean errs by ``sum_i s_i r_i``, where row ``i`` has the share ``s_i`` of the mean's weight and
    the residual ``r_i``. Groups are independent, so the variance is estimated by
    ``sum_g (sum_{i in g} s_i r_i)**2 / (1 - h_g)``: the sandwich of Liang and Zeger (1986). A group
    of leverage ``h_g = sum_{i in g} s_i`` draws the mean toward itself, and the divisor undoes
    that (Bell and McCaffrey, 2002).

    Attributes:
        ids: ``(G,)`` the groups' ids, ascending.
        index: ``(n,)`` each row's place among them.
        sizes: ``(G,)`` the rows of each. All are on the device of ``groups``, unless that is MPS.
    """

    def __init__(self, groups: Tensor) -> None:
        found = off_mps(groups).unique(return_inverse=True, return_counts=True)
        self.ids, self.index, self.sizes = found

    def sums(self, values: Tensor) -> Tensor:
        """``(G, ...)`` sums of the ``(n, ...)`` values, on the device of the values."""
        rows = off_mps(values)
        return sums_by_index(self.index.to(rows.device), rows, len(self.ids)).to(values.device)

    def deviations(self, residuals: Tensor, shares: Tensor) -> Tensor:
        """``(G, M)`` terms whose Gram matrix is the covariance of ``M`` means.

        From ``(n, M)`` residuals and each row's ``(n,)`` share of its mean's weight.
        """
        hidden = (1 - self.sums(shares)).clamp_min(1e-9)
        return self.sums(residuals * shares[:, None]) * hidden.rsqrt()[:, None]


def effective_sample_size(row_weights: Tensor, groups: Tensor | None = None) -> float:
    """``sum(w)**2 / sum(w**2)``, in which a group counts as one row of its total weight."""
    weights = in_float64(row_weights)
    weights = weights / weights.max()
    if groups is not None:
        weights = Clusters(groups).sums(weights)
    return float((weights.sum() / weights.norm()).nan_to_num() ** 2)


def relative_weights(weights: Tensor | None, rows: Tensor) -> Tensor:
    """Sampling weights over their largest, in float64; without any, a 1 for each of the rows.

    Their sum is what the rows are worth if a row that was not drawn may have the largest weight.
    """
    if weights is None:
        return in_float64(rows.new_ones(len(rows)))
    return in_float64(weights) / in_float64(weights).max()


def effective_counts(weights: Tensor) -> Tensor:
    """Sampling weights, scaled to sum to their effective sample size."""
    weights = relative_weights(weights, weights)
    return weights * weights.sum() / weights.square().sum()


def systematic_sample(weights: Tensor, count: int) -> Tensor:
    """The places of so many rows, evenly spaced in the sum of their weights."""
    ends = weights.cpu().double().cumsum(dim=0)
    steps = torch.arange(count, device="cpu") + 0.5
    return torch.searchsorted(ends, steps.double() * ends[-1] / count).to(weights.device)


def design_effect(groups: Tensor | None, residuals: Tensor | None = None) -> float:
    """``1 + (b - 1) * rho``, where ``b`` is the mean size of a row's group.

    ``rho`` is the intraclass correlation of the ``(n, D)`` residuals. Without them it is 1, the
    worst case, which holds for any dependence within a group.
    """
    if groups is None:
        return 1.0
    size = len(groups) / effective_sample_size(torch.ones_like(groups), groups)
    return size if residuals is None else 1 + (size - 1) * intraclass_correlation(residuals, groups)


def intraclass_correlation(residuals: Tensor, groups: Tensor) -> float:
    """The correlation of two rows of one group, pooled over the columns of centred residuals.

    Few groups cannot rule out that their rows are all alike, so one such group is added.
    """
    clusters = Clusters(groups)
    sizes = clusters.sizes.to(residuals.device)
    squares, several = clusters.sums(residuals.square().sum(dim=1)), sizes > 1
    # Each row's mean product with the other rows of its group.
    products = (clusters.sums(residuals).square().sum(dim=1) - squares) / (sizes - 1)
    found = (products / sizes)[several].sum() / (squares / sizes)[several].sum()
    count = int(several.sum())
    return (count * float(found.nan_to_num(1).clamp(0, 1)) + 1) / (count + 1)


def class_design_effects(labels: Tensor, groups: Tensor, num_classes: int) -> Tensor:
    """``(K,)`` worst cases among each class's rows, or among all rows if that is more."""
    rows = labels.bincount(minlength=num_classes).cpu()
    effects = 1 + rows * companion_share_by_class(labels, groups, num_classes)
    return effects.clamp_min(design_effect(groups))


def companion_share(row_weights: Tensor, groups: Tensor) -> float:
    """The share of all weight that a typical row's companions in its group hold.

    A test row comes with such companions, so its own mass in Theorem 2 grows by this share.
    """
    rows = effective_sample_size(row_weights)
    return max(0.0, 1 / effective_sample_size(row_weights, groups) - 1 / rows) if rows else 0.0


def companion_share_by_class(labels: Tensor, groups: Tensor, num_classes: int) -> Tensor:
    """``(K,)`` ``companion_share`` among each class's own rows, on the CPU."""
    index = Clusters(groups).index
    labels = labels.to(index.device)
    cells = Clusters(index * num_classes + labels)
    pairs = sums_by_index(cells.ids % num_classes, cells.sizes * (cells.sizes - 1), num_classes)
    return (pairs.double() / labels.bincount(minlength=num_classes).clamp_min(1) ** 2).cpu()
