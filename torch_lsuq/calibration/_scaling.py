"""Bias-corrected temperature scaling as a module."""

from torch import Tensor

from .._parts.cpu import ScaledSoftmax
from .._parts.summary import Needs, Summary
from .._stats.scaling import apply_scaling
from .._utils.tensors import contiguous, probabilities
from ..functional._weights import shifted_logits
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
        return apply_scaling(logits, (self.temperature, self.bias, self._floor))

    def of_scaled(self, scaled: Tensor) -> Tensor:
        """The target's probabilities, from what ``scaled`` gave."""
        return contiguous(probabilities(shifted_logits(scaled, self._weights)))

    def _probs(self, logits: Tensor) -> Tensor:
        return self.of_scaled(self.scaled(logits))

    def _shortcut(self) -> ScaledSoftmax:
        offsets = self.bias.cpu().double() + self._weights.cpu().double().log()
        return ScaledSoftmax(float(self._floor), 1 / float(self.temperature), offsets)
