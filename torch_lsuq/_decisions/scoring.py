"""Counts what a policy does to labelled batches, in constant memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._data import Rows, empty_data_error
from .._stats import tallies
from .._utils.tensors import row_chunks


class PolicyEvaluation:
    """Sums one test set's figures, batch by batch. ``costs`` is empty if there are none."""

    def __init__(self, decide: Callable[[Tensor], Tensor], costs: Tensor) -> None:
        self._decide, self._costs = decide, costs
        self._sums: list[Tensor] = []

    def update(self, batch: Rows) -> None:
        if batch.labels is None or not len(batch.logits):
            return
        size = batch.logits.shape[1]
        for chunk in row_chunks(batch.logits):
            labels, actions = batch.labels[chunk], self._decide(batch.logits[chunk]) % (size + 1)
            ones = torch.ones_like(labels)
            found = [
                tallies.sum_by(labels, size, ones, (actions == labels).long()),
                tallies.sum_by(actions, size + 1, ones),  # abstaining comes last
            ]
            if self._costs.numel():
                found += tallies.sum_by(labels * (size + 1) + actions, size * (size + 1), ones)
            self._sums = (
                [a + b for a, b in zip(self._sums, found, strict=True)] if self._sums else found
            )

    def totals(self) -> list[Tensor]:
        """This rank's sums, on the CPU; an empty list if it saw no row."""
        return [x.cpu() for x in self._sums]

    def figures(self, ranks: list[list[Tensor]]) -> dict[str, Any]:
        if not any(ranks):
            raise empty_data_error("test")
        (rows, right), (actions,), *pairs = (
            torch.stack(parts).sum(dim=0).double()
            for parts in zip(*filter(None, ranks), strict=True)
        )
        flagged, total = actions[:-1], rows.sum()
        found: dict[str, Any] = {
            "answered": float(flagged.sum() / total),
            "error": float((flagged - right).sum() / flagged.sum().clamp_min(1)),
        }
        if pairs:
            found["cost"] = float(pairs[0] @ priced(self._costs).flatten() / total)
        by_class = {
            "precision": right / flagged,
            "recall": right / rows,
            "flagged": flagged / total,
        }
        return found | by_class


def priced(costs: Tensor) -> Tensor:
    """``(K, K + 1)`` on the CPU. Without a cost of its own, abstaining costs the label's most."""
    costs = costs.cpu().double()
    if not costs.numel() or costs.shape[1] > len(costs):
        return costs
    return torch.column_stack([costs, costs.amax(dim=1)])
