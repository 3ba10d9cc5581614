"""The paper's sets on a CPU, without a full sort. ``lower_mass`` is their definition."""

import math
import struct
from bisect import bisect_left, bisect_right
from itertools import accumulate

import torch
from torch import Tensor

from .._utils.tensors import at_most, contiguous, row_chunks
from ..functional._scores import as_mask, lower_mass
from .batch import CpuBatch

_MOST_CLASSES_FOR_PAIRS = 40
_MOST_PAIRS = 2**19  # at a time
_MOST_CELLS_TO_SORT = 2048
_MOST_BUCKETS = 128
# A label is settled without exact scoring only if it is this far from every threshold.
_MARGIN = 1e-5


class MassSets:
    """The labels whose lower mass reaches their ``(K,)`` level; all labels in an unusable row."""

    def __init__(self, needed: Tensor, include_top: bool) -> None:
        self._needed, self._include_top = needed.clamp_min(0), include_top
        self._one = needed.new_ones(1)  # a number would be made a tensor at each call
        self._least, self._most = map(float, needed.aminmax())
        self._always = None
        if self._least <= 0:
            self._always = needed <= 0
            self._least = float(needed.masked_fill(self._always, 2).min())
        ends = self._least * (1 - _MARGIN), self._most * (1 + _MARGIN)
        self._ends = needed.new_tensor(ends, dtype=torch.float64)
        # In a row whose top label has more than this, no other can reach any level.
        self._sure = 1 - self._least + _MARGIN

    def __call__(self, batch: CpuBatch, u: Tensor) -> Tensor:
        if batch.rows == 1 and batch.usable:
            return self._of_one_row(batch, u.item())
        if batch.size > _MOST_CLASSES_FOR_PAIRS:
            return self._by_peak(batch, u)
        probs, own = batch.probs, self._one - u
        if batch.rows * batch.size**2 <= _MOST_PAIRS:
            mass = _mass_by_pairs(contiguous(probs.t()), own).t()
        else:
            parts = [(contiguous(probs[x].t()), own[x]) for x in row_chunks(probs, batch.size)]
            mass = torch.cat([_mass_by_pairs(*part) for part in parts], dim=1).t()
        sets = as_mask(
            mass.ge_(batch.below_top * self._needed if self._include_top else self._needed)
        )
        return sets if batch.usable else sets.logical_or_(batch.top_prob.isnan())

    def _of_one_row(self, batch: CpuBatch, u: float) -> Tensor:
        probs, plain = batch.probs, self._always is None
        if plain and batch.listed and (least := self._least_inside(sorted(batch.listed), u)):
            return probs.ge(least)
        top = batch.logits.ge(batch.peak) if self._include_top else None
        if plain and top is not None and batch.top_prob.item() > self._sure:
            return top
        sets = _others_by_sort(probs).add_(probs, alpha=1 - u).ge(self._needed)
        return sets if top is None else sets.logical_or_(top)

    def _least_inside(self, ascending: list[float], u: float) -> float | None:
        """The least probability in the set, unless that depends on which label has it."""
        sums, found = [0.0, *accumulate(ascending)], math.inf
        end = bisect_left(sums, self._least) - 1
        while end < len(ascending):
            end = bisect_right(ascending, prob := ascending[end])
            if (mass := sums[end - 1] + (1 - u) * prob) >= self._most:
                found = prob
                break
            if mass >= self._least:
                return None
        if found < math.inf or not self._include_top:
            return found
        return ascending[-1] if ascending[-1] > ascending[-2] else None

    def _by_peak(self, batch: CpuBatch, u: Tensor) -> Tensor:
        """In most rows of a good model, only the likeliest label can reach any level."""
        sets, needed = as_mask(batch.below_top).logical_not_(), self._needed
        if not self._include_top:
            sets &= at_most(needed, 1 - u * batch.top_prob).bool()
        open_rows = (batch.top_prob.view(-1) <= self._sure).nonzero().view(-1)
        contested = batch.probs.index_select(0, open_rows)
        for chunk in row_chunks(contested) if len(open_rows) else ():
            rows, probs = open_rows[chunk], contested[chunk].contiguous()
            draws = u.index_select(0, rows)
            if probs.numel() <= _MOST_CELLS_TO_SORT:
                found = _others_by_sort(probs).addcmul_(1 - draws, probs) >= needed
            else:
                found = _reaches_by_buckets(probs, draws, needed, self._least, self._ends)
            sets.index_copy_(0, rows, found.logical_or_(sets.index_select(0, rows)))
        if not batch.usable:
            sets |= batch.top_prob.isnan()
        return sets if self._always is None else sets.logical_or_(self._always)


@torch.library.custom_op("torch_lsuq::sets_on_cpu", mutates_args=())
def opaque_sets_on_cpu(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    """As an operator, the data-dependent code can stay inside a compiled graph."""
    return MassSets(needed, include_top)(CpuBatch(logits), u)


@opaque_sets_on_cpu.register_fake
def _shape_of_sets(logits: Tensor, u: Tensor, needed: Tensor, include_top: bool) -> Tensor:
    return logits.new_empty(logits.shape, dtype=torch.bool)


def _mass_by_pairs(columns: Tensor, own: Tensor) -> Tensor:
    """``lower_mass``, transposed, by comparing all pairs. ``own`` is ``1 - u``."""
    size, rows = columns.shape
    counted = torch.le(columns, columns.unsqueeze(1), out=columns.new_empty(size, size, rows))
    counted.diagonal().copy_(own)
    return counted.mul_(columns).sum(1)


def _others_by_sort(probs: Tensor) -> Tensor:
    """``mass_of_others`` in few operators. A CPU accumulates the sum in float64."""
    ascending = probs.sort(1)[0]
    no_likelier = torch.searchsorted(ascending, probs.contiguous(), right=True)
    # The last of those is the label itself, or tied with it.
    return torch.constant_pad_nd(ascending.cumsum_(1), (2, 0)).gather(1, no_likelier)


def _reaches_by_buckets(
    probs: Tensor, u: Tensor, needed: Tensor, least: float, levels: Tensor
) -> Tensor:
    """Settle labels by the mass of whole buckets; score only those near the two ``levels``."""
    buckets, count = _bucket_by_bits(probs, smallest=least / (2 * probs.shape[1]))
    # Column b is the mass of the buckets before b.
    before = probs.new_zeros(len(probs), count + 1, dtype=torch.float64)
    before[:, 1:].scatter_add_(1, buckets.long(), probs.double())
    levels = levels.expand(len(probs), 2).contiguous()
    crossings = torch.searchsorted(before.cumsum_(1), levels, out_int32=True)
    first_near, first_in = crossings[:, :1] - 1, crossings[:, 1:]

    inside = at_most(first_in, buckets)
    cells = buckets.ge_(first_near).sub_(inside).view(-1).bool().nonzero().view(-1)
    sets = inside.bool()
    if len(cells):
        # Each row's near labels go into a column of their own, which zeros fill up.
        rows = cells.div(probs.shape[1], rounding_mode="trunc")
        counts = rows.bincount()
        slots = torch.arange(len(rows), device=rows.device)
        slots -= counts.cumsum(0).sub_(counts).index_select(0, rows)
        places = torch.add(rows, slots, alpha=len(probs))
        near = probs.new_zeros(int(counts.max()), len(probs))
        near.view(-1).scatter_(0, places, probs.take(cells))  # deterministic mode refuses put_
        if len(near) <= _MOST_CLASSES_FOR_PAIRS:
            mass = _mass_by_pairs(near, 1 - u)
        else:
            mass = lower_mass(near.T, u).T
        mass = mass + before.gather(1, first_near.long()).view(-1).to(mass.dtype)
        reached = mass.take(places) >= needed.expand_as(probs).take(cells)
        sets.view(-1).scatter_(0, cells, reached)
    return sets


def _bucket_by_bits(probs: Tensor, smallest: float) -> tuple[Tensor, int]:
    """Log-spaced buckets from ``smallest`` to 1: a positive float's bits sort as it does."""
    single = probs.dtype == torch.float32
    bits, as_floats, as_bits = (torch.int32, "2f", "2i") if single else (torch.int64, "2d", "2q")
    low, high = struct.unpack(as_bits, struct.pack(as_floats, min(smallest, 0.5), 1))
    shift = math.ceil(math.log2((high - low) / min(_MOST_BUCKETS, probs.shape[1])))
    count = ((high - low) >> shift) + 1
    buckets = (probs.view(bits) - low).bitwise_right_shift_(shift).clamp_(0, count - 1)
    return buckets.int(), count


# LAC's sets on a CPU. ``log_odds_against`` is their definition.


_MOST_ODDS = 60  # a probability keeps its digits down to exp(-60)


class OddsSets:
    """The top label, and those whose log-odds against are within their ``(K,)`` limit.

    No other label has over half of the mass, so its probability is as exact as its odds.
    """

    def __init__(self, limits: Tensor) -> None:
        self._levels = (-limits).sigmoid()

    @staticmethod
    def can_take(limits: Tensor) -> bool:
        return limits.nan_to_num(posinf=0).max().item() < _MOST_ODDS

    def __call__(self, batch: CpuBatch, u: Tensor) -> Tensor:
        probs = batch.probs
        if batch.rows == 1 and batch.usable:
            return probs.ge(self._levels).logical_or_(batch.logits.ge(batch.peak))
        outside = torch.lt(probs, self._levels, out=torch.empty_like(probs))  # 0 for NaN
        return as_mask(outside.mul_(batch.below_top)).logical_not_()
