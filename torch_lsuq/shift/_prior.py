"""The prior on drift: how much a target may differ from the source beyond its class mix."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class DriftPrior:
    """A spike-and-slab prior on the variance ``t`` of a random effect that all target rows share.

    ``t`` is in units of one row's variance. docs/theory.md gives each default's origin.

    Attributes:
        chance: that ``t`` is not 0.
        variances: the values that it then takes, all equally likely.
        roughness: the share of the effect's variance that is no smooth tilt of the logits.
        mimicry: part of the effect looks just like a new mix, and leaves no misfit. This is its
            deviation for each unit of ``t``; see ``_trusts`` in ``_inference.py``.
        hidden: the labels drift too, unseen. Their intraclass correlation has the odds
            ``hidden * t``.
    """

    chance: float = 0.35
    variances: tuple[float, ...] = tuple(2.0**power for power in range(-9, 3))
    roughness: float = 0.15
    mimicry: float = 170.0
    hidden: float = 3.0

    def __post_init__(self) -> None:
        if not (0 <= self.chance <= 1 and min(self.variances, default=0) > 0):
            raise ValueError(f"A prior needs a chance from 0 to 1 and positive variances: {self}.")

    @property
    def grid(self) -> Tensor:
        """Every value of ``t``, with 0 first, on the CPU."""
        return torch.tensor([0.0, *self.variances], dtype=torch.float64, device="cpu")

    @property
    def chances(self) -> Tensor:
        """Of each value on the grid."""
        chances = torch.full_like(self.grid, self.chance / len(self.variances))
        chances[0] = 1 - self.chance
        return chances


CAUTIOUS = DriftPrior()
NO_DRIFT = DriftPrior(chance=0.0)  # the user asserts label shift
