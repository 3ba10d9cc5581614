"""Noticing labels that number the classes in another order than the model's outputs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.messages import warn
from .._utils.tensors import probabilities


def warn_of_label_order(
    logits: Tensor, top: Tensor, labels: Tensor, names: Sequence[str] | None = None
) -> bool:
    """Learn a relabelling on each half of the rows, and warn if it does far better on the other.

    ``top`` is each row's top label. Returns whether it warned.
    """
    size, labels = logits.shape[1], labels.cpu()
    right = top.cpu() == labels
    if (2 * labels[right].bincount(minlength=size) >= labels.bincount(minlength=size)).all():
        return False
    top = _balanced_top(logits, labels.to(logits.device)).cpu()
    if (top == top[0]).all():  # constant outputs say nothing of the order
        return False
    # A model that is sure and mostly wrong is suspect even where it merges classes.
    agreement = float(right.float().mean())
    sure = agreement < 0.5 and mean_confidence(logits) > max(0.75, agreement + 0.4)
    # Alternate within each class, whatever the order of the rows.
    order, relabelled = labels.argsort(stable=True), labels.clone()
    for learn, test in ((order[::2], order[1::2]), (order[1::2], order[::2])):
        mapping = _relabelling(labels[learn], top[learn], size, merges=bool(sure))
        relabelled[test] = mapping[labels[test]]
    moved = relabelled != labels
    won = moved & (top == relabelled)
    rows, wins, losses = (int(x.sum()) for x in (moved, won, moved & (top == labels)))
    # Four standard errors, and far from the mere confusion of a weak model.
    if wins - losses <= 4 * math.sqrt(wins + losses) or wins < 2 * losses or 4 * wins < rows:
        return False
    if (agreed := int(right[moved].sum())) >= rows / 2:
        return False
    pairs, counts = (labels * size + top)[won].unique(return_counts=True)
    shown = [repr(name) for name in names] if names and len(names) == size else range(size)
    examples = ", ".join(
        f"label {shown[pair // size]} as output {shown[pair % size]}"
        for pair in pairs[counts.argsort(descending=True, stable=True)[:3]].tolist()
    )
    warn(
        "The labels seem to be in another order than the model's outputs: it mostly takes "
        f"{examples}. In the classes affected it agrees with {agreed / rows:.0%} of the labels. "
        "Number the labels as in training (folder names sort as text: 10 before 2), and check that "
        "the trained weights are loaded."
    )
    return True


def mean_confidence(logits: Tensor) -> float:
    return float(probabilities(logits).amax(dim=1).mean())


def _balanced_top(logits: Tensor, labels: Tensor) -> Tensor:
    """The top label without each output's offset, so that a rare class can come first too."""
    bounded = (logits - logits.amax(dim=1, keepdim=True)).clamp_min_(-50)
    weights = 1 / labels.bincount()[labels].to(bounded.dtype)
    centre = weights @ bounded / weights.sum()
    return bounded.sub_(centre).max(dim=1).indices


def _relabelling(labels: Tensor, top: Tensor, size: int, *, merges: bool) -> Tensor:
    """Each label's commonest output, where that looks like part of a permutation."""
    pairs, counts = (labels * size + top).unique(return_counts=True)
    own = torch.arange(size, device=labels.device)
    best = torch.full_like(own, -1).scatter_reduce(
        0, pairs // size, counts * size + pairs % size, "amax"
    )
    present, commonest = best >= 0, best % size
    if merges:
        claimed = present & (commonest == own)
        return torch.where(present & ~claimed[commonest], commonest, own)
    # A weak model merges classes; another order only exchanges them.
    alone = commonest[present].bincount(minlength=size)[commonest] == 1
    moves = present & alone & (commonest != own)
    return torch.where(moves & (moves | ~present)[commonest], commonest, own)
