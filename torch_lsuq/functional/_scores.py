"""Scores and sets straight from probabilities (section 2.1)."""

import torch
from torch import Tensor

from .._utils.checks import check_draws, check_level, check_logits, check_probs
from .._utils.tensors import is_narrow, probabilities, row_chunks, widest_float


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


def reweighted_log_odds_against(
    own: Tensor, others: Tensor, labels: Tensor, offsets: Tensor
) -> Tensor:
    """``log_odds_against(logits + offsets, labels)`` by one product, for rows that are kept.

    ``own`` is each label's log-probability, and ``others`` the ``(n, K)`` probabilities with 0 in
    its place. The ``(K,)`` offsets are at most 0.
    """
    against = (others @ offsets.exp()).clamp_min(torch.finfo(others.dtype).tiny).log()
    return against - (own + offsets.index_select(0, labels))


# The paper's score, equation (6), carried as the mass that lies *below* a label.
#
# ``1 - score = (mass of the other labels that are no likelier) + (1 - u) * p``. The score itself
# rounds to 1 for every confident mistake; its complement keeps its digits.


def as_mask(marks: Tensor) -> Tensor:
    """Contiguous booleans from zeros and ones in any layout, in one pass."""
    return marks.to(torch.bool, memory_format=torch.contiguous_format)


def _sum_before(ascending: Tensor) -> Tensor:
    # Shifting, not subtracting, so that a large entry cannot wipe out the small sum before it.
    shifted = torch.nn.functional.pad(ascending[:, :-1], (1, 0))
    return shifted.to(widest_float(ascending.device)).cumsum(dim=1)


def _at_end_of_ties(ascending: Tensor, increasing: Tensor) -> Tensor:
    """Give each run of equal entries the value that ``increasing`` has at the run's end."""
    starts = torch.nn.functional.pad((ascending[:, 1:] > ascending[:, :-1]).long(), (1, 0))
    run = starts.cumsum(dim=1)
    return torch.zeros_like(increasing).scatter_reduce(1, run, increasing, "amax").gather(1, run)


def mass_of_others(probs: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """For each label, the mass of the other labels that are no likelier, in the widest float.

    ``tie_order``, a permutation of the classes for each row, ranks tied labels (Appendix B.1).
    """
    ascending, order = probs.sort(dim=1)
    if tie_order is None:
        mass = _at_end_of_ties(ascending, _sum_before(ascending))
    else:
        order = _break_ties(probs, tie_order)
        mass = _sum_before(ascending)
    return torch.zeros_like(mass).scatter(1, order, mass)


def ranks(probs: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """One more than the number of likelier labels."""
    ascending, order = probs.sort(dim=1)
    position = torch.ones_like(probs).cumsum(dim=1)
    if tie_order is None:
        position = _at_end_of_ties(ascending, position)
    else:
        order = _break_ties(probs, tie_order)
    return probs.shape[1] + 1 - torch.zeros_like(probs).scatter(1, order, position)


def _break_ties(probs: Tensor, tie_order: Tensor) -> Tensor:
    # Sorting distinct integers does the work of a stable sort, which ONNX export lacks.
    return (-ranks(probs).long() * probs.shape[1] + tie_order).argsort(dim=1)


def lower_mass(probs: Tensor, u: Tensor, tie_order: Tensor | None = None) -> Tensor:
    """One minus the score of every label. Fixed shapes and no host sync."""
    return mass_of_others(probs, tie_order).to(probs.dtype) + (1 - u) * probs


def lower_mass_at(logits: Tensor, labels: Tensor, u: Tensor) -> Tensor:
    """One minus the score of one label a row, ``(N, 1)``, by a masked sum rather than a sort."""
    chunks = row_chunks(logits)
    # The chunks share two buffers, as fresh memory costs a CPU more than the arithmetic does.
    buffers = logits.new_empty(2, *logits[chunks[0]].shape)
    parts = []
    for chunk in chunks:
        probs, others = buffers[:, : len(labels[chunk])]
        if is_narrow(logits):
            probs, others = probabilities(logits[chunk]), others.view(others.T.shape).T
        else:
            torch.softmax(logits[chunk], dim=1, out=probs)
        parts.append(lower_mass_of(probs, labels[chunk], u[chunk], others))
    return torch.cat(parts)


def lower_mass_of(probs: Tensor, labels: Tensor, u: Tensor, spare: Tensor) -> Tensor:
    """Likewise from probabilities. It overwrites ``spare``, which is like them."""
    own = probs.gather(1, labels)
    torch.le(probs, own, out=spare).scatter_(1, labels, 0).mul_(probs)
    return spare.sum(dim=1, keepdim=True).addcmul_(1 - u, own)
