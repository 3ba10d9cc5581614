"""The posterior of the mix under a Gaussian likelihood, by expectation propagation (Minka, 2001).

The shares have independent Gamma priors, and the likelihood keeps their sum near 1. Each prior is
stood in for by a Gaussian *site*. Taking a share's own site out of the Gaussian posterior leaves
its *cavity*: what the data and the other priors say of it. Cavity times true prior is found on a
grid, and the site is moved until they agree in mean and variance. There is no chain and no seed.
"""

import torch
from torch import Tensor

from .._stats.solvers import cholesky_root
from . import _constants as constants
from ._likelihood import Likelihood

_CELLS, _STEPS, _DAMPING = 32, 4, 0.75
_REACH = 6  # of a share's grid, in its cavity's deviations


class SharePosterior:
    """``mean`` and ``variance`` are each share's own; ``draws`` adds their correlations."""

    mean: Tensor
    variance: Tensor

    def __init__(self, likelihood: Likelihood, source_mix: Tensor) -> None:
        size, (shapes, centres) = len(source_mix), _priors(source_mix)
        self._shapes = shapes[:, None, None]
        self._rates = self._shapes / centres[..., None]
        # The shares sum to 1, so each prior is divided by its density of that: about a Gamma's.
        total = shapes / centres.square().sum(dim=1)
        self._log_norms = total * total.log() - total - total.lgamma()
        precisions = torch.full_like(source_mix, size**2 / 4)  # of the sites
        precision_means = precisions / size
        for _ in range(_STEPS):
            root = cholesky_root(likelihood.precision + precisions.diag())
            self._covariance = torch.cholesky_inverse(root)
            variance = self._covariance.diagonal()
            mean = self._covariance @ (likelihood.precision_mean + precision_means)
            cavity = (1 / variance - precisions).clamp_min(1e-2)  # its precision
            centre = (mean / variance - precision_means) / cavity
            self._tilt(*_cavity_on_grid(centre, 1 / cavity, likelihood))
            wanted = (1 / self.variance - cavity).maximum(cavity / 100)
            precisions = precisions.lerp(wanted, _DAMPING)
            precision_means.lerp_(self.mean * (wanted + cavity) - centre * cavity, _DAMPING)
        self._take_moments(constants.CHANCE_OF_MILD)
        self.mean = self.mean / self.mean.sum()

    def _law(self, chance_of_mild: float) -> Tensor:
        """``(K, cells)``: each share's law, averaged over the priors by their evidence."""
        beliefs = (self._log_evidence - self._log_norms + _chances(chance_of_mild).log()).softmax(
            dim=0
        )
        return torch.tensordot(beliefs, self._laws, 1)

    def _tilt(self, edges: Tensor, log_cavity: Tensor) -> None:
        """Find each share's law on its grid, under each prior."""
        self._edges = edges
        priors = torch.special.gammaincc(self._shapes, self._rates * edges).diff().neg_()
        cavity = (log_cavity - log_cavity.amax(dim=1, keepdim=True)).clamp_min_(-300).exp_()
        mass = priors.clamp_min_(1e-150).mul_(cavity)
        totals = mass.sum(dim=2, keepdim=True)
        self._laws, self._log_evidence = mass.div_(totals), totals.log().sum(dim=(1, 2))
        self._take_moments(constants.CHANCE_OF_MILD_IN_DRAWS)

    def _take_moments(self, chance_of_mild: float) -> None:
        edges, law = self._edges, self._law(chance_of_mild)
        points = (edges[:, 1:] + edges[:, :-1]) / 2
        self.mean = (law * points).sum(dim=1)
        squares = (points - self.mean[:, None]).square() + edges.diff().square() / 12
        self.variance = (law * squares).sum(dim=1)

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """``(count, K)`` mixes: each share's own law, joined by the Gaussian's copula."""
        root = cholesky_root(self._covariance)
        half = torch.randn(len(root), count // 2, generator=generator).double()
        normal = root @ half / root.norm(dim=1, keepdim=True)
        levels = torch.special.ndtr(torch.cat([normal, -normal], dim=1))  # antithetic pairs
        law = self._law(constants.CHANCE_OF_MILD_IN_DRAWS)
        below = law.cumsum(dim=1)
        cell = torch.searchsorted(below, levels).clamp_max_(_CELLS - 1)
        beyond = ((below.gather(1, cell) - levels) / law.gather(1, cell)).clamp_(0, 1)
        shares = self._edges.gather(1, cell + 1).lerp_(self._edges.gather(1, cell), beyond).T
        return shares / shares.sum(dim=1, keepdim=True)


def _priors(source_mix: Tensor) -> tuple[Tensor, Tensor]:
    """``(P,)`` shapes and ``(P, K)`` means: the mild priors, then the others, then those again."""
    mild, other = constants.MILD_SHAPES, constants.OTHER_SHAPES
    even = torch.full_like(source_mix, 1 / len(source_mix))
    centres = [source_mix] * len(mild + other) + [even] * len(other)
    return source_mix.new_tensor(mild + other + other), torch.stack(centres)


def _chances(of_mild: float) -> Tensor:
    """In the order of ``_priors``."""
    mild, other, even = (
        len(constants.MILD_SHAPES),
        len(constants.OTHER_SHAPES),
        constants.CHANCE_OF_EVEN,
    )
    shares = [of_mild / mild, (1 - of_mild) * (1 - even) / other, (1 - of_mild) * even / other]
    return torch.tensor(shares, dtype=torch.float64).repeat_interleave(
        torch.tensor([mild, other, other])
    )


def _cavity_on_grid(centre: Tensor, variance: Tensor, noise: Likelihood) -> tuple[Tensor, Tensor]:
    """The edges of each share's cells, which crowd toward 0, and the cavity's log in each.

    As in Wilson's interval, the noise that a share itself causes is taken at each candidate value.
    So a class that seems rare is not known to be. The log is Wedderburn's quasi-likelihood, the
    integral of ``(centre - x) / variance(x)``.
    """
    own = noise.per_share * noise.near + noise.per_square * noise.near**2
    scale = (0.95 * variance / own).clamp_max(1)
    rest, linear, square, centre = (
        column[:, None]
        for column in (
            variance - scale * own,
            scale * noise.per_share,
            scale * noise.per_square,
            centre,
        )
    )
    likeliest = centre.clamp(0, 1)
    reach = (
        _REACH * (rest + linear * likeliest + square * likeliest**2).sqrt() + 2 * _REACH * linear
    )
    low, high = ((likeliest + x).clamp(0, 1) ** (1 / 3) for x in (-reach, 2 * reach))
    edges = low.lerp(high, torch.linspace(0, 1, _CELLS + 1).to(low)) ** 3
    x = (edges[:, 1:] + edges[:, :-1]) / 2
    rises = (centre - x) / (rest + linear * x + square * x**2) * edges.diff()
    return edges, rises.cumsum(dim=1) - rises / 2
