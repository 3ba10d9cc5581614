"""How labelled earlier sites differ from the source: a softmax regression with site covariates.

With ``z`` a row's log-probabilities at the source, its probabilities at site s are::

    softmax((1 + a) z + b + c_1 u_1(s) + c_2 u_2(s))

``a`` and the ``(K,)`` bias ``b`` are what all sites have in common. ``u_1`` and ``u_2`` are the
site's apparent log weights, read from its unlabelled outputs after one and after several steps of
EM (Saerens, Latinne and Decaestecker, 2002). So ``c`` is how far an apparent shift should be
believed: under pure label shift it nears Proposition 1, and where outputs mislead it nears 0.
The coefficients are one vector ``(a, c_1, c_2, b)``, with Gaussian priors around 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.across_sites import effective_rows
from .._stats.solvers import Local, newton
from .._utils.tensors import in_float64, like

_HEAD_DEVIATION, _BIAS_DEVIATION = 0.5, 1.0  # of the priors on a and c, and on b
_HALF_LIFE = 2  # of a period's weight, in periods
_EM_STEPS = 10
_SMOOTHING = 0.05  # the share of the source's mix in a site's apparent one
_MOST_CLASSES_FOR_FULL_CURVATURE = 128
_HEAD = 3


class Sites(NamedTuple):
    """S sites, padded to n rows each with repeats of weight 0.

    Attributes:
        logits: ``(S, n, K)`` outputs of the model.
        log_probs: ``(S, K, n)`` calibrated for the source. Rows come last, which a CPU vectorises.
        labels: ``(S, n)``.
        shares: ``(S, n)`` weights of the rows, which sum to 1 in each site.
        shifts: ``(S, 2, K)`` apparent log weights.
        rows: ``(S,)`` effective sample sizes.
        ordered: whether they are periods, of which the later count more.
    """

    logits: Tensor
    log_probs: Tensor
    labels: Tensor
    shares: Tensor
    shifts: Tensor
    rows: Tensor
    ordered: bool

    def take(self, index: Tensor | slice) -> "Sites":
        return self._replace(**{name: getattr(self, name)[index] for name in self._fields[:-1]})

    @property
    def recency(self) -> Tensor:
        """``(S,)`` weights of at most 1."""
        ages = torch.arange(len(self.rows), device=self.rows.device).flip(0) * self.ordered
        return 0.5 ** (ages / _HALF_LIFE)

    @property
    def masses(self) -> Tensor:
        """``(S,)``: how many independent rows each site counts as."""
        return effective_rows(self.rows) * self.recency

    def probs(self, coefficients: Tensor) -> Tensor:
        """``(S, K, n)`` under ``(P,)`` coefficients, or ``(S, P)`` ones for each site."""
        return self.linear(coefficients).softmax(dim=1)

    def linear(self, coefficients: Tensor) -> Tensor:
        slope, bias = slope_and_bias(like(coefficients, self.shifts), self.shifts)
        return torch.addcmul(bias[..., None], self.log_probs, slope[..., None])


def slope_and_bias(coefficients: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """``(..., 1)`` and ``(..., K)``, for sites with these ``(..., 2, K)`` apparent shifts."""
    believed = (coefficients[..., 1:_HEAD, None] * shifts).sum(dim=-2)
    return 1 + coefficients[..., :1], coefficients[..., _HEAD:] + believed


def apparent_shifts(probs: Tensor, shares: Tensor, source_mix: Tensor, rows: Tensor) -> Tensor:
    """``(S, 2, K)`` from ``(S, K, n)`` probabilities. Few ``rows`` are smoothed more."""
    steps = [torch.ones_like(probs[:, :, 0])]
    for _ in range(_EM_STEPS):
        evidence = (steps[-1][:, None] @ probs)[:, 0]
        steps.append(steps[-1] * (probs @ (shares / evidence)[..., None])[..., 0] / source_mix)
    smoothing = (_EM_STEPS / (_EM_STEPS + rows)).clamp_min(_SMOOTHING)[:, None, None]
    logs = (torch.stack([steps[1], steps[-1]], dim=1) * (1 - smoothing) + smoothing).log()
    return logs - (logs @ source_mix)[..., None]


class SiteFit(NamedTuple):
    """The ``(P,)`` coefficients, and ``(S, P)`` ones that have not seen each site.

    Both are already multiplied by ``credibility``, the share of the fit that helps unseen sites.
    """

    coefficients: Tensor
    left_out: Tensor
    credibility: float


def fit_sites(sites: Sites) -> SiteFit:
    """The posterior mode. Leaving a site out is one Newton step from it (Pregibon, 1981)."""
    masses, size = in_float64(sites.masses), sites.log_probs.shape[1]
    prior = masses.new_tensor([_HEAD_DEVIATION**-2] * _HEAD + [_BIAS_DEVIATION**-2] * size)
    full = size <= _MOST_CLASSES_FOR_FULL_CURVATURE

    def terms(point: Tensor) -> tuple[float, Tensor, Tensor, Tensor, Tensor]:
        """The loss, its gradient and curvature, and each site's part in those two."""
        losses, gradients, curvatures = map(in_float64, _derivatives(sites, point, full))
        gradients, curvatures = (
            x * masses.view(-1, *[1] * (x.ndim - 1)) for x in (gradients, curvatures)
        )
        loss = float(masses @ losses + prior @ point.square() / 2)
        curvature = curvatures.sum(dim=0) + (prior.diag() if full else prior)
        return loss, gradients.sum(dim=0) + prior * point, curvature, gradients, curvatures

    def solve(curvature: Tensor, gradient: Tensor) -> Tensor:
        return torch.linalg.solve(curvature, gradient) if full else gradient / curvature

    def local(point: Tensor) -> Local:
        loss, gradient, curvature, *_ = terms(point)
        return Local(loss, gradient, lambda vector: solve(curvature, vector))

    start, memory = torch.zeros_like(prior), 0 if full else 8
    point, _ = newton(
        local, start, name="The history's fit", steps=200, tolerance=0.1, memory=memory
    )
    _, gradient, curvature, gradients, curvatures = terms(point)
    left_out = point - solve(curvature - curvatures, gradient - gradients)
    credibility = _credibility(sites, left_out)
    point, left_out = (like(x * credibility, sites.shifts) for x in (point, left_out))
    return SiteFit(point, left_out, credibility)


def _derivatives(sites: Sites, point: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Each site's mean log loss, its gradient, and its Fisher information or only the diagonal.

    The information of features f is their covariance under the probabilities. A site's shifts
    enter through its bias, so their derivatives follow from the bias's by the chain rule.
    """
    labels, shares, shifts = sites.labels[:, None], sites.shares[:, None], sites.shifts
    log_probs = sites.linear(point).log_softmax(dim=1)
    losses, probs = -(log_probs.gather(1, labels) * shares).sum(dim=(1, 2)), log_probs.exp_()
    weighted = probs * shares
    centred = sites.log_probs - (probs * sites.log_probs).sum(dim=1, keepdim=True)
    tilted, mass = weighted * centred, weighted.sum(dim=2)
    counted = torch.zeros_like(probs).scatter_(1, labels, shares).sum(dim=2)
    of_slope, of_bias = -(centred.gather(1, labels) * shares).sum(dim=2), mass - counted
    gradients = torch.cat([of_slope, (shifts @ of_bias[..., None])[..., 0], of_bias], dim=1)
    corner = (tilted * centred).sum(dim=(1, 2))[:, None]
    if not full:
        own = (mass - (weighted * probs).sum(dim=2)).clamp_min(0)
        return losses, gradients, torch.cat([corner, (shifts**2 @ own[..., None])[..., 0], own], 1)
    chain = torch.cat([shifts, torch.diag_embed(torch.ones_like(mass))], dim=1)
    block = chain @ (torch.diag_embed(mass) - weighted @ probs.mT) @ chain.mT
    edge = chain @ tilted.sum(dim=2, keepdim=True)
    rows = torch.cat([corner[:, None], edge.mT], dim=2), torch.cat([edge, block], dim=2)
    return losses, gradients, torch.cat(rows, dim=1)


def _credibility(sites: Sites, left_out: Tensor) -> float:
    """The share of the fit with the least out-of-site Brier score, plus half a standard error."""
    tried, losses = (0, 0.25, 0.5, 0.75, 1), []
    for share in tried:
        probs = sites.probs(left_out * share)
        brier = probs.square().sum(dim=1) - 2 * probs.gather(1, sites.labels[:, None])[:, 0]
        losses.append((brier * sites.shares).sum(dim=1))
    changes, mass = torch.stack(losses) - losses[0], sites.masses / sites.masses.sum()
    mean, leverage = changes @ mass, mass @ mass
    variance = (changes - mean[:, None]).square() @ mass * leverage / (1 - leverage).clamp_min(1e-6)
    return tried[int((mean + variance.sqrt() / 2).argmin())]
