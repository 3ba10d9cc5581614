"""Scores and sets straight from probabilities (section 2.1)."""

import torch
from torch import Tensor

from .._utils.checks import check_draws, check_level, check_logits, check_probs
from ._mass import lower_mass


def aps_scores(probs: Tensor, u: Tensor | None = None) -> Tensor:
    """The paper's score for every label: the mass of strictly likelier labels, plus ``u * p``.

    Scores near 1 round to 1 on this scale. :class:`~torch_lsuq.ConformalPredictor` works with
    their complement, which does not.

    Args:
        probs: ``(N, K)`` probabilities.
        u: ``(N,)`` uniform draws; ``None`` gives the non-randomized score.

    >>> aps_scores(torch.tensor([[0.5, 0.25, 0.25]]), u=torch.tensor([0.5]))
    tensor([[0.2500, 0.6250, 0.6250]])
    """
    return (1 - _lower_mass(probs, u)).clamp_min(0)


def oracle_sets(probs: Tensor, alpha: float, u: Tensor | None = None) -> Tensor:
    """The sets of one who knows the true posterior: equation (3), or (4) when ``u`` is given.

    They cover only if ``probs`` is that posterior. Returns an ``(N, K)`` mask.

    >>> oracle_sets(torch.tensor([[0.6, 0.3, 0.1], [0.95, 0.04, 0.01]]), alpha=0.1)
    tensor([[ True,  True, False],
            [ True, False, False]])
    """
    level, mass = check_level("alpha", alpha), _lower_mass(probs, u)
    rounding = 8 * torch.finfo(mass.dtype).eps
    return mass > level * (1 + rounding) if u is None else mass >= level * (1 - rounding)


def _lower_mass(probs: Tensor, u: Tensor | None) -> Tensor:
    probs = check_probs(probs)
    if probs.ndim != 2 or probs.shape[1] < 2:
        raise ValueError(f"probs must have shape (N, K) with K >= 2; got {tuple(probs.shape)}.")
    probs = check_logits(probs)
    return lower_mass(probs, probs.new_zeros(()) if u is None else check_draws(u, probs))


def log_odds_against(logits: Tensor, labels: Tensor | None = None) -> Tensor:
    """``log((1 - p) / p)``, which keeps its digits as ``p`` nears either 0 or 1.

    For every label, or for the ``(N, 1)`` labels given.
    """
    peak, top = logits.max(dim=1, keepdim=True)
    centred = logits - peak
    rest = centred.exp().scatter(1, top, 0.0).sum(dim=1, keepdim=True)
    if labels is not None:
        centred = centred.gather(1, labels)
    return (rest + (1 - centred.exp())).log() - centred
