"""Sorts source rows, as they arrive, into the estimation part and the calibration part."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._data.carried import WEIGHT
from .._data.layouts import Rows
from .._parts.summary import Needs, Summary
from .._stats.sample import Picked
from .._utils.messages import warn
from .._utils.random import Draws, Key, uniform_at
from .correction import Correction


def add_rows(part: Summary, rows: Rows) -> None:
    part.add(rows.logits, rows.labels, **_columns(rows))


def _columns(rows: Rows) -> dict[str, Tensor]:
    found = {"groups": rows.groups, "weights": rows.carried.get(WEIGHT)}
    return {name: x for name, x in found.items() if x is not None}


def add_scored_rows(
    part: Summary, correction: Correction, draws: Draws, rows: Rows, index: Tensor | None = None
) -> None:
    """Add labelled rows with their scores, so that thresholds need no logits of them."""
    logits, labels, columns = _picked(rows, index)
    u = draws.draw(labels)

    def scores(at: slice, chunk: Tensor) -> dict[str, Tensor]:
        return correction.early_scores(chunk, labels[at], u[at])

    part.add(logits, labels, scores, **columns)


def _picked(rows: Rows, index: Tensor | None) -> tuple[Picked, Tensor, dict[str, Tensor]]:
    assert rows.labels is not None
    columns = _columns(rows) | {"labels": rows.labels}
    if index is not None:
        columns = {name: x.index_select(0, index) for name, x in columns.items()}
    return Picked(rows.logits, index), columns.pop("labels"), columns


class Collector:
    """With ``folds``, both parts keep all that either job needs.

    A group's side is a hash of its id under ``group_key``, which all ranks share.
    """

    def __init__(
        self,
        correction: Correction,
        stream: Callable[[str], Draws],
        group_key: Key,
        folds: int | None,
    ) -> None:
        first, second = (x | Needs(rare_rows=True) for x in correction.needs()[:2])
        if folds:
            first = second = first | second
        self.estimation = Summary(first, stream("estimation sample"))
        self.calibration = Summary(second, stream("calibration sample"))
        self._correction, self._group_key, self._folds = correction, group_key, folds
        self._draws, self._split = stream("fit"), stream("split")

    def add_to_estimation(self, rows: Rows, index: Tensor | None = None) -> None:
        if self._folds:
            add_scored_rows(self.estimation, self._correction, self._draws, rows, index)
        else:
            logits, labels, columns = _picked(rows, index)
            self.estimation.add(logits, labels, **columns)

    def add_to_calibration(self, rows: Rows, index: Tensor | None = None) -> None:
        add_scored_rows(self.calibration, self._correction, self._draws, rows, index)

    def divide(self, rows: Rows) -> None:
        if rows.groups is None:
            first, second = self._halves(rows.logits)
        else:
            calibrates = uniform_at(self._group_key, rows.groups) < 0.5
            first, second = (side.nonzero()[:, 0] for side in (~calibrates, calibrates))
        self.add_to_estimation(rows, first)
        self.add_to_calibration(rows, second)

    def _halves(self, logits: Tensor) -> list[Tensor]:
        """A coin for each pair of rows gives exact halves of a stream of unknown length."""
        start, size = self._split.position, len(logits)
        self._split.position += size
        pairs = torch.arange(start // 2, (start + size + 1) // 2, device=logits.device)
        even_calibrates = ((uniform_at(self._split.key, pairs) < 0.5) | (pairs == 0)).long()
        evens = 2 * pairs - start
        sides = [evens + even_calibrates, evens + 1 - even_calibrates]
        if start % 2 or size % 2:  # a pair lies across two batches
            return [side[(side >= 0) & (side < size)] for side in sides]
        return sides


def check_groups(estimation: Summary, calibration: Summary, *, split: bool) -> None:
    """Refuse groups too few to split, and warn of groups that the user put on both sides."""
    first, second = (part.rows.columns().get("groups") for part in (estimation, calibration))
    if first is None or second is None:
        return
    if split and not (len(first) and len(second)):
        raise ValueError(
            f"The source has only {len(torch.cat([first, second]).unique())} groups, and they all "
            "fell on one side of the split. Add groups: a few dozen at least are needed. With "
            "tokens or pixels, each example is a group."
        )
    if not split and (shared := int(torch.isin(first.unique(), second).sum())):
        warn(
            f"{shared:,} groups are in both source and estimation, so the two are not independent. "
            "Keep each group on one side, or leave estimation out to have source split by group."
        )
