"""Histogram binning (section 3): uniform-mass for two classes, canonical for more."""

from typing import Any

import torch
from torch import Tensor

from .._parts.cpu import BinLookup
from .._parts.summary import MOST_CLASSES_FOR_MATRICES, Summary
from .._stats.bins import (
    assign_bins,
    bins_per_group,
    coordinates,
    count_pairs,
    edges_of_sorted,
    top_and_margin,
)
from .._stats.design import Clusters
from .._stats.guarantee import Guarantee, Kind, Scope
from .._stats.sample import Sample
from .._utils.checks import check_count
from .._utils.messages import name_classes, warn
from .._utils.tensors import in_float64, off_mps, sorted_in_groups, sums_by_index
from ..functional._weights import bayes_rule
from ._base import Calibrator

_TABLE_CELLS = 2**23
_ROWS_A_CLASS_TO_BIN = 50
_FEWEST_ROWS_IN_BINS = 10
# The wrapper adds this much of a row to each bin, at the source's mix, so no label gets 0.
PSEUDO_ROWS = 0.5


class Binning(Calibrator):
    """A calibrator that counts each label in each bin."""

    _edges: Tensor
    _pairs: Tensor  # (3, P): bin, label and count of each pair that occurs
    _table: Tensor

    slot = "binning"
    needs_parts_apart = True
    _smoothed = False  # on its own, it gives the paper's plain frequencies

    def __init__(self, bins: int | None = None) -> None:
        super().__init__()
        self._bins = None if bins is None else check_count("bins", bins)

    def settings(self) -> dict[str, Any]:
        return {"bins": self._bins}

    @classmethod
    def from_options(cls, bins: int | None, smoothed: bool = True) -> Any:
        binning = cls(bins)
        binning._smoothed = smoothed
        return binning

    def _pseudo_counts(self, num_classes: int) -> Tensor:
        """``(K,)`` rows to add to each bin, off MPS. Even a class without rows gets some."""
        _, labels, counts = off_mps(self._pairs)
        rows = sums_by_index(labels, counts.double(), num_classes) + 1
        return (PSEUDO_ROWS * rows / rows.sum()).float()

    def warn_of_doubts(self, labels: Tensor, target_prior: Tensor) -> None:
        rows = labels.bincount(minlength=len(target_prior))
        thin = (rows < _FEWEST_ROWS_IN_BINS) & (target_prior > 0.1)
        if thin.any():
            warn(
                f"The target has much of {name_classes(thin)}, but the bins hold under "
                f"{_FEWEST_ROWS_IN_BINS} such rows, so the probabilities may be worse than the "
                "model's own. Use calibration='scaling', or add source rows."
            )

    def check_classes(self, num_classes: int) -> None:
        if num_classes > MOST_CLASSES_FOR_MATRICES:
            raise ValueError(
                f"Binning keeps K x K counts, so it takes at most {MOST_CLASSES_FOR_MATRICES:,} "
                f"classes; got {num_classes:,}. Use calibration='scaling'."
            )


class HistogramBinning(Binning):
    """Each bin's label frequencies, with the finite-sample bounds of Theorems 3 and 4.

    Two classes get uniform-mass bins. With more, the bins are the predicted class crossed with
    uniform-mass bins of its confidence. Give it 50 rows of every class. A bin with no row of
    positive weight takes the frequencies of its predicted class, or else the target's class mix.

    Args:
        bins: how many bins (for each predicted class, if K > 2). By default it grows as the
            cube root of the number of rows.

    >>> logits = torch.tensor([-1.0] * 4 + [1.0] * 4)
    >>> binning = HistogramBinning(bins=2).fit(logits, torch.tensor([0, 0, 0, 1, 0, 1, 1, 1]))
    >>> binning.reweight([1.0, 3.0])(torch.tensor([-1.0, 1.0]))
    tensor([[0.5000, 0.5000],
            [0.1000, 0.9000]])
    """

    _places: Tensor  # (M,) each bin's row of the table; empty if each has its own

    name = "binning"

    def suits(self, calibration: Summary) -> bool:
        size = calibration.num_classes
        return len(calibration) >= _ROWS_A_CLASS_TO_BIN * size and size <= MOST_CLASSES_FOR_MATRICES

    def guarantee(self, scope: Scope) -> Guarantee:
        return Guarantee(
            Kind.FINITE_SAMPLE, scope, "within the bounds of calibration_certificate()"
        )

    @property
    def counts(self) -> Tensor:
        """``(M, K)`` calibration rows of each bin and label."""
        self._require(self._weights)
        bins, labels, counts = self._pairs
        return counts.new_zeros(self._bin_count, len(self._weights)).index_put_(
            (bins, labels), counts
        )

    @property
    def table(self) -> Tensor:
        """``(M, K)`` probabilities that each bin gives."""
        return self._table[self._places] if self._places.numel() else self._table

    @property
    def _bin_count(self) -> int:
        return len(self._places) or len(self._table)

    def _placed(self, bins: Tensor) -> Tensor:
        return self._places.to(bins.device)[bins] if self._places.numel() else bins

    def distance_to_table(self) -> Tensor:
        """``(M,)`` bounds on the L1 distance from a row's probabilities to its bin's ``table``."""
        return in_float64(self._table.new_zeros(self._bin_count))

    def bin_index(self, logits: Tensor) -> Tensor:
        """``(N,)`` bins, numbered as in :attr:`counts`."""
        logits = self._checked(logits)
        return self._assign(*top_and_margin(logits))

    def left_out(self, rows: Sample) -> Tensor:
        """The probabilities of rows that were counted, had they and their groups not been."""
        assert rows.labels is not None
        bins = self.bin_index(rows.logits)
        counts = self._smoothed_counts().to(bins.device)[self._placed(bins)]
        own = torch.zeros_like(counts).scatter_(1, rows.labels[:, None], 1)
        if rows.groups is not None:
            cells = Clusters(Clusters(rows.groups).index * self._bin_count + off_mps(bins))
            own = cells.sums(own)[cells.index.to(own.device)]
        rest = counts - own
        mass = self._mass(rows.logits, bins, rest / counts * (counts.sum(1) / rest.sum(1))[:, None])
        return mass / mass.sum(dim=1, keepdim=True)

    def _mass(self, logits: Tensor, bins: Tensor, factors: Tensor | None = None) -> Tensor:
        """Unnormalised probabilities, with each row's bin frequencies multiplied by ``factors``."""
        table = self._table.to(logits.device)[self._placed(bins)]
        return table if factors is None else table * factors

    def _assign(self, top: Tensor, margin: Tensor) -> Tensor:
        edges = self._edges.to(margin.device)
        return assign_bins(*coordinates(top, margin, binary=edges.shape[0] == 1), edges)

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        size, rows = calibration.num_classes, calibration.rows
        self.check_classes(size)
        points = estimation.by_confidence
        if size == 2:
            points = sorted_in_groups(*coordinates(*points, binary=True))
        edges = edges_of_sorted(*points, self._bins_wanted(estimation, len(calibration)))
        self._store(calibration.device, _edges=edges)
        pairs = count_pairs(self._assign(rows["top"], rows["margin"]), rows["labels"], size)
        self._store(
            calibration.device, _pairs=pairs, _places=_shared_places(edges, pairs[0], len(rows))
        )

    def _table_counts(self) -> Tensor:
        """Off MPS, the rows of each label behind each row of the table."""
        (bins, labels, counts), places = off_mps(self._pairs), self._places
        rows = int(places.max() + 1 if places.numel() else bins_per_group(self._edges).sum())
        table = counts.new_zeros(rows, max(2, len(self._edges)), dtype=torch.float32)
        return table.index_put_((self._placed(bins), labels), counts.float())

    def _smoothed_counts(self) -> Tensor:
        return self._table_counts().add_(self._pseudo_counts(max(2, len(self._edges))))

    def _bins_wanted(self, estimation: Summary, rows: int) -> Tensor:
        size, seen = estimation.num_classes, max(1, len(estimation))
        if size == 2:
            # A rare class would vanish inside one wide bin.
            for_rare_class = min(3 * seen / (int(estimation.counts().min()) + 1), rows / 40, 200)
            bins = round(max(min(rows ** (1 / 3), 50), for_rare_class))
            return torch.tensor([self._bins or bins], device=estimation.device)
        counts = estimation.counts("top")
        if self._bins is not None:
            return torch.full_like(counts, self._bins)
        most = max(1, min(20, _TABLE_CELLS // size**2))
        # A shift may make rare classes count most, so their rows must not be spread thin; and a
        # bin's noise grows with the number of labels that it counts.
        class_rows = estimation.counts()
        harmonic_mean = class_rows[class_rows > 0].reciprocal().mean().reciprocal().nan_to_num()
        useful = counts.minimum(harmonic_mean) * (rows / seen) / (size / 3) ** 0.5
        return useful.pow(1 / 3).round().long().clamp(1, most)

    def _refresh(self) -> None:
        weights = off_mps(self._weights)
        table = bayes_rule(self._smoothed_counts(), weights) if self._smoothed else self._plain()
        self._store(self._weights.device, _table=table)

    def _plain(self) -> Tensor:
        """The paper's frequencies. A bin without weight borrows its class's, or else the mix."""
        weights, rows = off_mps(self._weights), self._table_counts()
        table = bayes_rule(rows, weights)
        if (empty := table[:, 0].isnan()).any():
            sizes = bins_per_group(off_mps(self._edges))
            firsts = self._placed(sizes.cumsum(0) - sizes)  # each predicted class's first row
            group = firsts.bincount(minlength=len(rows)).bool().cumsum(0)
            pooled = sums_by_index(group, rows, int(group[-1]) + 1)
            borrowed = weights / weights.sum()
            for wider in (pooled.sum(dim=0), pooled[group[empty]]):
                shares = bayes_rule(wider, weights)
                borrowed = torch.where(shares.isnan(), borrowed, shares)
            table[empty] = borrowed
        return table

    def _probs(self, logits: Tensor) -> Tensor:
        rows = self._placed(self._assign(*top_and_margin(logits)))
        return self._table.to(logits.device)[rows].to(logits.dtype)

    def _shortcut(self) -> BinLookup:
        places = self._places.cpu() if self._places.numel() else None
        return BinLookup(self._edges.cpu(), self._table.cpu(), places=places)


def _shared_places(edges: Tensor, filled: Tensor, rows: int) -> Tensor:
    """With fewer rows than classes, the classes that have one empty bin share the table's row 0."""
    if rows >= len(edges):
        return filled[:0]
    sizes = off_mps(bins_per_group(edges))
    own = (sizes > 1).repeat_interleave(sizes).index_fill_(0, off_mps(filled), True)
    return own.cumsum(0) * own
