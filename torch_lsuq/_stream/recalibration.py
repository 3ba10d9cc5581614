"""A slope and biases on a stream's probabilities, learned from labels as they come."""

import torch
from torch import Tensor

from .._utils.tensors import like
from .running import Running

# One filter expects no change, and the others ever quicker ones. docs/stream.md has the origins.
_FIRST_VARIANCES = (0.0, 0.1, 1.0, 1.0)  # of a bias
_STEP_VARIANCES = (0.0, 1e-4, 1e-3, 1e-2)  # what each label adds to it, up to 1
_SLOPE_VARIANCE = 0.3  # of the slope's log, for a bias's variance of 1
_LABELS_TO_SWITCH = 1000  # over which it is forgotten which filter is the best
_ROWS_A_STEP = 8
_LEAST = 1e-6  # a probability below it is an empty bin or an underflow, not evidence


class Recalibration(Running):
    """``softmax(exp(s) log(probs) + log(weights) + bias)``, where ``(s, bias)`` is a random walk.

    It is followed by extended Kalman filters with diagonal variances ``v``. With the gradient ``g``
    and curvature ``h`` of some labels' log-likelihood, ``v`` becomes ``1 / (1 / v + h)`` and the
    mean moves by ``v g`` (West, Harrison and Migon, 1985, describe such dynamic regressions). The
    filters are averaged by how well each foretold the labels, with fixed share.
    """

    _means: Tensor  # (F, 1 + K)
    _variances: Tensor
    _trust: Tensor  # (F,)
    slope: Tensor
    bias: Tensor  # (K,)

    def start(self, mix: Tensor) -> None:
        variances = mix.new_tensor(_FIRST_VARIANCES)[:, None] * _scales(mix)
        self._store(
            mix.device,
            _means=torch.zeros_like(variances),
            _variances=variances,
            _trust=mix.new_full((len(variances),), 1 / len(variances)),
            slope=mix.new_ones(()),
            bias=torch.zeros_like(mix),
        )

    def tempered(self, probs: Tensor) -> Tensor:
        return probs.clamp_min(_LEAST).log() * self.slope.to(probs)

    def update(
        self, probs: Tensor, log_weights: Tensor, labels: Tensor, staleness: float
    ) -> tuple[Tensor, Tensor]:
        """Learn from shuffled rows, each with its own weights.

        Quick changes are over before late labels show them, so the filters remember ``staleness``
        times as long. That memory goes with one over the root of the step variance.

        Returns each row's bias and probabilities from before it was seen, so out of sample.
        """
        means, trust, scales = self._means, self._trust, _scales(self.bias)
        steps = means.new_tensor(_STEP_VARIANCES)[:, None] * (len(labels) / staleness**2)
        variances = (self._variances + steps * scales).minimum(scales)
        columns, before = (like(probs, means).clamp_min(_LEAST).log(), log_weights, labels), []
        for log_probs, offsets, own in zip(*(x.split(_ROWS_A_STEP) for x in columns), strict=True):
            before.append((trust @ means).expand(len(own), -1))
            fit, gradient, curvature = _derivatives(means, log_probs, offsets, own)
            trust = (trust.log() + fit).softmax(dim=0)
            trust = trust + (1 / len(trust) - trust) * (len(own) / _LABELS_TO_SWITCH)
            variances = variances / (1 + variances * curvature)
            step = variances * gradient
            # The curvature holds only nearby, so no step goes beyond one prior deviation.
            means = means + step / (step / scales.sqrt()).abs().amax(1, keepdim=True).clamp_min(1)
            means[:, 0].clamp_(-5, 2)  # labels that are all right, or all wrong, would run it off
        mean = trust @ means
        self._advance(_means=means, _variances=variances, _trust=trust)
        self._advance(slope=mean[0].exp(), bias=mean[1:].clone())
        slopes, biases = torch.cat(before).tensor_split([1], dim=1)
        return biases, (slopes.exp() * columns[0] + log_weights + biases).softmax(dim=1)


def _scales(bias: Tensor) -> Tensor:
    return torch.cat([bias.new_full((1,), _SLOPE_VARIANCE), torch.ones_like(bias)])


def _derivatives(
    means: Tensor, log_probs: Tensor, offsets: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each filter's log-likelihood, and its gradient and diagonal curvature."""
    tempered = means[:, :1, None].exp() * log_probs  # (F, N, K), and its own derivative by s
    fitted = (tempered + offsets + means[:, None, 1:]).log_softmax(dim=2)
    probs = fitted.exp()
    own = labels[:, None] == torch.arange(probs.shape[2], device=labels.device)
    errors = own.to(probs) - probs
    centred = tempered - (probs * tempered).sum(dim=2, keepdim=True)
    gradient = torch.cat([(errors * centred).sum(dim=2, keepdim=True), errors], dim=2)
    # The biases' curvature is diag(p) - p p', which twice its diagonal bounds (Gershgorin).
    slopes = (probs * centred.square()).sum(dim=2, keepdim=True)
    curvature = torch.cat([slopes, 2 * probs * (1 - probs)], dim=2)
    return (fitted * own).sum(dim=(1, 2)), gradient.sum(dim=1), curvature.sum(dim=1)
