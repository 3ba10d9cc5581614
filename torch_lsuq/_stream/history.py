"""What a stream has seen, in a fixed amount of memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from .running import Running

BLOCK = 60  # rows
_SLOTS, _RECENT_ROWS, _CELLS = 256, 2000, 2**18


class Trace(NamedTuple):
    """Successive stretches of a stream, on the CPU."""

    ends: Tensor  # (S,): the rows seen by the end of each
    mixes: Tensor  # (S, K): its mean estimated mix
    alarms: Tensor  # (S,): whether the alarm rang in it


class History(Running):
    """The last rows, and sums over stretches of blocks, which merge when the slots run out."""

    _recent: Tensor  # logits, the newest last; NaN where there is no usable row
    _closed: Tensor  # (slots, K + 2): the sums over rows of the mix, the alarm and 1
    _open: Tensor  # the same, for the stretch under way

    def start(self, mix: Tensor) -> None:
        slots = 2 * max(8, min(_SLOTS, _CELLS // len(mix)) // 2)
        closed = mix.new_zeros(slots, len(mix) + 2)
        rows = max(BLOCK, min(_RECENT_ROWS, _CELLS // len(mix)))
        recent = mix.new_full((rows, len(mix)), torch.nan, dtype=torch.float32)
        self._store(mix.device, _recent=recent, _closed=closed, _open=closed[0])

    def remember(self, logits: Tensor) -> None:
        recent = self._recent
        self._advance(_recent=torch.cat([recent[len(logits) :], logits[-len(recent) :].float()]))

    def last(self, rows: int | None = None) -> Tensor:
        return self._recent if rows is None else self._recent[len(self._recent) - rows :]

    def add(self, block: int, rows: Tensor, mix: Tensor, ringing: Tensor) -> None:
        """``block`` counts from 1. It is known on the host, so nothing waits for the device."""
        sums, slots = self._open.addcmul(_entry(mix, ringing), rows), len(self._closed)
        stride = 1 << (((block - 1) // slots).bit_length())
        if block % stride:
            self._advance(_open=sums)
            return
        closed = self._closed.select_scatter(sums, 0, block // stride - 1)
        if block // stride == slots:
            merged = closed[::2] + closed[1::2]
            closed = torch.cat([merged, torch.zeros_like(merged)])
        self._advance(_closed=closed, _open=torch.zeros_like(sums))

    def trace(self, rows: Tensor, mix: Tensor, ringing: Tensor) -> Trace:
        """The arguments describe the rows that have not filled a block yet."""
        sums = torch.cat([self._closed, self._open[None], _entry(mix, ringing)[None] * rows]).cpu()
        sums = sums[sums[:, -1] > 0]
        if not len(sums):
            return Trace(sums.new_zeros(1), mix.cpu()[None], ringing.cpu()[None])
        return Trace(sums[:, -1].cumsum(dim=0), sums[:, :-2] / sums[:, -1:], sums[:, -2] > 0)


def _entry(mix: Tensor, ringing: Tensor) -> Tensor:
    return torch.cat([mix, ringing[None].to(mix), mix.new_ones(1)])
