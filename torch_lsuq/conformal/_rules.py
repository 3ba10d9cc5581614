"""How the calibration rows and the weights give thresholds. ``RULES`` is the table."""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from .._stats.design import companion_share, companion_share_by_class
from .._stats.guarantee import AT_THE_SOURCE, UNDER_ANY_LABEL_SHIFT, Guarantee
from .._utils.messages import method_without_weights
from .._utils.tensors import in_float64
from ..functional._thresholds import (
    label_conditional_p_values,
    label_conditional_ranks,
    robust_ranks,
    weighted_p_values,
    weighted_ranks,
)
from ..shift._inference import PosteriorDraws
from ..shift._origins import Origin
from ._pac import class_ranks, mix_ranks, range_ranks, rows_for_confidence

_HALVES = "(LabelShiftUQ calibrates on half of its source, unless given estimation data.)"


class WeightRange(NamedTuple):
    """``(K,)`` ends, which miss the true weights with chance ``delta``. A point has equal ends."""

    lower: Tensor
    upper: Tensor
    delta: float = 0.0
    draws: PosteriorDraws | None = None  # for confidence, unless the weights are known
    stratified: bool = False  # they are a mix over the rows' own: see Stratified


class PacAim(NamedTuple):
    """This very calibration is to cover at the ``(K,)`` levels with this ``chance``."""

    alpha: Tensor
    chance: float
    groups: Tensor | None  # of the calibration rows


class Need(Enum):
    """What a rule reads of the posterior. With ``confidence``, ``MEAN`` reads its draws too."""

    SOURCE = auto()  # it ignores the target, even for the score
    NOTHING = auto()  # its thresholds are right for any mix
    MEAN = auto()
    BOUNDS = auto()


class Rule(ABC):
    """Stateless. ``labels`` are those of the calibration rows, in order of ascending score."""

    needs: Need
    per_class = False  # the level is promised for each class, and may differ between them
    averages_classes = False  # it is promised for the average class, not the average row

    @property
    def corrects(self) -> bool:
        return self.needs is not Need.SOURCE

    @property
    def uses_weights(self) -> bool:
        """Whether they move the thresholds."""
        return self.needs in (Need.MEAN, Need.BOUNDS)

    @abstractmethod
    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        """Positions of the thresholds, for ``(K,)`` levels or ``(G, K)`` rows of them."""

    @abstractmethod
    def guarantee(self, origin: Origin) -> Guarantee:
        """What holds for a target that is known in this way."""

    def score_weights(self, weights: Tensor, labels: Tensor) -> Tensor:
        """The weights for a score that moves, given the target's."""
        return weights if self.corrects else torch.ones_like(weights)

    def pac_ranks(self, labels: Tensor, weights: WeightRange, aim: PacAim) -> Tensor:
        """Positions for training-conditional (PAC) coverage of the ``(K,)`` levels."""
        alpha = float(aim.alpha[0])
        if weights.draws is not None:
            return mix_ranks(labels, aim.groups, weights.draws, alpha, aim.chance)
        return range_ranks(labels, aim.groups, weights.lower, weights.upper, alpha, aim.chance)

    def companion_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        """``(K,)`` mass of a test row's dependent companions, as a share of the rows' mass."""
        share = companion_share(weights[labels].nan_to_num(posinf=0), groups)
        return torch.full((len(weights),), share, dtype=torch.float64, device="cpu")

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        """``(N, K)`` p-values, from how many calibration scores lie below each label's."""
        raise NotImplementedError

    def shortage(self, labels: Tensor, weights: WeightRange, short: Tensor, alpha: float) -> str:
        """Why the classes that ``short`` marks are in every set, and how many rows would help."""
        if not weights.lower.equal(weights.upper):
            return (
                "the calibration rows are too few for so wide a range of weights. A class that "
                f"may make up the whole target needs at least {rows_needed(alpha)} rows of its "
                "own. Add rows, narrow the range, or use "
                f"{method_without_weights(labels.bincount(minlength=len(short)))}."
            )
        mean_weight = float(weights.upper[labels].mean())
        if mean_weight == 0:
            return (
                "no calibration row belongs to a class of positive weight. At least "
                f"{rows_needed(alpha)} such rows are needed."
            )
        needed = rows_needed(alpha, float(weights.upper[short].max()) / mean_weight)
        return (
            f"too few calibration rows. At alpha={alpha:g} and these weights, at least "
            f"{needed} rows are needed, and there are {len(labels)}. {_HALVES}"
        )


class Weighted(Rule):
    """Theorem 2."""

    needs = Need.MEAN

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        return weighted_ranks(labels, weights.lower, alpha)

    def guarantee(self, origin: Origin) -> Guarantee:
        return origin.guarantee_of_mean

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return weighted_p_values(labels, weights, rows_below)


class Stratified(Weighted):
    """For a given mix q: a row of class k has the mass ``q_k / n_k``, and so has the test row.

    A label is kept while its own mass and that of the rows that score no lower exceed alpha. That
    is finite-sample whatever mix the rows have; docs/theory.md has the proof. Theorem 2
    compares the same sum with ``alpha * (1 + own mass)``, so it serves at a lower level.
    """

    def masses(self, labels: Tensor, weights: Tensor) -> Tensor:
        """``(K,)`` masses of one row, which sum to 1 over the rows."""
        weights = in_float64(weights)
        return weights / weights[labels.to(weights.device)].sum().clamp_min(1e-300)

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        masses = self.masses(labels, weights.lower)
        return weighted_ranks(
            labels, masses, alpha.to(masses.device) / (1 + masses.nan_to_num(posinf=0))
        )

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        masses = self.masses(labels, weights)
        return (weighted_p_values(labels, masses, rows_below) * (1 + masses)).clamp_max(1)


class Macro(Stratified):
    """Coverage averaged over the classes: the even mix, whatever the target's is.

    A class without rows joins every set. Where most have none, as in a language model's
    vocabulary, the average is over the others.
    """

    needs, averages_classes = Need.SOURCE, True

    def masses(self, labels: Tensor, weights: Tensor) -> Tensor:
        rows = in_float64(labels.bincount(minlength=len(weights)))
        masses = 1 / (rows * (rows > 0).sum())
        return (
            masses
            if self.has_most_classes(labels, len(rows))
            else masses.where(rows > 0, masses[rows > 0].max())
        )

    @staticmethod
    def has_most_classes(labels: Tensor, num_classes: int) -> bool:
        return 2 * len(labels.unique()) >= num_classes

    def score_weights(self, weights: Tensor, labels: Tensor) -> Tensor:
        return 1 / (in_float64(labels.bincount(minlength=len(weights))) + 1)

    def guarantee(self, origin: Origin) -> Guarantee:
        return UNDER_ANY_LABEL_SHIFT

    def pac_ranks(self, labels: Tensor, weights: WeightRange, aim: PacAim) -> Tensor:
        seen = in_float64(labels.bincount(minlength=len(aim.alpha)) > 0)
        even = PosteriorDraws.without_drift(seen[None] / seen.sum())
        return mix_ranks(labels, aim.groups, even, float(aim.alpha[0]), aim.chance)

    def companion_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return super().companion_share(labels.cpu(), groups, self.masses(labels, weights).cpu())

    def shortage(self, labels: Tensor, weights: WeightRange, short: Tensor, alpha: float) -> str:
        rows = labels.bincount(minlength=len(short))
        needed = math.ceil(1 / (alpha * int((rows > 0).sum())) - 1e-9)
        return (
            f"too few calibration rows. At alpha={alpha:g} a class needs at least {needed} of its "
            f"own, and one has {int(rows[short].min())}. {_HALVES}"
        )


class Standard(Weighted):
    """Theorem 1, which is Theorem 2 with all weights 1."""

    needs = Need.SOURCE

    def guarantee(self, origin: Origin) -> Guarantee:
        return AT_THE_SOURCE


class LabelConditional(Rule):
    """Each class's threshold from its own rows, equation (10)."""

    needs, per_class = Need.NOTHING, True

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        return label_conditional_ranks(labels, alpha, len(weights.lower))

    def guarantee(self, origin: Origin) -> Guarantee:
        return UNDER_ANY_LABEL_SHIFT

    def pac_ranks(self, labels: Tensor, weights: WeightRange, aim: PacAim) -> Tensor:
        return class_ranks(labels, aim.groups, aim.alpha, aim.chance)

    def companion_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return companion_share_by_class(labels, groups, len(weights))

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return label_conditional_p_values(labels, rows_below)

    def shortage(self, labels: Tensor, weights: WeightRange, short: Tensor, alpha: float) -> str:
        fewest = int(torch.bincount(labels, minlength=len(short))[short].min())
        return (
            f"too few calibration rows. At alpha={alpha:g} a class needs at least "
            f"{rows_needed(alpha)} rows of its own, and one has {fewest}. {_HALVES}"
        )


class Robust(Rule):
    """The worst case of Theorem 2 over a range of weights."""

    needs = Need.BOUNDS

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        if alpha.ndim == 2:
            return torch.stack([self.ranks(labels, weights, level) for level in alpha])
        level = max(0.0, float(alpha[0]) - weights.delta)
        return robust_ranks(labels, weights.lower, weights.upper, level)

    def guarantee(self, origin: Origin) -> Guarantee:
        return origin.guarantee_of_bounds


RULES: dict[str, Rule] = {
    "weighted": Weighted(),
    "label-conditional": LabelConditional(),
    "standard": Standard(),
    "robust": Robust(),
    "macro": Macro(),
}
STRATIFIED = Stratified()  # what "weighted" becomes for a mix, rather than weights


def rows_needed(alpha: float, weight_ratio: float = 1.0) -> int:
    """The fewest rows that give a finite threshold to a class of this relative weight."""
    return max(1, math.ceil(min(weight_ratio * (1 - alpha) / alpha, 1e18) - 1e-9))


# Explains why a label is in every set, and how many rows would help.


class Shortage(NamedTuple):
    """``classes`` marks those whose threshold is infinite; ``alpha`` is the least of theirs."""

    classes: Tensor
    alpha: float
    confidence: float | None

    @property
    def fewest_rows(self) -> int:
        """How many independent rows of equal weight would give them a finite threshold."""
        sure = 0 if self.confidence is None else rows_for_confidence(self.alpha, self.confidence)
        return max(sure, rows_needed(self.alpha))

    def cause(self, rule: Rule, labels: Tensor, groups: Tensor | None, weights: WeightRange) -> str:
        whose = "of its own" if rule.per_class else "times its share of the target"
        if groups is not None:
            each = f" for a class, {whose}" if rule.per_class or self.confidence else ""
            return (
                f"the calibration rows come from {len(groups.unique()):,} groups, and a group "
                f"counts as one row. At least {self.fewest_rows} groups of equal size and weight "
                f"are needed{each}, and more if they differ."
            )
        if self.confidence is not None:
            return (
                f"too few calibration rows for confidence={self.confidence:g}. A class needs at "
                f"least {self.fewest_rows} rows {whose}. Add rows, or pass folds."
            )
        on_cpu = WeightRange(weights.lower.cpu().double(), weights.upper.cpu().double())
        return rule.shortage(labels.cpu(), on_cpu, self.classes, self.alpha)
