"""What weighted or dependent rows are worth, in the terms of Kish's *Survey Sampling* (1965).

The *design effect* is the variance of a mean over that of as many independent rows, and the
*effective sample size* is the rows over the design effect.
"""

import torch
from torch import Tensor

from .._utils.tensors import in_float64, sums_by_index


def effective_sample_size(row_weights: Tensor, groups: Tensor | None = None) -> float:
    """``sum(w)**2 / sum(w**2)``, in which a group counts as one row of its total weight."""
    weights = in_float64(row_weights)
    weights = weights / weights.max()
    if groups is not None:
        ids, index = groups.to(weights.device).unique(return_inverse=True)
        weights = sums_by_index(index, weights, len(ids))
    return float((weights.sum() / weights.norm()).nan_to_num() ** 2)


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
    _, index, sizes = groups.cpu().unique(return_inverse=True, return_counts=True)
    residuals, several = residuals.cpu(), sizes > 1
    sums = residuals.new_zeros(len(sizes), residuals.shape[1]).index_add_(0, index, residuals)
    squares = sums_by_index(index, residuals.square().sum(dim=1), len(sizes))
    products = (sums.square().sum(dim=1) - squares) / (sizes - 1)  # with the group's other rows
    found = (products / sizes)[several].sum() / (squares / sizes)[several].sum()
    count = int(several.sum())
    return (count * float(found.nan_to_num(1).clamp(0, 1)) + 1) / (count + 1)


def class_design_effects(labels: Tensor, groups: Tensor, num_classes: int) -> Tensor:
    """``(K,)`` worst cases among each class's rows, or among all rows if that is more."""
    rows = labels.cpu().bincount(minlength=num_classes)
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
    labels, index = labels.cpu(), groups.cpu().unique(return_inverse=True)[1]
    pairs, sizes = (index * num_classes + labels).unique(return_counts=True)
    companions = torch.bincount(pairs % num_classes, sizes * (sizes - 1.0).double(), num_classes)
    return companions / labels.bincount(minlength=num_classes).clamp_min(1) ** 2
