"""What a stream has seen, in a fixed amount of memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._parts.fitted import Running

BLOCK = 60  # rows
_SLOTS, _RECENT_ROWS, _CELLS = 256, 2000, 2**18


class Snapshot(NamedTuple):
    """A stream's state at one time, or its means over ``(S,)`` stretches."""

    mix: Tensor
    alarm: Tensor
    log_weights: Tensor  # from the unlabelled rows
    bias: Tensor  # from the labels


class Trace(NamedTuple):
    """Successive stretches of a stream, on the CPU."""

    ends: Tensor  # (S,): the rows seen by the end of each
    mixes: Tensor  # (S, K): its mean estimated mix
    alarms: Tensor  # (S,): whether the alarm rang in it
    labelled: Tensor  # (S,): the labels that came in it
    covered: Tensor  # (S,): those that were in their sets


class Recorder(Running):
    """The last rows, and sums over stretches of blocks, which merge when the slots run out."""

    _recent: Tensor  # logits, the newest last; NaN where there is no usable row
    # (slots, 3K + 4): the sums over rows of the mix, the alarm, 1, the log weights and the bias;
    # then the counts of labels, and of covered ones.
    _closed: Tensor
    _open: Tensor  # the same, for the stretch under way
    _first: Tensor  # one such row, for the state at the start

    def start(self, now: Snapshot) -> None:
        mix, first = now.mix, _entry(now)[None]
        closed = first.new_zeros(2 * max(8, min(_SLOTS, _CELLS // len(mix)) // 2), first.shape[1])
        recent = empty_queue(mix)
        self._store(mix.device, _recent=recent, _closed=closed, _open=closed[0], _first=first)

    def remember(self, logits: Tensor) -> None:
        self._advance(_recent=pushed(self._recent, logits.float()))

    def count_labels(self, covered: Tensor) -> None:
        counts = torch.stack([torch.ones_like(covered).sum(), covered.sum()])
        self._advance(_open=torch.cat([self._open[:-2], self._open[-2:] + counts]))

    def last(self, rows: int | None = None) -> Tensor:
        return self._recent if rows is None else self._recent[max(0, len(self._recent) - rows) :]

    def add(self, block: int, rows: Tensor, now: Snapshot) -> None:
        """``block`` counts from 1. It is known on the host, so nothing waits for the device."""
        sums, slots = self._open.addcmul(_entry(now), rows), len(self._closed)
        stride = 1 << (((block - 1) // slots).bit_length())
        if block % stride:
            self._advance(_open=sums)
            return
        closed = self._closed.select_scatter(sums, 0, block // stride - 1)
        if block // stride == slots:
            merged = closed[::2] + closed[1::2]
            closed = torch.cat([merged, torch.zeros_like(merged)])
        self._advance(_closed=closed, _open=torch.zeros_like(sums))

    def past(self, now: Snapshot) -> Snapshot:
        """The present, each stretch from the newest back, and the start."""
        sums = torch.cat([self._first, self._closed, self._open[None], _entry(now)[None]]).flip(0)
        return _means(sums[sums[:, len(now.mix) + 1] > 0])

    def trace(self, rows: Tensor, now: Snapshot) -> Trace:
        """``rows`` have not filled a block yet."""
        sums = torch.cat([self._closed, self._open[None], _entry(now)[None] * rows]).cpu()
        seen, tallies = sums[:, len(now.mix) + 1], sums[:, -2:].cumsum(dim=0)
        if not seen.any():
            mix, alarm = now.mix.cpu()[None], now.alarm.cpu()[None]
            return Trace(seen[:1], mix, alarm, *tallies[-1:].unbind(dim=1))
        # Labels that came in a stretch without rows go to the next with some, or to the last.
        tallies = torch.cat([tallies[seen > 0][:-1], tallies[-1:]])
        tallies = tallies.diff(dim=0, prepend=tallies.new_zeros(1, 2))
        means = _means(sums[seen > 0])
        return Trace(seen[seen > 0].cumsum(0), means.mix, means.alarm > 0, *tallies.unbind(dim=1))


def _entry(now: Snapshot) -> Tensor:
    mix = now.mix
    alarm, one, no_labels = now.alarm[None].to(mix), mix.new_ones(1), mix.new_zeros(2)
    return torch.cat([mix, alarm, one, now.log_weights, now.bias, no_labels])


def _means(sums: Tensor) -> Snapshot:
    size = (sums.shape[1] - 4) // 3
    mix, alarm, rows, log_weights, bias, _ = sums.split([size, 1, 1, size, size, 2], dim=1)
    return Snapshot(mix / rows, (alarm / rows)[:, 0], log_weights / rows, bias / rows)


def empty_queue(mix: Tensor) -> Tensor:
    """Room for the latest rows, with a value for each class."""
    rows = max(BLOCK, min(_RECENT_ROWS, _CELLS // len(mix)))
    return mix.new_full((rows, len(mix)), torch.nan, dtype=torch.float32)


def pushed(queue: Tensor, new: Tensor) -> Tensor:
    """A queue of the same length that ends with ``new``."""
    return torch.cat([queue[len(new) :], new if len(new) <= len(queue) else new[-len(queue) :]])
