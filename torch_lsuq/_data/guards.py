"""What may be amiss with the rows that count. A pass and a stream share these checks."""

import time
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import usable_rows
from .._utils.messages import warn
from .._utils.tensors import may_branch_on_values
from .fingerprint import fingerprint, same_weights
from .layouts import Rows
from .masks import LOSS_MASK, is_binary
from .models import module_of
from .options import Reading, Seen

_MOST_SKIPPED = 0.02
_RECENT_ROWS = 100  # a stream judges its skipped positions and its NaN on about this many
_CHECKING_SHARE = 0.02  # of a stream's time may go to hashing the weights

OTHER_WEIGHTS = (
    "The model has other weights than it was calibrated with, so no guarantee holds. "
    "Calibrate again after training it further or changing its precision."
)
_MOSTLY_UNUSABLE = (
    "Most of the stream's latest rows have NaN or +inf outputs. They get all labels and no "
    "probabilities, and the mix, the alarm and the forecast describe only the others. Look for "
    "overflow in half precision or for corrupt inputs."
)
_INVERTED = (
    "The padding mask leaves nothing of some examples, and the start of none, so it may be true at "
    "the padding. An attention_mask must be 1 at real positions: invert it."
)


def has_other_weights(model: Any, calibrated: str) -> bool:
    """Whether a model's fingerprint is known to differ from that of its calibration."""
    module = module_of(model)
    now = fingerprint(module) if calibrated and module is not None else ""
    return bool(now) and not same_weights(calibrated, now)


class Positions:
    """Gathers, with no host sync, whether the masks and labels skipped what they should."""

    def __init__(self) -> None:
        self._faults: dict[str, Tensor] = {}  # by message
        self._skips: dict[str, Tensor] = {}

    def add(self, rows: Rows) -> None:
        counts = rows.counts
        if not len(rows.logits) or (counts is None and not rows.unused):
            return
        counts = (
            rows.logits.new_ones(len(rows.logits), dtype=torch.bool) if counts is None else counts
        )
        for name, mask in rows.unused:
            # A mask is accounted for if the rows that count all lie on one side of it.
            if mask.ndim:
                marked = mask != 0
                matters = (marked & counts).any() & (~marked & counts).any() & is_binary(mask)
            else:  # of another shape, so all that can be seen is whether anything was skipped
                matters = mask & counts.all()
            _latch(self._faults, _unused(name, rows), matters)
        if not rows.positions:
            return
        lines = counts.view(-1, rows.positions[-1])
        more = (
            (lines[:, 1:] != lines[:, :-1]).sum(dim=1) > 1
        ).any()  # padding is one run at an end
        if rows.unpadded is None:
            _latch(self._skips, "chosen", ~counts.all())
        else:
            more = more | (counts != rows.unpadded).any()
            if rows.layout == "tokens":
                real = rows.unpadded.view(rows.positions)
                inverted = ~real[:, 0].any() & ~real[:, -1].all() & real[:, -1].any()
                _latch(self._faults, _INVERTED, inverted)
        _latch(self._skips, "any", ~counts.all())
        _latch(self._skips, "more than padding", more)

    def faults(self) -> list[str]:
        """The messages about masks so far. This waits for the device, as do the next two."""
        return [message for message, found in self._faults.items() if found]

    def skipped_only_padding(self) -> bool:
        return not self._skips.get("more than padding", False)

    def unskipped(self, reading: Reading, seen: Seen) -> list[str]:
        """A message if these unlabelled rows count a kind of position that the source skipped."""
        enough = ("chosen", "more than padding", *["any"] * seen.get("skipped_padding", False))
        if seen.get("skipped", 0) <= _MOST_SKIPPED or any(map(self._skips.get, enough)):
            return []
        return [
            "The source's labels skipped positions that no attention_mask marks, such as padding, "
            "word pieces or void pixels, and counting them would have moved its class mix by "
            f"{seen['skipped']:.0%}. If the target has such positions, they are counted now. To "
            f"skip them, give it a {LOSS_MASK} that is 0 there, or labels that are "
            f"{reading.ignore_index} there and any other number elsewhere. A stream's from_logits "
            "takes the mask as attention_mask."
        ]


def _latch(flags: dict[str, Tensor], key: str, found: Tensor) -> None:
    flags[key] = found | flags[key].to(found.device) if key in flags else found


def _unused(name: str, rows: Rows) -> str:
    what = "positions" if rows.positions else "rows or nodes"
    return (
        f"The batch holds a mask that is not used: {name}. If it marks padding, or {what} that "
        f"were trained on, they count now. Add a {LOSS_MASK} with one value for each of the "
        f"outputs' {what}: 1 where they count, even if that is everywhere."
    )


class StreamGuards:
    """The checks of ``adapt``, on batches that never end. Each fault is told once while it lasts.

    On the CPU it is told at once. Elsewhere that would wait for the device, so it is told by
    :meth:`report`, which the stream calls whenever the user waits for it anyway.
    """

    def __init__(self) -> None:
        self._positions, self._rows = Positions(), 0
        self._recent: Tensor | None = None  # decaying sums of the counted and the unusable rows
        self._flags: dict[str, Tensor] = {}
        self._other_weights, self._weights_due = False, 0.0
        self._told: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(StreamGuards())  # another process has another clock, and has told nothing

    def add(self, rows: Rows, logits: Tensor) -> bool:
        """Take in a batch with no host sync, and return whether :meth:`report` needs none."""
        self._positions.add(rows)
        self._rows += len(logits)
        free = may_branch_on_values(logits)
        if free and self._recent is None and logits.sum().isfinite():  # the quicker pass
            return True
        broken = ~usable_rows(logits)[:, 0]
        counts = torch.ones_like(broken) if rows.counts is None else rows.counts
        sums = torch.stack([counts, broken & counts]).sum(dim=1).float()
        if self._recent is not None:
            sums = sums + self._recent.to(sums.device) * (-sums[0] / _RECENT_ROWS).exp()
        self._recent = sums
        _latch(self._flags, _MOSTLY_UNUSABLE, 2 * sums[1] > sums[0].clamp_min(_RECENT_ROWS / 2))
        return free

    def check_weights(self, model: Any, calibrated: str, *, always: bool = False) -> None:
        """Hashing a large model is slow, so unless ``always`` this skips calls in proportion."""
        if always or time.monotonic() >= self._weights_due:
            start = time.monotonic()
            self._other_weights = has_other_weights(model, calibrated)
            self._weights_due = start + (time.monotonic() - start) / _CHECKING_SHARE

    def report(self, reading: Reading, seen: Seen) -> list[str]:
        """Warn of the faults that are new, and return all that stand."""
        found = self._positions.faults() + [OTHER_WEIGHTS] * self._other_weights
        if self._rows >= _RECENT_ROWS:
            found += self._positions.unskipped(reading, seen)
        if self._recent is not None:
            counted, broken = self._recent.tolist()
            # Once told, it stands until well below half, so that it is not told again and again.
            lasts = _MOSTLY_UNUSABLE in self._told and 4 * broken > counted
            found += [_MOSTLY_UNUSABLE] * (bool(self._flags.pop(_MOSTLY_UNUSABLE, False)) or lasts)
        new, self._told = [message for message in found if message not in self._told], found
        for message in new:
            warn(message)
        return found
