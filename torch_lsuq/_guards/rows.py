"""Checks of a batch's outputs, and of which of its rows the masks and labels leave."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._data.layouts import Rows
from .._data.masks import LOSS_MASK, is_binary
from .._data.reader import Reader
from .._data.shards import Tally
from .._utils.checks import SUM_TOLERANCE, usable_rows
from .._utils.tensors import may_branch_on_values
from .base import Guard, latch

_MOST_SKIPPED = 0.02
_RECENT_ROWS = 100  # a stream judges its skipped positions and its NaN on about this many

_INVERTED = (
    "The padding mask leaves nothing of some examples, and the start of none, so it may be true at "
    "the padding. An attention_mask must be 1 at real positions: invert it."
)


class Masks(Guard):
    """A mask that was not used though it tells counted rows apart, or one that is inverted."""

    def __init__(self, role: str, loader: Any = None) -> None:
        super().__init__(role, loader)
        self._faults: dict[str, Tensor] = {}  # by message

    def update(self, rows: Rows, kept: Rows) -> None:
        if not len(rows.logits):
            return
        for name, mask in rows.unused:
            counts = _counts(rows)
            # A mask is accounted for if the rows that count all lie on one side of it.
            if mask.ndim:
                marked = mask != 0
                matters = (marked & counts).any() & (~marked & counts).any() & is_binary(mask)
            else:  # of another shape, so all that can be seen is whether anything was skipped
                matters = mask & counts.all()
            message = (
                f"The batch holds a mask that is not used: {name}. If it marks padding, or rows "
                f"that were trained on, they count now. Add a {LOSS_MASK} that is 1 for each row "
                "or position that counts; see docs/data.md."
            )
            latch(self._faults, message, matters)
        if rows.layout == "tokens" and rows.unpadded is not None:
            real = rows.unpadded.view(rows.positions)
            inverted = ~real[:, 0].any() & ~real[:, -1].all() & real[:, -1].any()
            latch(self._faults, _INVERTED, inverted)

    def findings(self, reader: Reader) -> list[str]:
        return [message for message, found in self._faults.items() if found]


def _counts(rows: Rows) -> Tensor:
    if rows.counts is None:
        return rows.logits.new_ones(len(rows.logits), dtype=torch.bool)
    return rows.counts


class SkippedPositions(Guard):
    """Unlabelled tokens or pixels of a kind that the source's labels skipped.

    On the source it notes how far those would move the mix of top labels: the total variation
    distance between that mix with and without them, less its noise.
    """

    def __init__(self, role: str, loader: Any = None) -> None:
        super().__init__(role, loader)
        self._skips: dict[str, Tensor] = {}
        self._rows = 0
        self._tops: Any = 0  # how often each class is first, at unpadded and at counted positions

    def update(self, rows: Rows, kept: Rows) -> None:
        if not rows.positions or not len(rows.logits):
            return
        self._rows += len(rows.logits)
        if self.role == "source":
            # Every 7th position of a large batch is plenty, and keeps in step with no usual width.
            some = slice(None, None, 1 + 6 * (len(rows.logits) > 2**16))
            top, size = rows.logits[some].argmax(dim=1), rows.logits.shape[1]
            parts = (top if x is None else top[x[some]] for x in (rows.unpadded, rows.counts))
            self._tops = self._tops + torch.stack([x.bincount(minlength=size) for x in parts])
        if (counts := rows.counts) is None:
            return
        lines = counts.view(-1, rows.positions[-1])
        more = ((lines[:, 1:] != lines[:, :-1]).sum(dim=1) > 1).any()  # padding is one run
        if rows.unpadded is None:
            latch(self._skips, "chosen", ~counts.all())
        else:
            more = more | (counts != rows.unpadded).any()
        latch(self._skips, "any", ~counts.all())
        latch(self._skips, "more than padding", more)

    def findings(self, reader: Reader) -> Iterator[str]:
        seen = reader.seen
        if isinstance(self._tops, Tensor):
            unpadded, counted = self._tops
            moved = (unpadded / unpadded.sum() - counted / counted.sum().clamp_min(1)).abs().sum()
            noise = (unpadded - counted).sqrt().sum() / unpadded.sum()
            seen.skipped = float((moved / 2 - noise).clamp_min(0).nan_to_num())
            seen.skipped_padding = not self._skips.get("more than padding", False)
        due = self._rows >= {"target": 1, "stream": _RECENT_ROWS}.get(self.role, torch.inf)
        enough = ("chosen", "more than padding", *["any"] * seen.skipped_padding)
        if due and seen.skipped > _MOST_SKIPPED and not any(map(self._skips.get, enough)):
            yield (
                "The source's labels skipped positions that no attention_mask marks, such as word "
                f"pieces or void pixels, which would move its class mix by {seen.skipped:.0%}. The "
                f"target counts them. Give it a {LOSS_MASK} that is 0 there; see docs/data.md."
            )


def mostly_skipped(tally: Tally, reader: Reader) -> Iterator[str]:
    """A target may skip as the source did, but not far more. The ``tally`` is of all ranks."""
    if 2 * tally.void_examples > tally.examples or 2 * tally.share < reader.seen.counted:
        yield (
            f"Most of the target is skipped: {tally.counted:,} of its {tally.seen:,} positions "
            f"count. Masks, and labels that are ignore_index ({reader.reading.ignore_index}), skip "
            "the rest. If those labels only stand for missing ones, leave them out: a target needs "
            "none."
        )


class ProbabilitiesAsLogits(Guard):
    """Outputs that are read as logits, though every row is a distribution."""

    _rows, _suspect = 0, True
    _harm = ", which flattens them"

    def _are_probabilities(self, outputs: Tensor) -> bool:
        return look_like_probabilities(outputs)

    def update(self, rows: Rows, kept: Rows) -> None:
        self._rows += len(kept.logits)
        outputs = kept.logits[:, :-1] if rows.appended else kept.logits
        self._suspect = self._suspect and self._are_probabilities(outputs)

    def findings(self, reader: Reader) -> Iterator[str]:
        if self._suspect and self._rows >= 8 and reader.reading.outputs == "logits":
            if self.role == "source":
                reader.seen.distributions = True
            yield (
                f"The {self.role} outputs look like probabilities, but are read as logits"
                f"{self._harm}. If they are probabilities, pass outputs='probs'."
            )


def look_like_probabilities(logits: Tensor) -> bool:
    # The first rows nearly always settle it.
    if not all(((part >= 0) & (part <= 1)).all() for part in (logits[:8], logits)):
        return False
    one_column = logits.shape[1] == 2 and not logits[:, 0].any()
    return one_column or bool(((logits.sum(dim=1) - 1).abs() <= SUM_TOLERANCE).all())


class WholeColumn(Guard):
    """A column of labels or ids among the outputs: whole numbers that vary, beside fractions."""

    _rows = 0
    _found: Tensor | None = None  # for each column: only counting numbers, its least, its most

    def update(self, rows: Rows, kept: Rows) -> None:
        logits = kept.logits[:, :-1] if rows.appended else kept.logits
        if rows.positions or not len(logits) or not (self._found is None or self._found[0].any()):
            return
        self._rows += len(logits)
        if not _counting_columns(logits[:8]).any():  # which nearly always settles it
            logits = logits[:8]
        found = torch.stack([_counting_columns(logits).to(logits.dtype), *logits.aminmax(dim=0)])
        if (logits.sum(dim=1) - 1).abs().max() <= SUM_TOLERANCE and len(logits) >= 8:
            found[0] = 0  # a sure class has probabilities of 0 and 1
        if (earlier := self._found) is not None:
            found = torch.cat([found[:2].minimum(earlier[:2]), found[2:].maximum(earlier[2:])])
        self._found = found

    def findings(self, reader: Reader) -> Iterator[str]:
        if self._found is None or self._rows < _RECENT_ROWS // 2:
            return
        whole, varies = self._found[0] > 0, self._found[1] < self._found[2]
        if (whole & varies).any() and not whole.all():
            k, names = int((whole & varies).nonzero()[0]), reader.seen.output_columns
            yield (
                f"In the {self.role} outputs, column {names[k] if names else k!r} holds only whole "
                "numbers, as labels or ids do, but is read as a class. If it is no score, drop it."
            )


def _counting_columns(logits: Tensor) -> Tensor:
    return ((logits >= 0) & (logits.frac() == 0)).all(dim=0)


class UnusableRows(Guard):
    """Mostly NaN among a stream's latest rows. A pass refuses any."""

    _recent: Tensor | None = None  # decaying sums of the counted and the unusable rows
    _mostly: Any = False  # at any batch since the last findings
    _stands = False

    def update(self, rows: Rows, kept: Rows) -> None:
        logits = kept.logits
        if self._recent is None and may_branch_on_values(logits) and logits.sum().isfinite():
            return  # the quicker pass
        broken, counts = ~usable_rows(logits)[:, 0], _counts(rows)
        sums = torch.stack([counts, broken & counts]).sum(dim=1).float()
        if self._recent is not None:
            sums = sums + self._recent.to(sums.device) * (-sums[0] / _RECENT_ROWS).exp()
        mostly = 2 * sums[1] > sums[0].clamp_min(_RECENT_ROWS / 2)
        self._recent = sums
        self._mostly = mostly if self._mostly is False else mostly | self._mostly.to(sums.device)

    def findings(self, reader: Reader) -> Iterator[str]:
        if self._recent is None:
            return
        counted, broken = self._recent.tolist()
        # Once found, it stands until well below half, so that it is not told again and again.
        self._stands = bool(self._mostly) or (self._stands and 4 * broken > counted)
        self._mostly = False
        if self._stands:
            yield (
                "Most of the stream's latest rows have NaN or +inf outputs. They get all labels, "
                "and the mix, the alarm and the forecast describe only the others. Look for "
                "overflow in half precision or for corrupt inputs."
            )
