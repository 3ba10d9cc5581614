"""Finite-sample ranges for the weights, after Si, Park, Lee, Dobriban and Bastani (ICLR 2024)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._stats.intervals import clopper_pearson
from .._utils.checks import check_level
from .._utils.messages import method_without_weights, name_classes, warn
from .._utils.tensors import as_tensor, moved

MOST_CLASSES_FOR_BOUNDS = 100
# The shares of delta for the confusion matrix, the target's rates, the source's mix and the marks.
_SHARES, _SHARES_WITH_MARKS = (1 / 3, 1 / 3, 1 / 3, 0), (1 / 2, 1 / 3, 1 / 12, 1 / 12)
# Marks are used where they tell a class apart this many times better than the top label does.
_BETTER = 1.2


class Table(NamedTuple):
    """How many rows show each of K events, which need not exclude each other.

    Under label shift an event's target rate is the sum of its source rates times the weights.
    """

    source: Tensor  # (K, K): by event and label
    target: Tensor  # (K,)
    class_rows: Tensor  # (K,): all source rows counted
    target_rows: Tensor  # (): likewise

    @classmethod
    def of_partition(cls, source: Tensor, target: Tensor) -> "Table":
        return cls(source, target, source.sum(dim=0), target.sum())

    def contrast(self) -> Tensor:
        """How much more often each class shows its own event than other classes do."""
        own, others = self.source.diagonal(), self.class_rows.sum() - self.class_rows
        return (own / self.class_rows - (self.source.sum(dim=1) - own) / others).nan_to_num().abs()


def require_boundable(num_classes: int) -> None:
    if num_classes > MOST_CLASSES_FOR_BOUNDS:
        raise ValueError(
            f"Weights can be bounded from data for at most {MOST_CLASSES_FOR_BOUNDS} classes; got "
            f"{num_classes}, where K x K confidence intervals would be too wide to say anything. "
            "Use method='macro', or give a known prior_range or weight_range."
        )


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
    table = Table.of_partition(confusion.cpu(), target.cpu())
    lower, upper, problem = solve_weight_bounds(table, check_level("delta", delta))
    if problem:
        warn(problem)
    return moved(lower, confusion.device), moved(upper, confusion.device)


def solve_weight_bounds(
    top: Table, delta: float, marks: Table | None = None, effects: Tensor | None = None
) -> tuple[Tensor, Tensor, str | None]:
    """The bounds on the CPU, and what is wrong with them, if anything.

    Args:
        top: counts of the top label.
        delta: the chance that any bound fails.
        marks: counts of other events, chosen without sight of the rows counted.
        effects: ``(K + 1,)`` design effects: of each source class, and of the target.
    """
    from scipy.optimize import linprog

    size = len(top.target)
    require_boundable(size)
    effects = top.target.new_ones(size + 1) if effects is None else effects
    joint, rates, prior, marked = (delta * x for x in (_SHARES_WITH_MARKS if marks else _SHARES))
    if marks and size == 2:  # the second class's intervals repeat the first's
        rates, prior = 2 * rates, 2 * prior

    def inequalities(table: Table, joint: float, rates: float) -> Tensor:
        """``(2, K, K + 1)``: for each event two rows ``(a, b)``, which say ``a @ w <= b``."""
        low, high = clopper_pearson(table.source, joint, table.class_rows.sum(), effects[:-1])
        least, most = clopper_pearson(table.target, rates, table.target_rows, effects[-1])
        return torch.stack([torch.column_stack([low, most]), -torch.column_stack([high, least])])

    # As w >= 0, the true weights satisfy all of these while the intervals hold.
    prior_low, prior_high = clopper_pearson(
        top.class_rows, prior / size, design_effect=effects[:-1]
    )
    one = prior_low.new_ones(1)
    parts = [inequalities(top, joint / size**2, rates / size).flatten(0, 1)]
    parts += [torch.cat([prior_low, one])[None], -torch.cat([prior_high, one])[None]]
    if marks:
        # All hold at once, so any of them may be picked with the data in sight.
        useful = marks.contrast() > _BETTER * top.contrast()
        each = marked / (size**2 + size)
        parts.append(inequalities(marks, each, each)[:, useful].flatten(0, 1))
    rows = torch.cat(parts).numpy()
    left, right = rows[:, :-1], rows[:, -1]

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
                    "bounded. More than the class mix has changed: label some target rows, and "
                    "pass them as adapt(target, labelled=rows).",
                )
            if result.status == 0:  # else the trivial end stays, which is still valid
                ends[label] = max(0.0, result.x[label] * (1 - sign * 1e-6))
                may_be_positive &= result.x > 0

    low, high = torch.from_numpy(lower), torch.from_numpy(upper)
    unbounded = high.isinf() | ((low == 0) & (high * prior_high >= 1))
    problem = (
        f"The data cannot bound the weight of {name_classes(unbounded)}: any target share from 0 "
        f"to 1 fits. Add source rows, or use {method_without_weights(top.class_rows // 2)}, which "
        "needs no weights."
    )
    return low, high, problem if unbounded.any() else None
