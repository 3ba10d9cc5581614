"""The class mix to expect, given an estimate and its noise.

Coverage is linear in the mix, so it is right on average under the posterior mean, which puts no
class at 0. The prior is a Dirichlet whose centre and strength are read from the data. Everything
here is approximate: the noise is taken to be Gaussian, and the mean is found as a mode.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The prior's centre is the source's mix to one of these powers: itself, a flatter one, or even.
_POWERS = (1.0, 0.5, 0.0)
# Its strength, in rows a class, is a power of two in this range.
_STRENGTHS = (-3, 9)
# Until the data say otherwise, the centre is the source's mix with this chance.
_CHANCE_OF_SOURCE = 0.9


class Likelihood(NamedTuple):
    """``exp(pull @ mix - mix @ precision @ mix / 2)``. A vector stands for a diagonal matrix."""

    precision: Tensor
    pull: Tensor

    def slope(self, mix: Tensor) -> Tensor:
        full = self.precision.ndim == 2
        return self.pull - (self.precision @ mix if full else self.precision * mix)


def moment_likelihood(class_means: Tensor, observed: Tensor, noise: Tensor) -> Likelihood:
    """For ``observed = class_means @ mix``, up to an error with the covariance ``noise``."""
    scale = noise.diagonal().clamp_min(1e-24).rsqrt()[:, None]
    correlation = scale * noise * scale.T
    correlation.diagonal().fill_(1 + 1e-6)  # features may repeat, or be constant
    sides = scale * torch.cat([class_means, observed[:, None]], dim=1)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), sides, upper=False)
    return Likelihood(white[:, :-1].T @ white[:, :-1], white[:, :-1].T @ white[:, -1])


def confusion_likelihood(
    class_means: Tensor,
    dispersion: Tensor,
    observed: Tensor,
    near: Tensor,
    class_rows: Tensor,
    target_rows: float,
) -> Likelihood:
    """For mean predictions, with the noise that both samples have if the mix is ``near``.

    Within a class, a prediction is taken to vary as a multinomial draw does, but with only the
    share ``dispersion`` of each entry's variance.
    """
    within = near / target_rows + near.square() / class_rows
    noise = (class_means @ within).diag() - (class_means * within) @ class_means.T
    noise *= (dispersion[:, None] * dispersion).sqrt()
    noise += (class_means * near) @ class_means.T / target_rows
    return moment_likelihood(class_means, observed, noise)


def expected_mixes(
    likelihood: Likelihood, source_prior: Tensor, lean: Tensor, distance: float
) -> tuple[Tensor, Tensor]:
    """Nearly the posterior mean of the target's mix, and a cautious mix for a quantile.

    Noise in the class means hides the growth of rare and hard classes, which are the ones that
    sets miss. So the cautious mix does not favour the source's, and it lies ``distance`` standard
    deviations further toward the classes with a large ``lean``. ``source_prior`` must be positive.
    """
    strengths = len(source_prior) * 2 ** torch.arange(*_STRENGTHS).to(source_prior)
    centres = torch.stack([source_prior**power / (source_prior**power).sum() for power in _POWERS])
    evidence = torch.stack([_log_evidence(likelihood, centre, strengths) for centre in centres])

    def prior_rows(evidence: Tensor) -> Tensor:
        belief = evidence.flatten().softmax(dim=0).view_as(evidence)
        rows = (belief.sum(dim=0) @ strengths.log() + belief.sum(dim=1) @ centres.log()).exp()
        # The mode of the logarithms is the mean for counts. For Gaussian noise it is too large in
        # a class that is near 0 and has few prior rows, which this factor offsets.
        return rows * (rows + 0.3) / (rows + 1)

    chances = torch.full_like(evidence, (1 - _CHANCE_OF_SOURCE) / (len(_POWERS) - 1))
    chances[0] = _CHANCE_OF_SOURCE
    mean = penalised_mix(likelihood, prior_rows(evidence + chances.log()))
    rows = prior_rows(evidence)
    variance = lean @ _solve_on_simplex(likelihood.precision, rows / mean.square(), lean)
    pull = likelihood.pull + distance * (lean - lean @ mean) / variance.clamp_min(1e-12).sqrt()
    return mean, penalised_mix(Likelihood(likelihood.precision, pull), rows, start=mean)


def _log_evidence(likelihood: Likelihood, centre: Tensor, strengths: Tensor) -> Tensor:
    """For each strength, with a Gaussian of the same mean and covariance for the Dirichlet."""
    root, slope = centre.sqrt(), likelihood.slope(centre)
    pull = root * (slope - slope @ centre)
    if likelihood.precision.ndim == 1:
        curvature = centre * likelihood.precision
    else:
        scaled = root[:, None] * likelihood.precision * root
        scaled -= root[:, None] * (root @ scaled)  # the shares' sum does not vary
        scaled -= (scaled @ root)[:, None] * root
        # Only the prior's choice depends on this, so a large matrix can do with fewer digits.
        curvature, axes = torch.linalg.eigh(scaled.float() if len(root) > 256 else scaled)
        curvature, pull = curvature.to(pull).clamp_min(0), pull @ axes.to(pull)
    tightness = strengths[:, None] + 1
    gains = pull.square() / (curvature + tightness) - (curvature / tightness).log1p()
    return ((likelihood.pull + slope) @ centre + gains.sum(dim=1)) / 2


def penalised_mix(likelihood: Likelihood, rows: Tensor, start: Tensor | None = None) -> Tensor:
    """The mix that maximises the log-likelihood plus ``rows @ mix.log()``.

    The problem is concave. Primal-dual Newton steps solve it in about ten factorisations.
    """
    mix = (rows / rows.sum() + 1 / len(rows)) / 2 if start is None else start
    push = rows / mix
    for _ in range(100):
        slope = likelihood.slope(mix) + rows / mix
        step = _solve_on_simplex(likelihood.precision, push / mix, slope)
        push = _kept_positive(push, (rows - push * step) / mix - push)
        mix = _kept_positive(mix, step)
        if max((step / mix).abs().max(), (push * mix / rows - 1).abs().max()) < 1e-4:
            break
    return mix / mix.sum()


def _solve_on_simplex(precision: Tensor, diagonal: Tensor, vector: Tensor) -> Tensor:
    """The Newton step for the curvature ``precision + diagonal``, among steps that sum to 0."""
    sides = torch.stack([vector, torch.ones_like(vector)], dim=1)
    if precision.ndim == 1:
        solved = sides / (precision + diagonal)[:, None]
    else:
        solved = torch.linalg.solve(precision + diagonal.diag(), sides)
    return solved[:, 0] - solved[:, 1] * solved[:, 0].sum() / solved[:, 1].sum()


def _kept_positive(values: Tensor, step: Tensor) -> Tensor:
    return values + step / (-(step / values).min() / 0.95).clamp_min(1)
