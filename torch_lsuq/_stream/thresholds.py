"""A stream's thresholds: Theorem 2's for a moving mix, at a level that late labels control."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._parts.fitted import Running
from .._stats.design import companion_share, companion_share_by_class
from .._utils.checks import IGNORE_INDEX
from .._utils.tensors import in_float64, sorted_with_order
from ..conformal import ConformalPredictor
from ..functional._scores import reweighted_log_odds_against
from ..functional._thresholds import places_from_top
from .trace import pushed

# A class keeps its share of _ROWS, and at least _ROWS_A_CLASS, so that a step's cost is bounded.
_ROWS, _ROWS_A_CLASS = 8192, 256
_CELLS = 4096  # a score that moves is redone as often as costs this many products a row
_ROUNDING = 1e-4  # prediction sums in another order, and a tied score must pass its threshold

# In expected misses, so in units of 1 / alpha labels. docs/theory.md gives their origins.
_LIMIT = 7  # the debt at which sets hold every label
_WINDOW = 10  # the latest labels, whose scores place the threshold
_SOURCE_ROWS = 2  # the weight of all the source's scores beside them
MOST_SCORES = 2000


class Thresholds(Running):
    """Keeps the calibration rows in order, so that a new mix costs one cumulative sum.

    A score that moves with the mix may lag behind it. That costs size, not coverage, as the
    quantile is always that of the score in use.
    """

    _scores: Tensor  # descending
    _labels: Tensor
    _masses: Tensor  # each row's share of its class
    _own_masses: Tensor  # (K,): the test point's share of its class
    _companions: Tensor  # (K,): with groups, the share of a class in a row's own group
    _mixed_companions: Tensor  # and the share of all rows in it that are of other classes
    # For a score that moves, with the rows in their first order:
    _own: Tensor  # the label's log-probability
    _others: Tensor  # (n, K): the other labels' probabilities
    _first_labels: Tensor
    _first_masses: Tensor

    def fit(self, conformal: ConformalPredictor, num_classes: int) -> None:
        scores, labels = conformal.scores.flip(0), conformal.labels.flip(0)
        counts = labels.bincount(minlength=num_classes)
        order = labels.argsort(stable=True)
        place = torch.empty_like(labels)
        place[order] = torch.arange(len(labels), device=labels.device)
        place = place - (counts.cumsum(0) - counts)[labels]
        # A row that is kept stands for the next few of its class, whose scores are no higher.
        stride = ((counts - 1) // max(_ROWS_A_CLASS, _ROWS // num_classes) + 1)[labels]
        kept = place % stride == 0
        masses = in_float64(stride.minimum(counts[labels] - place)) / in_float64(counts[labels])
        self._store(
            labels.device,
            _scores=scores[kept],
            _labels=labels[kept],
            _masses=masses[kept.to(masses.device)],
            _own_masses=1 / in_float64(counts).clamp_min(0.5),
        )
        if conformal.groups is not None:
            labelled, groups = conformal.labels.cpu(), conformal.groups.cpu()
            within = companion_share_by_class(labelled, groups, num_classes)
            whole = companion_share(torch.ones_like(labelled).double(), groups)
            across = whole - within @ (counts.cpu().double() / len(labels)).square()
            self._store(labels.device, _companions=within, _mixed_companions=across.clamp_min(0))
        if conformal.scorer.score.moves_with_weights:
            log_probs = in_float64(conformal.logits.flip(0)[kept]).log_softmax(dim=1)
            own = labels[kept, None].to(log_probs.device)
            self._store(
                labels.device,
                _own=log_probs.gather(1, own)[:, 0],
                _others=log_probs.exp().scatter(1, own, 0.0),
                _first_labels=self._labels,
                _first_masses=self._masses,
            )

    @property
    def scoring_gap(self) -> int:
        """The fewest rows from one rescoring to the next."""
        return self._others.numel() // _CELLS

    def rescore(self, offsets: Tensor) -> None:
        """Find the log-odds against each row's label anew, by one product and one sort."""
        labels = self._first_labels
        scores = reweighted_log_odds_against(self._own, self._others, labels, offsets)
        negated, order = sorted_with_order(-scores.to(self._scores.dtype))
        self._advance(
            _scores=_ROUNDING - negated,
            _labels=labels.index_select(0, order),
            _masses=self._first_masses.index_select(0, order),
        )

    def at(self, mix: Tensor, alpha: float) -> Tensor:
        """``(K,)`` thresholds on the score's internal scale."""
        return _quantiles(self._scores, *self._masses_at(mix), alpha)

    def joined(self, mix: Tensor, level: Tensor, scores: Tensor, source_rows: float) -> Tensor:
        """As ``at``, with labelled rows' ``scores``; the source counts as ``source_rows``."""
        return joined(self._scores, *self._masses_at(mix), level, scores, source_rows)

    def _masses_at(self, mix: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the rows, and of a test point of each class."""
        own = mix * self._own_masses
        if self._companions.numel():  # the test point comes with its group
            own = own + (self._companions @ mix.square() + self._mixed_companions)
        return mix.index_select(0, self._labels) * self._masses, own


def joined(
    source: Tensor, masses: Tensor, own: Tensor, level: Tensor, scores: Tensor, source_rows: float
) -> Tensor:
    """Thresholds from the ``source``'s scores, whose masses sum to 1, and labelled rows'."""
    masses = torch.cat([masses * source_rows, masses.new_ones(len(scores))])
    # The test point is like a source row or a labelled one, by their shares of the mass.
    own = own * source_rows + len(scores) / (len(scores) + source_rows)
    scores, order = sorted_with_order(-torch.cat([source, scores]))
    return _quantiles(-scores, masses.index_select(0, order), own, level)


def _quantiles(scores: Tensor, masses: Tensor, own: Tensor, alpha: float | Tensor) -> Tensor:
    """Theorem 2's thresholds, from descending scores."""
    places = places_from_top(pad(masses.cumsum(dim=0), (1, 0)), own, alpha)
    return pad(scores, (1, 0), value=torch.inf).index_select(0, places.clamp_max(len(scores)))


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
    def source_rows(self) -> float:
        return _SOURCE_ROWS / self.notes["alpha"]

    @property
    def window(self) -> int:
        """How many of the latest labels speak for the present."""
        return self.notes["window"]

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
        new = len(labels)
        self.notes = self.notes | {"labels": self.labels + new, "window": self.window_after(new)}

    def window_after(self, new: int) -> int:
        """Labels that came together are used together, and then fade as others come."""
        usual = math.ceil(_WINDOW / self.notes["alpha"])
        window = max(usual, new, self.notes["round_labels"], self.window - new)
        return min(window, self.labels + new, MOST_SCORES)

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
