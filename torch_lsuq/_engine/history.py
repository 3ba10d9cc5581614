"""What earlier sites or periods do to a correction. docs/theory.md has the method."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.across_sites import Ratio, Student, Tail, predict_ratio
from .._stats.sample import Sample
from .._utils.messages import name_classes, warn
from .._utils.random import Draws
from .._utils.tensors import by_chunks, in_float64, like
from ..calibration._base import Calibrator, apply_refit
from ..conformal._quantiles import ScoredRows
from ..conformal._rules import WeightRange
from ..conformal._weighted_rows import sites_for_confidence
from ..shift._history import FEWEST_SITES
from .correction import Correction


def at_the_source(correction: Correction) -> Calibrator:
    """A copy of the calibrator with all weights 1. The history corrects its probabilities."""
    assert correction.calibrator is not None
    return correction.calibrator.fork().reweight(torch.ones(correction.num_classes))


def add_sites(correction: Correction, samples: Mapping[str, Sample], ordered: bool) -> None:
    source, history = correction.source.sample, correction.history
    assert source is not None
    history.add(samples, ordered, at_the_source(correction), source.logits)
    if len(history.names) < FEWEST_SITES:
        warn(
            f"The history has {len(history.names)} of the at least {FEWEST_SITES} sites that are "
            "needed to tell how sites differ, so sets and intervals may be off. Add sites, or "
            "divide the data into shorter periods. See docs/history.md."
        )
    if correction.options.assume:
        warn(
            "assume='label-shift' vouches that sites differ only in their class mix, so the "
            "history serves only backtest(). To rest on it, use fork(assume=None)."
        )


def move_by_history(correction: Correction) -> Tensor:
    """Move the probabilities, the mix and the alarm. Returns the weights for a score that moves."""
    posterior, history, calibrator = correction.posterior, correction.history, correction.calibrator
    assert calibrator is not None
    calibrator.reweight(torch.ones(correction.num_classes))
    probs = None if posterior.sample is None else by_chunks(calibrator, posterior.sample.logits)
    refit = history.refit_for(probs)
    calibrator.take_history(refit)
    correction.conformal.set_slope(refit[0])
    if probs is not None:
        posterior.revise_mean(correction.source, in_float64(apply_refit(probs, refit).mean(dim=0)))
        posterior.revise_test(history.p_value(probs, len(probs) / posterior.design_effect))
    return in_float64(refit[1:] - refit[1:].max()).exp()


def sets_from_history(correction: Correction, for_score: Tensor) -> "SiteEvidence":
    """The sites' rows take the source's place, with their scores carried to the target's scale.

    A row's score becomes the share of its site that the probabilities expect to score higher. The
    target's score with that same expected share above it then stands for the row. So a site on
    which the model is rightly unsure does not widen the sets of an easy target.
    """
    conformal, sites = correction.conformal, correction.history.sites
    conformal.set_offsets(for_score)
    evidence = SiteEvidence(correction)
    (scores, own_tail), (_, target_tail) = evidence.scores
    shares = own_tail.above(scores.gather(2, sites.labels[..., None])[..., 0])
    carried = target_tail.value_at(shares.view(1, -1)).view(shares.shape)
    ids = torch.arange(len(shares), device=shares.device)[:, None].expand_as(shares)
    weights = sites.shares * sites.masses[:, None]
    kept = (weights > 0).flatten().nonzero()[:, 0]
    carried, labels, ids, weights = (
        x.flatten()[kept] for x in (carried, sites.labels, ids, weights)
    )
    correction.labelled.displace(
        conformal, ScoredRows(carried, labels, ids, carried[:0], weights), False
    )
    thresholds_from_history(correction)
    return evidence


def thresholds_from_history(correction: Correction) -> None:
    """For the predictor's present ``alpha`` and ``confidence``."""
    conformal, count = correction.conformal, len(correction.history.names)
    ones = torch.ones(correction.num_classes, dtype=torch.float64)
    if short := conformal.shortage(conformal.set_thresholds(WeightRange(ones, ones))):
        held = "all labels" if short.classes.all() else name_classes(short.classes)
        where = "each site" if conformal.confidence else "the history"
        warn(
            f"Every set will hold {held}: {where} needs at least {short.fewest_rows} labelled rows"
            f"{' of such a class' * conformal.rule.per_class}. Add rows, or raise alpha."
        )
    if conformal.confidence and count < (needed := sites_for_confidence(conformal.confidence)):
        warn(
            f"confidence={conformal.confidence:g} needs at least {needed} sites, and the history "
            f"has {count}. The sets are those that its hardest site needed, which gives a "
            f"confidence of about {count / (count + 1):.2f}."
        )


class Judged(NamedTuple):
    """The ``(S, n, K)`` rows of some sites, from which a figure is counted.

    Attributes:
        probs: corrected, by a fit that has not seen the site.
        truth: where each row's label lies, times the row's share of its site. That is its true
            label, or its probabilities.
        on_target: whether these are the target's rows, as one site.
    """

    probs: Tensor
    truth: Tensor
    on_target: bool

    @property
    def shares(self) -> Tensor:
        return self.truth.sum(dim=2)


class SiteEvidence:
    """Predicts any figure of the target, from the model's errors about it at the earlier sites."""

    def __init__(self, correction: Correction) -> None:
        target, history = correction.posterior.sample, correction.history
        assert target is not None
        self._correction, self._sites, self._logits = correction, history.sites, target.logits
        probs, own = history.left_out_probs(), correction.probs(target.logits).float()[None]
        shares, labels = self._sites.shares[..., None], self._sites.labels[..., None]
        self._counted = Judged(probs, torch.zeros_like(probs).scatter_(2, labels, shares), False)
        self._expected = Judged(probs, probs * shares, False)
        self.target = Judged(own, own / own.shape[1], True)

    def predict(self, figure: Callable[[Judged], Ratio]) -> Student:
        """``figure`` gives an ``(S, ...)`` ratio."""
        counted, expected, (hits, among) = map(figure, (self._counted, self._expected, self.target))
        sites = self._sites
        return predict_ratio(counted, expected, Ratio(hits[0], among[0]), sites.rows, sites.recency)

    @cached_property
    def scores(self) -> list[tuple[Tensor, Tail]]:
        """For the sites and for the target: every label's score, and the scores' expected tail."""
        correction, scorer = self._correction, self._correction.conformal.scorer
        draws, shape = Draws(0, "history"), self._sites.logits.shape
        ours, theirs = (
            correction.scored(x) for x in (self._sites.logits.flatten(0, 1), self._logits)
        )
        if correction.score_moves:
            slopes, biases = correction.history.left_out_refits()
            ours = (ours.reshape(shape) * slopes[..., None] + biases[:, None]).flatten(0, 1)
            theirs = correction.conformal.shifted(theirs)
        found = []
        for logits, rows in ((ours, self._expected), (theirs, self.target)):
            u = like(draws.draw(logits)[:, None], logits)
            scores = by_chunks(scorer.all_labels, logits, u).reshape(rows.probs.shape)
            found.append((scores, Tail(scores.flatten(1), rows.truth.flatten(1))))
        return found

    def sets(self, rows: Judged) -> Tensor:
        """``(S, n, K)``: the target's sets, or a site's that expect to miss as much as those."""
        correction, (_, target_tail) = self._correction, self.scores[1]
        scores, tail = self.scores[rows.on_target]
        cutoffs = like(correction.conformal.cutoffs, scores)[None]
        if not rows.on_target:
            missed = target_tail.above(cutoffs).expand(len(scores), -1)
            cutoffs = tail.value_at(missed).where(cutoffs.isfinite(), cutoffs)
        sets = scores <= cutoffs[:, None]
        return (
            sets | (scores == scores.amin(2, keepdim=True))
            if correction.options.include_top
            else sets
        )
