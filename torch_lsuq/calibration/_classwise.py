"""Class-wise binning: one histogram for each class's own probability."""

import torch
from torch import Tensor

from .._parts.summary import Needs, Summary
from .._stats.bins import count_pairs, top_and_margin, uniform_mass_edges
from .._stats.guarantee import Guarantee, Scope
from .._utils.checks import check_choice
from .._utils.tensors import like, off_mps, row_chunks
from ..functional._scores import log_odds_against
from ._histogram import Binning


class ClasswiseBinning(Binning):
    """For each class, its frequency among rows that gave it a like probability (Definition 2).

    Every bin counts every label, because a shift also changes the mix within "the rest". Half of
    a class's edges follow its own rows and half all rows. Fitting holds all the logits at once.

    Args:
        bins: how many bins for each class; by default about the cube root of the rows, at most 15.
        normalize: make each row sum to 1. Only the unnormalised values are class-wise calibrated,
            and those asymptotically.
    """

    name = "classwise"
    estimation_needs = Needs(sample=True)
    calibration_needs = Needs(logits=True)

    def __init__(self, bins: int | None = None, *, normalize: bool = True) -> None:
        super().__init__(bins)
        check_choice("normalize", normalize, (True, False))
        self._normalize = normalize

    def guarantee(self, scope: Scope) -> Guarantee:
        return Guarantee.none(
            f"they are normalised; before that, asymptotic for each class {scope}"
        )

    def _assign(self, logits: Tensor) -> Tensor:
        """``(N, K)`` bins, numbered class by class."""
        edges = self._edges.to(logits.device)
        first = torch.arange(edges.shape[0], device=edges.device) * (edges.shape[1] + 1)
        return first + (_log_odds(logits, "far" in self.notes)[:, :, None] > edges).sum(dim=2)

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        size, device = calibration.num_classes, calibration.device
        self.check_classes(size)
        bins = self._bins or max(1, min(15, round(len(calibration) ** (1 / 3))))
        self.notes = {"far": True}  # the first release's edges took far-out odds as infinite
        self._store(device, _edges=_cut(estimation, bins))
        logits, labels = calibration.rows["logits"], calibration.rows["labels"]
        index = torch.cat([self._assign(logits[chunk]) for chunk in row_chunks(logits)])
        self._store(device, _pairs=count_pairs(index, labels[:, None], size))

    def _refresh(self) -> None:
        bins, labels, counts = off_mps(self._pairs)
        weights = off_mps(self._weights)
        size, width = len(self._weights), self._edges.shape[1] + 1
        mass = counts * weights[labels]
        totals = mass.new_zeros(size * width).index_add_(0, bins, mass).view(size, width)
        own = mass.new_zeros(size * width).index_add_(0, bins, mass * (bins // width == labels))
        own = own.view(size, width)
        if self._smoothed:
            added = self._pseudo_counts(size) * weights
            own, totals = own + added[:, None], totals + added.sum()
        mix = own.sum(dim=1) if own.any() else weights
        table = torch.where(totals > 0, own / totals, (mix / mix.sum())[:, None])
        # The last K entries are the target's class mix, for rows whose bins all give 0.
        self._store(self._weights.device, _table=torch.cat([table.flatten(), mix / mix.sum()]))

    def _probs(self, logits: Tensor) -> Tensor:
        table = like(self._table, logits)
        probs = table[self._assign(logits)]
        if not self._normalize:
            return probs
        total = probs.sum(dim=1, keepdim=True)
        return torch.where(total > 0, probs / total, table[-logits.shape[1] :])


def _log_odds(logits: Tensor, far: bool = True) -> Tensor:
    """Each label's log-odds. With ``far``, those past the reach of ``exp`` are told apart too."""
    odds = -log_odds_against(logits).float()
    if far:
        odds = torch.where(odds > 80, top_and_margin(logits)[1][:, None], odds)
    return odds.clamp(-1e6, 1e6)


def _cut(estimation: Summary, bins: int) -> Tensor:
    """Uniform mass alone would put all of a rare class's rows into its last bin."""
    size, labels = estimation.num_classes, estimation.sample["labels"]
    values = _log_odds(estimation.sample["logits"])
    wanted = labels.new_full((size,), bins // 2 + 1)
    of_own_rows = uniform_mass_edges(labels, values.gather(1, labels[:, None])[:, 0], wanted)
    classes = torch.arange(size, device=labels.device).repeat(len(labels))
    of_all_rows = uniform_mass_edges(classes, values.flatten(), bins + 1 - wanted)
    return torch.cat([of_own_rows, of_all_rows], dim=1).sort(dim=1).values
