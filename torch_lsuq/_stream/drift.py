"""How far a stream's outputs stray from every mix of the source's classes."""

import torch
from torch import Tensor

from .bets import describe
from .running import Running

WINDOW = 220  # rows over which the residuals are averaged
_MEMORY = 700  # rows over which the windows' excesses are averaged
_RIDGE = 0.02  # on the features' correlations, as some features are nearly functions of others
_MOST_RESIDUALS, _MOST_CLASSES = 64, 1024  # they bound the cost of a step, and of the fit


class Drift(Running):
    """The intraclass correlation ``t`` of a random effect that neighbouring rows share.

    A row's residual ``r`` is its features, projected so that every class has mean 0 on the source.
    Then so has every mix, however it moves. Over ``m`` rows at the mix ``q``,

        E |mean r|^2 / E |r|^2  =  t  +  1 / m  +  sum_k q_k^2 / n_k,

    where the last term is the error of class means that were taken from ``n_k`` source rows.
    Solving for ``t`` is the analysis-of-variance estimator. docs/stream.md has the constants.
    """

    _projection: Tensor  # (2K + 3, D), from ``describe`` to residuals
    _source_error: Tensor  # (K,): 1 / n_k
    _rates: Tensor  # of forgetting, for the entries of _window and then of _excess
    _sum: Tensor  # (D,): of the window's residuals
    _window: Tensor  # m, the sum of |r|^2, and that sum with squared weights
    _excess: Tensor  # moving averages of the weighted estimates of t, and of their weights

    def fit(self, log_probs: Tensor, likelihoods: Tensor, labels: Tensor, worth: float) -> None:
        """``worth`` is one over the design effect of the source's rows."""
        size = likelihoods.shape[1]
        rows = labels.bincount(minlength=size).to(likelihoods)
        projection = rows.new_zeros(2 * size + 3, 0)
        if size <= _MOST_CLASSES:
            projection = _contrasts(describe(log_probs, likelihoods), labels)
        self._store(
            labels.device,
            _projection=projection.contiguous(),  # as when it is loaded, so sums agree
            _source_error=1 / (rows * worth).clamp_min(1),
            _rates=-1 / rows.new_tensor([WINDOW, WINDOW, WINDOW / 2, _MEMORY]),
            _sum=rows.new_zeros(projection.shape[1]),
            _window=rows.new_zeros(3),
            # As if one window had shown no drift, or the first few rows would decide.
            _excess=rows.new_tensor([0, WINDOW / _MEMORY]),
        )

    @property
    def correlation(self) -> Tensor:
        return (self._excess[0] / self._excess[1]).clamp_min(0)

    def update(self, log_probs: Tensor, likelihoods: Tensor, worths: Tensor, mix: Tensor) -> None:
        """Take in rows, each worth so many independent ones; ``mix`` is the window's."""
        residuals = (describe(log_probs, likelihoods) @ self._projection).nan_to_num(0.0)
        rows, squares = worths.sum(), worths @ residuals.square().sum(dim=1)
        kept = (rows * self._rates).exp()
        total = torch.addmv(self._sum * kept[0], residuals.T, worths)
        window = torch.stack([rows, squares, squares]).addcmul(self._window, kept[:3])
        size, spread, noise = window.unbind()
        # m times the estimate. The 1e-6 keeps rounding from counting where outputs never vary.
        excess = (total @ total - noise) / (spread + 1e-6 * (size + 1))
        excess = excess - size * (mix.square() @ self._source_error)
        # A window's weight grows until it is full. A huge batch must not outstay the memory.
        entry = torch.stack([excess, size]) / size.clamp_min(WINDOW)
        sums = entry.lerp(self._excess, kept[3])
        self._advance(_sum=total, _window=window, _excess=sums)


def _contrasts(features: Tensor, labels: Tensor) -> Tensor:
    """Whitened directions in which every class's mean is 0: generalised least squares' residuals.

    The classes count half by their rows and half evenly, since a rare one may become common.
    """
    _, labels, rows = labels.unique(return_inverse=True, return_counts=True)
    means = features.new_zeros(len(rows), features.shape[1]).index_add_(0, labels, features)
    means = means / rows[:, None]
    centred = features - means[labels]
    scale = centred.square().mean(dim=0).sqrt() + 1e-3
    shares = (1 / len(labels) + 1 / (len(rows) * rows[labels].to(features))) / 2
    centred = centred / scale * shares.sqrt()[:, None]
    root = torch.linalg.cholesky(centred.T @ centred + _RIDGE * torch.eye(len(scale)).to(scale))
    whitened = torch.linalg.solve_triangular(root, (means / scale).T, upper=False)
    others = torch.linalg.qr(whitened, mode="complete").Q[:, len(rows) :][:, -_MOST_RESIDUALS:]
    return torch.linalg.solve_triangular(root.T, others, upper=True) / scale[:, None]
