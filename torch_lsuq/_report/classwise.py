"""Precision, F1, AUROC and the confusion matrix. They cost most, so each waits to be asked for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._stats.intervals import (
    Array,
    BetaMixture,
    Indices,
    Mask,
    Strata,
    as_floats,
    dirichlet_draws,
    draw_count,
    one_stratum,
)
from ..shift._inference import PosteriorDraws
from .figures import Estimate, Outcomes, _class_shares, _finished, _of_draws, _of_share

Deferred = dict[str, Callable[[], Estimate]]

MOST_CLASSES_FOR_CONFUSION = 2000


def shifted_classwise(
    rows: Outcomes, mean: Tensor, draws: PosteriorDraws, level: float
) -> Deferred:
    """From source rows, for a target that is one of the ``draws``."""
    found = _Shifted(rows, mean, draws, (1 - level) / 2)
    return _deferred(rows, found.precision, found.f1, found.auroc, found.confusion)


def sampled_classwise(rows: Outcomes, mix: Tensor, level: float) -> Deferred:
    """From rows of the target itself, whose class mix is estimated as ``mix``."""
    found = _Sampled(rows, as_floats(mix).copy(), (1 - level) / 2)
    return _deferred(rows, found.f1, found.auroc, found.confusion)


def _deferred(rows: Outcomes, *figures: Callable[[], Estimate]) -> Deferred:
    named: Deferred = {x.__name__: partial(_as_tensors, x) for x in figures}
    if rows.probs.shape[1] > MOST_CLASSES_FOR_CONFUSION:
        del named["confusion"]
    return named


def _as_tensors(figure: Callable[[], Estimate]) -> Estimate:
    return _finished(found=figure())["found"]


def _counts(rows: Outcomes) -> Indices:
    size = rows.probs.shape[1]
    return np.bincount(rows.labels * size + rows.predicted, minlength=size**2).reshape(size, size)


def _rates(counts: Indices) -> Array:
    """Each class's predictions. One without rows has the others' mean recall, and errs evenly."""
    rows, size = counts.sum(axis=1, keepdims=True), len(counts)
    rates = counts / rows.clip(1)
    recall = rates.trace() / np.count_nonzero(rows)
    return np.where(rows > 0, rates, np.where(np.eye(size), recall, (1 - recall) / (size - 1)))


class _Shifted:
    def __init__(self, rows: Outcomes, mean: Tensor, draws: PosteriorDraws, tail: float) -> None:
        self._rows, self._mean, self._tail = rows, as_floats(mean).copy(), tail
        self._mixes, self._drifts = (x.cpu().numpy().copy() for x in draws)
        self._strata = Strata(rows.labels, rows.groups, len(mean))

    def _targets(self) -> tuple[Array, Array]:
        """``(B, K)`` mixes, and what each class's rows are worth under each one's drift."""
        mixes = self._mixes.astype(float)
        if len(mixes) == 1:
            mixes = mixes.repeat(draw_count(mixes.shape[1]), axis=0)
        worth = self._strata.effective_sample_sizes(self._rows.correct)
        return mixes, worth / (1 + self._drifts[:, None] * worth)

    def _positives(self) -> tuple[Array, Array, Array]:
        """``(B, K)`` draws of each class's share, and of its true and its false positives."""
        from scipy.sparse import csr_array

        rows, strata, generator = self._rows, self._strata, np.random.default_rng(0)
        (mixes, worth), recall = self._targets(), strata.means(rows.correct).clip(0, 1)
        true = mixes * generator.beta(recall * worth + 0.5, (1 - recall) * worth + 0.5, mixes.shape)

        wrong = rows.predicted != rows.labels
        pairs = rows.labels[wrong], rows.predicted[wrong]
        confusion = csr_array((1 / strata.rows[pairs[0]], pairs), shape=(len(recall),) * 2)
        row_mass = mixes / worth.clip(1)
        false, variance = mixes @ confusion, (mixes * row_mass) @ confusion
        # Half an unseen row of the other classes is added: a heavy one's rare mistakes count much.
        others = mixes.sum(axis=1, keepdims=True) - mixes
        unseen = ((mixes * row_mass).sum(axis=1, keepdims=True) - mixes * row_mass).clip(1e-100)
        unseen /= others.clip(1e-12)
        mean, variance = false + unseen / 2, variance + unseen**2 / 2
        return mixes, true, generator.gamma(mean**2 / variance, variance / mean)

    def _expected(self) -> tuple[Array, Array, Array]:
        """The values of those three: the confusion matrix's, without building it."""
        rows, strata, mix = self._rows, self._strata, self._mean
        recall, masses = strata.means(rows.correct), (mix / strata.rows.clip(1))[rows.labels]
        spread = (strata.rows == 0) * mix * (1 - recall) / (len(mix) - 1)
        false = np.bincount(rows.predicted, masses * (1 - rows.correct), len(mix))
        return mix, mix * recall, false + spread.sum() - spread

    def _of_ratio(self, ratio: Callable[[Array, Array, Array], Array]) -> Estimate:
        """0 for a class that no row was predicted as."""
        value, low, high = _of_draws(
            ratio(*self._expected()), ratio(*self._positives()), self._tail
        )
        return Estimate(value * self._predicted(), low * self._predicted(), high)

    def _predicted(self) -> Mask:
        return np.bincount(self._rows.predicted, minlength=len(self._mean)) > 0

    def precision(self) -> Estimate:
        found = self._of_ratio(lambda _, true, false: true / (true + false).clip(1e-300))
        return found._replace(high=np.where(self._predicted(), found.high, 1))

    def f1(self) -> Estimate:
        return self._of_ratio(lambda mix, true, false: 2 * true / (mix + true + false).clip(1e-300))

    def auroc(self) -> Estimate:
        rows, draws = self._rows, (self._mixes.astype(float), self._drifts.astype(float))
        return Estimate(*auroc(rows.probs, rows.labels, rows.groups, *draws, self._tail))

    def confusion(self) -> Estimate:
        """A class's share times a Jeffreys rate. Its cells of equal count share their draws."""
        counts, (mixes, worth) = _counts(self._rows), self._targets()
        step = counts.max() + 1
        kinds, cell = np.unique(
            np.arange(len(counts))[:, None] * step + counts, return_inverse=True
        )
        label, count = np.divmod(kinds, step)
        rate, worth = count / self._strata.rows[label].clip(1), worth[:, label]
        draws = mixes[:, label]
        draws *= np.random.default_rng(0).beta(
            rate * worth + 0.5, (1 - rate) * worth + 0.5, draws.shape
        )
        _, low, high = _of_draws(rate, draws, self._tail)
        cell = cell.reshape(counts.shape)
        return Estimate(self._mean[:, None] * _rates(counts), low[cell], high[cell])


class _Sampled:
    def __init__(self, rows: Outcomes, mix: Array, tail: float) -> None:
        self._rows, self._mix, self._tail = rows, mix, tail

    def _worth(self) -> float:
        """The rows, each group counting as one."""
        return float(one_stratum(len(self._rows.labels), self._rows.groups).groups[0])

    def f1(self) -> Estimate:
        """F1 is ``2 J / (1 + J)``, with J the share of hits among a class's hits and errors."""
        rows, wrong = self._rows, self._rows.predicted != self._rows.labels
        groups = None if rows.groups is None else np.r_[rows.groups, rows.groups[wrong]]
        strata = Strata(np.r_[rows.labels, rows.predicted[wrong]], groups, len(self._mix))
        ends = _class_shares(strata, np.r_[rows.correct, rows.correct[wrong]], self._tail)
        return Estimate(*(2 * x / (1 + x) for x in ends))

    def auroc(self) -> Estimate:
        rows = self._rows
        shares = np.bincount(rows.labels, minlength=len(self._mix)) / len(rows.labels)
        mixes = as_floats(dirichlet_draws(torch.from_numpy(shares * self._worth())))
        return Estimate(
            *auroc(rows.probs, rows.labels, rows.groups, mixes, np.zeros(1), self._tail)
        )

    def confusion(self) -> Estimate:
        """The counts' intervals, around values whose rows sum to the class mix."""
        rows, counts = self._rows, _counts(self._rows)
        kinds, cell = np.unique(counts, return_inverse=True)
        _, low, high = _of_share(kinds / len(rows.labels), np.array(self._worth()), self._tail)
        cell = cell.reshape(counts.shape)
        return Estimate(self._mix[:, None] * _rates(counts), low[cell], high[cell])


# The area under the ROC curve of each class against the rest, whose own mix may move.
#
# It is the chance that a row of class k gets a higher probability of k than a row of the rest, with
# ties counted half. So it is the mean of the areas against each other class j, weighted by j's
# share. Its variance comes from each row's *placement*, the share of the other side that it is
# rightly ordered with (DeLong, DeLong and Clarke-Pearson, 1988).


def auroc(
    probs: NDArray[np.float32],
    labels: Indices,
    groups: Indices | None,
    mixes: Array,
    drifts: Array,
    tail: float,
) -> Array:
    """``(3, K)`` values and ends, for ``(B, K)`` plausible mixes. Without rows, 0 to 1."""
    found = np.tile([[0.5], [0.0], [1.0]], mixes.shape[1])
    seen, labels = np.unique(labels, return_inverse=True)
    if len(seen) < 2:
        return found
    law = _law(probs[:, seen], Strata(labels, groups, len(seen)), mixes + 1e-12, seen, drifts)
    generator = np.random.default_rng(0)
    count = len(mixes) if len(mixes) > 1 else draw_count(len(seen))
    high, miss = (
        np.quantile(generator.beta(*x.shapes(0.5), (count, len(seen))), 1 - tail, axis=0)
        for x in (law, law.mirrored())
    )
    found[:, seen] = law.mean.mean(axis=0), 1 - miss, high
    return found.clip(0, 1)


def _law(
    probs: NDArray[np.float32], strata: Strata, mixes: Array, seen: Indices, drifts: Array
) -> BetaMixture:
    """``(B, S)`` laws for the classes that have rows. The others are taken to be like them."""
    shares, missing = mixes[:, seen], np.delete(mixes, seen, axis=1)
    others = 1 - np.eye(len(seen))
    areas, spreads, placements = _placements(probs, strata, shares.mean(axis=0))
    rest, worth = shares @ others, strata.effective_sample_sizes(placements)
    whole = rest + missing.sum(axis=1, keepdims=True)
    own = strata.means((placements - strata.means(placements)[strata.labels]) ** 2)
    squares = shares**2 / worth
    variance = own / (worth - 1).clip(1) + squares @ spreads / rest**2
    unseen = 1 / worth + (squares @ others + (missing**2).sum(axis=1, keepdims=True)) / whole**2
    drift = drifts[:, None] * (own + shares @ spreads / rest)
    return BetaMixture(shares @ areas / rest, variance + drift, unseen)


def _placements(
    probs: NDArray[np.float32], strata: Strata, mix: Array
) -> tuple[Array, Array, Array]:
    """The mean and variance ``[j, k]`` of class j's placements against k, and each row's own.

    A row's own is against the rest at this mix.
    """
    labels, size = strata.labels, len(mix)
    areas, spreads, own = np.zeros((size, size)), np.zeros((size, size)), np.zeros(len(labels))
    masses = (mix / strata.rows)[labels]
    for k, scores in enumerate(np.ascontiguousarray(probs.T)):
        members = np.flatnonzero(labels == k)
        members = members[scores[members].argsort()]
        below = np.searchsorted(scores[members], scores, "left")
        upto = np.searchsorted(scores[members], scores, "right")
        placed, rest = 1 - (below + upto) / (2 * len(members)), masses * (labels != k)
        areas[:, k] = strata.means(placed)
        spreads[:, k] = (strata.means(placed**2) - areas[:, k] ** 2).clip(0)
        passed = sum(np.bincount(x, rest, len(members) + 1) for x in (below, upto))
        own[members] = np.cumsum(passed)[:-1] / (2 * rest.sum())
    np.fill_diagonal(areas, 0)
    np.fill_diagonal(spreads, 0)
    return areas, spreads, own
