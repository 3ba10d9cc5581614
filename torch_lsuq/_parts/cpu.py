"""Shortcuts for prediction on a CPU, where reading values to skip work costs no wait.

A part may offer one for its sets or its probabilities. Each is called on a ``CpuBatch``, so that
they share one softmax, and is tested equal to the plain definition that other devices run.
"""

import math
import struct
from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import accumulate

import torch
from numpy import float32
from torch import Tensor

from .._stats.bins import bins_on_cpu, bins_per_group, coordinates, top_and_margin
from .._utils.tensors import (
    FEW_CLASSES,
    at_most,
    contiguous,
    may_branch_on_values,
    probabilities,
    row_chunks,
)
from ..functional._scores import as_mask, lower_mass

_LEAST_REST = 1e-30  # below this, the other labels' probabilities lose digits
_FEW_CELLS = 4096  # here an operator costs more than its arithmetic
_SHORT_ROW = 256  # and here reading all the values costs less than a few operators


class CpuBatch:
    """Works each thing out once, when it is first asked for. Callers leave its tensors unchanged.

    They are ``(N, K)`` or ``(N, 1)``; few classes are stored class by class. It reads values, so
    it is only for logits that ``may_branch_on_values``.
    """

    listed: list[float] | None = None  # a single short, usable row's probabilities
    _peak: Tensor | None = None
    _top_prob: Tensor | None = None
    _below_top: Tensor | None = None
    _spare: Tensor | None = None

    def __init__(self, logits: Tensor) -> None:
        self.rows, self.size = logits.shape
        if self.size < FEW_CLASSES and self.rows > 1:
            columns = contiguous(logits.t())
            self.logits, self.probs = columns.t(), columns.softmax(0).t()
        else:
            self.logits, self.probs = logits, logits.softmax(1)
        # An unusable row's softmax is NaN throughout.
        if self.rows == 1 and self.size <= _SHORT_ROW:
            listed = self.probs.tolist()[0]
            self.usable = not math.isnan(listed[0])
            self.listed = listed if self.usable else None
        else:
            self.usable = not math.isnan(self.top_prob.sum().item())  # every row is

    @property
    def peak(self) -> Tensor:
        if self._peak is None:
            self._peak = self.logits.amax(1, True)
        return self._peak

    @property
    def top_prob(self) -> Tensor:
        if self._top_prob is None:
            self._top_prob = self.probs.amax(1, True)
        return self._top_prob

    @property
    def below_top(self) -> Tensor:
        """1 where another label is likelier, else 0. It lasts until another method is called."""
        if self._below_top is None:
            self._below_top = self._spare = torch.lt(self.logits, self.peak, out=self.spare())
        return self._below_top

    def spare(self) -> Tensor:
        """Memory like ``probs``, for the caller to keep. Fresh pages cost more than arithmetic."""
        spare, self._spare, self._below_top = self._spare, None, None
        return torch.empty_like(self.probs) if spare is None else spare

    def floored(self, floor: float) -> Tensor:
        """The log-probabilities, but at least ``floor``, plus a constant a row. It is a copy."""
        if self.rows * self.size <= _FEW_CELLS:
            return self.logits.log_softmax(1).clamp_min_(floor)
        gaps = torch.sub(self.logits, self.peak, out=self.spare())
        return gaps.clamp_min_(floor - self.top_prob.log())

    def top_and_margin(self) -> tuple[Tensor, Tensor]:
        """As the function of that name, up to rounding, but each ``(N, 1)``."""
        # Two classes' margin is exact, and may equal an edge. float32 counts only to 2**24.
        if self.size == 2 or self.size > 2**23 or not self.rows:
            top, margin = top_and_margin(self.logits)
            return top.unsqueeze(1), margin.unsqueeze(1)
        # Several times faster than argmax: the top is the first label with nothing added.
        marks, self._below_top = self.below_top, None
        torch.add(_numbers(self.size), marks, alpha=self.size, out=marks)
        top = marks.amin(1, True)
        rest = marks.ne_(top).mul_(self.probs).sum(1, True)
        margin = self.top_prob.div(rest).log_()
        margin = margin if margin.dtype == torch.float32 else margin.float()
        if not rest.amin().item() > _LEAST_REST:
            far = (rest[:, 0] > _LEAST_REST).logical_not_()
            margin[far, 0] = top_and_margin(self.logits[far])[1]
        return top.long(), margin

    def listed_top_and_margin(self) -> tuple[int, float]:
        """Likewise for the listed row, as numbers."""
        assert self.listed is not None
        others = self.listed.copy()
        own = others.pop(top := others.index(max(others)))
        if self.size == 2:
            first, second = self.logits.tolist()[0]
            if (margin := abs(second - first)) < 1e30:
                return int(second > first), float(float32(margin))
        elif (rest := sum(others)) > _LEAST_REST and own not in others:
            return top, math.log(own / rest)
        tops, margins = top_and_margin(self.logits)
        return int(tops), float(margins)


def cpu_batch(logits: Tensor) -> CpuBatch | None:
    """None on an accelerator and in a recorded graph, where the plain definitions serve."""
    return CpuBatch(logits) if may_branch_on_values(logits) else None


@lru_cache(maxsize=8)
def _numbers(size: int) -> Tensor:
    return torch.arange(size, dtype=torch.float32, device="cpu")


# Calibrated probabilities on a CPU. The calibrators' ``_probs`` are their definition.


class ScaledSoftmax:
    """``softmax(slope * max(log p, floor) + offsets)``, for ``(K,)`` float64 offsets."""

    def __init__(self, floor: float, slope: float, offsets: Tensor) -> None:
        self._floor, self._slope = floor, slope
        self._offsets = {torch.float32: offsets.float(), torch.float64: offsets}

    def __call__(self, batch: CpuBatch) -> Tensor:
        scaled = batch.floored(self._floor)
        torch.add(self._offsets[scaled.dtype], scaled, alpha=self._slope, out=scaled)
        if scaled.is_contiguous():
            return torch.softmax(scaled, 1, out=scaled)
        return contiguous(probabilities(scaled))


class BinLookup:
    """Gives each row its bin's row of ``table``; with ``pull``, plus that times its softmax.

    ``places`` are the bins' rows, if some share one.
    """

    def __init__(
        self, edges: Tensor, table: Tensor, pull: Tensor | None = None, places: Tensor | None = None
    ) -> None:
        sizes = bins_per_group(edges)
        starts = sizes.cumsum(0) - sizes
        self._edges, self._starts = (
            edges.T.contiguous(),
            starts if places is None else places[starts],
        )
        self._table, self._pull, self._binary = table, pull, len(edges) == 1
        self._listed = list(zip(self._starts.tolist(), edges.tolist(), strict=True))

    def __call__(self, batch: CpuBatch) -> Tensor:
        probs, pull = batch.probs, self._pull
        if batch.listed:
            row = self._row(batch)
            if pull is None:
                return row.to(probs.dtype, copy=True)
            mixed = torch.addcmul(row, probs, pull)
            return mixed.div_(mixed.sum(1, True))
        groups, values = coordinates(*batch.top_and_margin(), binary=self._binary)
        index = bins_on_cpu(groups.view(-1), values.view(-1), self._edges, self._starts)
        if probs.is_contiguous() and probs.dtype == self._table.dtype:
            rows = torch.index_select(self._table, 0, index, out=batch.spare())
        else:
            rows = self._table.index_select(0, index).to(probs.dtype)
        if pull is None:
            return rows
        if probs.is_contiguous():
            return rows.addcmul_(probs, pull).div_(rows.sum(1, True))
        mixed = torch.addcmul(rows, probs, pull, out=batch.spare())  # class by class
        return torch.div(mixed, mixed.sum(1, True), out=rows)

    def _row(self, batch: CpuBatch) -> Tensor:
        top, margin = batch.listed_top_and_margin()
        start, edges = self._listed[0 if self._binary else top]
        index = start + bisect_left(edges, -margin if self._binary and not top else margin)
        return self._table[index : index + 1]


# The paper's sets on a CPU, without a full sort. ``lower_mass`` is their definition.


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
