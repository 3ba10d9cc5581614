"""How far binned probabilities can be from the truth, in L1 distance (Theorems 3 and 4)."""

import math

import torch
from torch import Tensor

from .._utils.checks import PerClass, check_count, check_level, check_per_class, check_weights
from .._utils.tensors import as_tensor, in_float64


def source_calibration_bound(bin_rows: Tensor, num_classes: int, delta: float = 0.05) -> Tensor:
    """Theorem 3: with probability ``1 - delta``, every bin's L1 error is within its entry.

    No L1 distance between distributions exceeds 2, so an entry of 2 or more says nothing.

    Args:
        bin_rows: ``(M,)`` calibration rows in each bin; an empty bin gives ``inf``.

    >>> source_calibration_bound(torch.tensor([1000, 4000]), num_classes=2)
    tensor([0.1007, 0.0504], dtype=torch.float64)
    """
    rows = check_per_class("bin_rows", bin_rows)
    subsets = check_count("num_classes", num_classes, 2) * math.log(2)
    return (2 * (math.log(len(rows) / check_level("delta", delta)) + subsets) / rows).sqrt()


def condition_number(weights: PerClass) -> Tensor:
    """The paper's kappa: the largest weight over the least non-zero one.

    >>> condition_number([0.0, 0.5, 2.0])
    tensor(4., dtype=torch.float64)
    """
    vector = check_weights(weights)
    return vector.max() / vector[vector > 0].min()


def target_calibration_bound(
    source_error: Tensor | float, weights: PerClass, estimated_weights: PerClass | None = None
) -> Tensor:
    """Theorem 4: a bin's L1 error on the target, from its error on the source; at most 2.

    The proof needs every true weight to be positive. If one is 0, this is the trivial bound 2.

    >>> target_calibration_bound(0.05, weights=[0.5, 1.5], estimated_weights=[0.55, 1.45])
    tensor(0.5000, dtype=torch.float64)
    """
    true = check_weights(weights)
    error = in_float64(as_tensor(source_error)).to(true.device)
    if true.min() == 0:
        return torch.full_like(error, 2)
    used = true if estimated_weights is None else check_weights(estimated_weights, len(true))
    weight_error = (used.to(true.device) - true).abs().max()
    return (2 * (true.max() * error + weight_error) / true.min()).clamp_max(2)


def certificate(
    bin_counts: Tensor, table: Tensor, used: Tensor, lower: Tensor, upper: Tensor, delta: float
) -> Tensor:
    """Theorems 3 and 4 for every true weight in a box, with each bin's own denominator.

    docs/theory.md derives it. ``bin_counts`` is ``(M, K)``, as is ``table``, the smoothed
    probabilities that are served; ``used`` are the weights applied.
    """
    counts = in_float64(bin_counts)
    used, lower, upper = (vector.to(counts.device) for vector in (used, lower, upper))
    rows = counts.sum(dim=1)
    source_error = source_calibration_bound(rows, counts.shape[1], delta)
    shares = counts / rows[:, None]
    weight_error = shares @ torch.maximum(upper - used, used - lower)
    least = shares @ lower
    bound = upper.max() * source_error / least + weight_error / torch.maximum(least, shares @ used)
    smoothing = (
        (table.to(counts.device) - shares * used / (shares @ used)[:, None]).abs().sum(dim=1)
    )
    return (2 * bound + smoothing).nan_to_num(nan=2).clamp_max(2)
