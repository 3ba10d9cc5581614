"""What unlabelled rows say of the class mix if nothing else has changed: step 1 of posterior.md.

Under label shift the target's mean of any feature is ``M' q``, where row k of ``M`` is the mean in
class k. The features are the scaled model's probabilities at a pilot estimate of the mix. Those are
the score function of the likelihood, so they are efficient where the model is calibrated, and the
equation stays true where it is not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.design import design_effect
from .._stats.sample import Sample
from .._stats.solvers import cholesky_root, gram
from .._utils.tensors import row_chunks
from . import _constants as constants

_PILOT_STEPS = 20


class Likelihood(NamedTuple):
    """``exp(precision_mean @ q - q @ precision @ q / 2)``, over the classes that have rows.

    Its noise is that of the mix ``near``. A share x adds about
    ``per_share * x + per_square * x**2`` to the variance of its own estimate.
    """

    precision: Tensor
    precision_mean: Tensor
    near: Tensor
    per_share: Tensor
    per_square: Tensor


def pilot_weights(target_probs: Tensor, prior: Tensor) -> Tensor:
    """Steps of EM (Saerens and others, 2002), with one added row at the source's mix."""
    weights, prior = torch.ones_like(target_probs[0]), prior.float()
    chunks = [target_probs[chunk] for chunk in row_chunks(target_probs, copies=2)]
    for _ in range(_PILOT_STEPS):
        expected = weights * sum((x @ weights).reciprocal() @ x for x in chunks)
        weights = (expected / prior + 1) / (len(target_probs) + 1)
    return weights


def reweighted(probs: Tensor, weights: Tensor) -> Tensor:
    shifted = probs * weights
    return shifted.div_(shifted.sum(dim=1, keepdim=True))


class MomentEquation:
    """The two sides of ``observed = class_means' q``, and the noise between them.

    Args:
        source, target: samples whose ``logits`` are the scaled model's probabilities.
        pilot: rough ``(K,)`` weights.
        present: marks the classes that have source rows. The others' shares are not estimated.
    """

    def __init__(self, source: Sample, target: Sample, pilot: Tensor, present: Tensor) -> None:
        assert source.labels is not None
        probs, labels, size = source.logits, source.labels, len(present)
        pilot = pilot.lerp(torch.ones_like(pilot), 0.1)  # a class thought absent keeps its feature
        self._probs, self._labels, self._pilot, self._present = probs, labels, pilot, present
        self._norms = (probs @ pilot).reciprocal()  # a row's features are probs * pilot * norm

        # Row i belongs to class k by [y = k] + borrowed[k] * p_ik: a class with few rows is made up
        # with all rows, as far as the model gives them to it.
        rows = labels.bincount(minlength=size)
        added = (constants.FULL_CLASS - rows).clamp_min(0)
        self._borrowed, self._totals = added / probs.sum(dim=0), (rows + added).float()
        sums, squares, kish = probs.new_zeros(size, size), probs.new_zeros(size), rows.float()
        for chunk in row_chunks(probs, copies=3):
            own, features = labels[chunk], probs[chunk] * self._norms[chunk, None] * pilot
            sums.index_add_(0, own, features)
            squares.index_add_(0, own, features.gather(1, own[:, None])[:, 0].square())
            if added.any():
                members = probs[chunk] * self._borrowed
                squares += features.square_().mul_(members).sum(dim=0)
                kish.index_add_(0, own, 2 * members.gather(1, own[:, None])[:, 0])
                kish += members.square_().sum(dim=0)
        means = sums.double()
        if added.any():
            means += self._borrowed[:, None] * gram(probs, self._norms.sqrt()) * pilot
        means /= self._totals[:, None]
        self.class_means = means[present]

        # The added rows rest on the temperature, of which only a third class can tell afresh.
        credited = added.minimum(rows.sum() - rows.max() - rows).clamp_min(1)
        self._class_rows = (rows + credited).minimum(self._totals**2 / kish)[present].double()
        own = means.diagonal()[present]
        others = (self.class_means[:, present].sum(dim=0) - own) / max(1, len(own) - 1)
        # A class's scatter in its own feature, in units of its lead over the other classes.
        scatter = ((squares / self._totals)[present] - own**2).clamp_min(0)
        self._blur = scatter / (own - others).clamp_min(0.01) ** 2

        parts = (reweighted(target.logits[x], pilot) for x in row_chunks(target.logits, copies=2))
        moments = sum(torch.stack([x.sum(dim=0), x.square_().sum(dim=0)]).double() for x in parts)
        self._target_rows = float(len(target.logits))
        self.observed, squares = torch.as_tensor(moments) / self._target_rows
        self.ambiguity = max(1 - float(squares.sum()), 1e-6)
        if source.groups is not None:
            residuals = reweighted(probs, pilot) - means.float()[labels]
            self._class_rows /= design_effect(source.groups, residuals)
        if target.groups is not None:
            residuals = reweighted(target.logits, pilot) - self.observed.float()
            self._target_rows /= design_effect(target.groups, residuals)

    def likelihood(self, mix: Tensor) -> Likelihood:
        """With the noise that both samples would have at about this mix.

        Class k's scatter ``W_k`` enters through ``m q_k`` target rows and through the error of its
        mean, and the classes' counts are taken as Poisson, which lets the shares be independent::

            V = sum_k (q_k / m + q_k**2 / n_k) W_k + M' diag(q / m) M
        """
        means, rows = self.class_means, self._target_rows
        of_means = mix.square() / self._class_rows
        of_classes = torch.zeros_like(self._totals).masked_scatter(
            self._present, (mix / rows + of_means).float()
        )
        of_classes /= self._totals
        of_rows = of_classes[self._labels] + self._probs @ (self._borrowed * of_classes)
        noise = gram(self._probs, of_rows.sqrt() * self._norms) * self._pilot.double().outer(
            self._pilot.double()
        )
        noise -= gram(means, of_means.sqrt())
        noise += torch.diag(1e-3 * noise.diagonal().abs() + 1e-2 / rows**2)
        sides = torch.column_stack([means.T, self.observed])
        white = torch.linalg.solve_triangular(cholesky_root(noise), sides, upper=False)
        products = gram(white, torch.ones_like(white[:, 0]))[:-1]
        per_share, per_square = (1 + self._blur) / rows, self._blur / self._class_rows
        return Likelihood(products[:, :-1], products[:, -1], mix, per_share, per_square)
