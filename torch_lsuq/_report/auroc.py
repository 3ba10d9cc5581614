"""The area under the ROC curve of each class against the rest, whose own mix may move.

It is the chance that a row of class k gets a higher probability of k than a row of the rest, with
ties counted half. So it is the mean of the areas against each other class j, weighted by j's share.
Its variance comes from each row's *placement*, the share of the other side that it is rightly
ordered with (DeLong, DeLong and Clarke-Pearson, 1988).
"""

import numpy as np
from numpy.typing import NDArray

from .._stats import Array, BetaMixture, Indices, Strata, draw_count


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
