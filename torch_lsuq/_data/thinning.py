"""A uniform sample of bounded size from the tokens or pixels of a whole pass."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._utils.checks import require_usable
from .._utils.random import Draws
from .distributed import Ranks
from .layouts import Rows

_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 2**18, 2**24, 2**11


class Thinned:
    """Each position draws a priority, and those below a falling limit are kept.

    So all positions have one chance, and a large image counts for more than a small one, as it
    does in a report. The draws have nothing to do with the data, so one fixed seed serves.

    Blank batches count only if no rank has any other.
    """

    def __init__(self) -> None:
        self._only_blank = True
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._draws, self._limit = Draws(0, "positions"), 1.0
        self._parts: list[tuple[Tensor, Rows]] = []
        self._room = self._held = 0

    def read(self, batches: Iterable[Rows]) -> None:
        for rows in batches:
            if self._only_blank and not rows.blank and len(rows.logits):
                self._only_blank = False
                self._start_afresh()
            if rows.blank and not self._only_blank:
                continue
            require_usable(rows.logits)
            self._room = min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // rows.logits.shape[1]))
            priorities = self._draws.draw(rows.logits)
            self._limit = min(self._limit, self._limit_for(priorities[priorities < self._limit]))
            self._parts.append(self._below_limit(priorities, rows))
            self._held += len(self._parts[-1][0])
            # Many small tensors would fragment the heap.
            if self._held > 1.25 * self._room or len(self._parts) > 256:
                self._join()
        self._join()

    def rows(self, ranks: Ranks) -> Iterator[Rows]:
        """This rank's part of the sample, once all ranks have agreed on one limit."""
        if ranks.size > 1:
            if not all(ranks.gather(lambda: self._only_blank)) and self._only_blank:
                self._start_afresh()
            own = self._parts[0][0].cpu() if self._parts else torch.empty(0, device="cpu")
            limits, priorities = zip(*ranks.gather(lambda: (self._limit, own)), strict=True)
            self._limit = min(*limits, self._limit_for(torch.cat(priorities)))
        return (self._below_limit(*part)[1] for part in self._parts)

    def _limit_for(self, priorities: Tensor) -> float:
        if len(priorities) <= self._room or not self._room:
            return 1.0
        return float(priorities.cpu().kthvalue(self._room + 1).values)

    def _below_limit(self, priorities: Tensor, rows: Rows) -> tuple[Tensor, Rows]:
        index = (priorities < self._limit).nonzero()[:, 0]
        return priorities[index], rows.select(index)

    def _join(self) -> None:
        if not self._parts:
            return
        priorities = torch.cat([priorities for priorities, _ in self._parts])
        columns = zip(*(rows[:3] for _, rows in self._parts), strict=True)
        logits, labels, groups = (None if x[0] is None else torch.cat(x) for x in columns)
        assert logits is not None
        self._parts.clear()
        self._limit = min(self._limit, self._limit_for(priorities))
        self._parts.append(self._below_limit(priorities, Rows(logits, labels, groups)))
        self._held = len(self._parts[0][0])
