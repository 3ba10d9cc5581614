"""Bias-corrected temperature scaling as a module."""

from torch import Tensor

from .._parts.summary import Needs, Summary
from ._base import Calibrator


class TemperatureScaling(Calibrator):
    """``softmax(log_probs / temperature + bias)`` (Alexandari, Kundaje and Shrikumar, 2020).

    It needs only a few rows a class, and carries no guarantee. Weak priors keep the fit finite on
    separable data and for absent classes. Large inputs are subsampled to 2**24 logits.

    >>> import torch
    >>> logits = torch.tensor([[9.0, 0.0]] * 400 + [[0.0, 9.0]] * 400)
    >>> labels = torch.tensor([0] * 300 + [1] * 100 + [0] * 100 + [1] * 300)
    >>> TemperatureScaling().fit(logits, labels)(logits[:1]).round(decimals=2)
    tensor([[0.7500, 0.2500]])
    """

    temperature: Tensor
    bias: Tensor
    _floor: Tensor  # the log-probability that stands in for a probability of 0

    name = slot = "scaling"
    estimation_needs = Needs(sample=True)

    def _fit(self, estimation: Summary, calibration: Summary) -> None:
        temperature, bias, floor = estimation.scaling
        self._store(calibration.device, temperature=temperature, bias=bias, _floor=floor)

    def scaled(self, logits: Tensor) -> Tensor:
        """Logits of the calibrated source posterior."""
        log_probs = logits.log_softmax(dim=1).clamp_min(self._floor.to(logits))
        return log_probs / self.temperature.to(logits) + self.bias.to(logits)

    def _probs(self, logits: Tensor) -> Tensor:
        return (self.scaled(logits) + self._weights.to(logits).log()).softmax(dim=1)
