"""Follows a moving class mix from unlabelled outputs."""

import math

import torch
from torch import Tensor

from .._stats.scaling import fit_scaling
from .drift import WINDOW, Drift
from .running import Running

# docs/stream.md gives each constant's origin.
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

    The estimates are averaged by how well each foretold recent rows, with the fixed-share rule of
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
        scaled = logits.to(bias).log_softmax(dim=1).clamp_min(least) / temperature + bias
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
        mixes = self._shrunk(counts, counts.new_zeros(()))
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
        return self._trust @ (self._counts / self._counts.sum(dim=1, keepdim=True))

    @property
    def memory(self) -> int:
        """About how many of the latest rows describe the present."""
        rows = (self._trust @ self._counts.sum(dim=1).log()).exp()
        return round(float(rows / self._worth.prod()))

    def read(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Floored log-probabilities, and class likelihoods that sum to 1; NaN where unusable."""
        bias = self._bias
        log_probs = logits.log_softmax(dim=1, dtype=bias.dtype).clamp_min(self._least)
        return log_probs, bias.addcmul(log_probs, self._slope).softmax(dim=1)

    def update(self, logits: Tensor) -> None:
        """Learn from the usable rows of a batch."""
        log_probs, likelihoods = self.read(logits)
        worths = (likelihoods[:, 0] >= 0).to(likelihoods.dtype)
        worths = worths * self._worth if self._worth.numel() else worths
        readable = likelihoods.nan_to_num(1.0)
        kept = (worths.sum() * self._rates).exp()
        earlier, mixes = self._counts * kept[:-1], self._mixes

        # A large batch gets about the rounds of EM that its rows would have had in smaller ones.
        for turn in range(min(8, max(1, round(math.log(len(worths), 3))))):
            foretold = torch.nn.functional.linear(mixes, readable)
            counts = earlier.addcmul(mixes, (worths / foretold).mm(readable))
            if not turn:
                trust = self._trust.log().addmv(foretold.log(), worths).softmax(dim=0)
                seen = counts[_SPANS.index(WINDOW)]
                seen = seen / seen.sum()
                self.drift.update(log_probs, likelihoods, worths, seen)
                shift = seen.xlogy(seen / self.implied_prior).sum()
                doubt = (_HIDDEN_DRIFT * self.drift.correlation / (shift + _USUAL_SHIFT)).square()
            mixes = self._shrunk(counts, doubt)
        trust = self._even_trust.lerp(trust, kept[-1])
        self._advance(_counts=counts, _mixes=mixes, _trust=trust, mix=trust @ mixes)

    def _shrunk(self, counts: Tensor, doubt: Tensor) -> Tensor:
        rows = counts.sum(dim=1, keepdim=True)
        odds = (rows.reciprocal() + doubt) * self._caution
        mixes = (counts / rows).lerp(self.implied_prior, odds / (1 + odds))
        return mixes / mixes.sum(dim=1, keepdim=True)
