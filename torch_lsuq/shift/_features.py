"""Bounded features of a network's outputs, by which two samples are compared.

None changes when a constant is added to a row, so logits and log-probabilities agree.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.sample import Sample
from .._utils.tensors import probabilities, sorted_with_order
from ._likelihood import reweighted

# Logits this many typical gaps below the top are masks or exact zeros, not evidence.
_DEEPEST = 20
_GAPS = (2.0, 20.0)  # a softmax is flat with a smaller typical gap, and saturated with a larger
_DEVIATIONS = 4
_MOST_CLASSES_FOR_CROSSING = 30
_MOST_COLUMNS = 128  # more classes share columns, as sums still show a change in any of them


class Features(NamedTuple):
    """One row for each of the source's rows, then of the target's.

    Attributes:
        probs: ``(N, K)`` softmax, rebalanced so that even a class that is never first has mass.
        shape: centred ranks of how confident and how spread the logits are, and products.
        logits: centred, standardised and clipped.
    """

    probs: Tensor
    shape: Tensor
    logits: Tensor

    def joined(self) -> Tensor:
        """``(N, D)`` standardised columns, with the logits last."""
        columns = pooled_columns(self.probs), self.shape, self.logits
        return standardized(torch.cat(columns, dim=1))


def features_of(source: Sample, target: Tensor) -> Features:
    assert source.labels is not None
    gaps = _gaps_below_top(torch.cat([source.logits, target]))
    size = gaps.shape[1]
    prior = source.labels.bincount(minlength=size).float() + 0.5
    probs = rebalanced(probabilities(gaps).add_(1e-15), prior / prior.sum(), len(source.labels))
    runner_up = gaps.topk(2, dim=1).values[:, 1]
    confidence, depth = _ranks(-runner_up), gaps.mean(dim=1, keepdim=True)
    centred, shape = gaps.sub_(depth), [confidence, confidence**2]
    if size > 2:
        shape += [_ranks(depth[:, 0]), _ranks(centred.norm(dim=1))]
    if size <= _MOST_CLASSES_FOR_CROSSING:
        shape.append(probs * confidence)
    logits = standardized(pooled_columns(centred)).clamp_(-_DEVIATIONS, _DEVIATIONS)
    return Features(probs, torch.cat(shape, dim=1), logits)


def features_of_cells(cells: Tensor, sizes: Tensor) -> Features:
    """Where only each row's cell is known. ``sizes`` counts each predicted class's cells."""
    predicted = torch.repeat_interleave(sizes)[cells]
    confidence = (cells - (sizes.cumsum(0) - sizes)[predicted] + 0.5) / sizes[predicted] - 0.5
    columns = min(len(sizes), _MOST_COLUMNS)
    probs = torch.nn.functional.one_hot(predicted % columns, columns).float()
    shape = [confidence[:, None], confidence[:, None] ** 2]
    if len(sizes) <= _MOST_CLASSES_FOR_CROSSING:
        shape.append(probs * shape[0])
    return Features(probs, torch.cat(shape, dim=1), probs[:, :0])


def pooled_columns(values: Tensor) -> Tensor:
    if values.shape[1] <= _MOST_COLUMNS:
        return values
    sums, *rest = values.split(_MOST_COLUMNS, dim=1)
    sums = sums.clone()
    for part in rest:
        sums[:, : part.shape[1]] += part
    return sums


def _gaps_below_top(logits: Tensor) -> Tensor:
    """Each logit less its row's largest: finite, float32 and moderate. It overwrites them."""
    gaps = logits.sub_(logits.amax(dim=1, keepdim=True))
    some = gaps[:: 1 + gaps.numel() // 2**16]
    some = -some[(some < 0) & some.isfinite()]
    typical = float(some.median()) if len(some) else 1.0
    wanted = min(max(typical, _GAPS[0]), _GAPS[1])
    return gaps.div_(typical).clamp_(min=-_DEEPEST).mul_(wanted).float()


def rebalanced(probs: Tensor, mix: Tensor, rows: int | None = None) -> Tensor:
    """Positive ``probs``, reweighted so that the mean of the first ``rows`` is near ``mix``."""
    first, weights = probs[:rows], torch.ones_like(mix)
    for _ in range(6):  # iterative proportional fitting
        weights = mix / ((first @ weights).reciprocal() @ first)
        weights = (weights / weights.max()).clamp_min(1e-15)
    return reweighted(probs, weights)


def standardized(values: Tensor) -> Tensor:
    """Give the columns mean 0 and deviation 1, in place. One that hardly varies becomes 0."""
    deviations = values.sub_(values.mean(dim=0)).square().mean(dim=0).sqrt()
    return values.mul_(torch.where(deviations > 1e-5, 1 / deviations, 0))


def _ranks(values: Tensor) -> Tensor:
    """A column from -1/2 to 1/2. Values that agree to four decimals share a rank."""
    ascending, order = sorted_with_order((values * 1e4).round_().add_(0.0))  # -0.0 is 0.0
    _, index, counts = ascending.unique_consecutive(return_inverse=True, return_counts=True)
    ranks = ((counts.cumsum(0) - counts / 2) / len(values) - 0.5)[index].float()
    return torch.empty_like(ranks).scatter_(0, order, ranks)[:, None]
