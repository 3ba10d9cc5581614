"""How the calibration rows and the weights give thresholds. ``METHODS`` is the table."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..functional import _thresholds as quantiles
from ..functional._sample import group_share, group_share_by_class
from ..shift._targets import Target
from ._confidence import class_ranks, mix_ranks, range_ranks

_HALVES = "(LabelShiftUQ calibrates on half of its source, unless given estimation data.)"


class WeightRange(NamedTuple):
    """``(K,)`` ends, which miss the true weights with chance ``delta``. A point has equal ends."""

    lower: Tensor
    upper: Tensor
    delta: float = 0.0
    mixes: Tensor | None = None  # (B, K) plausible target mixes, for confidence


class Method(ABC):
    """Stateless. ``labels`` are those of the calibration rows, in order of ascending score."""

    corrects = True  # if not, even the score is left as it is for the source
    uses_weights = False  # they move the thresholds
    takes_range = False
    per_class_alpha = False
    has_p_values = False

    @abstractmethod
    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        """Positions of the thresholds, for ``(K,)`` levels or ``(G, K)`` rows of them."""

    @abstractmethod
    def guarantee(self, target: Target) -> str:
        """What holds for this target, in words that start with the kind of guarantee."""

    def sure_ranks(
        self,
        labels: Tensor,
        groups: Tensor | None,
        weights: WeightRange,
        alpha: Tensor,
        chance: float,
    ) -> Tensor:
        """Positions at which this calibration reaches its ``(K,)`` levels with that chance."""
        if weights.mixes is not None:
            return mix_ranks(labels, groups, weights.mixes, float(alpha[0]), chance)
        return range_ranks(labels, groups, weights.lower, weights.upper, float(alpha[0]), chance)

    def group_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        """``(K,)`` mass of a test row's dependent companions, as a share of the rows' mass."""
        share = group_share(weights[labels].nan_to_num(posinf=0), groups)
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
                "own. Add rows, narrow the range, or use method='label-conditional'."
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


class Weighted(Method):
    """Theorem 2."""

    uses_weights = has_p_values = True

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        return quantiles.weighted_ranks(labels, weights.lower, alpha)

    def guarantee(self, target: Target) -> str:
        return target.guarantee_of_weights()

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return quantiles.weighted_p_values(labels, weights, rows_below)


class Standard(Weighted):
    """Theorem 1, which is Theorem 2 with all weights 1."""

    corrects = uses_weights = False

    def guarantee(self, target: Target) -> str:
        return "none under shift; finite-sample at the source's class mix"


class LabelConditional(Method):
    """Each class's threshold from its own rows, equation (10)."""

    per_class_alpha = has_p_values = True

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        return quantiles.label_conditional_ranks(labels, alpha, len(weights.lower))

    def guarantee(self, target: Target) -> str:
        return "finite-sample for each class, under any label shift"

    def sure_ranks(
        self,
        labels: Tensor,
        groups: Tensor | None,
        weights: WeightRange,
        alpha: Tensor,
        chance: float,
    ) -> Tensor:
        return class_ranks(labels, groups, alpha, chance)

    def group_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return group_share_by_class(labels, groups, len(weights))

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return quantiles.label_conditional_p_values(labels, rows_below)

    def shortage(self, labels: Tensor, weights: WeightRange, short: Tensor, alpha: float) -> str:
        fewest = int(torch.bincount(labels, minlength=len(short))[short].min())
        return (
            f"too few calibration rows. At alpha={alpha:g} a class needs at least "
            f"{rows_needed(alpha)} rows of its own, and one has {fewest}. {_HALVES}"
        )


class Robust(Method):
    """The worst case of Theorem 2 over a range of weights."""

    uses_weights = takes_range = True

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        if alpha.ndim == 2:
            return torch.stack([self.ranks(labels, weights, level) for level in alpha])
        level = max(0.0, float(alpha[0]) - weights.delta)
        return quantiles.robust_ranks(labels, weights.lower, weights.upper, level)

    def guarantee(self, target: Target) -> str:
        return target.guarantee_of_bounds()


METHODS: dict[str, Method] = {
    "weighted": Weighted(),
    "label-conditional": LabelConditional(),
    "standard": Standard(),
    "robust": Robust(),
}


def rows_needed(alpha: float, weight_ratio: float = 1.0) -> int:
    """The fewest rows that give a finite threshold to a class of this relative weight."""
    return max(1, math.ceil(min(weight_ratio * (1 - alpha) / alpha, 1e18) - 1e-9))
