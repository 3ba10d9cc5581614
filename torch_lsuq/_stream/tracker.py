"""Follows a moving class mix from unlabelled outputs."""

import math

import torch
from torch import Tensor

from .._parts.fitted import Running
from .._stats.scaling import apply_scaling, fit_scaling, floored_and_scaled
from .._utils.tensors import sums_by_index
from .alarm import describe

# docs/theory.md gives each constant's origin.
WINDOW = 220  # rows over which the residuals are averaged
_MEMORY = 700  # rows over which the windows' excesses are averaged
_RIDGE = 0.02  # on the features' correlations, as some features are nearly functions of others
_MOST_RESIDUALS, _MOST_CLASSES = 64, 1024  # they bound the cost of a step, and of the fit
_SPANS = (8, 24, 72, WINDOW, 700, 2000, 20_000)  # rows over which each estimate forgets
_ROWS_TO_SWITCH = 1000  # and over which it is forgotten which span is the best
_HIDDEN_DRIFT = 80  # c: drift that looks like a new mix, for each unit that does not
_USUAL_SHIFT = 0.1  # in nats; the prior is as wide as this plus the shift that is seen


class Tracker(Running):
    """Online EM (Cappé and Moulines, 2009) at several rates of forgetting, with a prior.

    Each estimate holds the mean posterior ``q`` of the ``m`` rows that it remembers. Its mix is

        mix_k  proportional to  (q_k + b_k p_k) / (1 + b_k),
        b_k = (1 / m + d) / (sqrt(p_k) sum_j sqrt(p_j)),    d = (c t / (0.1 + KL(q, p)))^2,

    for the source's mix ``p`` and the drift ``t``. That is the mean of a Poisson rate under a Gamma
    prior at ``p_k``, from rows with the design effect ``1 + m d``. So the mix goes to ``p``, and
    the weights to 1, as drift grows beside the shift. The form of ``d`` is empirical. A rare class
    is held back more, as its likelihood ratio has a deviation of up to ``1 / sqrt(p_k)``.

    The estimates are averaged by how well each predicted recent rows, with the fixed-share rule of
    Herbster and Warmuth (1998).
    """

    _least: Tensor  # the scaling: the floor of a log-probability, its slope, and the bias
    _slope: Tensor
    _bias: Tensor  # less the log of implied_prior
    implied_prior: Tensor  # p: the scaled model's mean on the source
    _caution: Tensor  # (K,): the last two factors of b
    _rates: Tensor  # (R + 1, 1), negative; the last is that of _trust
    _even_trust: Tensor
    _worth: Tensor  # of one row: 1 over the design effect; empty without groups
    _counts: Tensor  # (R, K): m q
    _mixes: Tensor  # (R, K)
    _trust: Tensor  # (R,), summing to 1
    mix: Tensor  # (K,): the one that the weights stand for

    def __init__(self) -> None:
        super().__init__()
        self.drift = Drift()

    def fit(self, logits: Tensor, labels: Tensor) -> None:
        """Scale the model on labelled rows."""
        temperature, bias, least = fit_scaling(logits, labels)
        scaled = apply_scaling(logits.to(bias), (temperature, bias, least))
        implied = scaled.softmax(dim=1).mean(dim=0).clamp_min(0.5 / len(labels))
        self._store(
            logits.device,
            _least=least,
            _slope=1 / temperature,
            _bias=bias - implied.log(),
            implied_prior=implied,
            _caution=implied.rsqrt() / implied.sqrt().sum(),
            _rates=-1 / bias.new_tensor([*_SPANS, _ROWS_TO_SWITCH])[:, None],
            _even_trust=bias.new_full((len(_SPANS),), 1 / len(_SPANS)),
        )

    def start(self, estimate: Tensor, rows: float, design_effect: float) -> None:
        """Take ``estimate`` as the mean of so many rows seen."""
        counts = (-1 / self._rates[:-1]).clamp_max(rows) * estimate.to(self._bias)
        mixes = self._shrunk(counts, 0.0)
        self._store(
            counts.device,
            _worth=counts.new_tensor([] if design_effect == 1 else 1 / design_effect),
            _counts=counts,
            _mixes=mixes,
            _trust=self._even_trust,
            mix=self._even_trust @ mixes,
        )

    @property
    def estimate(self) -> Tensor:
        """The mean corrected probability of the latest rows."""
        return (self._counts * (self._trust / self._counts.sum(dim=1))[:, None]).sum(dim=0)

    @property
    def memory(self) -> int:
        """About how many of the latest rows describe the present."""
        rows = self._counts.sum(dim=1).pow(self._trust).prod()
        return round(float(rows / self._worth.prod()))

    def read(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Floored log-probabilities, and class likelihoods that sum to 1; NaN where unusable."""
        log_probs, scaled = floored_and_scaled(logits, self._slope, self._bias, self._least)
        return log_probs, scaled.softmax(dim=1)

    def update(self, logits: Tensor, may_drift: bool) -> None:
        """Learn from the usable rows of a batch. Unless they ``may_drift``, ``d`` is 0."""
        log_probs, likelihoods = self.read(logits)
        row_weights = (likelihoods[:, 0] >= 0).to(likelihoods.dtype)
        row_weights = row_weights * self._worth if self._worth.numel() else row_weights
        readable = likelihoods.nan_to_num(1.0)
        kept = (row_weights.sum() * self._rates).exp()
        earlier, mixes = self._counts * kept[:-1], self._mixes

        # A large batch gets about the rounds of EM that its rows would have had in smaller ones.
        for turn in range(min(8, max(1, round(math.log(len(row_weights), 3))))):
            # The E-step sums Bayes' rule over the rows, for all mixes in two products.
            marginals = torch.nn.functional.linear(mixes, readable)
            counts = earlier.addcmul(mixes, (row_weights / marginals).mm(readable))
            if not turn:
                trust = self._trust.log().addmv(marginals.log(), row_weights).softmax(dim=0)
                outputs = log_probs, likelihoods, row_weights
                drift = self._drift_variance(*outputs, counts) if may_drift else 0.0
            mixes = self._shrunk(counts, drift)
        trust = self._even_trust.lerp(trust, kept[-1])
        self._advance(_counts=counts, _mixes=mixes, _trust=trust, mix=trust @ mixes)

    def _drift_variance(
        self, log_probs: Tensor, likelihoods: Tensor, row_weights: Tensor, counts: Tensor
    ) -> Tensor:
        """Measure the drift in these rows, and return ``d``."""
        mix = counts[_SPANS.index(WINDOW)]
        mix = mix / mix.sum()
        self.drift.update(log_probs, likelihoods, row_weights, mix)
        shift = mix.xlogy(mix / self.implied_prior).sum()
        return (_HIDDEN_DRIFT * self.drift.correlation / (shift + _USUAL_SHIFT)).square()

    def _shrunk(self, counts: Tensor, drift: Tensor | float) -> Tensor:
        rows = counts.sum(dim=1, keepdim=True)
        odds = (rows.reciprocal() + drift) * self._caution
        mixes = (counts / rows).lerp(self.implied_prior, odds / (1 + odds))
        return mixes / mixes.sum(dim=1, keepdim=True)


class Drift(Running):
    """The intraclass correlation ``t`` of a random effect that neighbouring rows share.

    A row's residual ``r`` is its features, projected so that every class has mean 0 on the source.
    Then so has every mix, however it moves. Over ``m`` rows at the mix ``q``,

        E |mean r|^2 / E |r|^2  =  t  +  1 / m  +  sum_k q_k^2 / n_k,

    where the last term is the error of class means that were taken from ``n_k`` source rows.
    Solving for ``t`` is the analysis-of-variance estimator. docs/theory.md has the constants.
    """

    _projection: Tensor  # (2K + 3, D), from ``describe`` to residuals
    _source_error: Tensor  # (K,): 1 / n_k
    _rates: Tensor  # of forgetting, for the entries of _window and then of _excess
    _sum: Tensor  # (D,): of the window's residuals
    _window: Tensor  # m, the sum of |r|^2, and that sum with squared weights
    _excess: Tensor  # moving averages of the weighted estimates of t, and of their weights

    def fit(
        self, log_probs: Tensor, likelihoods: Tensor, labels: Tensor, design_effect: float
    ) -> None:
        size = likelihoods.shape[1]
        rows = labels.bincount(minlength=size).to(likelihoods)
        projection = rows.new_zeros(2 * size + 3, 0)
        if size <= _MOST_CLASSES:
            projection = _contrasts(describe(log_probs, likelihoods), labels)
        self._store(
            labels.device,
            _projection=projection.contiguous(),  # as when it is loaded, so sums agree
            _source_error=1 / (rows / design_effect).clamp_min(1),
            _rates=-1 / rows.new_tensor([WINDOW, WINDOW, WINDOW / 2, _MEMORY]),
            _sum=rows.new_zeros(projection.shape[1]),
            _window=rows.new_zeros(3),
            # As if one window had shown no drift, or the first few rows would decide.
            _excess=rows.new_tensor([0, WINDOW / _MEMORY]),
        )

    @property
    def correlation(self) -> Tensor:
        return (self._excess[0] / self._excess[1]).clamp_min(0)

    def update(
        self, log_probs: Tensor, likelihoods: Tensor, row_weights: Tensor, mix: Tensor
    ) -> None:
        """Take in rows, weighted by 1 over their design effect; ``mix`` is the window's."""
        residuals = (describe(log_probs, likelihoods) @ self._projection).nan_to_num(0.0)
        rows, squares = row_weights.sum(), row_weights @ residuals.square().sum(dim=1)
        kept = (rows * self._rates).exp()
        total = torch.addmv(self._sum * kept[0], residuals.T, row_weights)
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
    means = sums_by_index(labels, features, len(rows)) / rows[:, None]
    centred = features - means[labels]
    scale = centred.square().mean(dim=0).sqrt() + 1e-3
    shares = (1 / len(labels) + 1 / (len(rows) * rows[labels].to(features))) / 2
    centred = centred / scale * shares.sqrt()[:, None]
    root = torch.linalg.cholesky(centred.T @ centred + _RIDGE * torch.eye(len(scale)).to(scale))
    whitened = torch.linalg.solve_triangular(root, (means / scale).T, upper=False)
    others = torch.linalg.qr(whitened, mode="complete").Q[:, len(rows) :][:, -_MOST_RESIDUALS:]
    return torch.linalg.solve_triangular(root.T, others, upper=True) / scale[:, None]
