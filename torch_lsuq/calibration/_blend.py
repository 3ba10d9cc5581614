"""Histogram binning, smoothed toward the model's own probabilities."""

import math

import torch
from torch import Tensor

from .._parts.cpu import BinLookup
from .._parts.summary import Needs, Summary
from .._stats.bins import bins_per_group, top_and_margin
from .._stats.design import Clusters
from .._stats.sample import Sample
from .._utils.tensors import in_float64, like, off_mps, probabilities
from ._histogram import HistogramBinning

_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
_MOST_ROWS = 4096  # to choose among those
_DEVIATIONS = 2.5  # a smaller excess of the softmax over a class's rows may be chance


class BlendedBinning(HistogramBinning):
    """A mixture of each bin's frequencies and the row's own softmax, then reweighted.

    Bins alone know only the top label and its confidence, so they are worse than a model that is
    nearly calibrated. The softmax's share is the one of least leave-one-out log loss. A user who
    gives the number of bins gets the bins alone.

    The softmax is damped for a class that it predicts clearly more often than the source has it, as
    after balanced training. That excess costs little on the source, but a weight multiplies it.
    """

    _share: Tensor  # the softmax's; empty for the bins alone
    _damping: Tensor  # (K,), at most 1
    _bin_mass: Tensor  # (M, 1): the bins' part of the mixture, before it is normalised

    calibration_needs = Needs(sample=True)

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        super()._fit(estimation, calibration)
        if self._bins is not None:
            return
        some = slice(None, None, math.ceil(len(calibration.sample["labels"]) / _MOST_ROWS))
        sample = {name: column[some] for name, column in calibration.sample.items()}
        logits, counts = sample["logits"], self._smoothed_counts()
        probs = probabilities(logits)
        damping = _damping(probs, calibration.counts().to(probs))
        probs = probs * damping
        own, total = in_float64(probs.gather(1, sample["labels"][:, None])), probs.sum(1, True)
        bins = self._assign(*top_and_margin(logits)).to(counts.device)
        labels = sample["labels"].to(counts.device)
        in_cell = in_bin = torch.ones_like(bins)
        if "groups" in sample:  # a row's companions would flatter its bin as the row itself does
            index = Clusters(sample["groups"]).index.to(bins.device) * len(counts) + bins
            in_cell, in_bin = _repeats(index * counts.shape[1] + labels), _repeats(index)
        left_out = (counts[bins, labels] - in_cell) / (counts.sum(dim=1)[bins] - in_bin)
        shares = own.new_tensor(_SHARES)
        mixed = torch.lerp(left_out[:, None].to(own), own, shares)
        fits = (mixed / (1 + shares * (in_float64(total) - 1))).log().sum(dim=0)
        share = shares[fits.argmax()].float()
        self._store(calibration.device, _share=share, _damping=damping.float())

    @property
    def _softmax_weights(self) -> Tensor:
        return self._weights * self._damping

    def _refresh(self) -> None:
        super()._refresh()
        if self._share.numel():
            counts = self._smoothed_counts()
            mass = (counts * self._weights.to(counts.device)).sum(dim=1) / counts.sum(dim=1)
            self._store(self._share.device, _bin_mass=(1 - float(self._share)) * mass[:, None])

    def allow_for_drift(self, source: Sample, target: Sample, chance: float) -> None:
        """Give way to the softmax in the bins whose target rows are unlike their source rows.

        A bin mends the softmax's error e on the source, but cannot see that its rows' mean softmax
        has moved by d. It keeps the part ``(e / (e + d))**2`` of its say.
        """
        if not (self._share.numel() and chance):
            return
        counts, means = self._smoothed_counts(), []
        for rows in (source, target):
            logits = rows.thinned(4 * _MOST_ROWS).logits
            bins, probs = off_mps(self.bin_index(logits)), off_mps(logits.softmax(dim=1).float())
            sums = torch.zeros_like(counts).index_add_(0, bins, probs)
            means.append(sums / sums.sum(dim=1, keepdim=True))
        error = (counts / counts.sum(dim=1, keepdim=True) - means[0]).norm(dim=1)
        moved = chance * (means[1] - means[0]).norm(dim=1)
        kept, share = (error / (error + moved)).square().nan_to_num(1)[:, None], float(self._share)
        odds = kept * share / (1 - kept * (1 - share))  # of the bin's part, over what they were
        self._store(self._share.device, _bin_mass=off_mps(self._bin_mass) * odds)

    def _probs(self, logits: Tensor) -> Tensor:
        if not self._share.numel():
            return super()._probs(logits)
        mixed = self._mass(logits, self._assign(*top_and_margin(logits)))
        return (mixed / mixed.sum(dim=1, keepdim=True)).to(logits.dtype)

    def _mass(self, logits: Tensor, bins: Tensor, factors: Tensor | None = None) -> Tensor:
        mass, device = super()._mass(logits, bins, factors), logits.device
        if not self._share.numel():
            return mass
        pull = (self._share * self._softmax_weights).to(device)
        return mass * self._bin_mass.to(device)[bins] + pull * probabilities(logits)

    def _shortcut(self) -> BinLookup:
        if not self._share.numel():
            return super()._shortcut()
        table, pull = self._table * self._bin_mass, self._share * self._softmax_weights
        return BinLookup(self._edges.cpu(), table.cpu(), pull.cpu())

    def distance_to_table(self) -> Tensor:
        """A bin's edges confine the softmax's top probability, and so how far it can pull."""
        if not self._share.numel():
            return super().distance_to_table()
        table, weights, edges = map(in_float64, (self._table, self._softmax_weights, self._edges))
        group = torch.repeat_interleave(bins_per_group(edges))
        lower = torch.nn.functional.pad(edges, (1, 0), value=-torch.inf)
        lower = lower[lower < torch.inf]  # each bin's least log-odds
        if len(weights) == 2:
            ends = torch.stack([lower, torch.cat([lower[1:], lower.new_full((1,), torch.inf)])])
            reach = (ends + (weights[1] / weights[0]).log()).sigmoid()
            distance = 2 * (reach - table[:, 1]).abs().nan_to_num(nan=1).amax(dim=0)
        else:
            least = (lower.clamp_min(-math.log(len(weights) - 1)) + weights[group].log()).sigmoid()
            distance = 2 * (1 - least.minimum(table.gather(1, group[:, None])[:, 0]))
        share = float(self._share)  # no weight is above 1
        return distance * share / (share + in_float64(self._bin_mass)[:, 0])


def _damping(probs: Tensor, class_rows: Tensor) -> Tensor:
    """Factors that lower the mean of ``probs`` to a class's share, where it is far above that."""
    wanted = (class_rows + 0.5) * (len(probs) / class_rows.sum())
    most = wanted + _DEVIATIONS * (wanted + 1).sqrt()
    if not (probs.sum(dim=0) > most).any():
        return torch.ones_like(wanted)
    rows, wanted, most = map(in_float64, (probs, wanted, most))
    damping, excessive = torch.ones_like(wanted), torch.zeros_like(wanted, dtype=torch.bool)
    for _ in range(10):
        expected = damping * ((rows @ damping).reciprocal() @ rows)
        excessive |= expected > most
        damping = torch.where(excessive, (damping * wanted / expected).clamp(1e-6, 1), 1)
    return like(damping, probs)


def _repeats(values: Tensor) -> Tensor:
    """How often each entry's value occurs."""
    clusters = Clusters(values)
    return clusters.sizes[clusters.index]
