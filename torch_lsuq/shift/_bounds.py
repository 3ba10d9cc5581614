"""Finite-sample ranges of the weights under label shift, from the counts of source and target."""

import torch
from torch import Tensor

from .._stats.intervals import clopper_pearson
from .._stats.sample import Sample
from .._utils.messages import warn
from .._utils.tensors import off_mps, sums_by_index
from ..functional._weight_bounds import Table, require_boundable, solve_weight_bounds
from ._source import SourceModel


def source_mix_bounds(source: SourceModel, delta: float) -> tuple[Tensor, Tensor]:
    """Bounds on every class's share of the source, which all hold with chance ``1 - delta``."""
    rows = source.class_rows.cpu()
    return clopper_pearson(rows, delta / len(rows), design_effect=source.design_effects)


def bounds_from_shares(
    source: SourceModel, lower: Tensor, upper: Tensor, delta: float
) -> tuple[Tensor, Tensor]:
    """The weights of target mixes within a range, allowing for error in the source's mix."""
    low, high = source_mix_bounds(source, delta)
    return lower.cpu() / high, (upper.cpu() / low).nan_to_num(0, torch.inf)


def bounds_from_outputs(
    source: SourceModel, top_counts: Tensor, sample: Sample | None, effect: float, delta: float
) -> tuple[Tensor, Tensor]:
    """From the target's rows of each predicted class, a sample of them and their design effect."""
    require_boundable(len(top_counts))
    top, marks = Table.of_partition(source.confusion_counts().cpu(), top_counts.cpu()), None
    if source.sample is not None and sample is not None:
        marks = count_marks(source.sample.map(off_mps), off_mps(sample.logits))
    effects = torch.cat([source.design_effects, torch.tensor([effect], dtype=torch.float64)])
    lower, upper, problem = solve_weight_bounds(top, delta, marks, effects)
    if problem:
        warn(problem)
    return lower, upper


# Events that tell a class from the rest even where it is never the top label.
#
# A row is marked for a class if that class's log-odds pass a cut.


def count_marks(source: Sample, target: Tensor) -> Table:
    """Choose the cuts on a third of the source's groups, and count the others and ``target``."""
    assert source.labels is not None
    odds, labels = _log_odds(source.logits), source.labels
    units = torch.arange(len(odds), device=odds.device) if source.groups is None else source.groups
    ids, units = units.unique(return_inverse=True)
    draws = torch.rand(len(ids), generator=torch.Generator().manual_seed(0), device="cpu")
    chooses = (draws < 1 / 3).to(odds.device)[units]
    cuts, size = _best_cuts(odds[chooses], labels[chooses]), odds.shape[1]
    marked, labels = (odds[~chooses] > cuts).long(), labels[~chooses]
    counts = sums_by_index(labels, marked, size).T, (_log_odds(target) > cuts).sum(dim=0)
    rows = labels.bincount(minlength=size), torch.tensor(len(target))
    return Table(*(x.cpu() for x in (*counts, *rows)))


def _log_odds(logits: Tensor) -> Tensor:
    """Finite, and rounded so that rounding elsewhere does not part equal rows."""
    log_probs = logits.double().log_softmax(dim=1)
    top = log_probs.argmax(dim=1, keepdim=True)
    rest = log_probs.scatter(1, top, -torch.inf).logsumexp(dim=1, keepdim=True)
    odds = log_probs - (-log_probs.exp()).log1p().scatter_(1, top, rest)
    return odds.clamp(-1e9, 1e9).round(decimals=3)


def _best_cuts(odds: Tensor, labels: Tensor) -> Tensor:
    """For each class the cut, midway between two values, whose mark best correlates with it."""
    rows, size = odds.shape
    if rows < 2:
        return odds.new_zeros(size)
    values, order = odds.T.contiguous().sort(dim=1, descending=True)
    hits = (labels[order] == torch.arange(size, device=odds.device)[:, None]).cumsum(dim=1)
    above = torch.arange(1, rows, dtype=odds.dtype, device=odds.device)
    # The added rows keep a handful of lucky ones from choosing a mark that hardly any row has.
    merit = (hits[:, :-1] - hits[:, -1:] * above / rows).abs() / (
        above * (1 - above / rows) + 5
    ).sqrt()
    best = merit.where(values[:, :-1] > values[:, 1:], -1).argmax(dim=1, keepdim=True)
    return (values.gather(1, best) + values.gather(1, best + 1))[:, 0] / 2
