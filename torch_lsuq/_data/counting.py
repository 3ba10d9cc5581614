"""From all the rows of a loader's batches to those that count, and the tally of both."""

from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from .._utils.messages import warn
from .guards import Positions
from .layouts import Rows
from .shards import rows_before_padding, rows_in_last_batch

_FEWEST_DISTINCT, _MOST_HASHES = 8, 2**20


class RowCount(NamedTuple):
    """The rows or positions that the model gave, and those that counted, before any thinning."""

    seen: int
    counted: int


@dataclass
class Tally:
    """Sums over one pass. All but ``seen`` leave out the repeats that a loader added."""

    seen: int = 0
    unpadded: int = 0
    counted: int = 0
    examples: int = 0
    void_examples: int = 0  # in which nothing counts
    blank: int = 0  # the unpadded rows of a target's batches whose labels skip all

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def count(self) -> RowCount:
        return RowCount(self.seen, self.counted or self.blank)

    @property
    def share(self) -> float:
        """Of the unpadded rows, those that count."""
        return self.count.counted / max(1, self.unpadded)


class RowsThatCount:
    """Drops, from one loader's batches in turn, the ignored rows, all padding and all copies."""

    def __init__(self, loader: Any) -> None:
        self._loader, self._remaining = loader, rows_before_padding(loader)
        self.tally, self.positions, self.workers = Tally(), Positions(), WorkerCopies(loader)
        self._told: set[str] = set()

    def __call__(self, rows: Rows) -> Rows:
        examples = rows_in_last_batch(self._loader, rows.examples)
        if self._remaining is not None:
            examples = min(examples, self._remaining)
            self._remaining -= examples
        if self.workers.is_copy(rows):
            examples = 0
        end = examples * rows.rows_an_example
        self._add(rows, examples, end)
        counts, first = rows.counts, rows.select(slice(end))
        return first if counts is None or counts.all() else first.select(counts[:end])

    def _add(self, rows: Rows, examples: int, end: int) -> None:
        self.positions.add(rows)
        for message in self.positions.faults():
            if message not in self._told:
                self._told.add(message)
                warn(message)
        unpadded, counted = (
            end if x is None else int(x[:end].count_nonzero()) for x in (rows.unpadded, rows.counts)
        )
        tally = self.tally
        tally.seen += len(rows.logits)
        tally.unpadded += unpadded
        tally.examples += examples
        if rows.blank:
            tally.blank += counted
            tally.void_examples += examples
            return
        tally.counted += counted
        if rows.counts is not None and counted < end:
            tally.void_examples += int((~rows.counts[:end].view(examples, -1).any(dim=1)).sum())


class WorkerCopies:
    """Each worker of a loader reads all of an ``IterableDataset`` that does not shard itself.

    The workers take turns, so copies in one order are found batch by batch, and dropped. Copies in
    other orders show only at the end. Equal outputs prove nothing by themselves, as real ones tie;
    but ties do not come in multiples of the number of workers.
    """

    def __init__(self, loader: Any) -> None:
        iterable = isinstance(getattr(loader, "dataset", None), IterableDataset)
        self._workers = getattr(loader, "num_workers", 0) if iterable else 0
        self._turn, self._in_step, self._held = -1, False, 0
        self._first = torch.empty(0, device="cpu")
        self._hashes: list[Tensor] = []

    def is_copy(self, rows: Rows) -> bool:
        if self._workers < 2 or not len(rows.logits):
            return False
        hashes, self._turn = _hashes(rows), (self._turn + 1) % self._workers
        if not self._turn:
            self._first = hashes
        elif hashes.equal(self._first):
            self._in_step = self._in_step or len(hashes.unique()) >= _FEWEST_DISTINCT
            if self._in_step:
                return True
        if self._held < _MOST_HASHES:
            self._hashes.append(hashes)
            self._held += len(hashes)
        return False

    def repeats(self) -> str | None:
        """Call after the pass: the cause, if copies were counted."""
        if not self._hashes:
            return None
        times = torch.cat(self._hashes).unique(return_counts=True)[1]
        # By chance, 27 of 30 values occur an even number of times once in 200,000 passes.
        if len(times) < 30 or (times % self._workers == 0).float().mean() < 0.9:
            return None
        return (
            f"each of its {self._workers} workers repeats the whole IterableDataset; shard that by "
            "get_worker_info(), or set num_workers=0"
        )


def _hashes(rows: Rows) -> Tensor:
    """One integer an example, from the bits of its outputs."""
    bits = rows.logits.float().contiguous().view(torch.int32).view(rows.examples, -1).long()
    odd = 2 * torch.arange(bits.shape[1], device=bits.device) + 1
    return (bits * odd).sum(dim=1).cpu()
