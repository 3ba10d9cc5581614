"""Class mixes that the target may plausibly have, as ``(B, K)`` draws. Approximate.

Under label shift the target's mean of any feature is a mix of the classes' means. The features are
the scaled model's posterior on the target, whatever estimator gave the weights. That model need not
be calibrated: it only has to tell the classes apart.
"""

import numpy as np
import torch
from torch import Tensor

from .._utils.messages import quietly
from ..functional._class_means import Array, Strata, as_floats, ids_of
from ..functional._propagation import SharePosterior
from ..functional._sample import Sample
from ..functional._scaling import apply_scaling, fit_scaling
from ._targets import KnownPrior, KnownWeights, Target

MOST_CLASSES_FOR_DRAWS = 2000
DRAWS = 2000

_ROWS_TO_SCALE = 10_000
_ROUNDS = 4
# A class's mean is drawn toward what the model expects of it, as if by this many rows.
_MODEL_ROWS = 4


def require_drawable(num_classes: int) -> None:
    if num_classes > MOST_CLASSES_FOR_DRAWS:
        raise ValueError(
            "forecast() and confidence allow for the error of an estimated class mix with at most "
            f"{MOST_CLASSES_FOR_DRAWS:,} classes; got {num_classes:,}. Adapt to a known prior or "
            "known weights, or use evaluate() on labelled rows."
        )


def plausible_mixes(
    target: Target, source: Sample, unlabelled: Sample | None, class_rows: Tensor
) -> Tensor:
    """For any target. ``class_rows`` counts the whole source, of which ``source`` is a sample."""
    if target.estimated:
        assert unlabelled is not None
        return observed_mixes(source, unlabelled)
    if isinstance(target, KnownPrior):
        return corner_mixes(*target.ends)
    worth = 1.0 if source.groups is None else _worth_of_labels(source) / int(class_rows.sum())
    mixes = source_mixes(class_rows.cpu() * worth)
    return weighted_mixes(mixes, *target.ends) if isinstance(target, KnownWeights) else mixes


def observed_mixes(source: Sample, target: Sample) -> Tensor:
    """Draws from the posterior of the mix behind unlabelled ``target`` rows."""
    assert source.labels is not None
    labels, size = source.labels.cpu(), source.logits.shape[1]
    require_drawable(size)
    at_source, on_source, on_target = _features(source.logits, labels, target.logits)
    strata = Strata(labels.numpy(), ids_of(source.groups), size)
    moments = _Moments(strata, at_source, on_source, on_target, _worth(on_target, target.groups))
    posterior = moments.first_guess()
    for _ in range(_ROUNDS):  # the noise depends on the mix
        posterior.refine(*moments.likelihood(posterior.mean, posterior.variance))
    return torch.from_numpy(posterior.draw(DRAWS, np.random.default_rng(0)))


def source_mixes(class_rows: Tensor) -> Tensor:
    """Draws of the source's own mix, from how many independent rows each class has."""
    shapes = as_floats(class_rows) + 1 / len(class_rows)
    return torch.from_numpy(np.random.default_rng(0).dirichlet(shapes, _count(len(shapes))))


def corner_mixes(lower: Tensor, upper: Tensor) -> Tensor:
    """Random corners of the mixes between ``lower`` and ``upper``: figures are extreme there."""
    low, room = as_floats(lower), as_floats(upper - lower)
    if not room.any():
        return torch.from_numpy(low[None] / low.sum())
    order = np.random.default_rng(0).random((_count(len(low)), len(low))).argsort(axis=1)
    left = 1 - low.sum() - (room[order].cumsum(axis=1) - room[order])
    mixes = low + np.take_along_axis(left.clip(0, room[order]), order.argsort(axis=1), axis=1)
    return torch.from_numpy(mixes / mixes.sum(axis=1, keepdims=True))


def weighted_mixes(mixes: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The source's ``mixes`` under random corners of a range of weights, which may be a point."""
    low, high = as_floats(lower), as_floats(upper)
    high = high.clip(max=1e6 * max(1, high[np.isfinite(high)].max(initial=0)))
    weights = np.where(np.random.default_rng(0).random(mixes.shape) < 0.5, low, high)
    weights[~weights.any(axis=1)] = high
    shifted = (as_floats(mixes) + 1e-300) * (weights / high.max())
    return torch.from_numpy(shifted / shifted.sum(axis=1, keepdims=True))


def _count(num_classes: int) -> int:
    return max(100, min(DRAWS, 2**22 // num_classes))


def _features(source: Tensor, labels: Tensor, target: Tensor) -> tuple[Array, Array, Array]:
    """The source's posterior on its own rows, then the target's posterior on both samples."""
    step = -(-len(labels) // _ROWS_TO_SCALE)
    with quietly():  # a rough fit gives valid features too
        scaling = fit_scaling(source[::step].cpu(), labels[::step])
    at_source, at_target = (
        as_floats(apply_scaling(rows.cpu().double(), scaling).softmax(dim=1))
        for rows in (source, target)
    )
    at_source += 1e-30
    prior, weights = at_source.mean(axis=0), np.ones(source.shape[1])
    for _ in range(30):  # toward the likeliest weights; one row at the source's mix steadies them
        expected = weights * ((1 / (at_target @ weights)) @ at_target)
        weights = (expected / prior + 1) / (len(at_target) + 1)
    weights = 0.9 * weights + 0.1
    on_source, on_target = (x * weights / (x @ weights)[:, None] for x in (at_source, at_target))
    return at_source, on_source, on_target


def _worth_of_labels(source: Sample) -> float:
    assert source.labels is not None
    one_hot = torch.nn.functional.one_hot(source.labels.cpu())
    return _worth(as_floats(one_hot), source.groups)


def _worth(features: Array, groups: Tensor | None) -> float:
    """How many independent rows would give the features' mean as precisely."""
    if groups is None:
        return len(features)
    index = np.unique(groups.cpu().numpy(), return_inverse=True)[1]
    sizes, sums = np.bincount(index), np.zeros((index.max() + 1, features.shape[1]))
    fewest, centred = len(index) ** 2 / float(sizes @ sizes), features - features.mean(axis=0)
    np.add.at(sums, index, centred)
    # Few groups say little of how alike a group's rows are, so one is taken to be all alike.
    inflation = (sums**2).sum() / ((centred**2).sum() + 1e-30) + len(index) / fewest**2
    return float(np.clip(len(index) / inflation, fewest, len(index)))


class _Moments:
    """The target's mean features, the classes' mean features, and the noise between them.

    The number of target rows is taken to be Poisson, so the shares need not sum to exactly 1.
    """

    def __init__(
        self, strata: Strata, at_source: Array, source: Array, target: Array, target_rows: float
    ) -> None:
        labels, rows = strata.labels, strata.rows
        sums = _MODEL_ROWS * (at_source / at_source.sum(axis=0)).T @ source
        # The model has learnt that a class without rows is rare, so it would never expect it.
        sums[rows == 0] = (sums[rows == 0] + _MODEL_ROWS * np.eye(len(rows))[rows == 0]) / 2
        np.add.at(sums, labels, source)
        self._means = sums / (rows + _MODEL_ROWS)[:, None]  # a row for each class
        self._residuals, self._labels, self._rows = source - self._means[labels], labels, rows
        self._own = source[np.arange(len(labels)), labels]
        self._source_rows = strata.effective_rows(self._own).clip(1)
        self._target, self._target_rows = target, target_rows
        self._observed, self._products = target.mean(axis=0), target.T @ target / len(target)

    def first_guess(self) -> SharePosterior:
        size, own = len(self._rows), self._means.diagonal()
        lead = (own - (self._means.sum(axis=0) - own) / (size - 1)).clip(0.05)
        squares = np.bincount(self._labels, (self._own - own[self._labels]) ** 2, size)
        blur = (squares + own * (1 - own)) / self._rows.clip(1) / lead**2
        return SharePosterior(
            source_mix=(self._rows + 0.5) / (self._rows + 0.5).sum(),
            mean=(self._observed * self._target_rows + 1) / (self._target_rows + size),
            per_share=(1 + blur) / self._target_rows,
            per_square=blur / self._source_rows,
        )

    def likelihood(self, mix: Array, variance: Array) -> tuple[Array, Array]:
        """The precision, and precision times mean, with the noise that this mix would cause."""
        from scipy.linalg import solve_triangular

        means, target, rows = self._means, self._target, self._target_rows
        # A class's scatter enters through the target's rows, and through the error of its mean.
        factor = 1 / rows + (mix + variance / mix) / self._source_rows
        scaled = (
            self._residuals * np.sqrt(factor * mix / (self._rows - 1).clip(1))[self._labels, None]
        )
        by_source = scaled.T @ scaled
        # The target's rows, labelled by the model, show confusions that few source rows miss.
        scaled, cross = target * np.sqrt(target @ factor)[:, None], self._products * factor @ means
        by_target = scaled.T @ scaled / len(target) - cross - cross.T
        by_target += means.T * (factor * self._observed) @ means
        share = len(target) / (len(target) + len(mix)) / 2
        noise = (1 - share) * by_source + share * by_target + means.T * (mix / rows) @ means
        floor = 0.01 * (noise.diagonal() + 1 / rows**2) + (self._rows < 2) * mix**2 / 4
        lower = np.linalg.cholesky(noise + np.diag(floor))
        white = solve_triangular(lower, np.c_[means.T, self._observed], lower=True)
        return white[:, :-1].T @ white[:, :-1], white[:, :-1].T @ white[:, -1]
