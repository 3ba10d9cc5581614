"""Tests on counts of outputs. Both p-values are asymptotic.

The test of label shift serves where no sample of the source stands for its classes.
"""

import torch
from torch import Tensor

from .._utils.tensors import in_float64
from ._misfit import Misfit, chi_square_tail, either

_MOST_CLASSES_FOR_DRIFT = 2000  # it solves a K x K system
_SPREAD_FLOOR = 0.01  # for targets whose few rows all share a cell


def shift_p_value(source_counts: Tensor, target_counts: Tensor, alike: float) -> float:
    """Pearson's test that source and target fall in each cell equally often.

    ``alike`` rows count as one.
    """
    table = in_float64(torch.stack([source_counts, target_counts])) / alike
    shares = table.sum(dim=1, keepdim=True) / table.sum()
    # Cells that expect under 5 rows break the approximation. They are pooled with their
    # neighbours in order of size, which looks at both samples together and so keeps the level.
    totals, order = table.sum(dim=0).sort(descending=True)
    _, pool = (totals.cumsum(0) * shares.min() / 5).ceil().unique_consecutive(return_inverse=True)
    table = table.new_zeros(2, int(pool[-1]) + 1).index_add_(1, pool, table[:, order])
    expected = shares * table.sum(dim=0)
    return chi_square_tail(float(((table - expected) ** 2 / expected).sum()), table.shape[1] - 1)


def counted_misfit(
    source_pairs: Tensor, target_counts: Tensor, cells: Tensor, alike: float
) -> Misfit:
    """Whether the target's cells are some mixture of the source classes' cells.

    It joins, by Bonferroni's rule, a test of any misfit and one of a drift in confidence, which
    keeps its power when the classes are many.

    Args:
        source_pairs: ``(3, P)`` cell, label and count, as from ``count_pairs``.
        target_counts: ``(M,)`` target rows in each cell.
        cells: ``(K,)`` cells of each predicted class; they come in order of rising confidence.
        alike: how many rows count as one.
    """
    target = in_float64(target_counts)
    pairs, cells = source_pairs.to(target.device), cells.to(target.device)
    statistic, freedom, mix = _mixture_test(pairs, target, len(cells))
    tests = [(statistic, freedom)]
    if len(cells) <= _MOST_CLASSES_FOR_DRIFT:
        tests.append((_drift_test(pairs, target, cells, mix), 1))
    # Four times a squared size, over this, is what a misfit adds to a statistic.
    class_rows = pairs[1].bincount(pairs[2].double(), minlength=len(cells))
    noise = float(1 / target.sum() + (mix**2 / class_rows.clamp_min(1)).sum())
    sizes = [min(1, max(0, found - alike * free) * noise / 4) ** 0.5 for found, free in tests]
    p_values = [chi_square_tail(found / alike, free) for found, free in tests]
    return either(*map(Misfit, p_values, sizes))


def _drift_test(pairs: Tensor, target: Tensor, cells: Tensor, mix: Tensor) -> float:
    """The squared z-score of the target's mean rank of confidence, against what ``mix`` implies."""
    (cell, label, count), size = pairs, len(cells)
    predicted = torch.repeat_interleave(cells)
    place = torch.arange(len(target), device=cells.device) - (cells.cumsum(0) - cells)[predicted]
    rank = (place.double() + 0.5) / cells[predicted]
    rows = target.new_zeros(size).index_add_(0, label, count.double())
    rates = count / rows[label]

    def class_means(values: Tensor) -> Tensor:
        return target.new_zeros(size).index_add_(0, label, rates * values)

    # An offset for each predicted class brings every class's mean near 0, so errors in mix cancel.
    confusion = target.new_zeros(size, size).index_put_((label, predicted[cell]), rates, True)
    gram = confusion.T @ confusion + 1e-6 * torch.eye(size, device=rows.device)
    rank = rank - 0.5
    rank = rank - torch.linalg.solve(gram, confusion.T @ class_means(rank[cell]))[predicted]

    means, shares = class_means(rank[cell]), target / target.sum()
    spread = shares @ (rank - shares @ rank) ** 2
    # One more row at the target's spread keeps a class of very few rows from seeming exact.
    spreads = (rows * class_means((rank[cell] - means[label]) ** 2) + spread) / rows.clamp_min(1)
    variance = (spread + _SPREAD_FLOOR) / target.sum() + mix**2 @ (spreads / rows.clamp_min(1))
    return float((shares @ rank - mix @ means) ** 2 / variance)


def _mixture_test(pairs: Tensor, target: Tensor, num_classes: int) -> tuple[float, int, Tensor]:
    """The likelihood-ratio statistic, its degrees of freedom, and the fitted class mix.

    The null model is fitted to both samples by EM, so noise in the source counts is allowed for.
    No degrees of freedom are taken off for the fitted mix, as it often lies on the simplex's
    boundary; that makes the test conservative.
    """
    cell, label, count = pairs
    source = count.double()

    def by_cell(values: Tensor) -> Tensor:
        return torch.zeros_like(target).index_add_(0, cell, values)

    def by_label(values: Tensor) -> Tensor:
        return target.new_zeros(num_classes).index_add_(0, label, values)

    class_rows, target_rows = by_label(source), target.sum()
    seen, own_rates = (class_rows > 0).double(), source / class_rows[label]
    best = source @ own_rates.log() + torch.xlogy(target, target / target_rows).sum()

    # P(cell | label) = sparse + outer(cell_part, label_part). EM preserves this form, so pairs
    # that the source never showed can gain mass without an M x K table.
    label_part = seen / (class_rows + 1)
    sparse, cell_part = own_rates * (1 - label_part[label]), target / target_rows
    mix, statistic = seen / seen.sum(), torch.inf
    for step in range(2000):
        rates = by_cell(sparse * mix[label]) + cell_part * (label_part @ mix)
        if step % 10 == 0:
            fitted = source @ (sparse + cell_part[cell] * label_part[label]).log()
            earlier, statistic = statistic, 2 * float(best - fitted - target.xlogy(rates).sum())
            if earlier - statistic < 0.05:
                break
        surprise = target / rates.clamp_min(1e-300)
        sparse, cell_part = sparse * surprise[cell] * mix[label], cell_part * surprise
        scale = cell_part.sum().clamp_min(1e-300)
        cell_part, label_part = cell_part / scale, label_part * mix * scale
        claimed = by_label(sparse) + label_part
        totals = (class_rows + claimed).clamp_min(1)
        sparse, label_part = (source + sparse) / totals[label], label_part / totals
        mix = claimed / target_rows
    return statistic, int((by_cell(source) + target > 0).sum()) - 1, mix
