"""Bounded features of a network's outputs, by which two samples are compared.

None changes when a constant is added to a row, so logits and log-probabilities agree.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Logits this many typical gaps below the top are masks or exact zeros, not evidence.
_DEEPEST = 20
_GAPS = (2.0, 20.0)  # a softmax is flat with a smaller typical gap, and saturated with a larger
_DEVIATIONS = 4
_MOST_CLASSES_FOR_CROSSING = 30
_MOST_LOGITS = 128


class Features(NamedTuple):
    """One row for each row of logits, in float64.

    Attributes:
        probs: ``(N, K)`` softmax, rebalanced so that even a class that is never first has mass.
        confidence: ``(N, 1)`` centred rank of the gap between the two largest logits.
        others: ``(N, D)`` centred logits, and ranks of how they are spread.
    """

    probs: Tensor
    confidence: Tensor
    others: Tensor


def features_of(logits: Tensor, source_labels: Tensor) -> Features:
    """The features of ``logits``, whose first rows are the source's and have ``source_labels``."""
    size, gaps = logits.shape[1], gaps_below_top(logits)
    probs = gaps.softmax(dim=1)
    prior = source_labels.bincount(minlength=size).double() + 0.5
    probs = rebalanced(probs, prior / prior.sum(), len(source_labels))

    confidence = _ranks(-gaps.topk(2, dim=1).values[:, 1])
    depth = gaps.mean(dim=1, keepdim=True)
    centred = gaps - depth
    others = [confidence**2]
    if size > 2:
        others += [_ranks(depth[:, 0]), _ranks(centred.norm(dim=1))]
    if size <= _MOST_CLASSES_FOR_CROSSING:
        others.append(probs * confidence)
    if size > _MOST_LOGITS:  # sums of a few keep an offset on any of them in sight
        centred = torch.nn.functional.pad(centred, (0, -size % _MOST_LOGITS))
        centred = centred.unflatten(1, (-1, _MOST_LOGITS)).sum(dim=1)
    others.append(standardized(centred).clamp_(-_DEVIATIONS, _DEVIATIONS))
    return Features(probs, confidence, torch.cat(others, dim=1))


def gaps_below_top(logits: Tensor) -> Tensor:
    """Each logit less its row's largest: finite, in float64, and on a moderate scale."""
    gaps = logits.to(torch.float64, copy=True)
    gaps -= gaps.amax(dim=1, keepdim=True)
    some = gaps[:: 1 + gaps.numel() // 2**16]
    some = -some[(some < 0) & some.isfinite()]
    typical = float(some.median()) if len(some) else 1.0
    wanted = min(max(typical, _GAPS[0]), _GAPS[1])
    return gaps.div_(typical).clamp_(min=-_DEEPEST).mul_(wanted)


def rebalanced(probs: Tensor, mix: Tensor, rows: int | None = None) -> Tensor:
    """Positive ``probs``, reweighted so that the mean of the first ``rows`` is near ``mix``."""
    first, weights = probs[:rows], torch.ones_like(mix)
    for _ in range(10):
        weights = mix / ((first @ weights).reciprocal() @ first).clamp_min(1e-200)
        weights = (weights / weights.max()).clamp_min(1e-100)
    probs = probs * weights
    return probs.div_(probs.sum(dim=1, keepdim=True))


def standardized(values: Tensor) -> Tensor:
    """Columns of mean 0 and deviation 1. One that varies only by rounding becomes 0."""
    values = values - values.mean(dim=0)
    deviations = values.square().mean(dim=0).sqrt()
    return values.mul_(torch.where(deviations > 1e-6, 1 / deviations, 0))


def _ranks(values: Tensor) -> Tensor:
    """A column from -1/2 to 1/2. Values that agree to four decimals share a rank."""
    _, index, counts = (values * 1e4).round().long().unique(return_inverse=True, return_counts=True)
    return ((counts.cumsum(0) - counts.double() / 2) / len(values) - 0.5)[index, None]
