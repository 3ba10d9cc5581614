"""The ways to know a target, one for each argument of ``adapt``. Each is stateless."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._stats.design import design_effect
from .._stats.guarantee import AT_THE_SOURCE, UNDER_LABEL_SHIFT, Guarantee, Kind
from .._stats.intervals import Array, as_floats, clopper_pearson, dirichlet_draws, draw_count
from .._stats.sample import Sample
from .._utils.checks import check_per_class, check_range, check_weights
from .._utils.messages import warn
from .._utils.tensors import off_mps, sums_by_index
from ..functional._weight_bounds import Table, require_boundable, solve_weight_bounds
from ._inference import PosteriorDraws
from ._source import SourceModel

Range = tuple[Tensor, Tensor]


class Origin:
    """How a posterior of this origin gives its draws, its bounds and its guarantees.

    ``given`` is the ``(2, K)`` tensor that each origin describes.
    """

    name: str
    shifted = True
    exact = False  # its weights, or their bounds, hold for certain
    estimated = False  # from unlabelled rows

    def draws(self, given: Tensor, source: SourceModel) -> PosteriorDraws:
        """Equally plausible targets; unless more is known, the source's own plausible mixes."""
        return PosteriorDraws.without_drift(_source_mixes(source))

    def bounds(self, given: Tensor, source: SourceModel, delta: float) -> Range:
        """A range that holds all the true weights with chance ``1 - delta``."""
        raise RuntimeError("There are no weights to bound yet. Call adapt() first.")

    @property
    def guarantee_of_bounds(self) -> Guarantee:
        """What holds for sets that allow for all weights within the bounds."""
        return UNDER_LABEL_SHIFT

    @property
    def guarantee_of_mean(self) -> Guarantee:
        """What holds for sets that take the mean as true."""
        return self.guarantee_of_bounds


class Unshifted(Origin):
    """No target yet: all weights are 1."""

    name, shifted = "source", False

    @property
    def guarantee_of_bounds(self) -> Guarantee:
        return AT_THE_SOURCE


class Observed(Origin):
    """Unlabelled target data. The posterior keeps their draws, and their counts for the bounds."""

    name, estimated = "target", True

    @property
    def guarantee_of_mean(self) -> Guarantee:
        return UNDER_LABEL_SHIFT.weakened(Kind.ASYMPTOTIC, "the weights are estimated")


class Counted(Origin):
    """Labelled target rows alone. ``given`` has each class's rows, and its effective ones."""

    name = "labelled"

    def draws(self, given: Tensor, source: SourceModel) -> PosteriorDraws:
        return PosteriorDraws.without_drift(dirichlet_draws(given[1]))

    def bounds(self, given: Tensor, source: SourceModel, delta: float) -> Range:
        shares = clopper_pearson(given[1], delta / (2 * len(source.class_rows)))
        return bounds_from_shares(source, *shares, delta / 2)


class Known(Origin, ABC):
    """What the user states: a point, or a range. ``given`` has its two ends."""

    @abstractmethod
    def checked_ends(self, value: Any, num_classes: int) -> Range:
        """The lower and upper ends of what the user passed."""

    @abstractmethod
    def middle(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The point that stands for a range."""

    @property
    def guarantee_of_bounds(self) -> Guarantee:
        return UNDER_LABEL_SHIFT.assuming(f"what was given as {self.name} is right")


class KnownWeights(Known):
    name, exact = "weights", True

    def checked_ends(self, value: Any, num_classes: int) -> Range:
        weights = check_weights(value, num_classes)
        return weights, weights

    def middle(self, lower: Tensor, upper: Tensor) -> Tensor:
        return torch.where(upper < torch.inf, (lower + upper) / 2, lower.clamp_min(1))

    def draws(self, given: Tensor, source: SourceModel) -> PosteriorDraws:
        """The source's plausible mixes, under random corners of the range."""
        mixes, (low, high) = as_floats(_source_mixes(source)), as_floats(given)
        high = high.clip(max=1e6 * max(1, high[np.isfinite(high)].max(initial=0)))
        weights = np.where(np.random.default_rng(0).random(mixes.shape) < 0.5, low, high)
        weights[~weights.any(axis=1)] = high
        return _normalised((mixes + 1e-300) * (weights / high.max()))

    def bounds(self, given: Tensor, source: SourceModel, delta: float) -> Range:
        return given[0], given[1]


class KnownPrior(Known):
    name = "prior"

    def checked_ends(self, value: Any, num_classes: int) -> Range:
        prior = check_per_class("prior", value, num_classes)
        if not abs(float(prior.sum()) - 1) <= 0.02:
            raise ValueError(f"prior must sum to 1, not {prior.sum():g}. Divide it by its sum.")
        return prior / prior.sum(), prior / prior.sum()

    def middle(self, lower: Tensor, upper: Tensor) -> Tensor:
        room = (upper - lower).sum().clamp_min(1e-300)
        return lower + (upper - lower) * ((1 - lower.sum()) / room).clamp(0, 1)

    def draws(self, given: Tensor, source: SourceModel) -> PosteriorDraws:
        """Random corners of the range, as every figure is extreme at one of them."""
        low, high = as_floats(given)
        if not (room := high - low).any():
            return _normalised(low[None])
        order = np.random.default_rng(0).random((draw_count(len(low)), len(low))).argsort(axis=1)
        left = 1 - low.sum() - (room[order].cumsum(axis=1) - room[order])
        filled = np.take_along_axis(left.clip(0, room[order]), order.argsort(axis=1), axis=1)
        return _normalised(low + filled)

    def bounds(self, given: Tensor, source: SourceModel, delta: float) -> Range:
        return bounds_from_shares(source, given[0], given[1], delta)


class KnownWeightRange(KnownWeights):
    name = "weight_range"

    def checked_ends(self, value: Any, num_classes: int) -> Range:
        return check_range(self.name, value, num_classes)


class KnownPriorRange(KnownPrior):
    name = "prior_range"

    def checked_ends(self, value: Any, num_classes: int) -> Range:
        lower, upper = check_range(self.name, value, num_classes)
        if (upper > 1).any() or lower.sum() > 1 + 1e-6 or upper.sum() < 1 - 1e-6:
            raise ValueError("prior_range must hold shares from 0 to 1, some of which sum to 1.")
        # What the other classes' ranges leave over may be narrower than a class's own.
        least, most = 1 - (upper.sum() - upper), 1 - (lower.sum() - lower)
        return least.clamp(lower, upper), most.clamp(lower, upper)


# Stored by position, so new ones go at the end.
_KINDS = Unshifted, Observed, KnownPrior, KnownWeights, KnownPriorRange, KnownWeightRange, Counted
ORIGINS: dict[str, Origin] = {kind.name: kind() for kind in _KINDS}  # type: ignore[abstract]


def _source_mixes(source: SourceModel) -> Tensor:
    rows, sample = source.class_rows.cpu().double(), source.sample
    if sample is not None and sample.groups is not None and sample.labels is not None:
        one_hot = torch.nn.functional.one_hot(sample.labels).float()
        effect = design_effect(sample.groups, one_hot - one_hot.mean(dim=0))
        rows *= len(one_hot) / rows.sum() / effect
    return dirichlet_draws(rows)


def _normalised(shares: Array) -> PosteriorDraws:
    return PosteriorDraws.without_drift(
        torch.from_numpy(shares / shares.sum(axis=1, keepdims=True))
    )


# Finite-sample ranges of the weights under label shift, from the counts of source and target.


def source_mix_bounds(source: SourceModel, delta: float) -> tuple[Tensor, Tensor]:
    """Bounds on every class's share of the source, which all hold with chance ``1 - delta``."""
    rows = source.class_rows.cpu()
    return clopper_pearson(rows, delta / len(rows), design_effect=source.design_effects)


def bounds_from_shares(
    source: SourceModel, lower: Tensor, upper: Tensor, delta: float
) -> tuple[Tensor, Tensor]:
    """The weights of target mixes within a range, allowing for error in the source's mix."""
    low, high = source_mix_bounds(source, delta)
    return lower.cpu() / high, (upper.cpu() / low).nan_to_num(0, torch.inf)


def bounds_from_outputs(
    source: SourceModel, top_counts: Tensor, sample: Sample | None, effect: float, delta: float
) -> tuple[Tensor, Tensor]:
    """From the target's rows of each predicted class, a sample of them and their design effect."""
    require_boundable(len(top_counts))
    top, marks = Table.of_partition(source.confusion_counts().cpu(), top_counts.cpu()), None
    if source.sample is not None and sample is not None:
        marks = count_marks(source.sample.map(off_mps), off_mps(sample.logits))
    effects = torch.cat([source.design_effects, torch.tensor([effect], dtype=torch.float64)])
    lower, upper, problem = solve_weight_bounds(top, delta, marks, effects)
    if problem:
        warn(problem)
    return lower, upper


# Events that tell a class from the rest even where it is never the top label.
#
# A row is marked for a class if that class's log-odds pass a cut.


def count_marks(source: Sample, target: Tensor) -> Table:
    """Choose the cuts on a third of the source's groups, and count the others and ``target``."""
    assert source.labels is not None
    odds, labels = _log_odds(source.logits), source.labels
    units = torch.arange(len(odds), device=odds.device) if source.groups is None else source.groups
    ids, units = units.unique(return_inverse=True)
    draws = torch.rand(len(ids), generator=torch.Generator().manual_seed(0), device="cpu")
    chooses = (draws < 1 / 3).to(odds.device)[units]
    cuts, size = _best_cuts(odds[chooses], labels[chooses]), odds.shape[1]
    marked, labels = (odds[~chooses] > cuts).long(), labels[~chooses]
    counts = sums_by_index(labels, marked, size).T, (_log_odds(target) > cuts).sum(dim=0)
    rows = labels.bincount(minlength=size), torch.tensor(len(target))
    return Table(*(x.cpu() for x in (*counts, *rows)))


def _log_odds(logits: Tensor) -> Tensor:
    """Finite, and rounded so that rounding elsewhere does not part equal rows."""
    log_probs = logits.double().log_softmax(dim=1)
    top = log_probs.argmax(dim=1, keepdim=True)
    rest = log_probs.scatter(1, top, -torch.inf).logsumexp(dim=1, keepdim=True)
    odds = log_probs - (-log_probs.exp()).log1p().scatter_(1, top, rest)
    return odds.clamp(-1e9, 1e9).round(decimals=3)


def _best_cuts(odds: Tensor, labels: Tensor) -> Tensor:
    """For each class the cut, midway between two values, whose mark best correlates with it."""
    rows, size = odds.shape
    if rows < 2:
        return odds.new_zeros(size)
    values, order = odds.T.contiguous().sort(dim=1, descending=True)
    hits = (labels[order] == torch.arange(size, device=odds.device)[:, None]).cumsum(dim=1)
    above = torch.arange(1, rows, dtype=odds.dtype, device=odds.device)
    # The added rows keep a handful of lucky ones from choosing a mark that hardly any row has.
    merit = (hits[:, :-1] - hits[:, -1:] * above / rows).abs() / (
        above * (1 - above / rows) + 5
    ).sqrt()
    best = merit.where(values[:, :-1] > values[:, 1:], -1).argmax(dim=1, keepdim=True)
    return (values.gather(1, best) + values.gather(1, best + 1))[:, 0] / 2
