"""A last touch to probabilities, from a few labelled target rows."""

import torch
from torch import Tensor

from .._stats import fit_near_identity
from .._utils.tensors import at_least_float32

_LEAST = 1e-6  # stored refits were fitted with this floor
# Of Gaussian priors around no change. docs/results/labels.md tries other values.
BIAS_DEVIATIONS = (0.3, 1.0, 3.0)
SLOPE_DEVIATION = 0.5  # of its log


def fit_refit(probs: Tensor, labels: Tensor) -> Tensor:
    """``(1 + K,)``: the slope and bias of ``softmax(slope * log(probs) + bias)``.

    Fits under several priors are averaged by how well each explains the labels, so probabilities
    that were right already stay nearly as they are.
    """
    if not len(labels):  # a fold may hold them all
        return torch.cat([probs.new_ones(1), probs.new_zeros(probs.shape[1])]).float()
    log_probs = at_least_float32(probs).clamp_min(_LEAST).log()
    priors = [(SLOPE_DEVIATION**-2, deviation**-2) for deviation in BIAS_DEVIATIONS]
    points, evidence = fit_near_identity(log_probs, labels, priors)
    mean = evidence.softmax(dim=0) @ points
    return torch.cat([mean[:1].exp(), mean[1:]]).float()


def apply_refit(probs: Tensor, refit: Tensor) -> Tensor:
    refit = refit.to(probs)
    return (probs.clamp_min(_LEAST).log() * refit[0] + refit[1:]).softmax(dim=1)
