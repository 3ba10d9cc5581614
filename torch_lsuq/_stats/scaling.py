"""Bias-corrected temperature scaling (Alexandari, Kundaje and Shrikumar, 2020)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._utils.tensors import (
    at_least_float32,
    in_float64,
    like,
    log_probabilities,
    probabilities,
    row_chunks,
    sums_by_index,
)
from .design import Clusters
from .sample import Sample
from .solvers import Local, newton

# Log-probabilities below this are masks or exact zeros, not evidence of that strength.
_MASKED = -5000.0
# Gaussian priors: they keep separable data and absent classes finite, and fade as rows grow.
_BIAS_PRECISION = 1.0
_WEAK_PRIOR = (0.1, _BIAS_PRECISION)
# Beyond this, the curvature between two classes costs more than the passes that it saves.
_MOST_CLASSES_FOR_FULL_CURVATURE = 128
# Larger inputs are read in float32, and start from the temperature of a sample this large.
_SMALL_CELLS = 2**19
# In nats: what taking offsets out must gain.
_CLEAR_GAIN = 3.0

Scaling = tuple[Tensor, Tensor, Tensor]  # temperature, (K,) bias and floor
Precisions = tuple[float, float]  # of Gaussian priors on the log temperature and on each bias


def fit_scaling(
    logits: Tensor, labels: Tensor, steps: int = 200, *, start: Scaling | None = None
) -> Scaling:
    """The temperature, ``(K,)`` bias and floor that best explain ``labels``.

    The floor stands in for probabilities of zero: half of the least positive one seen. ``start``,
    a fit to similar rows, saves passes.
    """
    rows, size = logits.shape
    point = in_float64(logits.new_zeros(size + 1))
    if not rows:
        return point.new_ones(()), point[1:], point.new_tensor(-87)
    small = logits.numel() <= _SMALL_CELLS
    gaps, floor = _gaps(in_float64(logits) if small else at_least_float32(logits).to(point.device))
    labels, centre = labels.to(point.device), point[1:].clone()
    local = _objective(gaps, labels, centre)
    if start is None:
        point[0] = _first_log_slope(gaps, labels, centre, steps)
    else:
        point = torch.cat([-start[0].log()[None], start[1]])
    tolerance = 1e-8 if small else 1e-3  # sampling noise alone costs 1/2 a parameter
    best, at_best = _minimum(local, point, steps, tolerance)

    # The prior on the bias would fight a large offset on a class's logit. Where there may be one,
    # fit also without the classes' means, and with the prior centred on their frequencies.
    offsets = _offsets(gaps)
    if offsets is not None:
        centre = (labels.bincount(minlength=size).double() + 0.5).log()
        gaps, centre = _below_top(gaps - offsets), centre - centre.mean()
        other_local = _objective(gaps, labels, centre)
        point = torch.cat([_first_log_slope(gaps, labels, centre, steps)[None], centre])
        other, at_other = _minimum(other_local, point, steps, tolerance)
        if at_other.value < at_best.value - _CLEAR_GAIN:
            best = torch.cat([other[:1], other[1:] - other[0].exp() * offsets])
    return (-best[0]).exp(), best[1:], floor.double()


def fit_near_identity(
    log_probs: Tensor,
    labels: Tensor,
    priors: list[Precisions],
    offsets: Tensor | None = None,
    tolerance: float = 1e-4,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """For each prior around no change, the log slope followed by the bias; and the log evidence.

    By Laplace's approximation, the evidence is ``exp(-loss) * sqrt(det(prior) / det(curvature))``.
    ``(n, K)`` ``offsets`` join the bias, so the slope leaves them alone. ``tolerance`` is in nats a
    parameter. A row counts ``weights`` times.
    """
    point = in_float64(log_probs.new_zeros(log_probs.shape[1] + 1))
    small = log_probs.numel() <= _SMALL_CELLS
    gaps = _gaps(in_float64(log_probs) if small else log_probs.to(point.device))[0]
    labels, centre, points, evidence = labels.to(point.device), point[1:], [], []
    point = torch.cat([_first_log_slope(gaps, labels, centre, steps=200)[None], centre])
    for on_slope, on_bias in priors:
        local = _objective(gaps, labels, centre, (on_slope, on_bias), offsets, weights)
        point, (loss, _, curvature) = _minimum(local, point, steps=200, tolerance=tolerance)
        assert isinstance(curvature, _Bordered)
        of_prior = math.log(on_slope) + len(centre) * math.log(on_bias)
        points.append(point)
        evidence.append((of_prior - curvature.log_determinant()) / 2 - loss)
    return torch.stack(points), torch.stack(evidence)


def apply_scaling(logits: Tensor, scaling: Scaling) -> Tensor:
    """Logits of the calibrated source posterior."""
    temperature, bias, floor = (like(part, logits) for part in scaling)
    return log_probabilities(logits).clamp_min_(floor).div_(temperature).add_(bias)


def floored_and_scaled(
    logits: Tensor, slope: Tensor, bias: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """The floored log-probabilities, and ``apply_scaling`` at a temperature of ``1 / slope``.

    It takes three operators, for a stream's small batches.
    """
    log_probs = logits.log_softmax(dim=1, dtype=bias.dtype).clamp_min(floor)
    return log_probs, bias.addcmul(log_probs, slope)


def leave_one_out_bias(scaled: Sample, fitted_rows: int) -> Tensor:
    """``(n, K)``: how far each row, with its group, has drawn the fitted bias toward itself.

    Leaving rows out takes their residuals ``y - p`` from the gradient and their ``p (1 - p)`` from
    the curvature, and one Newton step on each bias follows (approximate leave-one-out: Pregibon,
    1981). It is never allowed to favour a row's label, so a new row that ties with a calibration
    row scores no worse than it. The fit saw ``fitted_rows`` rows like these.
    """
    assert scaled.labels is not None
    probs, labels = probabilities(scaled.logits), scaled.labels[:, None]
    chunks = row_chunks(probs, copies=2)
    total = (
        sum((probs[x] * (1 - probs[x])).sum(dim=0) for x in chunks)
        * fitted_rows
        / max(1, len(probs))
    )
    pieces: Sequence[slice | Tensor] = chunks
    if scaled.groups is not None:  # as many pieces, of whole groups
        piece, order = (Clusters(scaled.groups).index.to(probs.device) % len(chunks)).sort()
        pieces = order.split(piece.bincount().tolist())
    for chunk in pieces:
        part, own = probs[chunk], labels[chunk]
        curvatures = part * (1 - part)
        residuals = part.scatter(1, own, part.gather(1, own) - 1).neg_()
        if scaled.groups is not None:
            clusters = Clusters(scaled.groups[chunk])
            index = clusters.index.to(part.device)
            residuals, curvatures = (clusters.sums(x)[index] for x in (residuals, curvatures))
        steps = residuals.div_(curvatures.neg_().add_(total).clamp_min_(0).add_(_BIAS_PRECISION))
        probs[chunk] = steps.clamp(-2, 0).scatter_(1, own, steps.gather(1, own).clamp(0, 2))
    return probs


def _gaps(logits: Tensor) -> tuple[Tensor, Tensor]:
    """How far each floored log-probability lies below its row's largest, and the floor."""
    gaps = log_probabilities(logits)
    least = gaps.amin()
    floor = (least if least > _MASKED else gaps.where(gaps > _MASKED, 0).amin()) - math.log(2)
    if least < floor:
        gaps.clamp_(min=floor)
    return _below_top(gaps), floor


def _below_top(values: Tensor) -> Tensor:
    return values.sub_(values.amax(dim=1, keepdim=True))


def _few(gaps: Tensor) -> slice:
    return slice(None, None, 1 + (gaps.numel() - 1) // _SMALL_CELLS)


def _offsets(gaps: Tensor) -> Tensor | None:
    """The classes' mean logits, if they lie much further apart than the rows do."""
    centred = gaps[_few(gaps)] - gaps[_few(gaps)].mean(dim=1, keepdim=True)
    means = centred.mean(dim=0)
    spread = (centred - means).square().mean().sqrt()
    return means if means.max() - means.min() > 6 * spread else None


def _first_log_slope(gaps: Tensor, labels: Tensor, centre: Tensor, steps: int) -> Tensor:
    # Saturated outputs make the loss nearly linear at temperature 1, so start them cooler.
    loss = -gaps.gather(1, labels[:, None]).double().mean()
    log_slope = -(loss / math.log(gaps.shape[1])).clamp_min(1).log()
    if gaps.numel() <= _SMALL_CELLS:
        return log_slope
    local = _objective(gaps[_few(gaps)].clone(), labels[_few(gaps)], centre)
    return _minimum(local, torch.cat([log_slope[None], centre]), steps, 0.1)[0][0]


def _minimum(
    local: Callable[[Tensor], Local], start: Tensor, steps: int, tolerance: float
) -> tuple[Tensor, Local]:
    """``tolerance`` is in nats a parameter."""
    best, there = newton(
        local,
        start,
        name="Temperature scaling",
        steps=steps,
        tolerance=tolerance * len(start),
        memory=0 if len(start) - 1 <= _MOST_CLASSES_FOR_FULL_CURVATURE else 8,
    )
    # The rows say nothing of the bias's mean, and the prior wants it at 0.
    return torch.cat([best[:1], best[1:] - best[1:].mean()]), there


def _objective(
    gaps: Tensor,
    labels: Tensor,
    centre: Tensor,
    precisions: Precisions = _WEAK_PRIOR,
    offsets: Tensor | None = None,
    weights: Tensor | None = None,
) -> Callable[[Tensor], Local]:
    """The loss of a log slope followed by the bias, whose prior lies at ``centre``."""
    size, (on_slope, on_bias) = gaps.shape[1], precisions
    mode = torch.cat([centre.new_zeros(1), centre])
    diagonal = torch.cat([centre.new_full((1,), on_slope), torch.full_like(centre, on_bias)])
    full = size <= _MOST_CLASSES_FOR_FULL_CURVATURE
    true = gaps.gather(1, labels[:, None]).double()
    if weights is None:
        counts, true_total = torch.bincount(labels, minlength=size).double(), true.sum()
    else:
        counts, true_total = sums_by_index(labels, weights, size), weights @ true[:, 0]
    if offsets is not None:  # relative to the label's, so that they add no term to the loss
        offsets = like(offsets, gaps)
        offsets = offsets - offsets.gather(1, labels[:, None])

    # Scalars are kept on the host, as each operator is a launch on an accelerator.
    chunks = [slice(None)] if gaps.numel() <= _SMALL_CELLS else row_chunks(gaps, 2)
    columns = [(gaps[x], _part(offsets, x), _part(weights, x)) for x in chunks]
    of_labels, at_centre = torch.stack([true_total, counts @ centre]).tolist()
    counts = pad(counts, (1, 0))

    def local(point: Tensor) -> Local:
        slope, bias = math.exp(point.tolist()[0]), point[1:]
        parts = [_sums(slope, bias, full, *chunk) for chunk in columns]
        by_row, mass, cross, outer = (reduce(torch.add, x) for x in zip(*parts, strict=True))
        log_total, mean, variance = by_row.tolist()
        away, pull = point - mode, slope * (mean - of_labels)
        tilt = torch.addcmul(counts, diagonal, away, value=-0.5)
        loss = log_total - slope * of_labels - at_centre - float(tilt @ away)
        gradient = pad(mass, (1, 0), value=pull).sub_(counts).addcmul_(diagonal, away)
        corner = slope**2 * variance + max(pull, 0) + on_slope
        block = (mass + on_bias).diag() if full else mass + on_bias
        return Local(loss, gradient, _Bordered(corner, slope * cross, block - outer))

    return local


def _part(column: Tensor | None, rows: slice) -> Tensor | None:
    return None if column is None else column[rows]


def _sums(
    slope: float,
    bias: Tensor,
    full: bool,
    gaps: Tensor,
    offsets: Tensor | None,
    weights: Tensor | None,
) -> list[Tensor]:
    """Sums over rows that give the loss and two derivatives. A probability is term * share."""
    bias = bias if bias.dtype == gaps.dtype else bias.to(gaps)
    terms = torch.add(bias if offsets is None else bias + offsets, gaps, alpha=slope)
    peak = terms.amax(dim=1)
    terms.sub_(peak.unsqueeze(1)).clamp_(min=-35).exp_()  # no slow, subnormal squares
    share = terms.sum(dim=1).reciprocal()
    tilted = terms * gaps
    mean = tilted.sum(dim=1) * share
    counted = share if weights is None else share * weights.to(share)
    mass = counted @ terms
    cross = counted @ tilted - (counted * mean) @ terms
    variance = (tilted.mul_(gaps).sum(dim=1) * share).addcmul_(mean, mean, value=-1)
    if full:
        probs = terms.mul_((share if weights is None else (share * counted).sqrt()).unsqueeze(1))
        outer = probs.T @ probs
    else:
        outer = (share * counted) @ terms.square_()
    by_row = torch.stack([peak - share.log(), mean, variance.clamp_min(0)])
    totals = (
        by_row.sum(dim=1, dtype=torch.float64) if weights is None else by_row.double() @ weights
    )
    return [x if x.dtype == torch.float64 else x.double() for x in (totals, mass, cross, outer)]


@dataclass(frozen=True)
class _Bordered:
    """The matrix ``[[corner, edge], [edge, block]]``. A vector stands for a diagonal block."""

    corner: float
    edge: Tensor
    block: Tensor

    def __call__(self, vector: Tensor) -> Tensor:
        """Solve with the matrix."""
        inner = self._block_solve(torch.stack([self.edge, vector[1:]], dim=1))
        of_edge, of_rest = (self.edge @ inner).tolist()
        first, (slanted, rest) = (
            (float(vector[0]) - of_rest) / self._schur(of_edge),
            inner.unbind(1),
        )
        return pad(rest.add(slanted, alpha=-first), (1, 0), value=first)

    def log_determinant(self) -> Tensor:
        of_block = self.block.logdet() if self.block.ndim == 2 else self.block.log().sum()
        of_edge = float(self.edge @ self._block_solve(self.edge[:, None]))
        return of_block + math.log(self._schur(of_edge))

    def _block_solve(self, sides: Tensor) -> Tensor:
        block = self.block
        return torch.linalg.solve(block, sides) if block.ndim == 2 else sides / block.unsqueeze(1)

    def _schur(self, of_edge: float) -> float:
        return max(self.corner - of_edge, 1e-3 * self.corner)
