"""Whether label shift explains a target, and how much else has changed.

Under label shift the target's mean of any feature is a mix of the source's class means. With more
features than classes that can be tested, as in Hansen's test of overidentifying restrictions. The
p-values are asymptotic.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._stats.intervals import Array
from .._stats.sample import Sample
from .._stats.solvers import cholesky_root, gram
from .._utils.tensors import (
    at_most,
    contiguous,
    is_narrow,
    probabilities,
    row_chunks,
    sorted_with_order,
)
from . import _constants as constants
from ._contrast import Contrast, Groups
from ._likelihood import share_prior
from ._prior import DriftPrior

# Bounded features of a network's outputs, by which two samples are compared.
#
# None changes when a constant is added to a row, so logits and log-probabilities agree.


# Logits this many typical gaps below the top are masks or exact zeros, not evidence.
_DEEPEST = 20
_GAPS = (2.0, 20.0)  # a softmax is flat with a smaller typical gap, and saturated with a larger
_DEVIATIONS = 4
_MOST_CLASSES_FOR_CROSSING = 30
_MOST_COLUMNS = 128  # more classes share columns, as sums still show a change in any of them


class Features(NamedTuple):
    """One row for each of the source's rows, then of the target's.

    Attributes:
        probs: ``(N, K)`` softmax, rebalanced so that even a class that is never first has mass.
        shape: centred ranks of how confident and how spread the logits are, and products.
        logits: centred, standardised and clipped.
    """

    probs: Tensor
    shape: Tensor
    logits: Tensor

    def joined(self) -> Tensor:
        """``(N, D)`` standardised columns, with the logits last."""
        columns = pooled_columns(self.probs), self.shape, self.logits
        return standardized(torch.cat(columns, dim=1))


def features_of(source: Sample, target: Tensor) -> Features:
    assert source.labels is not None
    both = torch.cat([source.logits, target])
    gaps = _gaps_below_top(contiguous(both.T).T if is_narrow(both) else both)
    size = gaps.shape[1]
    prior = source.labels.bincount(minlength=size).float() + 0.5
    probs = rebalanced(probabilities(gaps).add_(1e-15), prior / prior.sum(), len(source.labels))
    margins = torch.cat([_margins(gaps[chunk]) for chunk in row_chunks(gaps, copies=2)])
    confidence, depth = _ranks(margins), gaps.mean(dim=1, keepdim=True)
    centred, shape = gaps.sub_(depth), [confidence, confidence**2]
    if size > 2:
        spread = torch.cat([centred[x].square().sum(dim=1) for x in row_chunks(centred, 2)]).sqrt()
        shape += [_ranks(depth[:, 0]), _ranks(spread)]
    if size <= _MOST_CLASSES_FOR_CROSSING:
        shape.append(probs * confidence)
    logits = standardized(pooled_columns(centred)).clamp_(-_DEVIATIONS, _DEVIATIONS)
    return Features(probs, torch.cat(shape, dim=1), logits)


def _margins(gaps: Tensor) -> Tensor:
    """How far the runner-up lies below the top. ``topk`` would take several times as long."""
    tops = at_most(gaps.new_zeros(()), gaps)
    return (tops.sum(dim=1) == 1) * -torch.add(gaps, tops, alpha=-1e9).amax(dim=1)


def features_of_cells(cells: Tensor, sizes: Tensor) -> Features:
    """Where only each row's cell is known. ``sizes`` counts each predicted class's cells."""
    predicted = torch.repeat_interleave(sizes)[cells]
    confidence = (cells - (sizes.cumsum(0) - sizes)[predicted] + 0.5) / sizes[predicted] - 0.5
    columns = min(len(sizes), _MOST_COLUMNS)
    probs = torch.nn.functional.one_hot(predicted % columns, columns).float()
    shape = [confidence[:, None], confidence[:, None] ** 2]
    if len(sizes) <= _MOST_CLASSES_FOR_CROSSING:
        shape.append(probs * shape[0])
    return Features(probs, torch.cat(shape, dim=1), probs[:, :0])


def pooled_columns(values: Tensor) -> Tensor:
    if values.shape[1] <= _MOST_COLUMNS:
        return values
    sums, *rest = values.split(_MOST_COLUMNS, dim=1)
    sums = sums.clone()
    for part in rest:
        sums[:, : part.shape[1]] += part
    return sums


def _gaps_below_top(logits: Tensor) -> Tensor:
    """Each logit less its row's largest: finite, float32 and moderate. It overwrites them."""
    gaps = logits.sub_(logits.amax(dim=1, keepdim=True))
    some = gaps[:: 1 + gaps.numel() // 2**14]
    some = -some[(some < 0) & (some > -torch.inf)]
    typical = float(some.median()) if len(some) else 1.0
    wanted = min(max(typical, _GAPS[0]), _GAPS[1])
    return gaps.div_(typical).clamp_(min=-_DEEPEST).mul_(wanted).float()


def rebalanced(probs: Tensor, mix: Tensor, rows: int | None = None) -> Tensor:
    """Reweight positive ``probs`` in place, so that the first ``rows`` average near ``mix``."""
    first, weights = probs[:rows], torch.ones_like(mix)
    for _ in range(6):  # iterative proportional fitting
        weights = mix / ((first @ weights).reciprocal() @ first)
        weights = (weights / weights.max()).clamp_min(1e-15)
    return probs.mul_(weights).div_(probs.sum(dim=1, keepdim=True))


def standardized(values: Tensor) -> Tensor:
    """Give the columns mean 0 and deviation 1, in place. One that hardly varies becomes 0."""
    mean, chunks = values.mean(dim=0), row_chunks(values, copies=2)
    squares = torch.stack([values[x].sub_(mean).square().sum(dim=0) for x in chunks])
    deviations = (squares.sum(dim=0) / len(values)).sqrt()
    return values.mul_(torch.where(deviations > 1e-5, 1 / deviations, 0))


def _ranks(values: Tensor) -> Tensor:
    """A column from -1/2 to 1/2. Values that agree to four decimals share a rank."""
    ascending, order = sorted_with_order((values * 1e4).round_().add_(0.0))  # -0.0 is 0.0
    _, index, counts = ascending.unique_consecutive(return_inverse=True, return_counts=True)
    ranks = ((counts.cumsum(0) - counts / 2) / len(values) - 0.5)[index].float()
    return torch.empty_like(ranks).scatter_(0, order, ranks)[:, None]


class GoodnessOfFit(NamedTuple):
    """What the test says of a target; NaN where there was no test.

    Attributes:
        p_value: of no change but in the class mix.
        size: from 0 to 1, the correlation between a row's side (the target, or the source at the
            nearest mix) and the feature that best tells them apart, less what noise would give.
    """

    p_value: float = torch.nan
    size: float = torch.nan

    @property
    def alarm(self) -> bool:
        return self.p_value < constants.ALARM_LEVEL


def goodness_of_fit(
    features: Features, labels: Tensor, groups: Groups, mix: Tensor, drift: DriftPrior
) -> tuple[GoodnessOfFit, Tensor]:
    """The test, and the posterior chance of each drift on the prior's grid.

    ``labels`` are the source's, and ``mix`` is the ``(K,)`` estimate under label shift.
    """
    from scipy.special import chdtrc

    (present, labels), mix = labels.unique(return_inverse=True), mix.to(labels.device)
    contrast, rows = Contrast(labels, groups, features.joined()), len(labels)
    mix, like_source = _null_weights(features.probs[rows:], present, mix, contrast.class_rows)
    scales = contrast.scales(mix, like_source)
    noise = contrast.covariance(scales)
    noise.diagonal().add_(1e-5 * noise.diagonal().mean() + 1e-12)  # features may repeat others

    # A ridge regression on the class means, under so wide a prior that it nearly projects them out.
    # A share may be off by all of itself, and by what drawing a small target does to it.
    gaps, classes = contrast.gaps, pooled_columns(features.probs[:1]).shape[1]
    variances = (mix + 0.25 / len(mix)) ** 2 + 2 * mix / contrast.effective_target_rows
    covariance = noise + _mix_covariance(gaps, variances)
    inverse = torch.cholesky_inverse(cholesky_root(covariance))
    left = inverse @ (mix @ gaps)
    raw, freedom = float(left @ noise @ left), max(1.0, float((inverse * noise).sum()))
    correction = 1 / (1 + raw * contrast.centring_correction(scales))
    distance = max(0.0, raw - freedom) * contrast.unit_variance(mix)  # Mahalanobis, squared

    # Confidence, less what the probabilities explain of it. Alone it needs far fewer rows.
    head = slice(classes + 1)
    unexplained = torch.cholesky_inverse(cholesky_root(covariance[head, head]))[-1]
    statistic = (mix @ gaps[:, head] @ unexplained) ** 2 / unexplained[-1]
    residuals = contrast.residuals[:, head] @ unexplained.to(scales)
    errors = contrast.cluster_sums(residuals[:, None] * scales)
    of_confidence = _f_tails(statistic[None], errors, classes)[0]
    found = GoodnessOfFit(
        min(
            1.0, 2 * float(chdtrc(freedom, raw * correction)), 2 * float(of_confidence)
        ),  # Bonferroni
        math.sqrt(distance / (4 + distance)),
    )
    if not drift.chance:
        return found, drift.chances
    effect = _drift_covariance(contrast, features.logits.shape[1], mix, drift.roughness)
    evidence = _log_evidence(contrast, noise, effect, correction, drift.grid)
    return found, (evidence + drift.chances.log()).softmax(dim=0)  # Bayes' rule


def _null_weights(
    target_probs: Tensor, present: Tensor, mix: Tensor, class_rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The mix at which to judge the noise, and the weight that each target row would have had."""
    by_class = target_probs.shape[1] == len(mix)
    mix = mix[present] / mix[present].sum()
    if not by_class:
        return mix, (mix @ (mix / class_rows)).expand(len(target_probs))
    probs = (target_probs if len(mix) == target_probs.shape[1] else target_probs[:, present]) + 1e-6
    mix = mix.maximum(probs.sum(dim=0) / probs.sum() / 5)  # one thought absent may yet be there
    mix = mix / mix.sum()
    return mix, (rebalanced(probs, mix.float()) @ (mix / class_rows).float()).double()


def _mix_covariance(gaps: Tensor, variances: Tensor) -> Tensor:
    """The covariance of ``q @ gaps``, for independent shares given that their sum is fixed."""
    total = variances @ gaps
    return (gaps.T * variances) @ gaps - total.outer(total) / variances.sum()


def _drift_covariance(
    contrast: Contrast, logit_columns: int, mix: Tensor, roughness: float
) -> Tensor:
    """The covariance D of the move in the mean features f, for each unit of drift.

    Tilting a class's density by ``exp(a' z)`` moves its mean features by ``Cov(f, z) a``. A random
    tilt of the whitened logits z so has the part of the within-class scatter W that z explains::

        D = (1 - roughness) Cov(f, z) Var(z)^-1 Cov(z, f)  +  roughness W
    """
    labels, prior = contrast.labels, contrast.class_rows / contrast.class_rows.sum()
    shares = ((mix + prior) / 2 / contrast.class_rows)[labels]
    scatter = gram(contrast.residuals[: len(labels)], shares.sqrt(), rough=True)
    if logit_columns:
        cross = scatter[-logit_columns:]
        own = cross[:, -logit_columns:] + cross.new_full((logit_columns,), 1e-4).diag()
        scatter = (cross.T @ torch.linalg.solve(own, cross)).lerp(scatter, roughness)
    # Where features repeat others only rounding is left, which must not pass for room to drift.
    scatter.diagonal().sub_(1e-6 * scatter.diagonal().mean())
    return scatter


def _log_evidence(
    contrast: Contrast, noise: Tensor, effect: Tensor, correction: float, drifts: Tensor
) -> Tensor:
    """On the CPU, for each t: the log density of the contrast d under ``N(0, C + t * effect)``.

    d is taken at the source's mix, so C is the noise plus what the prior on the mix would add. In
    the basis that makes C the identity and the effect ``diag(r)``, all t cost one decomposition::

        -2 log p(d | t) = sum(d**2 / (1 + t r) + log(1 + t r)) + constant
    """
    source_mix = contrast.class_rows / contrast.class_rows.sum()
    shape, centre = share_prior(source_mix)
    root = cholesky_root(noise + _mix_covariance(contrast.gaps, centre.square() / shape))
    half = solve_triangular(root, effect, upper=False)
    ratios, axes = torch.linalg.eigh(solve_triangular(root, half.T, upper=False))
    white = solve_triangular(root, (source_mix @ contrast.gaps)[:, None], upper=False)[:, 0] @ axes
    growth = 1 + drifts[:, None] * ratios.cpu().clamp_min(0)
    return -(correction * white.cpu().square() / growth + growth.log()).sum(dim=1) / 2


def p_value_of_no_shift(probs: Tensor, source_rows: int, groups: Groups) -> float:
    """Simes's union of the F tests that each class keeps its mean probability."""
    probs = standardized(probs.clone())
    contrast = Contrast(probs.new_zeros(source_rows, dtype=torch.int64), groups, probs)
    like_source = probs.new_full((len(probs) - source_rows,), 1 / source_rows)
    scales = contrast.scales(probs.new_ones(1), like_source)
    errors = contrast.cluster_sums(contrast.residuals.mul_(scales))
    statistics = contrast.gaps[0] ** 2 / (errors.square().sum(dim=0) + 1e-12)
    p_values = np.sort(_f_tails(statistics, errors))
    return min(1.0, float((p_values * len(p_values) / np.arange(1, len(p_values) + 1)).min()))


def _f_tails(statistics: Tensor, errors: Tensor, fitted: int = 0) -> Array:
    """The p-values of squared z-scores, whose variances came from the columns of ``errors``.

    The degrees of freedom are Satterthwaite's: the fewer groups carry a variance, the heavier the
    tail. Those that went into a fit are taken off.
    """
    from scipy.special import fdtrc

    squares = (errors / errors.abs().amax(dim=0)).square_()
    freedom = (3 * squares.sum(dim=0) ** 2 / squares.square_().sum(dim=0)).nan_to_num(torch.inf)
    freedom = (freedom.clamp_max(len(errors) - 2) - fitted).clamp_min(1)
    return fdtrc(1, freedom.double().cpu().numpy(), statistics.cpu().numpy())
