"""What unlabelled rows say of the class mix if nothing else has changed: step 1 of posterior.md.

Under label shift the target's mean of any feature is ``M' q``, where row k of ``M`` is the mean in
class k. The features are the scaled model's probabilities at a pilot estimate of the mix. Those are
the score function of the likelihood, so they are efficient where the model is calibrated, and the
equation stays true where it is not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._stats import Sample, cholesky_root, design_effect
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
    for _ in range(_PILOT_STEPS):
        expected = weights * ((target_probs @ weights).reciprocal() @ target_probs)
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
        probs, labels = source.logits, source.labels
        pilot = pilot.lerp(torch.ones_like(pilot), 0.1)  # a class thought absent keeps its feature
        self._features, on_target = reweighted(probs, pilot), reweighted(target.logits, pilot)
        # Column k averages class k's own rows and, if those are few, all rows as far as the model
        # gives them to k.
        rows = labels.bincount(minlength=len(present))
        added = (constants.FULL_CLASS - rows).clamp_min(1)
        members = probs * (added / probs.sum(dim=0))
        members[torch.arange(len(labels)), labels] += 1
        members /= members.sum(dim=0)
        means = members.T @ self._features
        self._members = members if present.all() else members[:, present]
        self.class_means, self.observed = means[present].double(), on_target.mean(dim=0).double()
        self.ambiguity = max(1 - float(on_target.square().sum(dim=1).mean()), 1e-6)
        # The added rows rest on the temperature, of which only a third class can tell afresh.
        credited = added.minimum(rows.sum() - rows.max() - rows).clamp_min(1)
        self._class_rows = (
            (rows + credited).minimum(1 / members.square().sum(dim=0))[present].double()
        )
        own = self.class_means[:, present].diagonal()
        squares = (members * self._features.square()).sum(dim=0)[present]
        others = (self.class_means[:, present].sum(dim=0) - own) / max(1, len(own) - 1)
        # A class's scatter in its own feature, in units of its lead over the other classes.
        self._blur = (squares - own**2).clamp_min(0) / (own - others).clamp_min(0.01) ** 2
        self._target_rows = float(len(on_target))
        if source.groups is not None:
            self._class_rows /= design_effect(source.groups, self._features - means[labels])
        if target.groups is not None:
            self._target_rows /= design_effect(target.groups, on_target - on_target.mean(dim=0))

    def likelihood(self, mix: Tensor) -> Likelihood:
        """With the noise that both samples would have at about this mix.

        Class k's scatter ``W_k`` enters through ``m q_k`` target rows and through the error of its
        mean, and the classes' counts are taken as Poisson, which lets the shares be independent::

            V = sum_k (q_k / m + q_k**2 / n_k) W_k + M' diag(q / m) M
        """
        means, rows = self.class_means, self._target_rows
        of_means = mix.square() / self._class_rows
        scales = (self._members @ (mix / rows + of_means).float()).sqrt()
        scaled = self._features * scales[:, None]
        noise = (scaled.T @ scaled).double() - (means.T * of_means) @ means
        noise += torch.diag(1e-3 * noise.diagonal().abs() + 1e-2 / rows**2)
        sides = torch.column_stack([means.T, self.observed])
        white = torch.linalg.solve_triangular(cholesky_root(noise), sides, upper=False)
        products = white[:, :-1].T @ white
        per_share, per_square = (1 + self._blur) / rows, self._blur / self._class_rows
        return Likelihood(products[:, :-1], products[:, -1], mix, per_share, per_square)
