"""Partitions of the simplex: a group for each predicted class, cut into uniform-mass bins."""

import torch
from torch import Tensor

from .._utils.tensors import may_branch_on_values, sorted_in_groups, sorted_integers

_FAR = 1e30  # stands for infinite log-odds, so that edges between values stay finite
_ROUNDING = 2**-20  # values this close are tied, unless rows are so many that all are close


def top_and_margin(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The predicted class and its log-odds, which tell apart confidences that round to 1."""
    peak, top = logits.max(dim=1, keepdim=True)
    others = logits.scatter(1, top, -torch.inf)
    # Relative to the runner-up, the others' mass cannot underflow, however far they lie.
    second = others.amax(dim=1, keepdim=True).clamp_min(-_FAR)
    rest = others.sub_(second).exp_().sum(dim=1, keepdim=True)
    return top[:, 0], (peak - second - rest.log()).clamp_max(_FAR)[:, 0].float()


def coordinates(top: Tensor, margin: Tensor, *, binary: bool) -> tuple[Tensor, Tensor]:
    """A row's group, and its place along the group's one axis."""
    return (torch.zeros_like(top), margin * (2 * top - 1)) if binary else (top, margin)


def uniform_mass_edges(groups: Tensor, values: Tensor, bins: Tensor) -> Tensor:
    """``(G, B - 1)`` ascending edges that cut group g into ``bins[g]`` parts; the rest are inf.

    Ties are never split, so a group may get fewer bins. An edge lies midway between two values,
    where rounding on another device cannot move a repeated value across it.
    """
    return edges_of_sorted(*sorted_in_groups(groups, values), bins)


def edges_of_sorted(groups: Tensor, values: Tensor, bins: Tensor) -> Tensor:
    """As ``uniform_mass_edges``, for rows in order of group and then of value."""
    width = max(1, int(bins.max()) - 1)
    if len(values) < 2:
        return values.new_full((len(bins), width), torch.inf)
    counts = torch.bincount(groups, minlength=len(bins))[:, None]
    starts = counts.cumsum(0) - counts
    cut = torch.arange(1, width + 1, device=values.device)
    wanted = starts + (counts * cut + bins[:, None] // 2) // bins[:, None]

    # A cut at position i falls between rows i - 1 and i. It moves on to where the value changes.
    blur = min(_ROUNDING, 1 / len(values)) * (1 + values[1:].abs())
    changes = (values.diff() > blur) | (groups[1:] != groups[:-1])
    gaps = torch.nn.functional.pad(changes.nonzero()[:, 0] + 1, (1, 0))
    gaps = torch.nn.functional.pad(gaps, (0, 1), value=len(values))
    index = torch.searchsorted(gaps, wanted.clamp_max(len(values)))
    # In a group's last run of ties it moves back instead.
    at = gaps[torch.where(gaps[index] >= starts + counts, index - 1, index).clamp_min(0)]
    real = (cut < bins[:, None]) & (at > starts) & (at < starts + counts)
    real[:, 1:] &= at[:, 1:] != at[:, :-1]
    at = at.clamp(1, len(values) - 1)
    return torch.where(real, (values[at - 1] + values[at]) / 2, torch.inf).sort(dim=1).values


def bins_per_group(edges: Tensor) -> Tensor:
    return (edges < torch.inf).sum(dim=1) + 1


def assign_bins(groups: Tensor, values: Tensor, edges: Tensor) -> Tensor:
    """Each row's bin, numbered group by group. Fixed shapes and no host sync."""
    sizes = bins_per_group(edges)
    starts = sizes.cumsum(0) - sizes
    if may_branch_on_values(values) and values.shape[0] <= 2**16:
        return bins_on_cpu(groups, values, edges.T.contiguous(), starts)
    index = starts[groups]
    if torch.compiler.is_compiling() or values.shape[0] <= 2**16:
        return index + (values[:, None] > edges[groups]).sum(dim=1)
    for column in edges.T:  # a whole calibration set at once: keep the memory linear
        index += values > column.index_select(0, groups)
    return index


def bins_on_cpu(groups: Tensor, values: Tensor, columns: Tensor, starts: Tensor) -> Tensor:
    """As ``assign_bins``, from the transposed edges and each group's first bin."""
    passed = columns.index_select(1, groups).lt_(values).sum(0).long()
    return passed.add_(starts.index_select(0, groups))


def count_pairs(bins: Tensor, labels: Tensor, num_classes: int) -> Tensor:
    """``(3, P)``: the bin, label and number of rows of each pair that occurs."""
    keys = (bins * num_classes + labels).flatten()
    if len(keys) and int(keys.max()) < len(keys):  # few enough pairs to count without a sort
        every = keys.bincount()
        pairs = every.nonzero()[:, 0]
        counts = every[pairs]
    else:
        pairs, counts = sorted_integers(keys).unique_consecutive(return_counts=True)
    return torch.stack([pairs // num_classes, pairs % num_classes, counts])
