"""A uniform sample of bounded size from the tokens or pixels of a whole pass."""

from collections.abc import Iterable, Iterator

import torch

from .._stats import Picked, Reservoir, Sample
from .._utils.checks import require_usable
from .._utils.random import Draws
from .distributed import Ranks
from .layouts import Rows

_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 2**18, 2**24, 2**11


def _capacity(num_classes: int) -> int:
    return min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // num_classes))


class Thinned:
    """A reservoir of positions, over all ranks.

    All positions have one chance, so a large image counts for more than a small one, as it does in
    a report. The draws have nothing to do with the data, so one fixed seed serves.

    Blank batches count only if no rank has any other.
    """

    def __init__(self) -> None:
        self._only_blank = True
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._reservoir = Reservoir(Draws(0, "positions"), _capacity)

    def read(self, batches: Iterable[Rows]) -> None:
        for rows in batches:
            if self._only_blank and not rows.blank and len(rows.logits):
                self._only_blank = False
                self._start_afresh()
            if rows.blank and not self._only_blank:
                continue
            require_usable(rows.logits)
            given = {"labels": rows.labels, "groups": rows.groups}
            columns = {name: x for name, x in given.items() if x is not None}
            self._reservoir.add(Picked(rows.logits), **columns)

    def rows(self, ranks: Ranks) -> Iterator[Rows]:
        """This rank's part of the sample: its rows among those of lowest priority on any rank."""
        if not all(ranks.gather(lambda: self._only_blank)) and self._only_blank:
            self._start_afresh()
        columns = self._reservoir.columns()
        own = columns["priority"].cpu().clone() if columns else torch.empty(0, device="cpu")
        priorities = torch.cat(ranks.gather(lambda: own))
        if not columns:
            return iter(())
        rows = Rows(*Sample.of(columns))
        if len(priorities) > (size := _capacity(rows.logits.shape[1])):
            rows = rows.select(columns["priority"] < float(priorities.kthvalue(size + 1).values))
        return iter([rows])
