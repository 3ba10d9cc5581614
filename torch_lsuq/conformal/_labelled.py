"""Sets from labelled rows of the target itself, which may come in groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..functional._thresholds import FORGIVEN
from ..shift._targets import Target
from ._methods import Method, WeightRange
from ._predictor import ConformalPredictor


class LabelledPredictor(ConformalPredictor):
    """Its rows are from the target, so its weights stay 1."""

    @property
    def rule(self) -> Method:
        plain = super().rule
        return plain if self.groups is None else _RowsOrGroups(plain, self.groups)


@dataclass
class _RowsOrGroups(Method):
    """Covers whether it was the rows or the whole groups that were drawn at random.

    A label's p-value is the larger of two: with each row counting 1, and with each group counting
    1, shared among its rows (Lee, Barber and Willett, 2023).
    """

    plain: Method
    groups: Tensor

    has_p_values = True

    def __post_init__(self) -> None:
        self.per_class_alpha = self.plain.per_class_alpha

    def guarantee(self, target: Target) -> str:
        return self.plain.guarantee(target)

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        table = self._table(labels, len(weights.lower))
        levels = (alpha * FORGIVEN).reshape(-1, table.shape[1])
        ranks = torch.stack([(table > level).sum(dim=0) - 1 for level in levels])
        return ranks.view(alpha.shape).clamp_min(0).to(labels.device)

    def sure_ranks(
        self,
        labels: Tensor,
        groups: Tensor | None,
        weights: WeightRange,
        alpha: Tensor,
        chance: float,
    ) -> Tensor:
        return self.plain.sure_ranks(labels, groups, weights, alpha, chance)

    def group_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return self._table(labels, len(weights)).gather(0, rows_below.cpu())

    def _table(self, labels: Tensor, num_classes: int) -> Tensor:
        """``(n + 1, K)`` p-values on the CPU, by the number of rows that score lower."""
        index = self.groups.cpu().unique(return_inverse=True)[1]
        counted = torch.ones(len(index), 1, dtype=torch.float64, device="cpu")
        if self.per_class_alpha:
            counted = torch.nn.functional.one_hot(labels.cpu(), num_classes).double()
        sizes = counted.new_zeros(len(index), counted.shape[1]).index_add_(0, index, counted)
        mass = torch.stack([counted, counted / sizes[index].clamp_min(1)])
        from_top = torch.nn.functional.pad(mass.flip(1).cumsum(1).flip(1), (0, 0, 0, 1)) + 1
        return (from_top / from_top[:, :1]).amax(dim=0).expand(-1, num_classes)
