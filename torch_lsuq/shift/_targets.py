"""What is known of the deployment's class mix. A target is a value, rebuilt from two buffers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.checks import check_per_class, check_range, check_weights
from .._utils.tensors import in_float64
from ..functional._contrast import rows_per_group
from ..functional._weight_bounds import clopper_pearson
from ._evidence import Evidence


class Weights(NamedTuple):
    """``(K,)`` ratios of target to source class mix, one vector for each use."""

    shown: Tensor
    for_probs: Tensor
    for_sets: Tensor
    for_score: Tensor | None = None  # must not depend on the calibration rows' labels
    prior: Tensor | None = None  # the target's mix, if it was given

    @classmethod
    def all(cls, weights: Tensor) -> "Weights":
        return cls(weights, weights, weights, weights)

    def trusted(self, trust: float) -> "Weights":
        """Keep only this share of each vector's distance from 1."""
        shown, for_probs, for_sets = (trust * x + (1 - trust) for x in self[:3])
        for_score = None if self.for_score is None else trust * self.for_score + (1 - trust)
        return Weights(shown, for_probs, for_sets, for_score)


@dataclass(frozen=True)
class Target(ABC):
    """``origin`` is the argument of ``adapt`` that gave it, and ``given`` that argument's ends."""

    origin: str
    given: Tensor | None = None

    shifted = True
    exact = False  # its bounds hold for certain
    estimated = False

    @abstractmethod
    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        """A range that holds all the true weights with chance ``1 - delta``."""

    @abstractmethod
    def guarantee_of_bounds(self) -> str:
        """What holds for sets that allow for all weights within the bounds."""

    def guarantee_of_weights(self) -> str:
        """What holds for sets that take the weights as true."""
        return self.guarantee_of_bounds()


class Source(Target):
    """No target yet: all weights are 1."""

    shifted = False

    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        raise RuntimeError("There are no weights to bound yet. Call adapt() first.")

    def guarantee_of_bounds(self) -> str:
        return "none under shift (not adapted); finite-sample at the source's class mix"


class Observed(Target):
    """Unlabelled target data."""

    estimated = True

    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        return evidence.weight_bounds(delta)

    def guarantee_of_bounds(self) -> str:
        return "finite-sample under label shift"

    def guarantee_of_weights(self) -> str:
        return "asymptotic under label shift, as the weights are estimated"


class Known(Target):
    """What the user states: a point, or a range."""

    @classmethod
    @abstractmethod
    def checked_ends(cls, origin: str, value: Any, num_classes: int) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of what the user passed as ``origin``."""

    @abstractmethod
    def weights(self, source_prior: Tensor, source_rows: int) -> Weights:
        """The weights at the middle of the range."""

    @property
    def ends(self) -> Tensor:
        assert self.given is not None
        return in_float64(self.given)

    def guarantee_of_bounds(self) -> str:
        return f"finite-sample under label shift, if what was given as {self.origin} is right"


class KnownWeights(Known):
    exact = True

    @classmethod
    def checked_ends(cls, origin: str, value: Any, num_classes: int) -> tuple[Tensor, Tensor]:
        weights = check_weights(value, num_classes)
        return weights, weights

    def weights(self, source_prior: Tensor, source_rows: int) -> Weights:
        lower, upper = self.ends
        return Weights.all(torch.where(upper < torch.inf, (lower + upper) / 2, lower.clamp_min(1)))

    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        lower, upper = self.ends
        return lower, upper


class KnownPrior(Known):
    @classmethod
    def checked_ends(cls, origin: str, value: Any, num_classes: int) -> tuple[Tensor, Tensor]:
        prior = check_per_class("prior", value, num_classes)
        if not abs(float(prior.sum()) - 1) <= 0.02:
            raise ValueError(f"prior must sum to 1, not {prior.sum():g}. Divide it by its sum.")
        return prior / prior.sum(), prior / prior.sum()

    def weights(self, source_prior: Tensor, source_rows: int) -> Weights:
        lower, upper = self.ends
        room = (upper - lower).sum().clamp_min(1e-300)
        prior = lower + (upper - lower) * ((1 - lower.sum()) / room).clamp(0, 1)
        weights = (prior / source_prior).nan_to_num(0, torch.inf)
        # A class without source rows is taken to have had half of one.
        finite = prior / source_prior.clamp_min(0.5 / source_rows)
        return Weights(weights, finite, weights, prior=prior)

    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        lower, upper = self.ends
        return evidence.prior_bounds(lower, upper, delta)

    def guarantee_of_weights(self) -> str:
        return "asymptotic if the given prior is right, as the source's mix is estimated"


class KnownWeightRange(KnownWeights):
    @classmethod
    def checked_ends(cls, origin: str, value: Any, num_classes: int) -> tuple[Tensor, Tensor]:
        return check_range(origin, value, num_classes)


class KnownPriorRange(KnownPrior):
    @classmethod
    def checked_ends(cls, origin: str, value: Any, num_classes: int) -> tuple[Tensor, Tensor]:
        lower, upper = check_range(origin, value, num_classes)
        if (upper > 1).any() or lower.sum() > 1 + 1e-6 or upper.sum() < 1 - 1e-6:
            raise ValueError("prior_range must hold shares from 0 to 1, some of which sum to 1.")
        # What the other classes' ranges leave over may be narrower than a class's own.
        least, most = 1 - (upper.sum() - upper), 1 - (lower.sum() - lower)
        return least.clamp(lower, upper), most.clamp(lower, upper)


class Counted(Target):
    """Labelled target rows alone. ``given`` has each class's rows, and what they count for."""

    @classmethod
    def of(cls, origin: str, counts: Tensor, groups: Tensor | None) -> "Counted":
        rows = in_float64(counts)
        return cls(origin, torch.stack([rows, rows / rows_per_group(groups)]))

    def weights(self, source_prior: Tensor) -> Weights:
        """From the counts, with half a row a class added at the source's mix."""
        assert self.given is not None
        counts = in_float64(self.given[0]) + source_prior * len(source_prior) / 2
        prior = counts / counts.sum()
        weights = torch.where(source_prior > 0, prior / source_prior, 1)
        # The score may not depend on the labels that will set its threshold.
        return Weights(weights, weights, weights, torch.ones_like(weights), prior)

    def bounds(self, evidence: Evidence, delta: float) -> tuple[Tensor, Tensor]:
        assert self.given is not None
        shares = clopper_pearson(self.given[1], delta / (2 * len(evidence.class_rows)))
        return evidence.prior_bounds(*shares, delta / 2)

    def guarantee_of_bounds(self) -> str:
        return "finite-sample under label shift"


# Stored by position, so new ones go at the end.
ORIGINS: dict[str, Any] = {
    "source": Source,
    "target": Observed,
    "prior": KnownPrior,
    "weights": KnownWeights,
    "prior_range": KnownPriorRange,
    "weight_range": KnownWeightRange,
    "labelled": Counted,
}
