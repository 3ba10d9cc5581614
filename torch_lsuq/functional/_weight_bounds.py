"""Finite-sample ranges for the weights, after Si, Park, Lee, Dobriban and Bastani (ICLR 2024)."""

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import check_level
from .._utils.messages import name_classes, warn
from .._utils.tensors import as_tensor, moved

MOST_CLASSES_FOR_BOUNDS = 100


def require_boundable(num_classes: int) -> None:
    if num_classes > MOST_CLASSES_FOR_BOUNDS:
        raise ValueError(
            f"Weights can be bounded from data for at most {MOST_CLASSES_FOR_BOUNDS} classes; got "
            f"{num_classes}, where K x K confidence intervals would be too wide to say anything. "
            "Use method='label-conditional', or give a known prior_range or weight_range."
        )


def clopper_pearson(
    counts: Tensor, delta: float, rows: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Exact intervals on each count's share of ``rows``, by default of the counts' total.

    Each interval fails with chance ``delta``.
    """
    from scipy.special import betaincinv

    hits = counts.cpu().double().numpy()
    misses = (hits.sum() if rows is None else rows.cpu().numpy()) - hits
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, delta / 2), 0)
    upper = np.where(misses > 0, 1 - betaincinv(np.maximum(misses, 1), hits + 1, delta / 2), 1)
    return torch.from_numpy(lower), torch.from_numpy(upper)


def weight_bounds(
    confusion_counts: Tensor, target_counts: Tensor, delta: float = 0.05
) -> tuple[Tensor, Tensor]:
    """``(lower, upper)`` that hold every true weight at once with probability ``1 - delta``.

    Finite-sample under label shift. Warns where the data cannot bound a weight.

    Args:
        confusion_counts: ``(K, K)`` source rows; entry ``[i, j]`` is for prediction i and label j.
        target_counts: ``(K,)`` target rows of each predicted class.
    """
    confusion, target = as_tensor(confusion_counts), as_tensor(target_counts)
    if target.ndim != 1 or confusion.shape != (len(target), len(target)):
        raise ValueError("Expected (K, K) confusion counts and (K,) target counts.")
    if any(((counts < 0) | (counts % 1 != 0)).any() for counts in (confusion, target)):
        raise ValueError("Expected whole, non-negative numbers of rows, not shares.")
    lower, upper, problem = solve_weight_bounds(confusion, target, check_level("delta", delta))
    if problem:
        warn(problem)
    return moved(lower, confusion.device), moved(upper, confusion.device)


def solve_weight_bounds(
    confusion: Tensor, target: Tensor, delta: float
) -> tuple[Tensor, Tensor, str | None]:
    """The bounds on the CPU, and what is wrong with them, if anything."""
    from scipy.optimize import linprog

    size = len(target)
    require_boundable(size)
    # Each family of intervals gets a third of delta.
    joint_low, joint_high = clopper_pearson(confusion, delta / (3 * size * size))
    rate_low, rate_high = clopper_pearson(target, delta / (3 * size))
    prior_low, prior_high = clopper_pearson(confusion.sum(dim=0), delta / (3 * size))
    # As w >= 0, the true weights satisfy all of these while the intervals hold.
    left = torch.cat([joint_low, -joint_high, prior_low[None], -prior_high[None]]).numpy()
    right = np.concatenate([rate_high.numpy(), -rate_low.numpy(), [1, -1]])

    lower, upper = np.zeros(size), np.full(size, np.inf)
    may_be_positive = np.ones(size, dtype=bool)
    for sign, ends in ((-1, upper), (1, lower)):
        for label in range(size):
            if not (may_be_positive[label] if sign > 0 else prior_low[label] > 0):
                continue
            result = linprog(sign * np.eye(size)[label], A_ub=left, b_ub=right)
            if result.status == 2:
                return (
                    torch.zeros_like(prior_low),
                    torch.full_like(prior_low, torch.inf),
                    "No class mix explains the target's predictions, so the weights cannot be "
                    "bounded. More than the class mix has changed: calibrate on labelled data "
                    "from the target.",
                )
            if result.status == 0:  # else the trivial end stays, which is still valid
                ends[label] = max(0.0, result.x[label] * (1 - sign * 1e-6))
                may_be_positive &= result.x > 0

    low, high = torch.from_numpy(lower), torch.from_numpy(upper)
    unbounded = high.isinf() | ((low == 0) & (high * prior_high >= 1))
    problem = (
        f"The data cannot bound the weight of {name_classes(unbounded)}: any target share from 0 "
        "to 1 fits. Add source rows, or use method='label-conditional', which needs no weights."
    )
    return low, high, problem if unbounded.any() else None


def weight_range_of_priors(
    lower: Tensor, upper: Tensor, source_counts: Tensor, delta: float
) -> tuple[Tensor, Tensor]:
    """The weights of target priors within a range, allowing for error in the source prior."""
    prior_low, prior_high = clopper_pearson(source_counts, delta / len(source_counts))
    return lower.cpu() / prior_high, (upper.cpu() / prior_low).nan_to_num(0, torch.inf)
