"""Conformal thresholds and p-values (sections 2.1 and 2.2), and their worst case over a box.

The ``*_ranks`` functions take the labels in order of ascending score and return positions in that
order, with ``n`` standing for the test point's own mass. So new weights need no new sort.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import (
    IGNORE_INDEX,
    PerClass,
    check_count,
    check_labels,
    check_level,
    check_levels,
    check_range,
    check_weights,
)
from .._utils.tensors import as_tensor, in_float64

# 0.7 means 7/10, not the float beside it. Coverage can lose at most this share of alpha.
FORGIVEN = 1 + 1e-12


def weighted_thresholds(scores: Tensor, labels: Tensor, weights: PerClass, alpha: float) -> Tensor:
    """The ``(K,)`` thresholds of Theorem 2. Label ``y`` is in a set if its score is <= entry ``y``.

    Coverage is finite-sample when ``weights`` is the true ratio of target to source class mix.
    An entry is ``inf`` where the quantile falls on the test point's own mass.

    Args:
        scores: ``(n,)`` real scores of the true labels of the calibration rows.
        labels: ``(n,)`` those labels.
        weights: ``(K,)`` non-negative weights; their scale does not matter.
        alpha: the share of misses allowed.

    >>> scores, labels = torch.arange(1.0, 7.0), torch.tensor([0, 0, 0, 0, 0, 1])
    >>> weighted_thresholds(scores, labels, [1.0, 4.0], alpha=0.25)
    tensor([6., inf])
    """
    vector = check_weights(weights)
    ascending, by_score = _sorted_rows(scores, labels, len(vector))
    return scores_at(ascending, weighted_ranks(by_score, vector, check_level("alpha", alpha)))


def standard_threshold(scores: Tensor, alpha: float) -> Tensor:
    """The one threshold of Theorem 1, for data without shift; ``inf`` if rows are too few.

    >>> standard_threshold(torch.arange(1.0, 10.0), alpha=0.2)
    tensor(8.)
    """
    scores = as_tensor(scores)
    return weighted_thresholds(scores, scores.new_zeros(scores.shape[:1]), [1.0], alpha)[0]


def label_conditional_thresholds(
    scores: Tensor, labels: Tensor, alpha: float | Sequence[float] | Tensor, num_classes: int
) -> Tensor:
    """Each class's threshold from its own rows alone: finite-sample under any label shift.

    >>> scores, labels = torch.arange(1.0, 7.0), torch.tensor([0, 0, 0, 1, 1, 1])
    >>> label_conditional_thresholds(scores, labels, [0.5, 0.25], num_classes=2)
    tensor([2., 6.])
    """
    ascending, by_score = _sorted_rows(scores, labels, check_count("num_classes", num_classes))
    levels = per_class_levels(check_levels("alpha", alpha), num_classes)
    return scores_at(ascending, label_conditional_ranks(by_score, levels, num_classes))


def robust_thresholds(
    scores: Tensor, labels: Tensor, lower: PerClass, upper: PerClass, alpha: float
) -> Tensor:
    """The largest threshold of Theorem 2 over all weights between ``lower`` and ``upper``.

    Coverage is finite-sample if the true weights lie in that box. ``upper`` may hold ``inf``.

    >>> scores, labels = torch.arange(1.0, 7.0), torch.tensor([0, 0, 0, 0, 0, 1])
    >>> robust_thresholds(scores, labels, [1.0, 0.5], [1.0, 2.0], alpha=0.3)
    tensor([6., 6.])
    """
    low, high = check_range("the weight range", (lower, upper))
    ascending, by_score = _sorted_rows(scores, labels, len(low))
    return scores_at(ascending, robust_ranks(by_score, low, high, check_level("alpha", alpha)))


def _sorted_rows(scores: Tensor, labels: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    scores = as_tensor(scores)
    if scores.ndim != 1 or scores.isnan().any():
        raise ValueError(
            f"scores must be one number a row, without NaN; got shape {tuple(scores.shape)}."
        )
    indices = check_labels(labels, len(scores), num_classes).to(scores.device)
    kept = indices != IGNORE_INDEX
    ascending, order = scores[kept].sort()
    return ascending if ascending.is_floating_point() else ascending.double(), indices[kept][order]


def per_class_levels(alpha: float | tuple[float, ...], num_classes: int) -> Tensor:
    if isinstance(alpha, tuple) and len(alpha) != num_classes:
        raise ValueError(f"alpha has {len(alpha)} values, but there are {num_classes} classes.")
    return torch.tensor(alpha, dtype=torch.float64, device="cpu").expand(num_classes)


def scores_at(ascending: Tensor, ranks: Tensor) -> Tensor:
    return torch.cat([ascending, ascending.new_full((1,), torch.inf)])[ranks.to(ascending.device)]


def _mass_from_top(by_score: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Entry j is the weight of the j highest-scoring rows. Also the weights, on the same scale."""
    weights = in_float64(weights.to(by_score.device) if not by_score.is_mps else weights)
    # Equal weights become exactly 1, so their sums are exact at any n.
    weights = weights / weights.nan_to_num(posinf=0).max().clamp_min(1e-300)
    row_weights = weights.index_select(0, by_score.to(weights.device).flip(0))
    return torch.nn.functional.pad(row_weights.cumsum(0), (1, 0)), weights


def weighted_ranks(by_score: Tensor, weights: Tensor, alpha: float | Tensor) -> Tensor:
    """``alpha`` may be a ``(G, 1)`` column, for G rows of ranks. An infinite weight gives ``n``."""
    from_top, weights = _mass_from_top(by_score, weights)
    alpha = torch.as_tensor(alpha, dtype=torch.float64, device=weights.device)
    ranks = len(by_score) - places_from_top(from_top, weights, alpha)
    return torch.where(from_top[-1] > 0, ranks.clamp_min(0), len(by_score))


def places_from_top(from_top: Tensor, own: Tensor, alpha: float | Tensor) -> Tensor:
    """Theorem 2's weighted quantile: the threshold is the score in this place from the top.

    ``from_top[j]`` is the mass of the ``j`` highest scores, and ``own`` that of the test point,
    which takes place 0 with an infinite score. The place is the first ``j`` at which

        from_top[j] + own  >  alpha * (from_top[-1] + own).
    """
    spare = (alpha * FORGIVEN * (from_top[-1] + own) - own).nan_to_num(nan=-1.0)
    return torch.searchsorted(from_top, spare, right=True)


class _ClassPositions:
    """Where each class's rows stand in the sorted order."""

    def __init__(self, by_score: Tensor, num_classes: int) -> None:
        self.counts = torch.bincount(by_score, minlength=num_classes)
        self.starts = self.counts.cumsum(0) - self.counts
        grouped, self.positions = by_score.sort(stable=True)
        self._stride = len(by_score) + 1
        self._keys = grouped * self._stride + self.positions
        self._classes = torch.arange(num_classes, device=by_score.device)

    def rows_before(self, position: Tensor) -> Tensor:
        """For ``(..., K)`` positions, how many rows of each class come earlier."""
        return torch.searchsorted(self._keys, self._classes * self._stride + position) - self.starts


def label_conditional_ranks(by_score: Tensor, alpha: Tensor, num_classes: int) -> Tensor:
    """``alpha`` is ``(K,)``, or a ``(G, 1)`` column."""
    classes = _ClassPositions(by_score, num_classes)
    slots = in_float64(classes.counts) + 1
    from_top = (alpha.to(slots.device) * FORGIVEN * slots).long().to(by_score.device)
    rows = len(by_score)
    index = classes.starts + (classes.counts - from_top).clamp_min(0)
    padded = torch.nn.functional.pad(classes.positions, (0, 1), value=rows)
    return padded[torch.where((from_top > 0) & (classes.counts > 0), index, rows)]


def robust_ranks(by_score: Tensor, lower: Tensor, upper: Tensor, alpha: float) -> Tensor:
    """The first position at which the worst weights in the box reach the level.

    With ``c`` of class k's ``n`` rows at or before a position, the class adds ``w * (c - level *
    n)`` to a sum that must not be negative. Its worst ``w`` is ``lower`` when that term is
    positive (a surplus) and ``upper`` when negative (a deficit).
    """
    by_score = by_score.cpu() if by_score.is_mps else by_score
    lower, upper = lower.to(by_score.device).double(), upper.to(by_score.device).double()
    rows, level = len(by_score), 1 - alpha * FORGIVEN
    classes = _ClassPositions(by_score, len(lower))
    due = level * classes.counts.double()

    def priced(amount: Tensor, price: Tensor) -> Tensor:
        return torch.where(amount > 0, amount * price, 0)  # 0 * inf is 0 here

    ordinal = torch.empty_like(by_score)
    ordinal[classes.positions] = torch.arange(1, rows + 1, device=by_score.device)
    beyond_due = (ordinal - classes.starts[by_score] - due[by_score]).clamp(0, 1)
    surplus = priced(beyond_due, lower[by_score]).cumsum(0)
    repaid = priced(1 - beyond_due, upper[by_score]).flip(0).cumsum(0).flip(0)
    deficit = torch.nn.functional.pad(repaid[1:], (0, 1))

    first, last = torch.zeros_like(classes.counts), torch.full_like(classes.counts, rows)
    for _ in range(rows.bit_length()):
        middle = ((first + last) // 2).clamp_max(rows - 1)
        # The test point's own mass uses up its class's surplus first.
        covered = (classes.rows_before(middle + 1) - due).clamp(0, level)
        own = covered * lower + priced(level - covered, upper)
        enough = surplus[middle] >= deficit[middle] + own
        first, last = torch.where(enough, first, middle + 1), torch.where(enough, middle, last)
    return last


def weighted_p_values(by_score: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
    """``rows_below`` is ``(N, K)``: how many calibration scores lie strictly below each label's."""
    from_top, weights = _mass_from_top(by_score, weights)
    at_or_above = from_top[len(by_score) - rows_below.to(from_top.device)]
    return ((at_or_above + weights) / (from_top[-1] + weights)).nan_to_num(nan=1.0)


def label_conditional_p_values(by_score: Tensor, rows_below: Tensor) -> Tensor:
    classes = _ClassPositions(by_score, rows_below.shape[1])
    at_or_above = classes.counts - classes.rows_before(rows_below)
    return in_float64(at_or_above + 1) / in_float64(classes.counts + 1)
