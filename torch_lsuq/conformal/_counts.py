"""Full conformal prediction for a score that is fitted to the labelled rows' class counts.

Among ``n`` labelled rows and a new one, each row is scored with weights from the counts of the
other ``n``. The weights have a closed form, so no candidate label needs a refit. docs/theory.md
has the proof.
"""

import torch
from torch import Tensor

from .._utils.tensors import like, row_chunks
from ..functional._scores import log_odds_against

# Laplace's rule of succession. From 1/4 to 4 the sets' size moves little: docs/results/labels.md.
PSEUDO_COUNT = 1.0


def count_weights(labels: Tensor, mix: Tensor) -> Tensor:
    """``(K,)`` factors on the score's weights: each class's observed over its expected rows.

    The ratio is the posterior mean of a Poisson rate under a Gamma prior of mean 1. ``mix`` is what
    the logits expect of the target, and must not depend on the labels.
    """
    counts = like(labels.bincount(minlength=len(mix)), mix)
    return (counts + PSEUDO_COUNT) / (len(labels) * mix + PSEUDO_COUNT)


def candidate_scores(logits: Tensor, labels: Tensor) -> Tensor:
    """``(n, K)``: each labelled row's score if the new row has label ``k``.

    ``logits`` include ``count_weights``. A row of class ``y`` is scored with the counts ``c`` less
    itself and plus the new row, which changes nothing if ``k = y``. Otherwise the weight of ``y``
    is multiplied by ``(c_y + a - 1) / (c_y + a)``, and that of ``k`` by ``1 + 1 / (c_k + a)``. So
    the odds against ``y`` grow by the factor ``(1 + 1 / (c_y + a - 1)) (1 + r_k / (c_k + a))``,
    where ``r_k`` is the share of ``k`` in the probability of the labels other than ``y``.
    """
    counts = labels.bincount(minlength=logits.shape[1]).to(logits) + PSEUDO_COUNT
    scores = torch.empty_like(logits)
    for chunk in row_chunks(logits):
        rows, own = logits[chunk], labels[chunk, None]
        rivals = rows.scatter(1, own, -torch.inf).softmax(dim=1)
        growth = (rivals / counts).log1p() + (counts[own] - 1).reciprocal().log1p()
        scores[chunk] = log_odds_against(rows, own) + growth.scatter(1, own, 0.0)
    return scores


def without_own_count(logits: Tensor, labels: Tensor, counted: Tensor) -> Tensor:
    """Take each row's own label out of ``count_weights(counted, ...)``, by way of its logits."""
    counts = counted.bincount(minlength=logits.shape[1]).to(logits)[labels, None] + PSEUDO_COUNT
    own = logits.gather(1, labels[:, None]) + (-1 / counts).log1p()
    return logits.scatter(1, labels[:, None], own)
