"""Sorts source rows, as they arrive, into the estimation part and the calibration part."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._data.reader import Rows
from .._parts.summary import Summary
from .._utils.messages import warn
from .._utils.random import Key, Stream, uniform_at
from .correction import Correction


def add_rows(part: Summary, rows: Rows, **columns: Tensor) -> None:
    grouped = {} if rows.groups is None else {"groups": rows.groups}
    part.add(rows.logits, rows.labels, **grouped, **columns)


class Collector:
    """With ``folds``, both parts keep all that either job needs, and each row gets a fold.

    A group's side and fold are a hash of its id under ``group_key``, which all ranks share.
    """

    def __init__(
        self,
        correction: Correction,
        stream: Callable[[str], Stream],
        group_key: Key,
        folds: int | None,
    ) -> None:
        first, second, _ = correction.needs()
        if folds:
            first = second = first | second
        self.estimation = Summary(first, stream("estimation sample"))
        self.calibration = Summary(second, stream("calibration sample"))
        self._correction, self._group_key, self._folds = correction, group_key, folds
        self._draws, self._split, self._fold_draws = map(stream, ("fit", "split", "fold"))

    def add_to_estimation(self, rows: Rows) -> None:
        add_rows(self.estimation, rows, **(self._columns(rows) if self._folds else {}))

    def add_to_calibration(self, rows: Rows) -> None:
        add_rows(self.calibration, rows, **self._columns(rows))

    def divide(self, rows: Rows) -> None:
        if rows.groups is None:
            # A coin for each pair of rows gives exact halves of a stream of unknown length.
            position = self._split.positions(rows.logits)
            coin = (uniform_at(self._split.key, position // 2) < 0.5) | (position < 2)
            calibrates = coin ^ (position % 2 == 1)
        else:
            calibrates = uniform_at(self._group_key, rows.groups) < 0.5
        self.add_to_estimation(rows.select(~calibrates))
        self.add_to_calibration(rows.select(calibrates))

    def _columns(self, rows: Rows) -> dict[str, Tensor]:
        assert rows.labels is not None
        draws = self._draws.draw(rows.logits)
        columns = self._correction.early_scores(rows.logits, rows.labels, draws)
        if not self._folds:
            return columns
        if rows.groups is None:
            place = self._fold_draws.draw(rows.logits)
        else:
            place = uniform_at(self._group_key, rows.groups)
        return columns | {"fold": torch.floor(place * self._folds).long()}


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
