"""The mathematics of multi-label shift, without state. docs/theory.md derives it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._stats.design import design_effect
from .._stats.sample import Sample
from .._utils.tensors import in_float64, sums_by_index

LARGEST_LOGIT = 100.0  # beyond it lie masks such as -1e9, and probabilities of exactly 0 or 1
_BLOCK = 80  # labels that are fitted jointly


class Line(NamedTuple):
    """Platt's scaling, ``sigmoid(slope * logit + bias)``, with ``(K,)`` values of each."""

    slope: Tensor
    bias: Tensor

    def scaled(self, logits: Tensor) -> Tensor:
        return logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT) * self.slope + self.bias


def fit_lines(
    logits: Tensor, labels: Tensor, weights: Tensor, start: Line, precision: tuple[float, float]
) -> tuple[Line, Tensor]:
    """All labels' weighted logistic regressions, under a Gaussian prior that centres on ``start``.

    Newton's method, with a step that is halved for each label whose loss rose. Slopes stay
    positive, so a cutoff on a probability is one on the logit. Also returns the ``(n, K)`` scaled
    logits that each row would get if it were left out, by one Newton step (Pregibon, 1981).
    """
    z, y = logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT), labels.to(logits.dtype)
    w, sign, first = weights.to(z.dtype), 1 - 2 * y, torch.stack(start)
    prior = z.new_tensor(precision)[:, None]
    line, step, best = first, torch.zeros_like(first), torch.full_like(first[0], torch.inf)
    for _ in range(40):
        tried = line + step
        scaled = torch.addcmul(tried[1], z, tried[0])
        loss = w @ torch.nn.functional.softplus(sign * scaled)
        loss += (prior * (tried - first) ** 2).sum(dim=0) / 2
        better = loss <= best * (1 + 1e-5)
        line, best = tried.where(better, line), loss.where(better, best)
        probs = scaled.sigmoid()
        errors, curve = probs - y, probs * (1 - probs)
        pull = torch.stack([w @ (errors * z), w @ errors]) + prior * (line - first)
        aa, ab, bb = w @ (curve * z * z) + prior[0], w @ (curve * z), w @ curve + prior[1]
        rest = (aa - ab * ab / bb).clamp_min(precision[0])
        slope = ((ab / bb * pull[1] - pull[0]) / rest).maximum(1e-3 - line[0])
        step = torch.stack([slope, -(pull[1] + ab * slope) / bb]).where(better, step / 2)
        if (-(pull * step).sum(dim=0) < 1e-3).logical_and(better).all():
            break
    leverage = w[:, None] * (1 / bb + (z - ab / bb) ** 2 / rest)
    return Line(*line), scaled + leverage * errors / (1 - leverage * curve).clamp_min(0.1)


def offsets(scaled: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """``(K,)`` changes of the log-odds that labelled rows call for, and their variances.

    They share a centred Gaussian prior, whose variance is averaged over by its evidence. So a few
    rows move little unless they show, over all labels, that the log-odds are off.
    """
    scaled, y, w = map(in_float64, (scaled, labels, weights))
    variances = 2.0 ** torch.arange(-6, 3, device=w.device, dtype=w.dtype)[:, None]
    found, evidence = [], []
    for variance in variances:
        offset = torch.zeros_like(scaled[0])
        for _ in range(12):
            probs = (scaled + offset).sigmoid()
            curve = w @ (probs * (1 - probs)) + 1 / variance
            offset = offset + ((w @ (y - probs) - offset / variance) / curve).clamp(-1, 1)
        fit = w @ torch.nn.functional.logsigmoid((2 * y - 1) * (scaled + offset))
        evidence.append((fit - offset**2 / variance / 2 - (variance * curve).log() / 2).sum())
        found.append(torch.stack([offset, offset**2 + 1 / curve]))
    mean, square = torch.einsum("v,vmk->mk", torch.stack(evidence).softmax(0), torch.stack(found))
    return mean, square - mean**2


def lowest_kept(scores: Tensor, mass: Tensor, new: Tensor, alpha: Tensor) -> Tensor:
    """Conformal risk control (Angelopoulos and others, 2024) on each column of ``(n, C)`` scores.

    It is the largest ``t`` with ``sum(mass[scores < t]) + new <= alpha * (sum(mass) + new)``, or
    ``-inf``. ``new`` is the mass of the row to come, which may miss all. For masses of 1 that is
    the score of rank ``floor(alpha * (n + 1))``.
    """
    scores, order = scores.sort(dim=0)
    below = mass.gather(0, order).cumsum(dim=0)
    allowed = alpha * (mass.sum(dim=0) + new) * (1 + 1e-12) - new
    rank = (below <= allowed).sum(dim=0).clamp_max(len(scores) - 1)
    return scores.gather(0, rank[None])[0].masked_fill((allowed < 0) | (new <= 0), -torch.inf)


def blocks_of(size: int) -> list[slice]:
    """The labels that share one weighting of the source. Weights for many more would collapse."""
    count = -(-size // _BLOCK)
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


class Tilt:
    """Weights ``exp(theta . y + e[set of y] + phi . z)`` that make a source stand for a target.

    The first two terms are label shift. The last, on the standardised logits, is drift that keeps
    each row's probabilities. The weighted source's mean of the features (probabilities and logits)
    should be the target's, up to the noise of what the labels do not explain of them. Known
    prevalences are matched by the labels themselves, without noise.

    The priors are ``theta, e ~ N(0, s)`` and ``phi ~ N(0, 4 s / K)`` or ``phi = 0``, and drift may
    inflate the noise by ``kappa``. Each Gauss-Newton step averages over those by their evidence
    in the linearised model. The samples hold scaled logits, and ``at`` picks a block of labels.

    Attributes:
        weights: ``(n,)``, summing to 1.
        variances: of the block's prevalences under them.
    """

    def __init__(self, source: Sample, target: Sample | Tensor, at: slice, drift: bool) -> None:
        assert source.labels is not None
        self._labels, self._at, self._drift = source.labels, at, drift
        self._y = y = in_float64(source.labels[:, at])
        keys = torch.from_numpy(np.random.default_rng(0).integers(2**44, size=y.shape[1]))
        kinds, self._sets = (y @ keys.to(y)).unique(return_inverse=True)  # the sums are exact
        self._kinds = len(kinds)
        self._z = standardised(in_float64(source.logits[:, at])) * 2 / y.shape[1] ** 0.5
        if isinstance(target, Tensor):
            self._features, self._goal, self._noise = y, in_float64(target[at]), (0.0, 0.0)
        else:
            self._features, theirs = (_features(x.logits[:, at]) for x in (source, target))
            of_source = design_effect(source.groups, standardised(self._features))
            of_target = design_effect(target.groups, standardised(theirs))
            self._goal, self._noise = theirs.mean(dim=0), (of_source, of_target / len(theirs))
        logs, (steps, tolerance) = 0 * y[:, 0], (10, 0.05) if any(self._noise) else (30, 1e-3)
        for _ in range(steps):
            weights = logs.softmax(dim=0)
            change = self._aim(logs, weights) - logs
            change = change - weights @ change
            logs = logs + change * (2 / change.abs().max()).clamp_max(1)
            if weights @ change**2 < tolerance**2:
                break
        self.weights = logs.softmax(dim=0)

    def _aim(self, logs: Tensor, w: Tensor) -> Tensor:
        """The posterior mean of the log weights, in the model that is linear about ``logs``."""
        mean, size = w @ self._features, self._y.shape[1]
        centred, y = self._features - mean, self._y - w @ self._y
        # How the means of the features, and then of the labels, move with each parameter.
        both = torch.cat([centred, y], dim=1) * w[:, None]
        slopes = torch.cat([y.T @ both, sums_by_index(self._sets, both, self._kinds)])
        noise = self._noise_of(w, centred, y, slopes[:size])
        gap = self._goal - mean + logs @ both[:, :-size]
        designs = [slopes, torch.cat([slopes, self._z.T @ both])][: 1 + self._drift]
        fits = [_averaged(x, noise, gap, self._drift) for x in designs]
        evidence, means, variances = (torch.stack([x[k] for x in fits]) for k in (1, 2, 3))
        chances = evidence.softmax(dim=0)
        self.variances = chances @ (variances + (means - chances @ means) ** 2)
        self._latest = gap, noise, slopes[:, :-size], both[:, :-size]
        return chances @ torch.stack([self._log_weights(x.parameters) for x in fits])

    def p_value(self) -> float:
        """Of the gap's chi-square under the widest label shift, also of other blocks' labels."""
        from scipy.special import chdtrc

        gap, noise, slopes, weighted = self._latest
        others = torch.cat([self._labels[:, : self._at.start], self._labels[:, self._at.stop :]], 1)
        slopes = torch.cat([slopes, in_float64(others).T @ weighted])
        misfit = gap @ torch.linalg.solve(noise + slopes.T @ slopes, gap)
        return float(chdtrc(len(gap), float(misfit)))

    def _noise_of(self, w: Tensor, centred: Tensor, y: Tensor, slopes: Tensor) -> Tensor:
        """The gap's covariance, shrunk to its diagonal as far as rows are scarce."""
        size, eye = y.shape[1], torch.eye(centred.shape[1], dtype=w.dtype, device=w.device)
        gram = slopes[:, -size:] + 1e-8 * eye[:size, :size]
        left = centred - y @ torch.linalg.solve(gram, slopes[:, :-size])
        noise = (left.T * (self._noise[0] * w * w + self._noise[1] * w)) @ left
        shrunk = len(eye) / (len(eye) + 1 / (w @ w))
        return noise * (1 - shrunk * (1 - eye)) + 1e-10 * eye

    def _log_weights(self, parameters: Tensor) -> Tensor:
        size = self._y.shape[1]
        theta, of_sets, phi = parameters.tensor_split([size, size + self._kinds])
        return self._y @ theta + of_sets[self._sets] + self._z[:, : len(phi)] @ phi


class _Fit(NamedTuple):
    parameters: Tensor
    evidence: Tensor
    means: Tensor  # of the changes of the prevalences
    variances: Tensor


def _averaged(slopes: Tensor, noise: Tensor, gap: Tensor, drift: bool) -> _Fit:
    """The posterior of ``u`` in ``gap = J u + N(0, kappa noise)``, on grids of ``s`` and ``kappa``.

    After whitening, along the eigenvectors of ``J J'`` with eigenvalues ``l``, the gap's parts are
    independent with variance ``s l + kappa``.
    """
    size, gram = len(gap), slopes.T @ slopes
    white = torch.linalg.cholesky(noise).inverse()
    strengths, axes = torch.linalg.eigh(white @ gram[:size, :size] @ white.T)
    axes, powers = axes.T @ white, torch.arange(41, dtype=gap.dtype, device=gap.device)
    s, kappa = 2 ** (-powers[:17, None, None] / 2), 2 ** (powers[: 41 if drift else 1, None] / 4)
    parts, spread = axes @ gap, s * strengths.clamp_min(0) + kappa
    evidence = -(parts**2 / spread + spread.log()).sum(dim=2, keepdim=True) / 2
    chances = evidence.flatten().softmax(dim=0).view_as(evidence)
    gains, learnt = ((chances * x / spread).sum(dim=(0, 1)) for x in (s, s * s))
    parameters, shared = slopes[:, :size] @ ((gains * parts) @ axes), axes @ gram[:size, size:]
    variances = (chances * s).sum() * gram.diagonal()[size:] - learnt @ shared**2
    means = parameters @ slopes[:, size:]
    return _Fit(parameters, evidence.logsumexp((0, 1, 2)), means, variances.clamp_min(0))


def _features(scaled: Tensor) -> Tensor:
    wide = in_float64(scaled)
    return torch.cat([wide.sigmoid(), wide], dim=1)


def standardised(values: Tensor) -> Tensor:
    return (values - values.mean(dim=0)) / values.std(dim=0, correction=0).clamp_min(1e-6)
