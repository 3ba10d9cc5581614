"""The paper's score, equation (6), carried as the mass that lies *below* a label.

``1 - score = (mass of the other labels that are no likelier) + (1 - u) * p``. The score itself
rounds to 1 for every confident mistake; its complement keeps its digits.
"""

import math

import torch
from torch import Tensor

from .._tensors import at_most, may_branch_on_values, widest_float

# Below this many classes a sort is as fast as the buckets.
_FEWEST_CLASSES_FOR_BUCKETS = 24
_MOST_BUCKETS = 128
# A label is settled without exact scoring only if it is this far from every threshold.
_MARGIN = 1e-5


def _sum_before(ascending: Tensor) -> Tensor:
    # Shifting, not subtracting, so that a large entry cannot wipe out the small sum before it.
    shifted = torch.nn.functional.pad(ascending[:, :-1], (1, 0))
    return shifted.to(widest_float(ascending.device)).cumsum(dim=1)


def _at_end_of_ties(ascending: Tensor, increasing: Tensor) -> Tensor:
    """Give each run of equal entries the value that ``increasing`` has at the run's end."""
    starts = torch.nn.functional.pad((ascending[:, 1:] > ascending[:, :-1]).long(), (1, 0))
    run = starts.cumsum(dim=1)
    return torch.zeros_like(increasing).scatter_reduce(1, run, increasing, "amax").gather(1, run)


def mass_of_others(probs: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """For each label, the mass of the other labels that are no likelier, in the widest float.

    ``tie_order``, a permutation of the classes for each row, ranks tied labels (Appendix B.1).
    """
    ascending, order = probs.sort(dim=1)
    if tie_order is None:
        mass = _at_end_of_ties(ascending, _sum_before(ascending))
    else:
        order = _break_ties(probs, tie_order)
        mass = _sum_before(ascending)
    return torch.zeros_like(mass).scatter(1, order, mass)


def ranks(probs: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """One more than the number of likelier labels."""
    ascending, order = probs.sort(dim=1)
    position = torch.ones_like(probs).cumsum(dim=1)
    if tie_order is None:
        position = _at_end_of_ties(ascending, position)
    else:
        order = _break_ties(probs, tie_order)
    return probs.shape[1] + 1 - torch.zeros_like(probs).scatter(1, order, position)


def _break_ties(probs: Tensor, tie_order: Tensor) -> Tensor:
    # Sorting distinct integers does the work of a stable sort, which ONNX export lacks.
    return (-ranks(probs).long() * probs.shape[1] + tie_order).argsort(dim=1)


def lower_mass(probs: Tensor, u: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """One minus the score of every label. Fixed shapes and no host sync."""
    return mass_of_others(probs, tie_order).to(probs.dtype) + (1 - u) * probs


def lower_mass_at(probs: Tensor, labels: Tensor, u: Tensor) -> Tensor:
    """One minus the score of one label a row, ``(N, 1)``, without a sort."""
    own = probs.gather(1, labels)
    others = at_most(probs, own).scatter_(1, labels, 0).mul_(probs)
    return others.sum(dim=1, keepdim=True) + (1 - u) * own


def mass_reaches(probs: Tensor, u: Tensor, needed: Tensor) -> Tensor:
    """``lower_mass(probs, u) >= needed`` for ``(K,)`` levels, by the fastest path at hand."""
    if not may_branch_on_values(probs) or probs.shape[1] < _FEWEST_CLASSES_FOR_BUCKETS:
        return lower_mass(probs, u) >= needed
    always = needed <= 0
    if always.all():
        return torch.ones_like(probs, dtype=torch.bool)
    least, most = float(needed[~always].min()), float(needed.max())

    # In most rows of a good model, only the likeliest label can reach any level.
    peak = probs.amax(dim=1, keepdim=True)
    peak_mass = 1 - u * peak
    sets = at_most(peak, probs).mul_(at_most(needed, peak_mass)).bool()
    open_rows = (1 - peak >= least - _MARGIN).flatten().nonzero().flatten()
    if len(open_rows):
        chosen = probs.index_select(0, open_rows)
        sets[open_rows] = _reaches_by_buckets(chosen, u[open_rows], needed, least, most)
    return sets.logical_or_(always) if always.any() else sets


def _reaches_by_buckets(
    probs: Tensor, u: Tensor, needed: Tensor, least: float, most: float
) -> Tensor:
    """Settle labels by the mass of whole buckets; sort only those near the levels."""
    buckets, count = _bucket_by_bits(probs, smallest=least / (2 * probs.shape[1]))
    # Column b is the mass of the buckets before b.
    before = probs.new_zeros(len(probs), count + 1, dtype=torch.float64)
    before[:, 1:].scatter_add_(1, buckets.long(), probs.double())
    before = before.cumsum_(dim=1)
    levels = before.new_tensor([least * (1 - _MARGIN), most * (1 + _MARGIN)])
    crossings = torch.searchsorted(before, levels.repeat(len(probs), 1), out_int32=True)
    first_near, first_in = crossings[:, :1] - 1, crossings[:, 1:]

    inside = at_most(first_in, buckets)
    rows, columns = at_most(first_near, buckets).sub_(inside).bool().nonzero(as_tuple=True)
    sets = inside.bool()
    if len(rows):
        slots = torch.arange(len(rows)) - torch.searchsorted(rows, rows)
        own = probs[rows, columns]
        near = probs.new_zeros(len(probs), int(slots.max()) + 1).index_put_((rows, slots), own)
        others = mass_of_others(near) + before.gather(1, first_near.long())
        mass = others[rows, slots].to(probs.dtype) + (1 - u[rows, 0]) * own
        sets[rows, columns] = mass >= needed[columns]
    return sets


def _bucket_by_bits(probs: Tensor, smallest: float) -> tuple[Tensor, int]:
    """Log-spaced buckets from ``smallest`` to 1: a positive float's bits sort as it does."""
    bits = torch.int32 if probs.dtype == torch.float32 else torch.int64
    low, high = probs.new_tensor([min(smallest, 0.5), 1.0]).view(bits).tolist()
    shift = math.ceil(math.log2((high - low) / min(_MOST_BUCKETS, probs.shape[1])))
    count = ((high - low) >> shift) + 1
    buckets = (probs.view(bits) - low).bitwise_right_shift_(shift).clamp_(0, count - 1)
    return buckets.int(), count
