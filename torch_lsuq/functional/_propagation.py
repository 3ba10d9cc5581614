"""Draws of non-negative shares from a Gaussian likelihood, by expectation propagation.

A bootstrap of an estimate that is clipped at 0 is no posterior: each absent class keeps some of its
noise, and takes it from the others. So the shares get independent Gamma priors, which make a
Dirichlet once they are normalised. Expectation propagation (Minka, 2001) finds each share's law on
a grid, given a Gaussian stand-in for the others' priors. It has no chain that could fail to mix.
"""

import numpy as np

from ._class_means import Array

# The priors that are weighed by their evidence. Each shape, from a few classes taking all to little
# change, is centred once on the source's mix and once on the even mix.
_SHAPES = (0.03, 0.1, 0.3, 1.0, 4.0)
# Under each of them a class may also surge, whatever the others do.
_SURGE_CHANCE, _SURGE_SHAPE, _SURGE_MEAN = 0.05, 0.1, 0.1
_CELLS, _STEPS, _DAMPING = 96, 6, 0.5


class SharePosterior:
    """``mean`` and ``variance`` start as given, and improve with each call of ``refine``.

    Args:
        source_mix: ``(K,)`` positive shares.
        per_share, per_square: a share ``x`` adds ``per_share * x + per_square * x**2`` to the
            variance of its own estimate. As in Wilson's interval, this is taken at each candidate
            value, so that a class that was never seen is not known to be absent.
    """

    def __init__(self, source_mix: Array, mean: Array, per_share: Array, per_square: Array) -> None:
        size = len(mean)
        self._per_share, self._per_square = per_share, per_square
        self.mean, self.variance = mean, per_share * mean + per_square.clip(max=1) * mean**2
        self._shapes = np.array([*_SHAPES, *_SHAPES, _SURGE_SHAPE])[:, None, None]
        centres = [source_mix] * len(_SHAPES) + [np.full(size, 1 / size)] * len(_SHAPES)
        self._rates = self._shapes / np.stack([*centres, np.full(size, _SURGE_MEAN)])[..., None]
        # The Gaussian stand-ins, as precision and precision times mean.
        self._tightness, self._pull = np.full(size, size**2 / 4), np.full(size, size / 4)

    def refine(self, precision: Array, pull: Array) -> None:
        """Take the likelihood ``exp(pull @ x - x @ precision @ x / 2)``.

        Its noise must have been computed at the present ``mean`` and ``variance``.
        """
        own = self._per_share * self.mean + self._per_square * (self.mean**2 + self.variance)
        for _ in range(_STEPS):
            self._covariance = np.linalg.inv(precision + np.diag(self._tightness))
            spread = self._covariance.diagonal()
            # What the data and the other classes' priors say of each share.
            noise = 1 / (1 / spread - self._tightness).clip(1e-2)
            centre = noise * (self._covariance @ (pull + self._pull) / spread - self._pull)
            self._weigh(self._log_likelihood(centre, noise, own))
            tightness = (1 / self.variance - 1 / noise).clip(1e-2 / noise)
            wanted = self.mean * (tightness + 1 / noise) - centre / noise
            self._tightness += _DAMPING * (tightness - self._tightness)
            self._pull += _DAMPING * (wanted - self._pull)

    def _log_likelihood(self, centre: Array, noise: Array, own: Array) -> Array:
        """Place each share's grid, and return the quasi-likelihood of its cells."""
        scale = (0.95 * noise / own).clip(max=1)
        rest, linear, square, centre = (
            column[:, None]
            for column in (
                noise - scale * own,
                scale * self._per_share,
                scale * self._per_square,
                centre,
            )
        )
        likeliest = centre.clip(0, 1)
        reach = 8 * np.sqrt(rest + linear * likeliest + square * likeliest**2) + 12 * linear
        low, high = np.cbrt((likeliest - reach).clip(0)), np.cbrt(likeliest + reach.clip(max=3))
        self._edges = (low + (high - low) * np.linspace(0, 1, _CELLS + 1)) ** 3
        self._points = x = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        rises = (centre - x) / (rest + linear * x + square * x**2) * np.diff(self._edges)
        return rises.cumsum(axis=1) - rises / 2

    def _weigh(self, log_likelihood: Array) -> None:
        """Find each share's law under each prior, the belief in each prior, and the moments."""
        from scipy.special import gammaln, softmax

        shapes, rates, x = self._shapes, self._rates, self._points
        # The power is integrated over a cell, as it is infinite at 0.
        log_mass = np.log(np.diff(self._edges**shapes)) - rates * x + log_likelihood
        log_mass += shapes * np.log(rates) - gammaln(shapes + 1)
        mass = np.exp((log_mass - log_mass.max(axis=(0, 2), keepdims=True)).clip(-600))
        mass = (1 - _SURGE_CHANCE) * mass[:-1] + _SURGE_CHANCE * mass[-1]
        evidence = mass.sum(axis=2)
        self._laws, self._belief = mass / evidence[..., None], softmax(np.log(evidence).sum(axis=1))
        law = np.tensordot(self._belief, self._laws, 1)
        self.mean = (law * x).sum(axis=1)
        squares = (x - self.mean[:, None]) ** 2 + np.diff(self._edges) ** 2 / 12
        self.variance = (law * squares).sum(axis=1)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """``(count, K)`` mixes with each share's own law, and the Gaussian's correlations."""
        from scipy.special import ndtr

        deviations = np.sqrt(self._covariance.diagonal())
        correlation = self._covariance / deviations / deviations[:, None]
        factor = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation)))
        shares = ndtr(generator.standard_normal((count, len(factor))) @ factor.T)
        priors = generator.choice(len(self._belief), count, p=self._belief)
        for prior in np.unique(priors):
            rows = np.flatnonzero(priors == prior)
            below = np.pad(self._laws[prior].cumsum(axis=1), ((0, 0), (1, 0)))
            for k, edges in enumerate(self._edges):
                shares[rows, k] = np.interp(shares[rows, k], below[k], edges)
        return shares / shares.sum(axis=1, keepdims=True)
