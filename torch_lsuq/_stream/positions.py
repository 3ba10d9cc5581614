"""The few tokens or pixels of a batch that a stream learns from."""

import torch
from torch import Tensor

from .._utils.random import make_key, uniform_at

ROWS_AN_EXAMPLE = 32  # more positions of one example would say little more about the next
_KEY = make_key(0, "stream positions")


def spread_sample(logits: Tensor, real: Tensor | None, size: int, drawn: int) -> Tensor:
    """``size`` rows, one from each equal stretch of those that are ``real``. No host sync.

    If the real rows are fewer, NaN fills the rest. ``drawn`` counts the rows sampled earlier.
    """
    slots = torch.arange(size, device=logits.device)
    real = logits.new_ones(len(logits), dtype=torch.bool) if real is None else real
    passed = real.to(logits.device).cumsum(dim=0)
    span = passed[-1].clamp_min(size)
    within = (uniform_at(_KEY, slots + drawn) * span).long().minimum(span - 1)
    ranks = (slots * span + within) // size
    rows = torch.searchsorted(passed[:-1], ranks, right=True)
    return logits.index_select(0, rows).masked_fill((ranks >= passed[-1])[:, None], torch.nan)
