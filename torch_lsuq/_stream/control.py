"""Holds a stream's long-run coverage with late labels."""

import math

import torch
from torch import Tensor

from .._utils.checks import IGNORE_INDEX
from .running import Running, pushed

# In expected misses, so in units of 1 / alpha labels. docs/stream.md gives their origins.
_LIMIT = 7  # the debt at which sets hold every label
_WINDOW = 10  # the latest labels, whose scores place the threshold
_SOURCE_WORTH = 2  # beside them, of all the source's scores
MOST_SCORES = 2000


class Control(Running):
    """Adaptive conformal inference (Gibbs and Candès, 2021), one-sided and with delays.

    Their level moves by ``gamma (alpha - miss)`` for each label. Here it is written with the debt
    ``S = max(0, S + miss - alpha)``, as ``level = alpha (1 - S / h)``: so ``gamma = alpha / h``,
    and easy stretches earn no credit. A miss is read from the set that was given out.

    The bound follows their Proposition 4.1. Take the last feedback that began with ``S < h``. Each
    set given out after it holds all labels, so only the ``D`` labelled rows that were then awaited
    can add to ``S``. Hence ``misses - alpha T <= S <= h + D`` after ``T`` labels, for any sequence.

    A controller with delay ``D`` swings unless ``gamma D`` is small. So ``h`` grows to half of the
    backlog, which stands for ``D``: the most labels that came within one longest wait for labels.
    With a level for each class, all of this holds class by class.
    """

    _alpha: Tensor  # (1,), or (K,) for a promise about each class
    _debt: Tensor  # likewise
    _scores: Tensor  # of the latest labelled rows, the newest last
    _labels: Tensor  # IGNORE_INDEX in slots that are still empty

    def start(self, alpha: Tensor, scores: Tensor) -> None:
        """``scores`` only gives the dtype."""
        self._store(
            alpha.device,
            _alpha=alpha,
            _debt=torch.zeros_like(alpha),
            _scores=scores.new_zeros(MOST_SCORES),
            _labels=torch.full((MOST_SCORES,), IGNORE_INDEX),
        )
        counters = "labels window backlog last_call last_label wait round_ends round_labels"
        self.notes = dict.fromkeys(counters.split(), 0) | {"alpha": float(alpha.min())}

    @property
    def is_started(self) -> bool:
        return self._alpha.numel() > 0

    @property
    def labels(self) -> int:
        """How many have been scored."""
        return self.notes["labels"]

    @property
    def last_label(self) -> int:
        """How many rows the stream had seen when it came."""
        return self.notes["last_label"]

    @property
    def levels(self) -> Tensor:
        return self._alpha * (1 - self._debt / max(_LIMIT, self.notes["backlog"] / 2))

    @property
    def source_worth(self) -> float:
        return _SOURCE_WORTH / self.notes["alpha"]

    @property
    def window(self) -> int:
        """How many of the latest labels speak for the present."""
        return self.notes["window"]

    @property
    def staleness(self) -> float:
        """How many usual windows the labels that come together fill; at least 1."""
        return max(self._usual_window, self.window, self.notes["round_labels"]) / self._usual_window

    @property
    def _usual_window(self) -> int:
        return math.ceil(_WINDOW / self.notes["alpha"])

    @property
    def scores(self) -> Tensor:
        return self._scores[MOST_SCORES - self.window :]

    def arrive(self, labels: int, now: int) -> None:
        """Note that so many labels came, perhaps none, when the stream had seen ``now`` rows."""
        notes = dict(self.notes)
        notes["wait"], notes["last_call"] = max(notes["wait"], now - notes["last_call"]), now
        if now >= notes["round_ends"]:
            notes["round_ends"], notes["round_labels"] = now + max(1, notes["wait"]), 0
        notes["round_labels"] += labels
        notes["last_label"] = now if labels else notes["last_label"]
        self.notes = notes | {"backlog": max(notes["backlog"], notes["round_labels"])}

    def charge(self, missed: Tensor, labels: Tensor) -> None:
        strata, size = self._strata(labels), len(self._alpha)
        misses, rows = (x.bincount(minlength=size) for x in (strata[missed], strata))
        self._advance(_debt=(self._debt + misses - self._alpha * rows).clamp_min(0))

    def remember(self, scores: Tensor, labels: Tensor) -> None:
        self._advance(
            _scores=pushed(self._scores, scores.to(self._scores.dtype)),
            _labels=pushed(self._labels, labels),
        )
        # Labels that came together are used together, and then fade as others come.
        notes, new = self.notes, len(labels)
        window = max(self._usual_window, new, notes["round_labels"], self.window - new)
        total = self.labels + new
        self.notes = notes | {"labels": total, "window": min(window, total, MOST_SCORES)}

    def widened(self, cutoffs: Tensor) -> Tensor:
        """Raise fixed thresholds to the labelled scores' quantiles, where those are higher."""
        size = self.window if len(self._alpha) == 1 else min(self.labels, MOST_SCORES)
        scores, order = self._scores[-size:].sort(descending=True)
        strata, by_stratum = self._strata(self._labels[-size:])[order].sort(stable=True)
        rows, levels = strata.bincount(minlength=len(self._alpha)), self.levels
        places = rows.cumsum(dim=0) - rows + (levels.clamp_min(0) * rows).long()
        found = scores[by_stratum][places.clamp_max(size - 1)].masked_fill(rows == 0, -torch.inf)
        return cutoffs.maximum(found.masked_fill(levels <= 0, torch.inf))

    def _strata(self, labels: Tensor) -> Tensor:
        return labels if len(self._alpha) > 1 else torch.zeros_like(labels)
