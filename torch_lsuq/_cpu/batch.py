"""One batch on a CPU, with what the scores, the bins and the scaling all need of it."""

import math
from bisect import bisect_left
from functools import lru_cache

import torch
from numpy import float32
from torch import Tensor

from .._stats.bins import bins_on_cpu, bins_per_group, coordinates, top_and_margin
from .._utils.tensors import FEW_CLASSES, contiguous, may_branch_on_values, probabilities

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
    """Gives each row its bin's row of ``table``; with ``pull``, plus that times its softmax."""

    def __init__(self, edges: Tensor, table: Tensor, pull: Tensor | None = None) -> None:
        sizes = bins_per_group(edges)
        self._edges, self._starts = edges.T.contiguous(), sizes.cumsum(0) - sizes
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
