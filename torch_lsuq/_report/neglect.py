"""Names the classes that an average coverage hides, and the method that would serve them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import Correction
from .._stats import Strata, ids_of
from .._utils.messages import method_without_weights
from ..conformal.internal import RULES, Shortage
from ..functional.internal import per_class_levels
from .pages import listed, shortened

FAR_BELOW = 0.1
_BELOW_ON_AVERAGE = 0.02


def remedy_for(correction: Correction) -> str | None:
    """The method that would cover each class better, if the calibration rows allow one."""
    conformal, options, size = correction.conformal, correction.options, correction.num_classes
    if conformal.rule.per_class:
        return None
    strata = Strata(conformal.labels.cpu().numpy(), ids_of(conformal.groups), size)
    rows = torch.from_numpy(strata.groups)[[k for k in range(size) if k != conformal.void_class]]
    alpha = float(per_class_levels(options.alpha, size).min())
    needed = Shortage(rows > 0, alpha, options.confidence).fewest_rows
    if rows.min() >= needed and "macro" not in method_without_weights(rows):
        return "label-conditional"
    return None if conformal.on_target or options.method == "macro" else "macro"


class Neglect(NamedTuple):
    """The classes that are covered far below the level, worst first."""

    names: Sequence[str]
    coverages: Sequence[float]
    method: str
    remedy: str | None

    @classmethod
    def of(
        cls,
        far: Tensor,
        coverage: Tensor,
        names: Sequence[str],
        level: float,
        method: str,
        remedy: str | None,
    ) -> "Neglect":
        """Of the classes that ``far`` marks."""
        if remedy == "macro" and coverage.nanmean() > level - _BELOW_ON_AVERAGE:
            remedy = None  # these sets already do what macro ones would
        shares = coverage.tolist()
        worst = sorted(far.nonzero()[:, 0].tolist(), key=shares.__getitem__)
        return cls([names[k] for k in worst], [shares[k] for k in worst], method, remedy)

    @property
    def breaks_a_promise(self) -> bool:
        return bool(self.names) and RULES[self.method].per_class

    def notes(self, *, advise: bool) -> list[str]:
        """One, or none if no class is neglected."""
        pairs = zip(self.names, self.coverages, strict=True)
        named = listed([f"{shortened(name, 40)} ({x:.2f})" for name, x in pairs])
        over = "classes" if self.method == "macro" else "rows"
        too_few = "some classes have too few rows for a level of their own"
        cure = {
            "label-conditional": "method='label-conditional' gives it to each class",
            "macro": f"{too_few}, but method='macro' gives it to the average class",
            None: f"{too_few}, so add labelled rows of those",
        }[self.remedy]
        advice = f" The level is an average over {over}; {cure}."
        advice *= advise and not self.breaks_a_promise
        return [f"Covered far below the level: class {named}.{advice}"] * bool(self.names)

    def step(self) -> str:
        """A verdict's last sentence."""
        named = listed([shortened(x, 30) for x in self.names], 3)
        cure = {
            "label-conditional": "ask for coverage of each class (method='label-conditional')",
            "macro": "ask for coverage of the average class (method='macro')",
            None: "label more rows, until each class can have a threshold of its own",
        }[self.remedy]
        kind = "class" if len(self.names) == 1 else "classes"
        return f"The sets miss far more often for {kind} {named}; if that matters, {cure}."
