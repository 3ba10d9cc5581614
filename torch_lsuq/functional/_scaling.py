"""Bias-corrected temperature scaling (Alexandari, Kundaje and Shrikumar, 2020)."""

import math

import torch
from torch import Tensor

from .._utils.tensors import in_float64, row_chunks
from ._solvers import minimize

# Log-probabilities below this are masks or exact zeros, not evidence of that strength.
_MASKED = -5000.0
# Gaussian priors: they keep separable data and absent classes finite, and fade as rows grow.
_BIAS_PRECISION = 1.0
_LOG_TEMPERATURE_PRECISION = 0.1


def fit_scaling(logits: Tensor, labels: Tensor, steps: int = 500) -> tuple[Tensor, Tensor, Tensor]:
    """The temperature, ``(K,)`` bias and floor that best explain ``labels``.

    The floor stands in for probabilities of zero: half of the least positive one seen.
    """
    log_probs = in_float64(logits).log_softmax(dim=1)
    labels, (rows, num_classes) = labels.to(log_probs.device), log_probs.shape
    if not rows:
        return log_probs.new_ones(()), log_probs.new_zeros(num_classes), log_probs.new_tensor(-87)
    floor = log_probs.where(log_probs > _MASKED, 0).min() - math.log(2)
    log_probs.clamp_(min=floor)
    counts = torch.bincount(labels, minlength=num_classes).double()
    true_total = log_probs.gather(1, labels[:, None]).sum()
    # Rare classes have little curvature; this change of variables evens it out.
    unit = torch.cat([counts.new_ones(1), (rows / (counts + 4 * _BIAS_PRECISION)).sqrt()])

    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        log_slope, bias = point[0].clamp(-20, 20), (point * unit)[1:]
        slope = log_slope.exp()
        loss = -slope * true_total - counts @ bias
        slope_gradient, bias_gradient = -true_total, _BIAS_PRECISION * bias - counts
        for chunk in row_chunks(log_probs):
            scaled = torch.addcmul(bias, log_probs[chunk], slope)
            peak = scaled.amax(dim=1)
            probs = scaled.softmax(dim=1)
            loss = loss + (peak - probs.amax(dim=1).log()).sum()
            bias_gradient = bias_gradient + probs.sum(dim=0)
            slope_gradient = slope_gradient + probs.flatten() @ log_probs[chunk].flatten()
        loss += (_BIAS_PRECISION * bias @ bias + _LOG_TEMPERATURE_PRECISION * log_slope**2) / 2
        slope_gradient = slope * slope_gradient + _LOG_TEMPERATURE_PRECISION * log_slope
        return loss / rows, torch.cat([slope_gradient[None], bias_gradient]) * unit / rows

    start = torch.zeros_like(unit)
    # Saturated outputs make the loss nearly linear at temperature 1, so start them cooler.
    start[0] = -(-true_total / rows / math.log(num_classes)).clamp_min(1).log()
    best = minimize(objective, start, name="Temperature scaling", steps=steps) * unit
    return (-best[0].clamp(-20, 20)).exp(), best[1:], floor
