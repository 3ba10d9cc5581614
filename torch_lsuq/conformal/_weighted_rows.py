"""Thresholds from rows that stand for the target themselves: its labelled rows, or a history's."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._stats.guarantee import Guarantee
from ..functional._thresholds import FORGIVEN
from ..shift._origins import Origin
from ._pac import sampled_rank
from ._rules import RULES, PacAim, Rule, WeightRange


def rule_on_target(rule: Rule, groups: Tensor | None, weights: Tensor | None) -> Rule:
    """Rows of the target need no class weights, but a promise for each class is kept."""
    plain = rule if rule.per_class else RULES["weighted"]
    return plain if groups is None and weights is None else WeightedRows(plain, groups, weights)


@dataclass
class WeightedRows(Rule):
    """Conformal p-values from rows with their own weights, or in groups.

    With weights w, a label's p-value is ``(max(w) + sum of w over the rows that score no lower) /
    (max(w) + sum(w))``. That is weighted conformal prediction (Tibshirani, Barber, Candès and
    Ramdas, 2019), in which the new row's unknown weight is taken as the largest.

    With groups it is the larger of two, so that it holds whether rows or whole groups were drawn:
    the one above, and one in which each group counts once, shared among its rows (Lee, Barber and
    Willett, 2023).
    """

    plain: Rule
    groups: Tensor | None
    weights: Tensor | None

    def __post_init__(self) -> None:
        self.needs, self.per_class = self.plain.needs, self.plain.per_class
        self.averages_classes = self.plain.averages_classes

    def guarantee(self, origin: Origin) -> Guarantee:
        return self.plain.guarantee(origin)

    def ranks(self, labels: Tensor, weights: WeightRange, alpha: Tensor) -> Tensor:
        table = self._table(labels, len(weights.lower))
        levels = (alpha * FORGIVEN).reshape(-1, len(weights.lower))[:, : table.shape[1]]
        ranks = torch.stack([(table > level).sum(dim=0) - 1 for level in levels])
        ranks = ranks.expand(-1, len(weights.lower)).clamp_min(0)
        return (ranks if alpha.ndim == 2 else ranks[0]).to(labels.device)

    def pac_ranks(self, labels: Tensor, weights: WeightRange, aim: PacAim) -> Tensor:
        if self.weights is None:
            return self.plain.pac_ranks(labels, weights, aim)
        alpha, chance, groups = aim
        ranks = [
            sampled_rank((labels == k) | (not self.per_class), groups, self.weights, level, chance)
            for k, level in enumerate(alpha.tolist()[: None if self.per_class else 1])
        ]
        return labels.new_tensor(ranks).expand(len(alpha))

    def companion_share(self, labels: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros(len(weights), dtype=torch.float64, device="cpu")

    def p_values(self, labels: Tensor, weights: Tensor, rows_below: Tensor) -> Tensor:
        return (
            self._table(labels, len(weights)).expand(-1, len(weights)).gather(0, rows_below.cpu())
        )

    def _table(self, labels: Tensor, num_classes: int) -> Tensor:
        """``(n + 1, K or 1)`` p-values on the CPU, by the number of rows that score lower."""
        labels = labels.cpu()
        weights = (torch.ones_like(labels) if self.weights is None else self.weights).cpu().double()
        if self.averages_classes:
            weights = weights / labels.bincount(weights)[labels]
        counted = torch.ones_like(weights)[:, None]
        if self.per_class:
            counted = torch.nn.functional.one_hot(labels, num_classes).double()
        masses = [counted]
        if self.groups is not None:
            index = self.groups.cpu().unique(return_inverse=True)[1]
            sizes = torch.zeros_like(counted).index_add_(0, index, counted)
            masses.append(counted / sizes[index].clamp_min(1))
        mass = torch.stack(masses) * (weights / weights.max())[:, None]
        from_top = torch.nn.functional.pad(mass.flip(1).cumsum(1).flip(1), (0, 0, 0, 1)) + 1
        return (from_top / from_top[:, :1]).amax(dim=0)


class AcrossSites(WeightedRows):
    """The pooled quantile of a history's rows, which is right on average over new sites.

    For ``confidence``, each site gets its own threshold, and a conformal quantile of those is
    taken (Duchi, Gupta, Jiang and Sur, "Predictive inference in multi-environment scenarios",
    2024). With too few sites for that, it is the largest.
    """

    def pac_ranks(self, labels: Tensor, weights: WeightRange, aim: PacAim) -> Tensor:
        alpha, chance, groups = aim
        assert groups is not None
        assert self.weights is not None
        labels, groups, masses, own = labels.cpu(), groups.cpu(), self.weights.cpu(), []
        for site in groups.unique():
            rows = (groups == site).nonzero()[:, 0]
            ranks = WeightedRows(self.plain, None, masses[rows]).ranks(labels[rows], weights, alpha)
            own.append(torch.nn.functional.pad(rows, (0, 1), value=len(labels))[ranks])
        place = min(len(own), math.ceil(chance * (len(own) + 1) / FORGIVEN))
        return torch.stack(own).kthvalue(place, dim=0).values


def sites_for_confidence(confidence: float) -> int:
    return math.ceil(confidence / (1 - confidence) / FORGIVEN)
