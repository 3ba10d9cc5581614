"""A last touch to probabilities, from a few labelled target rows."""

import torch
from torch import Tensor

from .._utils.tensors import in_float64

_LEAST = 1e-6
# Of Gaussian priors around "no change": from one that follows the labels to one that barely does.
_PRECISIONS = (0.25, 1.0, 4.0, 16.0, 64.0, 1024.0)
_STEPS = 60


def fit_refit(probs: Tensor, labels: Tensor) -> Tensor:
    """``(1 + K,)``: the slope and bias of ``softmax(slope * log(probs) + bias)``.

    Fits under several priors are averaged by how well each explains the labels (by Laplace's
    approximation), so probabilities that were right already stay nearly as they are.
    """
    log_probs = in_float64(probs).clamp_min(_LEAST).log()
    fits = [_fit(log_probs, labels.to(log_probs.device), x) for x in _PRECISIONS]
    evidence, slopes, biases = (torch.stack(column) for column in zip(*fits, strict=True))
    return (evidence.softmax(dim=0) @ torch.column_stack([slopes, biases])).float()


def apply_refit(probs: Tensor, refit: Tensor) -> Tensor:
    refit = refit.to(probs)
    return (probs.clamp_min(_LEAST).log() * refit[0] + refit[1:]).softmax(dim=1)


def _fit(log_probs: Tensor, labels: Tensor, precision: float) -> tuple[Tensor, Tensor, Tensor]:
    """The log evidence, slope and bias, by damped Newton steps on each parameter alone."""
    counts = labels.bincount(minlength=log_probs.shape[1])
    true = log_probs.gather(1, labels[:, None])[:, 0]
    precisions = log_probs.new_tensor([4 * precision] + [precision] * len(counts))
    change = torch.zeros_like(precisions)  # of the slope from 1, then of the biases from 0
    for _ in range(_STEPS):
        fitted = (log_probs * (1 + change[0]) + change[1:]).log_softmax(dim=1)
        probs = fitted.exp()
        mean = (probs * log_probs).sum(dim=1)
        spread = (probs * (log_probs - mean[:, None]).square()).sum()
        gradient = torch.cat([(mean - true).sum()[None], probs.sum(dim=0) - counts])
        curvature = torch.cat([spread[None], (probs * (1 - probs)).sum(dim=0)]) + precisions
        step = ((gradient + precisions * change) / curvature).clamp(-0.5, 0.5) / 2
        change = change - step
        change[0].clamp_(min=-1)
        if step.abs().max() < 1e-3:
            break
    penalty = precisions @ change.square() + (curvature / precisions).log().sum()
    return fitted.gather(1, labels[:, None]).sum() - penalty / 2, 1 + change[0], change[1:]
