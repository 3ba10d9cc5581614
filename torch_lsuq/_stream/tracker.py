"""Follows a moving class mix from unlabelled outputs."""

import math

import torch
from torch import Tensor

from .._stats import fit_scaling
from .bets import correlation_within
from .running import Running

_SPANS = (8, 24, 72, 220, 700, 2000, 20_000)  # rows over which each estimate forgets
_ROWS_TO_SWITCH = 1000  # and over which it is forgotten which span is the best
_FLOOR = 0.008  # the share of the even mix in each estimate, since EM never leaves a share of 0


class Tracker(Running):
    """Online EM at several rates of forgetting, averaged by how well each foretold recent rows."""

    _least: Tensor  # the scaling: the floor of a log-probability, its slope, and the bias
    _slope: Tensor
    _bias: Tensor  # less the log of implied_prior
    implied_prior: Tensor  # the scaled model's mean on the source
    _rates: Tensor  # (R + 1, 1), negative; the last is that of _trust
    _floor: Tensor  # each class's part of _FLOOR
    _even_trust: Tensor
    _worth: Tensor  # of one row, in independent rows; empty without groups
    _counts: Tensor  # (R, K): the rows of each class that each estimate remembers
    _mixes: Tensor  # (R, K): their shares, with the floor
    _trust: Tensor  # (R,), summing to 1
    mix: Tensor  # (K,), with the floor

    def fit(self, logits: Tensor, labels: Tensor, start: Tensor, start_rows: float) -> None:
        """Scale the model on labelled rows, and take the mix ``start`` as so many rows seen."""
        temperature, bias, least = fit_scaling(logits, labels)
        scaled = logits.to(bias).log_softmax(dim=1).clamp_min(least) / temperature + bias
        implied = scaled.softmax(dim=1).mean(dim=0).clamp_min(0.5 / len(labels))
        spans = bias.new_tensor([*_SPANS, _ROWS_TO_SWITCH])[:, None]
        floor, trust = _FLOOR / len(bias), bias.new_full((len(_SPANS),), 1 / len(_SPANS))
        mix = start.to(bias) * (1 - _FLOOR) + floor
        self._store(
            logits.device,
            _least=least,
            _slope=1 / temperature,
            _bias=bias - implied.log(),
            implied_prior=implied,
            _rates=-1 / spans,
            _floor=bias.new_tensor(floor),
            _even_trust=trust,
            _counts=spans[:-1].clamp_max(start_rows) * start.to(bias),
            _mixes=mix.repeat(len(_SPANS), 1),
            _trust=trust,
            mix=mix,
        )

    def allow_for_groups(self, likelihoods: Tensor, groups: Tensor, group_rows: float) -> None:
        """Count rows for less, or one misread group would pass for a new mix."""
        ids = groups.unique(return_inverse=True)[1]
        effect = 1 + (group_rows - 1) * correlation_within(likelihoods, torch.zeros_like(ids), ids)
        self._store(self.mix.device, _worth=likelihoods.new_tensor(1 / effect))

    @property
    def estimate(self) -> Tensor:
        """The mix without the floor."""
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
        likelihoods = self.read(logits)[1]
        shares = (likelihoods[:, 0] >= 0).to(likelihoods.dtype)
        shares = shares * self._worth if self._worth.numel() else shares
        likelihoods = likelihoods.nan_to_num(1.0)
        kept = (shares.sum() * self._rates).exp()
        earlier, mixes, floor = self._counts * kept[:-1], self._mixes, self._floor

        # A large batch gets about the rounds of EM that its rows would have had in smaller ones.
        for turn in range(min(8, max(1, round(math.log(len(shares), 3))))):
            foretold = torch.nn.functional.linear(mixes, likelihoods)
            if not turn:
                trust = self._trust.log().addmv(foretold.log(), shares).softmax(dim=0)
            counts = earlier.addcmul(mixes, (shares / foretold).mm(likelihoods))
            mixes = floor.addcdiv(counts, counts.sum(dim=1, keepdim=True), value=1 - _FLOOR)
        trust = self._even_trust.lerp(trust, kept[-1])
        self._advance(_counts=counts, _mixes=mixes, _trust=trust, mix=trust @ mixes)
