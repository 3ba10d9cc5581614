"""How far an estimate can be trusted, and the weights that allow for that."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._parts.summary import Summary
from .._utils.tensors import in_float64
from ..functional._posterior import Likelihood, confusion_likelihood, expected_mixes
from ._targets import Weights

# A full covariance takes K**3 steps. With more classes only the target's counts are taken as noisy.
MOST_CLASSES_FOR_COVARIANCE = 1500
# Sets keep an estimate within the first total variation of the cautious mix; beyond the second,
# they take that mix.
_CLOSE, _FAR = 0.02, 0.05


class Noise(NamedTuple):
    """What the data say of the mix, over the classes that have source rows."""

    likelihood: Likelihood
    recall: Tensor  # the mean probability that a class's rows give to that class


def independent_rows(part: Summary) -> float:
    """How many independent rows would tell the mix of predictions as well as these do."""
    rows = len(part)
    if "groups" not in part.rows.columns() or not rows:
        return rows
    top, size = part.rows["top"].cpu(), part.num_classes
    _, groups, sizes = part.rows["groups"].cpu().unique(return_inverse=True, return_counts=True)
    shares, sizes = top.bincount().double() / rows, sizes.double()
    cells = (groups * size + top).unique(return_counts=True)[1].double()
    spread = cells @ cells - 2 * sizes[groups] @ shares[top] + (sizes @ sizes) * (shares @ shares)
    # How many rows count as one: at worst a whole group, which few groups cannot rule out.
    worst, variance = float(sizes @ sizes) / rows, float(1 - shares @ shares)
    seen = float(spread) / (rows * variance) if variance > 1e-12 else worst
    return rows / min(worst, max(1.0, seen + worst**2 / rows))


def confusion_noise(
    weights: Tensor,
    confusion: Tensor,
    squares: Tensor,
    class_rows: Tensor,
    target_rows: float,
    observed: Tensor | None = None,
) -> Noise:
    """The noise of ``weights`` that were read from the target's mean prediction.

    Args:
        weights: the estimate.
        confusion: summed source predictions, ``[predicted class, label]``; empty if unknown.
        squares: their summed squares; empty for predictions of 0 and 1, which vary the most.
        class_rows: the source's independent rows.
        target_rows: the target's.
        observed: the mean prediction; by default, the one that ``weights`` imply.
    """
    seen = class_rows > 0
    prior = class_rows[seen] / class_rows.sum()
    mix = weights[seen] * prior
    near = (mix + prior) / 2  # an estimate from few rows is too extreme to judge its own noise
    if not confusion.numel() or len(seen) > MOST_CLASSES_FOR_COVARIANCE:
        precision = target_rows / near
        return Noise(Likelihood(precision, precision * mix), torch.ones_like(mix))
    sums = in_float64(confusion)[:, seen]
    counts = sums.sum(dim=0)
    means = sums / counts.clamp_min(0.5)
    total, dispersion = round(float(counts.sum())), torch.ones_like(weights)
    if squares.numel() and total > len(mix):
        between = means.square() @ counts
        share = (in_float64(squares) - between) / (sums.sum(dim=1) - between).clamp_min(1e-30)
        dispersion = (share * total / (total - len(mix))).clamp(1e-7, 1)
    observed = means @ mix if observed is None else observed
    rows = class_rows[seen].clamp_min(1)
    likelihood = confusion_likelihood(means, dispersion, observed, near, rows, target_rows)
    return Noise(likelihood, means[seen].diagonal())


def posterior_weights(noise: Noise, class_rows: Tensor, caution: float) -> tuple[Tensor, Tensor]:
    """The expected weights, and ones ``caution`` deviations toward the classes that are missed."""
    seen = class_rows > 0
    prior = class_rows[seen] / class_rows.sum()
    mixes = expected_mixes(noise.likelihood, prior, -(noise.recall + 0.01).log(), caution)
    expected, cautious = (
        torch.ones_like(class_rows).masked_scatter(seen, x / prior) for x in mixes
    )
    return expected, cautious


def steadied(weights: Tensor, noise: Noise, class_rows: Tensor, target_rows: float) -> Weights:
    """Allow for the error of an estimate, which ample and clear data leave exactly as it is."""
    size, prior = len(weights), class_rows / class_rows.sum()
    expected, cautious = posterior_weights(noise, class_rows, caution=0.5)
    scarcity = 1 - _ramp(target_rows, 50 + 2 * size, 200 + 10 * size)
    shown = weights.maximum(expected / 2).lerp(expected, scarcity)
    shown = torch.where(prior > 0, shown / (shown @ prior), 1)
    doubt = _ramp(float((shown - cautious).abs() @ prior) / 2, _CLOSE, _FAR)
    return Weights.all(shown)._replace(for_sets=shown.lerp(cautious, max(doubt, scarcity)))


def _ramp(value: float, low: float, high: float) -> float:
    return min(1.0, max(0.0, (value - low) / (high - low)))
