"""A last touch to probabilities, from a few labelled target rows."""

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._utils.tensors import in_float64

_LEAST = 1e-6
# Of Gaussian priors around "no change": from one that follows the labels to one that barely does.
_PRECISIONS = (0.25, 1.0, 4.0, 16.0, 64.0, 1024.0)
_STEPS = 60


class Refit(Fitted):
    """``softmax(slope * log(probs) + bias)``, as far from ``probs`` as the labels give reason to.

    Fits under several priors are averaged by how well each explains the labels (by Laplace's
    approximation), so probabilities that were right already stay nearly as they are.
    """

    _slope: Tensor
    _bias: Tensor

    def fit(self, probs: Tensor, labels: Tensor) -> None:
        log_probs = in_float64(probs).clamp_min(_LEAST).log()
        fits = [_fit(log_probs, labels.to(log_probs.device), x) for x in _PRECISIONS]
        evidence, slopes, biases = (torch.stack(column) for column in zip(*fits, strict=True))
        shares = evidence.softmax(dim=0)
        self._store(probs.device, _slope=(shares @ slopes).float(), _bias=(shares @ biases).float())

    def forward(self, probs: Tensor) -> Tensor:
        if not self._bias.numel():
            return probs
        log_probs = probs.clamp_min(_LEAST).log()
        return (log_probs * self._slope.to(probs) + self._bias.to(probs)).softmax(dim=1)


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
