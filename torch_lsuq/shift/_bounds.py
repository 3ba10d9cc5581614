"""Finite-sample ranges of the weights under label shift, from the counts of source and target."""

import torch
from torch import Tensor

from .._stats import Sample, clopper_pearson
from .._utils.messages import warn
from ..functional.internal import Table, require_boundable, solve_weight_bounds
from ._marks import count_marks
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
    top, marks = Table.of_partition(source.confusion_counts(), top_counts.cpu()), None
    if source.sample is not None and sample is not None:
        marks = count_marks(source.sample.cpu(), sample.logits.cpu())
    effects = torch.cat([source.design_effects, torch.tensor([effect], dtype=torch.float64)])
    lower, upper, problem = solve_weight_bounds(top, delta, marks, effects)
    if problem:
        warn(problem)
    return lower, upper
