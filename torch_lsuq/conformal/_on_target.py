"""Sets from labelled rows of the target itself, which may come in groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._stats import Guarantee
from ..functional.internal import FORGIVEN
from ..shift.internal import Origin
from ._rules import RULES, Rule, WeightRange


def rule_on_target(rule: Rule, groups: Tensor | None) -> Rule:
    """Rows of the target need no weights, but a promise for each class is kept."""
    plain = rule if rule.per_class else RULES["weighted"]
    return plain if groups is None else _RowsOrGroups(plain, groups)


@dataclass
class _RowsOrGroups(Rule):
    """Covers whether it was the rows or the whole groups that were drawn at random.

    A label's p-value is the larger of two: with each row counting 1, and with each group counting
    1, shared among its rows (Lee, Barber and Willett, 2023).
    """

    plain: Rule
    groups: Tensor

    def __post_init__(self) -> None:
        self.needs, self.per_class = self.plain.needs, self.plain.per_class

    def guarantee(self, origin: Origin) -> Guarantee:
        return self.plain.guarantee(origin)

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        table = self._table(labels, len(weights.lower))
        levels = (alpha * FORGIVEN).reshape(-1, table.shape[1])
        ranks = torch.stack([(table > level).sum(dim=0) - 1 for level in levels])
        return ranks.view(alpha.shape).clamp_min(0).to(labels.device)

    def pac_ranks(
        self,
        labels: Tensor,
        groups: Tensor | None,
        weights: WeightRange,
        alpha: Tensor,
        chance: float,
    ) -> Tensor:
        return self.plain.pac_ranks(labels, groups, weights, alpha, chance)

    def companion_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return self._table(labels, len(weights)).gather(0, rows_below.cpu())

    def _table(self, labels: Tensor, num_classes: int) -> Tensor:
        """``(n + 1, K)`` p-values on the CPU, by the number of rows that score lower."""
        index = self.groups.cpu().unique(return_inverse=True)[1]
        counted = torch.ones(len(index), 1, dtype=torch.float64, device="cpu")
        if self.per_class:
            counted = torch.nn.functional.one_hot(labels.cpu(), num_classes).double()
        sizes = counted.new_zeros(len(index), counted.shape[1]).index_add_(0, index, counted)
        mass = torch.stack([counted, counted / sizes[index].clamp_min(1)])
        from_top = torch.nn.functional.pad(mass.flip(1).cumsum(1).flip(1), (0, 0, 0, 1)) + 1
        return (from_top / from_top[:, :1]).amax(dim=0).expand(-1, num_classes)
