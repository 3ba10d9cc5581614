"""Explains why a label is in every set, and how many rows would help."""

from typing import NamedTuple

from torch import Tensor

from ._pac import rows_for_confidence
from ._rules import Rule, WeightRange, rows_needed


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
