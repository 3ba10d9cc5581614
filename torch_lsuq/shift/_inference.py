"""A shrinkage estimator of the target's mix, from unlabelled rows. docs/theory.md has the whole.

1. ``_likelihood`` gives the mix if only the labels have shifted.
2. ``_goodness`` gives the chance of each size of drift, and the alarm.
3. The mix is shrunk toward the one under covariate shift, as far as drift could explain it.

No joint law gives step 3, so its intervals are approximate. Work over rows and K x K matrices stays
on the input's device, unless that is MPS, which has no float64. The results are on the CPU. Nothing
is drawn from the user's generators.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._parts.summary import Summary
from .._stats.design import design_effect
from .._stats.sample import Sample
from .._utils.tensors import cpu_by_default, off_mps, sums_by_index
from . import _constants as constants
from ._contrast import Groups
from ._goodness import (
    Features,
    GoodnessOfFit,
    features_of,
    features_of_cells,
    goodness_of_fit,
    p_value_of_no_shift,
    pooled_columns,
)
from ._likelihood import MomentEquation, SharePosterior, pilot_weights
from ._prior import CAUTIOUS, NO_DRIFT, DriftPrior
from ._source import SourceModel

MOST_CLASSES_FOR_DRAWS = 2000  # they take K x K matrices
DRAWS = 1000
# Rows beyond these add time to the test, and little power.
_MOST_TESTED_CELLS, _MOST_TESTED_ROWS = 2**21, 50_000


class PosteriorDraws(NamedTuple):
    """Equally plausible targets.

    Attributes:
        mixes: ``(B, K)`` class mixes.
        drifts: ``(B,)`` from 0 to 1. Drift is a random effect that all of a target's rows share,
            so it is their intraclass correlation: a class's mean of any value with variance v
            may differ from the source's by a variance of ``drift * v``.
    """

    mixes: Tensor
    drifts: Tensor

    @classmethod
    def without_drift(cls, mixes: Tensor) -> "PosteriorDraws":
        return cls(mixes, mixes.new_zeros(len(mixes)))

    def under_label_shift(self) -> "PosteriorDraws":
        """Those without drift, if there are any."""
        plain = self.drifts == 0
        return self.without_drift(self.mixes[plain]) if plain.any() else self


class Details(NamedTuple):
    """What neither predictions nor warnings need. The p-value is of no change at all."""

    shift_p_value: float
    draws: PosteriorDraws | None


class Deferred:
    """Works out the details when first called, and then lets go of the rows that they took."""

    def __init__(self, work: Callable[[], Details]) -> None:
        self._found: Details | Callable[[], Details] = cpu_by_default(work)

    def __call__(self) -> Details:
        if not isinstance(found := self._found, Details):
            found = self._found = found()
        return found


class Inference(NamedTuple):
    """What is believed of a target, on the CPU.

    Attributes:
        mean: its expected class mix.
        label_shift: the mix that it has if nothing else has changed.
        trust: the share of the apparent shift that is expected to be in the labels.
    """

    mean: Tensor
    label_shift: Tensor
    trust: float
    goodness: GoodnessOfFit
    details: Deferred

    @property
    def draws(self) -> PosteriorDraws | None:
        return self.details().draws


class Proposal(NamedTuple):
    """An estimator's class mix. A ``binding`` one is taken as it is."""

    mix: Tensor
    binding: bool


class _Estimates(NamedTuple):
    """The target's mix under label shift and under covariate shift, and what tells them apart."""

    source: Tensor
    label_shift: Tensor
    covariate_shift: Tensor
    pilot: Tensor  # a rough mix under label shift, at which the noise is judged
    signal: float  # the squared move of the mean probabilities, over a row's ambiguity
    amplification: float  # the squared gap between the two mixes, over that of the outputs' move
    shares: Callable[[], SharePosterior] | None = None
    ambiguity: Tensor | None = None  # (K,) mean of p * (1 - p)


def infer(
    source: SourceModel, target: Summary, proposal: Proposal | None, drift: DriftPrior = CAUTIOUS
) -> Inference:
    """With a binding proposal the mix is settled, so all but the alarm waits until it is read."""
    plain = _has_samples(source) and source.class_rows.all() and "groups" not in target.sample
    if proposal is None or not (proposal.binding and plain):
        return _posterior(source, target, proposal, drift)
    test = partial(goodness_of_fit, *_compared(source, target), drift=NO_DRIFT)
    goodness = test(_smoothed(proposal.mix, source.mix.cpu(), len(target)))[0]
    # On a weak model a confusion matrix errs so far that it may be to blame for a small p-value.
    if goodness.p_value < 10 * constants.ALARM_LEVEL:
        _, probs, prior = _scaled(source, Sample.of(target.sample))
        goodness = test(_smoothed(prior * pilot_weights(probs, prior), prior, len(probs)))[0]
    later = partial(_posterior, source.fork(), target, proposal, drift)
    return Inference(proposal.mix, proposal.mix, 1.0, goodness, Deferred(lambda: later().details()))


def _has_samples(source: SourceModel) -> bool:
    return source.sample is not None and len(source.class_rows) <= MOST_CLASSES_FOR_DRAWS


def _posterior(
    source: SourceModel, target: Summary, proposal: Proposal | None, drift: DriftPrior
) -> Inference:
    if _has_samples(source):
        found = _from_samples(source, Sample.of(target.sample).map(off_mps))
    else:
        found = _from_counts(source, target, proposal)
    features, labels, groups = _compared(source, target)
    goodness, chances = goodness_of_fit(features, labels, groups, found.pilot, drift)
    present, trusts = source.class_rows.cpu() > 0, _trusts(found, drift)
    trust = min(1.0, float(chances @ trusts))
    if proposal is not None and (proposal.binding or found.shares is not None):
        proposed = _with_absent_classes(
            proposal.mix[present] / proposal.mix[present].sum(), found.source, present
        )
        kept = 1.0 if proposal.binding else _proposal_weight(found, proposed, 1 - float(chances[0]))
        found = found._replace(label_shift=found.label_shift.lerp(proposed, kept))
        trust += kept * (1 - trust)
    mean = found.covariate_shift.lerp(found.label_shift, trust)
    binding = proposal is not None and proposal.binding
    no_shift = partial(p_value_of_no_shift, pooled_columns(features.probs), len(labels), groups)
    draws = partial(_draws, found, present, drift, chances, trusts, binding)
    details = Deferred(lambda: Details(no_shift(), None if found.shares is None else draws()))
    return Inference(mean, found.label_shift, trust, goodness, details)


def _trusts(found: _Estimates, drift: DriftPrior) -> Tensor:
    """The shrinkage factor for each drift t of the grid.

    A signal of variance S, seen with noise of variance N, is best scaled by ``S / (S + N)``. Here
    S is the squared move that label shift implies. The noise is the part of drift that looks like
    a new mix, and inverting a weak model amplifies it: ``N = (mimicry * t)**2 * amplification``.
    That form of N is empirical.
    """
    noise = (drift.mimicry * drift.grid).square() * found.amplification
    return 1 / (1 + noise / max(found.signal, 1e-12))


def _squared_ratio(gap: Tensor, move: Tensor) -> float:
    return float(gap @ gap) / max(float(move @ move), 1e-12)


def _scaled(source: SourceModel, target: Sample) -> tuple[Sample, Tensor, Tensor]:
    """The scaled model's probabilities for the source and the target, and the former's mean."""
    assert source.stratified is not None
    sample = source.stratified.map(off_mps)._replace(logits=source.probs(source.stratified.logits))
    prior = sample.logits.sum(dim=0) if sample.weights is None else sample.weights @ sample.logits
    return sample, source.probs(target.logits), prior.double() / prior.double().sum()


def _from_samples(source: SourceModel, target: Sample) -> _Estimates:
    (sample, probs, prior), present = _scaled(source, target), off_mps(source.class_rows) > 0
    pilot, seen = pilot_weights(probs, prior), probs.mean(dim=0).double()
    seen = seen / seen.sum()
    equation = MomentEquation(sample, target._replace(logits=probs), pilot, present)
    near = _smoothed(prior * pilot, prior, equation.target_rows)
    rough, centre = (x[present] / x[present].sum() for x in (near, prior))
    likelihood = equation.likelihood(rough)
    # The estimate of a small target stays near the source, but its intervals must not.
    point = SharePosterior(likelihood, centre, equation.target_rows)
    shares = cache(partial(SharePosterior, likelihood, centre, math.inf, start=point.mean))
    mix = _with_absent_classes(point.mean, prior, present)
    move = (mix - prior)[present] @ equation.class_means
    ambiguity = (seen - probs.square_().mean(dim=0)).clamp_min(0)
    signal = float(move @ move) / equation.ambiguity
    amplification = _squared_ratio(mix - seen, seen - prior)
    mixes = prior.cpu(), mix.cpu(), seen.cpu(), near.cpu()
    return _Estimates(*mixes, signal, amplification, shares, ambiguity.cpu())


def _smoothed(mix: Tensor, prior: Tensor, rows: float) -> Tensor:
    """The mix of so many rows, with half a row a class added at the source's mix."""
    return mix.lerp(prior, len(mix) / (len(mix) + 2 * rows))


def _with_absent_classes(shares: Tensor, prior: Tensor, present: Tensor) -> Tensor:
    """A class without source rows keeps the little that the scaled model gives it."""
    if present.all():
        return shares.to(prior.dtype)
    mixes = prior.expand(*shares.shape[:-1], -1).clone()
    mixes[..., present] = shares.to(prior.dtype) * prior[present].sum()
    return mixes


def _proposal_weight(found: _Estimates, proposed: Tensor, chance_of_drift: float) -> float:
    """How far an estimator's mix stands: wholly, where it is expected to lose next to nothing.

    Its expected Kullback-Leibler loss is the posterior mean's own, which is
    ``sum(variance / mean) / 2`` to second order, plus its divergence from that mean. It knows
    nothing of drift, so under drift it loses too much.
    """
    assert found.shares is not None
    (least, most), mix, shares = constants.TOLERATED_LOSS, found.label_shift, found.shares()
    loss = float((shares.variance / shares.mean).sum()) / 2 + chance_of_drift * most
    loss += float(mix @ (mix / proposed.clamp_min(1e-12)).log())
    return min(1.0, max(0.0, (most - loss) / (most - least)))


def _from_counts(source: SourceModel, target: Summary, proposal: Proposal | None) -> _Estimates:
    """Without a sample, or with too many classes: a point, with half a row added to each class."""
    class_rows, size = source.class_rows.cpu().double(), target.num_classes
    prior = class_rows.clamp_min(0.5) / class_rows.clamp_min(0.5).sum()
    if proposal is not None:
        mix, rows = proposal.mix, len(target)
    else:
        probs = source.probs(target.sample["logits"])
        mix = prior * pilot_weights(probs, prior.to(probs.device)).cpu()
        rows = len(probs)
    present = class_rows > 0
    mix = _with_absent_classes(mix[present] / mix[present].sum(), prior, present)
    mix = _smoothed(mix, prior, rows)
    (cells, labels, counts), sizes = source.cell_counts()
    predicted = torch.repeat_interleave(sizes)[cells]
    move = target.counts("top").cpu() / len(target)
    move -= (sums_by_index(predicted, counts, size) / counts.sum()).cpu()
    errors = float(counts[predicted != labels].sum() + 1) / float(counts.sum())
    amplification = _squared_ratio(mix - prior - move, move)
    return _Estimates(prior, mix, prior, mix, float(move @ move) / errors, amplification)


def _compared(source: SourceModel, summary: Summary) -> tuple[Features, Tensor, Groups]:
    """What the tests read: the features of both sides, the source's labels, and the groups."""
    if not _has_samples(source):
        return _compared_cells(source, summary)
    assert source.sample is not None
    target, size = Sample.of(summary.sample).map(off_mps), summary.num_classes
    rows = min(_MOST_TESTED_CELLS // size, _MOST_TESTED_ROWS)
    sample = source.sample.thinned(2 * rows).map(off_mps)
    target = target.thinned(min(rows, max(4 * len(sample.logits), 4000)))
    assert sample.labels is not None
    features, labels, ids = features_of(sample, target.logits), sample.labels, sample.groups
    # A class that the sample has missed would pass for a new one. Its likeliest row stands in.
    unsampled = labels.bincount(minlength=size) == 0
    missed = (unsampled & (off_mps(source.class_rows) > 0)).nonzero()[:, 0]
    if len(missed):
        stand_ins = features.probs[len(labels) :, missed].argmax(dim=0) + len(labels)
        features = Features(*(torch.cat([part[stand_ins], part]) for part in features))
        labels = torch.cat([missed, labels])
        if ids is not None:
            ids = torch.cat([-1 - missed, ids.unique(return_inverse=True)[1]])
    return features, labels, (ids, target.groups)


def _compared_cells(source: SourceModel, target: Summary) -> tuple[Features, Tensor, Groups]:
    """The same of the rows' cells. Their groups are unknown, so few enough rows are taken."""
    (cells, labels, counts), sizes = source.cell_counts()
    effect = max(
        float(source.design_effects.max()), design_effect(target.rows.columns().get("groups"))
    )
    samples = (
        Sample(cells.repeat_interleave(counts), labels.repeat_interleave(counts)),
        Sample(off_mps(source.cells_of(target))),
    )
    ours, theirs = (
        x.thinned(min(_MOST_TESTED_ROWS, math.ceil(len(x.logits) / effect))) for x in samples
    )
    assert ours.labels is not None
    features = features_of_cells(torch.cat([ours.logits, theirs.logits]), sizes)
    return features, ours.labels, (None, None)


def _draws(
    found: _Estimates,
    present: Tensor,
    drift: DriftPrior,
    chances: Tensor,
    trusts: Tensor,
    binding: bool,
) -> PosteriorDraws:
    """Each draw has its own drift, and so its own trust in the shift."""
    assert found.shares is not None
    assert found.ambiguity is not None
    generator = torch.Generator().manual_seed(0)
    shares, centre = found.shares().draws(DRAWS, generator).cpu(), found.shares().mean.cpu()
    # An estimator or a small target may move the mean by d, an error on top of the posterior's own.
    # Moving half of the draws by 2 d gives them that mean, and adds d**2 to their variance.
    move = found.label_shift[present] / found.label_shift[present].sum() / centre
    half = torch.randperm(DRAWS, generator=generator)[:, None] < DRAWS // 2
    shares *= move if binding else (2 * move - 1).clamp_min(1e-6).where(half, 1)
    shares /= shares.sum(dim=1, keepdim=True)
    mixes = _with_absent_classes(shares, found.source, present)
    levels = (torch.arange(DRAWS, dtype=torch.float64) + 0.5) / DRAWS
    index = torch.searchsorted(chances.cumsum(0)[:-1], levels)
    odds = drift.hidden * drift.grid[index]
    drifts = odds / (1 + odds)
    mixes = found.covariate_shift.lerp(mixes, trusts[index, None])
    # Drift moves the labels of ambiguous rows. Gamma shares have that mean and variance.
    drifted = drifts > 0
    scales = (drifts[drifted, None] * found.ambiguity / mixes[drifted]).clamp(1e-12, 1)
    moved = np.random.default_rng(0).gamma((mixes[drifted] / scales).numpy(), scales.numpy())
    mixes[drifted] = torch.from_numpy(moved) + 1e-6 * mixes[drifted]
    return PosteriorDraws((mixes / mixes.sum(dim=1, keepdim=True)).float(), drifts.float())
