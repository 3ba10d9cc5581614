"""Whether any class mix explains a target, and by how much none does.

Under label shift the target's mean of any feature is a mix of the source's class means. With more
features than classes that can be tested. The p-values are asymptotic.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._contrast import Contrast, Groups, fisher_tail
from ._features import Features, standardized
from ._solvers import nonnegative_solve

_MOST_CLASSES_TO_FIT_ALL = 128
_RIDGE = 1e-6


class Misfit(NamedTuple):
    """A p-value, and a size from 0 to 1.

    The size is the correlation between a row's side (the target, or the source at the nearest
    mix) and the feature that best tells them apart, less what noise alone would give.
    """

    p_value: float
    size: float


def either(*tests: Misfit) -> Misfit:
    """Bonferroni's union of the tests."""
    p_values, sizes = zip(*tests, strict=True)
    return Misfit(min(1.0, len(tests) * min(p_values)), max(sizes))


def chi_square_tail(statistic: float, freedom: float) -> float:
    if freedom < 1:
        return 1.0
    halves = torch.tensor([freedom, max(statistic, 0)], dtype=torch.float64, device="cpu") / 2
    return float(torch.special.gammaincc(*halves))


def moved_p_value(probs: Tensor, source_rows: int, groups: Groups) -> float:
    """Simes's union of the tests that each class keeps its mean probability."""
    labels = probs.new_zeros(source_rows, dtype=torch.int64)
    contrast = Contrast(labels, groups, probs)
    source, target = contrast.means(probs)
    scales = contrast.scales(probs.new_ones(1), probs.new_ones(contrast.target_rows, 1))
    errors = contrast.errors(contrast.residuals(probs), scales)
    statistics = (target - source[0]) ** 2 / (errors.square().sum(dim=0) + 1e-12)
    p_values = fisher_tail(statistics, errors).sort().values
    return float((p_values * len(p_values) / torch.arange(1, len(p_values) + 1).to(p_values)).min())


def with_stand_ins(
    features: Features, labels: Tensor, groups: Groups, missed: Tensor
) -> tuple[Features, Tensor, Groups]:
    """Give each class that ``missed`` marks one source row: a target row that is likely its own."""
    if not missed.any():
        return features, labels, groups
    rows, ids = torch.arange(len(features.probs), device=labels.device), groups[0]
    chances = features.probs[len(labels) :, missed].T + 1e-30
    drawn = chances.multinomial(1, generator=torch.Generator().manual_seed(0))[:, 0]
    order = torch.cat([drawn + len(labels), rows])
    if ids is not None:
        ids = torch.cat([rows[: len(drawn)], ids.unique(return_inverse=True)[1] + len(drawn)])
    labels = torch.cat([missed.nonzero()[:, 0], labels])
    return Features(*(part[order] for part in features)), labels, (ids, groups[1])


class _Fit(NamedTuple):
    """The class mix that comes nearest to the target's means, by generalised least squares."""

    features: Tensor  # (N, D): `leading` probabilities, then confidence, then the others
    leading: int
    gaps: Tensor  # (C, D): the means that can be mixed, less the target's
    mix: Tensor  # (K,): the shares that the noise allows for
    errors: Tensor  # (G, D): see Contrast.errors
    self_noise: float


def misfit(features: Features, labels: Tensor, groups: Groups) -> Misfit:
    """Join a test of all features with one of confidence alone, which needs far fewer rows.

    Args:
        features: of the source's rows, then of the target's.
        labels: the source's.
        groups: the source's ids and the target's, or ``None``.
    """
    present, labels = labels.unique(return_inverse=True)
    contrast = Contrast(labels, groups, features.confidence)
    solve = _fit_to_all if features.probs.shape[1] <= _MOST_CLASSES_TO_FIT_ALL else _fit_to_probs
    fit = solve(contrast, features, features.probs[len(labels) :, present])
    covariance, spread = fit.errors.T @ fit.errors, _spread(contrast, fit)
    root = _root(covariance)
    # Whitening keeps the features' order, so the first rows are those of the first features.
    white = torch.linalg.solve_triangular(root, fit.gaps.T, upper=False)

    best, statistic = _nearest_mix(white)
    # As if the target's rows were centred where label shift puts them. That bounds the statistic
    # where a few groups cannot span all features.
    statistic /= 1 + statistic * fit.self_noise
    rank = float(torch.cholesky_solve(covariance, root).trace())
    freedom = max(1.0, rank + 1 - int(best.count_nonzero()))
    of_all = Misfit(
        chi_square_tail(statistic, freedom), _size(best @ fit.gaps, spread, statistic / freedom)
    )

    return either(of_all, _of_confidence(contrast, fit, root, white, spread))


def _of_confidence(
    contrast: Contrast, fit: _Fit, root: Tensor, white: Tensor, spread: Tensor
) -> Misfit:
    """Rao's test of what confidence adds to the misfit of the probabilities."""
    head = slice(fit.leading + 1)
    (first, before), (best, after) = _nearest_mix(white[: fit.leading]), _nearest_mix(white[head])
    statistic = max(after - before, 0) / (1 + before * fit.self_noise)
    statistic /= 1 + contrast.bias_over_noise(fit.mix) ** 2
    # Noise lifts absent classes above 0, never below. With many of them, that adds up.
    used = int(best.count_nonzero())
    freedom = 1 + min(max(int(first.count_nonzero()) - used, 0), (len(best) - used) / 10)
    errors = fit.errors[:, head] @ torch.linalg.inv(root[head, head])[-1:].T
    p_value = fisher_tail(errors.new_tensor([statistic]), errors, freedom, fit.leading)
    times_noise = after / max(1, fit.leading + 1 - used)
    return Misfit(float(p_value), _size(best @ fit.gaps[:, head], spread[head, head], times_noise))


def _fit_to_all(contrast: Contrast, features: Features, target_probs: Tensor) -> _Fit:
    tested = standardized(torch.cat(features, dim=1))
    (classes, target), residuals = contrast.means(tested), contrast.residuals(tested)
    mix = start = (target_probs + 1e-6).sum(dim=0) / (target_probs + 1e-6).sum()
    for _ in range(2):  # the noise depends on the mix
        errors = contrast.errors(residuals, contrast.scales(mix, target_probs))
        root = _root(errors.T @ errors)
        best, _ = _nearest_mix(
            torch.linalg.solve_triangular(root, (classes - target).T, upper=False)
        )
        mix = best.maximum(start / 5)  # a class fitted at 0 may yet be there, with its noise
    scales = contrast.scales(mix, target_probs)
    noise = contrast.errors(residuals, scales), contrast.self_noise(scales, tested.shape[1])
    return _Fit(tested, features.probs.shape[1], classes - target, mix, *noise)


def _fit_to_probs(contrast: Contrast, features: Features, target_probs: Tensor) -> _Fit:
    """For many classes: fit the mix to the probabilities, and test what they do not explain."""
    confusion, target = contrast.means(features.probs)
    mix = torch.full_like(confusion[:, 0], 1 / len(confusion))
    for _ in range(100):  # multiplicative updates on the divergence
        mix = mix * (confusion @ (target / (mix @ confusion).clamp_min(1e-300)))
    mix = mix / mix.sum()

    # Taking off a multiple of the probabilities brings class means near 0, so errors in mix cancel.
    tested = standardized(torch.cat(features[1:], dim=1))
    gram = confusion @ confusion.T
    gram.diagonal().add_(1e-4 * gram.diagonal().mean())
    tested -= features.probs @ (confusion.T @ torch.linalg.solve(gram, contrast.means(tested)[0]))

    (classes, target), scales = contrast.means(tested), contrast.scales(mix, target_probs)
    noise = (
        contrast.errors(contrast.residuals(tested), scales),
        contrast.self_noise(scales, tested.shape[1]),
    )
    return _Fit(tested, 0, (mix @ classes - target)[None], mix, *noise)


def _nearest_mix(gaps: Tensor) -> tuple[Tensor, float]:
    """The mix of the columns that is nearest to 0, and its squared length."""
    gram = gaps.T @ gaps
    # The least of x'Gx + (sum(x) - 1)^2 over x >= 0 is a multiple of the least on the simplex.
    gram = gram / gram.diagonal().median().clamp_min(1) + 1
    gram.diagonal().mul_(1 + 1e-9)
    mix = nonnegative_solve(gram, torch.ones_like(gram[0]))
    mix = mix / mix.sum()
    return mix, float((gaps @ mix).square().sum())


def _root(covariance: Tensor) -> Tensor:
    """A Cholesky factor, with a ridge for features that repeat others."""
    ridge = _RIDGE * covariance.diagonal().mean() + 1e-12
    return torch.linalg.cholesky(covariance + torch.diag(ridge.expand(len(covariance))))


def _spread(contrast: Contrast, fit: _Fit) -> Tensor:
    """The covariance of a row that comes, by a fair coin, from the target or the mixed source."""
    source = (fit.mix / fit.mix.sum() / contrast.class_rows)[contrast.labels]
    target = source.new_full((contrast.target_rows,), 1 / contrast.target_rows)
    shares = torch.cat([source, target]) / 2
    rows = (fit.features - shares @ fit.features).mul_(shares.sqrt()[:, None])
    return rows.T @ rows


def _size(gap: Tensor, spread: Tensor, times_noise: float) -> float:
    """``times_noise`` is the squared gap over what sampling alone would give."""
    squared = float(gap @ torch.cholesky_solve(gap[:, None], _root(spread))[:, 0]) / 4
    return math.sqrt(min(squared, 1) * (1 - 1 / max(times_noise, 1)))
