"""LAC's sets on a CPU. ``_scores.log_odds_against`` is their definition."""

import torch
from torch import Tensor

from ..functional.internal import as_mask
from .batch import CpuBatch

_MOST_ODDS = 60  # a probability keeps its digits down to exp(-60)


class OddsSets:
    """The top label, and those whose log-odds against are within their ``(K,)`` limit.

    No other label has over half of the mass, so its probability is as exact as its odds.
    """

    def __init__(self, limits: Tensor) -> None:
        self._levels = (-limits).sigmoid()

    @staticmethod
    def can_take(limits: Tensor) -> bool:
        return limits.nan_to_num(posinf=0).max().item() < _MOST_ODDS

    def __call__(self, batch: CpuBatch, u: Tensor) -> Tensor:
        probs = batch.probs
        if batch.rows == 1 and batch.usable:
            return probs.ge(self._levels).logical_or_(batch.logits.ge(batch.peak))
        outside = torch.lt(probs, self._levels, out=torch.empty_like(probs))  # 0 for NaN
        return as_mask(outside.mul_(batch.below_top)).logical_not_()
