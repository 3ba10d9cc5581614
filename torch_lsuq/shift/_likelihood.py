"""What unlabelled rows say of the class mix if nothing else has changed.

Under label shift the target's mean of any feature is ``M' q``, where row k of ``M`` is the mean in
class k. The features are the scaled model's probabilities at a pilot estimate of the mix. Those are
the score function of the likelihood, so they are efficient where the model is calibrated, and the
equation stays true where it is not. The equation gives a Gaussian likelihood, and a Gamma prior on
each share keeps the solution positive.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._stats.design import design_effect
from .._stats.sample import Sample
from .._stats.solvers import cholesky_root, gram, solve_with_root
from .._utils.tensors import like, row_chunks
from . import _constants as constants

_PILOT_STEPS, _NEWTON_STEPS = 20, 50


class Likelihood(NamedTuple):
    """``exp(precision_mean @ q - q @ precision @ q / 2)``, over the classes that have rows."""

    precision: Tensor
    precision_mean: Tensor


def share_prior(source_mix: Tensor, target_rows: float = math.inf) -> tuple[float, Tensor]:
    """The shape and the ``(K,)`` means of the shares' Gamma priors.

    The means lie midway between the source's mix and the even one, so that a rare class may grow
    common. A small target adds to the shape, and all that it adds is at the source's mix.
    """
    shape = constants.PRIOR_SHAPE + (constants.FULL_CLASS + len(source_mix)) / target_rows
    evenness = constants.PRIOR_SHAPE / 2 / shape
    return shape, (1 - evenness) * source_mix + evenness / len(source_mix)


class SharePosterior:
    """The posterior of the mix q, by Laplace's method in ``log q``.

    Share k has a Gamma prior of shape a and mean ``c_k``. With the likelihood's precision P and
    precision-weighted mean h, the density of ``log q`` is::

        log p = h' q - q' P q / 2 + a * sum(log q - q / c)

    That is concave in q. ``mean`` is its mode, which for a Gamma law is the mean of q, and the
    covariance is the inverse of the curvature ``P + diag(a / q**2)``. The likelihood keeps the sum
    of the shares near 1.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        source_mix: Tensor,
        target_rows: float,
        start: Tensor | None = None,
    ) -> None:
        shape, centre = share_prior(source_mix, target_rows)
        precision, pull = likelihood.precision, likelihood.precision_mean - shape / centre
        # Newton's method in primal-dual form (Nocedal and Wright, 2006, chapter 19): ``slopes``
        # stands for a / q, which lets a share near 0 arrive in a few steps.
        shares = centre if start is None else start
        slopes, curvature = shape / shares, precision.clone()
        for _ in range(_NEWTON_STEPS):
            curvature.diagonal().copy_(precision.diagonal() + slopes / shares)
            root = cholesky_root(curvature)
            step = solve_with_root(root, pull - precision @ shares + shape / shares)
            slopes = ((shape - slopes * step) / shares).maximum(slopes / 10)
            shares = (shares + step).maximum(shares / 10)
            if torch.cat([step / shares, slopes * shares / shape - 1]).abs().max() < 0.01:
                break
        self.mean = shares / shares.sum()
        self._root, self._mode = root, shares

    @cached_property
    def _factor(self) -> Tensor:
        """Its product with its own transpose is the covariance of q over its mean."""
        return solve_triangular(self._root, self._mode.reciprocal().diag(), upper=False).T

    @property
    def variance(self) -> Tensor:
        return self._factor.square().sum(dim=1) * self.mean.square()

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """``(count, K)`` float32 mixes: Gamma shares, joined by the Gaussian's copula.

        The cube root of a Gamma variable with mean 1 and variance v is nearly normal, with mean
        ``1 - v / 9`` and variance ``v / 9`` (Wilson and Hilferty, 1931).
        """
        factor = self._factor.float() / 3
        half = like(torch.randn(count // 2, len(factor), generator=generator), factor) @ factor.T
        roots = torch.cat([half, -half]).add_(1 - factor.square().sum(dim=1))  # antithetic pairs
        shares = roots.clamp_min_(0.01).pow_(3).mul_(self.mean.float())
        return shares.div_(shares.sum(dim=1, keepdim=True))


def pilot_weights(target_probs: Tensor, prior: Tensor) -> Tensor:
    """Steps of EM (Saerens and others, 2002), with one added row at the source's mix."""
    weights, prior = torch.ones_like(target_probs[0]), prior.float()
    chunks = [target_probs[chunk] for chunk in row_chunks(target_probs, copies=2)]
    for step in range(1, _PILOT_STEPS + 1):
        expected = weights * sum((x @ weights).reciprocal() @ x for x in chunks)
        weights, earlier = (expected / prior + 1) / (len(target_probs) + 1), weights
        if step % 5 == 0 and (weights - earlier).abs() @ prior < 1e-3:  # a device waits here
            break
    return weights


def reweighted(probs: Tensor, weights: Tensor) -> Tensor:
    shifted = probs * weights
    return shifted.div_(shifted.sum(dim=1, keepdim=True))


class MomentEquation:
    """The two sides of ``observed = class_means' q``, and the noise between them.

    Args:
        source, target: samples whose ``logits`` are the scaled model's probabilities. The
            source's ``weights`` are alike within a class.
        pilot: rough ``(K,)`` weights.
        present: marks the classes that have source rows. The others' shares are not estimated.
    """

    def __init__(self, source: Sample, target: Sample, pilot: Tensor, present: Tensor) -> None:
        assert source.labels is not None
        probs, labels, size = source.logits, source.labels, len(present)
        pilot = pilot.lerp(torch.ones_like(pilot), 0.1)  # a class thought absent keeps its feature
        self._probs, self._labels, self._pilot, self._present = probs, labels, pilot, present
        self._norms = (probs @ pilot).reciprocal()  # a row's features are probs * pilot * norm

        # Row i belongs to class k by [y = k] + borrowed[k] * w_i p_ik: a class with few rows is
        # made up with all rows, as far as the model gives them to it.
        weights = torch.ones_like(self._norms) if source.weights is None else source.weights
        rows = labels.bincount(minlength=size)
        added = (constants.FULL_CLASS - rows).clamp_min(0)
        self._borrowed, self._totals = added / (weights @ probs), (rows + added).float()
        self._weights = weights
        # Weighted so, its rows are worth (sum of memberships)**2 / (sum of their squares).
        sums, squares = probs.new_zeros(size, size), rows.float()
        for chunk in row_chunks(probs, copies=3):
            own, features = labels[chunk], probs[chunk] * self._norms[chunk, None] * pilot
            sums.index_add_(0, own, features)
            if added.any():
                members = (probs[chunk] * self._borrowed).mul_(weights[chunk, None])
                squares.index_add_(0, own, 2 * members.gather(1, own[:, None])[:, 0])
                squares += members.square_().sum(dim=0)
        means = sums.double()
        if added.any():
            shared = gram(probs, (weights * self._norms).sqrt())
            means.addcmul_(shared.mul_(pilot), self._borrowed[:, None])
        means /= self._totals[:, None]
        self.class_means = means[present]

        # The added rows rest on the temperature, of which only a third class can tell afresh.
        credited = added.minimum(rows.sum() - rows.max() - rows).clamp_min(1)
        self._class_rows = (rows + credited).minimum(self._totals**2 / squares)[present].double()

        parts = (reweighted(target.logits[x], pilot) for x in row_chunks(target.logits, copies=2))
        moments = sum(torch.stack([x.sum(dim=0), x.square_().sum(dim=0)]).double() for x in parts)
        self.target_rows = float(len(target.logits))
        self.observed, second = torch.as_tensor(moments) / self.target_rows
        self.ambiguity = max(1 - float(second.sum()), 1e-6)
        if source.groups is not None:
            residuals = reweighted(probs, pilot) - means.float()[labels]
            self._class_rows /= design_effect(source.groups, residuals)
        if target.groups is not None:
            residuals = reweighted(target.logits, pilot) - self.observed.float()
            self.target_rows /= design_effect(target.groups, residuals)

    def likelihood(self, mix: Tensor) -> Likelihood:
        """With the noise that both samples would have at about this mix.

        Class k's scatter ``W_k`` enters through ``m q_k`` target rows and through the error of its
        mean, and the classes' counts are taken as Poisson, which lets the shares be independent::

            V = sum_k (q_k / m + q_k**2 / n_k) W_k + M' diag(q / m) M
        """
        means, rows = self.class_means, self.target_rows
        of_means = mix.square() / self._class_rows
        of_classes = torch.zeros_like(self._totals).masked_scatter(
            self._present, (mix / rows + of_means).float()
        )
        of_classes /= self._totals
        of_rows = self._weights * (self._probs @ (self._borrowed * of_classes))
        of_rows += of_classes[self._labels]
        noise = gram(self._probs, of_rows.sqrt() * self._norms)
        noise.mul_(self._pilot).mul_(self._pilot[:, None])
        noise -= gram(means.float(), of_means.sqrt())
        noise.diagonal().add_(1e-3 * noise.diagonal().abs() + 1e-2 / rows**2)
        sides = torch.column_stack([means.T, self.observed])
        white = solve_triangular(cholesky_root(noise), sides, upper=False)
        products = gram(white, torch.ones_like(white[:, 0]))[:-1]
        return Likelihood(products[:, :-1], products[:, -1])
