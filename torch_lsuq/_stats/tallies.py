"""Fixed-size sums behind the metrics and the report. No host sync.

All are int64, real numbers in fixed point: such sums are exact in any order, on any device, and
do not stall as float32 does at 17 million rows. ``kept`` is 1 for a row that counts, else 0. It may
also be sampling weights in float64, and so are the sums then.
"""

import torch
from torch import Tensor

from .._utils.tensors import in_float64

_UNIT = 2**28
_LOSS_UNIT = 2**22  # a loss may be large
_LARGEST_LOSS = 1e6


def _fixed_point(values: Tensor) -> Tensor:
    return (values * _UNIT).round().long()


def sum_by(groups: Tensor, size: int, *columns: Tensor) -> Tensor:
    values = torch.stack(columns)
    if values.is_mps:  # which refuses int64 sums by index, or makes them in int32
        member = groups == torch.arange(size, device=groups.device)[:, None]
        return torch.stack([(member * column).sum(dim=1) for column in values])
    return values.new_zeros(len(columns), size).index_add_(1, groups, values)


def hits(sets: Tensor, labels: Tensor, kept: Tensor) -> Tensor:
    return sets.gather(1, labels[:, None])[:, 0] * kept


def class_tally(sets: Tensor, labels: Tensor, kept: Tensor) -> Tensor:
    """``(2, K)``: rows and covered rows of each class."""
    return sum_by(labels, sets.shape[1], kept, hits(sets, labels, kept))


def _equal_width_bin(probs: Tensor, bins: int) -> Tensor:
    return (probs * bins).long().clamp(0, bins - 1)


def reliability_tally(confidence: Tensor, correct: Tensor, kept: Tensor, bins: int) -> Tensor:
    """``(3, bins)``: rows, correct rows and summed confidence of each bin."""
    index = _equal_width_bin(confidence, bins)
    return sum_by(index, bins, kept, correct * kept, _fixed_point(confidence) * kept)


def top_label_tally(probs: Tensor, labels: Tensor, kept: Tensor, bins: int) -> Tensor:
    confidence, top = probs.max(dim=1)
    return reliability_tally(confidence, top == labels, kept, bins)


def classwise_tally(probs: Tensor, labels: Tensor, kept: Tensor, bins: int) -> Tensor:
    """``(1 + bins, K)``: the row count, then each bin's probability less its label count."""
    gaps = _fixed_point(_less_one_hot(probs, labels)) * kept[:, None]
    index = _equal_width_bin(probs, bins)
    if gaps.is_mps:  # as in sum_by
        tally = torch.stack([(gaps * (index == place)).sum(dim=0) for place in range(bins)])
    else:
        tally = gaps.new_zeros(bins, probs.shape[1]).scatter_add_(0, index, gaps)
    return torch.cat([kept.sum().expand(1, probs.shape[1]), tally])


def brier_tally(probs: Tensor, labels: Tensor, kept: Tensor) -> Tensor:
    squares = _less_one_hot(probs, labels).square().sum(dim=1)
    return torch.stack([kept.sum(), (_fixed_point(squares) * kept).sum()])


def log_loss_tally(true_log_probs: Tensor, kept: Tensor) -> Tensor:
    """Rows, the sum of their finite losses, and how many losses are infinite."""
    losses, infinite = -true_log_probs, true_log_probs.isinf()
    fixed = (losses.masked_fill(infinite, 0).clamp_max(_LARGEST_LOSS) * _LOSS_UNIT).round().long()
    return torch.stack([kept.sum(), (fixed * kept).sum(), (infinite * kept).sum()])


def _less_one_hot(probs: Tensor, labels: Tensor) -> Tensor:
    return probs.scatter(1, labels[:, None], probs.gather(1, labels[:, None]) - 1)


def share(tally: Tensor) -> Tensor:
    """The second row over the first; NaN where there are no rows."""
    return in_float64(tally[1]) / in_float64(tally[0])


def effective_classes(sums: dict[str, Tensor]) -> Tensor:
    """The ``class_tally`` in each class's effective rows, if its weights' squares were summed."""
    tally = sums["classes"].double()
    return tally * (tally[0] / sums["squares"]).nan_to_num() if "squares" in sums else tally


def worst_share(tally: Tensor) -> Tensor:
    worst = share(tally).nan_to_num(nan=2).min()
    return worst.masked_fill(worst > 1, torch.nan)


def mean_confidence(tally: Tensor) -> Tensor:
    return share(tally[[0, 2]]) / _UNIT


def top_label_error(tally: Tensor) -> Tensor:
    return share(torch.stack([tally[0], (tally[1] * _UNIT - tally[2]).abs()]).sum(dim=1)) / _UNIT


def classwise_error(tally: Tensor) -> Tensor:
    return in_float64(tally[1:]).abs().sum() / in_float64(tally[0]).sum() / _UNIT


def brier_score(tally: Tensor) -> Tensor:
    return share(tally) / _UNIT


def log_loss(tally: Tensor) -> Tensor:
    return (share(tally) / _LOSS_UNIT).masked_fill(tally[2] > 0, torch.inf)
