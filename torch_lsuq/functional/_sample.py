"""Rows of outputs with what is known of them, and what dependent rows are worth."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import in_float64, sums_by_index


class Sample(NamedTuple):
    """``(n, K)`` outputs. Rows with one group id are dependent; the ids are arbitrary int64."""

    logits: Tensor
    labels: Tensor | None = None
    groups: Tensor | None = None

    def cpu(self) -> "Sample":
        labels, groups = (x if x is None else x.cpu() for x in (self.labels, self.groups))
        return Sample(self.logits.cpu(), labels, groups)


def effective_rows(row_weights: Tensor, groups: Tensor | None = None) -> float:
    """Kish's effective sample size, in which a group counts as one row of its total weight."""
    weights = in_float64(row_weights)
    weights = weights / weights.max()
    if groups is not None:
        ids, index = groups.to(weights.device).unique(return_inverse=True)
        weights = sums_by_index(index, weights, len(ids))
    return float((weights.sum() / weights.norm()).nan_to_num() ** 2)


def group_share(row_weights: Tensor, groups: Tensor) -> float:
    """The share of all weight that a typical row's companions in its group hold.

    A test row comes with such companions, so its own mass in Theorem 2 grows by this share.
    """
    rows = effective_rows(row_weights)
    return max(0.0, 1 / effective_rows(row_weights, groups) - 1 / rows) if rows else 0.0


def group_share_by_class(labels: Tensor, groups: Tensor, num_classes: int) -> Tensor:
    """``(K,)`` ``group_share`` among each class's own rows, on the CPU."""
    labels, index = labels.cpu(), groups.cpu().unique(return_inverse=True)[1]
    pairs, sizes = (index * num_classes + labels).unique(return_counts=True)
    companions = torch.bincount(pairs % num_classes, sizes * (sizes - 1.0).double(), num_classes)
    return companions / labels.bincount(minlength=num_classes).clamp_min(1) ** 2
