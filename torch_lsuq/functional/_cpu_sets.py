"""The paper's sets on a CPU, without a full sort. ``_mass.lower_mass`` is their definition."""

import math

import torch
from torch import Tensor

from .._utils.tensors import at_most, row_chunks
from ._mass import mass_of_others, probabilities, transposed

_MOST_CLASSES_FOR_PAIRS = 40
_MOST_BUCKETS = 128
# A label is settled without exact scoring only if it is this far from every threshold.
_MARGIN = 1e-5


def sets_on_cpu(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    """The labels whose lower mass reaches their ``(K,)`` level; all labels in an unusable row."""
    size = logits.shape[1]
    if size > _MOST_CLASSES_FOR_PAIRS:
        return _by_peak(logits, u, needed, include_top).contiguous()
    chunks = row_chunks(logits, size)
    parts = [_by_pairs(logits[chunk], u[chunk], needed, include_top) for chunk in chunks]
    return (torch.cat(parts) if len(parts) > 1 else parts[0]).contiguous()


# As an operator, the data-dependent code can stay inside a compiled graph.
opaque_sets_on_cpu = torch.library.custom_op(
    "torch_lsuq::sets_on_cpu", sets_on_cpu, mutates_args=()
)


@opaque_sets_on_cpu.register_fake
def _shape_of_sets(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    return logits.new_empty(logits.shape, dtype=torch.bool)


def _others_by_pairs(columns: Tensor) -> Tensor:
    """``mass_of_others``, transposed: every label is compared with every other."""
    no_likelier = at_most(columns, columns[:, None])
    no_likelier.diagonal().zero_()
    return no_likelier.mul_(columns).sum(dim=1)


def _by_pairs(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    columns = transposed(logits)
    probs = transposed(probabilities(columns.T))
    mass = _others_by_pairs(probs).addcmul_(1 - u.T, probs)
    outside = torch.lt(mass, needed[:, None], out=mass)  # 0 for NaN
    if include_top:
        outside *= torch.lt(columns, columns.amax(dim=0), out=probs)
    return outside.bool().logical_not_().T


def _by_peak(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    """In most rows of a good model, only the likeliest label can reach any level."""
    always = needed <= 0
    least, most = float(needed.masked_fill(always, 2).min()), float(needed.max())
    probs = probabilities(logits)
    peak = probs.amax(dim=1, keepdim=True)
    open_rows = (peak[:, 0] <= 1 - least + _MARGIN).nonzero()[:, 0]
    contested = probs.index_select(0, open_rows)

    top = torch.ge(logits, logits.amax(dim=1, keepdim=True), out=probs)  # spares an allocation
    sets = (top if include_top else top.mul_(at_most(needed, 1 - u * peak))).bool()
    for chunk in row_chunks(contested) if len(open_rows) else ():
        rows = open_rows[chunk]
        found = _reaches_by_buckets(contested[chunk], u[rows], needed, least, most)
        sets.index_copy_(0, rows, found.logical_or_(sets.index_select(0, rows)))
    if peak.isnan().any():
        sets |= peak.isnan()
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
        slots = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
        own = probs[rows, columns]
        near = probs.new_zeros(int(slots.max()) + 1, len(probs)).index_put_((slots, rows), own)
        few = len(near) <= _MOST_CLASSES_FOR_PAIRS
        others = _others_by_pairs(near).T if few else mass_of_others(near.T)
        others = others + before.gather(1, first_near.long())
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
