"""Binned probabilities on a CPU. The calibrators' ``_probs`` are their definition."""

from bisect import bisect_left

import torch
from torch import Tensor

from .._stats import bins_on_cpu, bins_per_group, coordinates
from .batch import CpuBatch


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
