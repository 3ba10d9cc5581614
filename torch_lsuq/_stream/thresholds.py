"""Theorem 2's thresholds for a mix that changes at every batch."""

import torch
from torch import Tensor

from .._stats.design import companion_share, companion_share_by_class
from .._utils.tensors import in_float64, sorted_with_order
from ..conformal import ConformalPredictor
from .running import Running

# A class keeps its share of _ROWS, and at least _ROWS_A_CLASS, so that a step's cost is bounded.
_ROWS, _ROWS_A_CLASS = 8192, 256
_CELLS = 4096  # a score that moves is redone as often as costs this many products a row
_ROUNDING = 1e-4  # prediction sums in another order, and a tied score must pass its threshold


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
        labels, others = self._first_labels, self._others
        against = (others @ offsets.exp()).clamp_min(torch.finfo(others.dtype).tiny).log()
        odds = self._own + offsets.index_select(0, labels) - against
        odds, order = sorted_with_order(odds.to(self._scores.dtype))
        self._advance(
            _scores=_ROUNDING - odds,
            _labels=labels.index_select(0, order),
            _masses=self._first_masses.index_select(0, order),
        )

    def at(self, mix: Tensor, alpha: float) -> Tensor:
        """``(K,)`` thresholds on the score's internal scale."""
        return _quantiles(self._scores, *self._masses_at(mix), alpha)

    def joined(self, mix: Tensor, level: Tensor, scores: Tensor, worth: float) -> Tensor:
        """As ``at``, with labelled target rows' ``scores``; the source counts as ``worth`` rows."""
        masses, own = self._masses_at(mix)
        masses = torch.cat([masses * worth, masses.new_ones(len(scores))])
        # The test point is like a source row or a labelled one, by their shares of the mass.
        own = own * worth + len(scores) / (len(scores) + worth)
        scores, order = sorted_with_order(-torch.cat([self._scores, scores]))
        cutoffs = _quantiles(-scores, masses.index_select(0, order), own, level)
        return cutoffs.masked_fill_(level <= 0, torch.inf)

    def _masses_at(self, mix: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the rows, and of a test point of each class."""
        own = mix * self._own_masses
        if self._companions.numel():  # the test point comes with its group
            own = own + (self._companions @ mix.square() + self._mixed_companions)
        return mix.index_select(0, self._labels) * self._masses, own


def _quantiles(scores: Tensor, masses: Tensor, own: Tensor, alpha: float | Tensor) -> Tensor:
    """The rows above a threshold, and the test point, may hold ``alpha`` of the mass with it."""
    from_top = masses.cumsum(dim=0)
    spare = alpha * (from_top[-1] + own) - own
    ranks = torch.searchsorted(from_top[:-1], spare, right=True)
    return scores.index_select(0, ranks).masked_fill_(spare < 0, torch.inf)
