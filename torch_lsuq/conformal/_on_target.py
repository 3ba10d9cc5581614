"""Sets from labelled rows of the target itself, which may come in groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._stats.guarantee import Guarantee
from .._utils.tensors import like, row_chunks
from ..functional._scores import log_odds_against
from ..functional._thresholds import FORGIVEN
from ..shift._origins import Origin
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


# Full conformal prediction for a score that is fitted to the labelled rows' class counts.
#
# Among ``n`` labelled rows and a new one, each row is scored with weights from the counts of the
# other ``n``. The weights have a closed form, so no candidate label needs a refit. docs/theory.md
# has the proof.


# Laplace's rule of succession. From 1/4 to 4 the sets' size moves little: docs/results/labels.md.
PSEUDO_COUNT = 1.0


def count_weights(labels: Tensor, mix: Tensor) -> Tensor:
    """``(K,)`` factors on the score's weights: each class's observed over its expected rows.

    The ratio is the posterior mean of a Poisson rate under a Gamma prior of mean 1. ``mix`` is what
    the logits expect of the target, and must not depend on the labels.
    """
    counts = like(labels.bincount(minlength=len(mix)), mix)
    return (counts + PSEUDO_COUNT) / (len(labels) * mix + PSEUDO_COUNT)


def candidate_scores(logits: Tensor, labels: Tensor) -> Tensor:
    """``(n, K)``: each labelled row's score if the new row has label ``k``.

    ``logits`` include ``count_weights``. A row of class ``y`` is scored with the counts ``c`` less
    itself and plus the new row, which changes nothing if ``k = y``. Otherwise the weight of ``y``
    is multiplied by ``(c_y + a - 1) / (c_y + a)``, and that of ``k`` by ``1 + 1 / (c_k + a)``. So
    the odds against ``y`` grow by the factor ``(1 + 1 / (c_y + a - 1)) (1 + r_k / (c_k + a))``,
    where ``r_k`` is the share of ``k`` in the probability of the labels other than ``y``.
    """
    counts = labels.bincount(minlength=logits.shape[1]).to(logits) + PSEUDO_COUNT
    scores = torch.empty_like(logits)
    for chunk in row_chunks(logits):
        rows, own = logits[chunk], labels[chunk, None]
        rivals = rows.scatter(1, own, -torch.inf).softmax(dim=1)
        growth = (rivals / counts).log1p() + (counts[own] - 1).reciprocal().log1p()
        scores[chunk] = log_odds_against(rows, own) + growth.scatter(1, own, 0.0)
    return scores


def without_own_count(logits: Tensor, labels: Tensor, counted: Tensor) -> Tensor:
    """Take each row's own label out of ``count_weights(counted, ...)``, by way of its logits."""
    counts = counted.bincount(minlength=logits.shape[1]).to(logits)[labels, None] + PSEUDO_COUNT
    own = logits.gather(1, labels[:, None]) + (-1 / counts).log1p()
    return logits.scatter(1, labels[:, None], own)
