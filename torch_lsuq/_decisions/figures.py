"""A policy's forecast."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.layouts import Rows
from .._data.passes import empty_data_error
from .._report.figures import Estimate
from .._report.pages import Table, as_html, as_text, with_interval
from .._stats import tallies
from .._stats.intervals import Array, BetaMixture, Indices, Mask, share_interval
from .._utils.tensors import row_chunks
from .evidence import Evidence
from .rule import ABSTAIN

BY_CLASS = ("precision", "recall", "flagged")
_CLASSES_SHOWN = 12


class Figures(dict[str, Estimate]):
    """Prints as a table, and pickles as a plain dict."""

    def __init__(
        self, figures: dict[str, Estimate], names: Sequence[str], first: list[int]
    ) -> None:
        super().__init__(figures)
        self._names, self._first = names, first

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return as_text(self._page())

    def _repr_html_(self) -> str:
        return as_html(self._page())

    def _page(self) -> list[Table]:
        overall = [[key, with_interval(x, 3)] for key, x in self.items() if key not in BY_CLASS]
        often = np.argsort(-self["flagged"].value.numpy(), kind="stable").tolist()
        shown, rows = sorted([*dict.fromkeys(self._first + often)][:_CLASSES_SHOWN]), []
        for k in shown:
            found = (Estimate(*(float(x[k]) for x in self[key])) for key in BY_CLASS)
            rows.append([self._names[k], *(with_interval(x, 3) for x in found)])
        hidden = len(often) - len(shown)
        more = f"{hidden:,} more, which are flagged less often" * (hidden > 0)
        return [Table(["overall", ""], overall), Table(["class", *BY_CLASS], rows, more)]


def figures_of(
    evidence: Evidence, actions: Indices, costs: Array, level: float
) -> dict[str, Estimate]:
    """``actions`` are for the evidence's rows. ``costs`` is empty, or has abstaining last."""
    tail, size, right = (1 - level) / 2, evidence.probs.shape[1], actions == evidence.labels

    def share(chosen: Mask) -> Estimate:
        return estimate(evidence.mean(chosen), tail)

    def error(chosen: Mask) -> Estimate:
        return estimate(evidence.error(chosen, ~right), tail) if chosen.any() else Estimate(0, 0, 1)

    found = {"answered": share(actions != ABSTAIN), "error": error(actions != ABSTAIN)}
    if costs.size:
        most = costs.max() or 1.0
        cost = estimate(evidence.mean(costs[evidence.labels, actions] / most), tail)
        found["cost"] = Estimate(*(x * most for x in cost))
    found = {key: Estimate(*map(float, x)) for key, x in found.items()}
    precision = np.tile([0.0, 0, 1], (size, 1))
    flagged = np.tile(np.array(share(np.zeros_like(right)), float), (size, 1))
    for k in np.unique(actions[actions != ABSTAIN]):
        value, low, high = error(actions == k)
        flagged[k], precision[k] = share(actions == k), (1 - value, 1 - high, 1 - low)
    rows = evidence.by_label.effective_sample_sizes(right * 1.0)
    rows, hits = rows / (1 + evidence.drifts.mean() * rows), evidence.by_label.means(right * 1.0)
    recall = np.stack([hits * (rows > 0), *share_interval(hits * rows, rows, tail)], axis=1)
    by_class = zip(BY_CLASS, (precision, recall, flagged), strict=True)
    return found | {key: Estimate(*torch.tensor(x.T.copy())) for key, x in by_class}


def estimate(law: BetaMixture, tail: float) -> Estimate:
    value, law = float(law.mean.mean().clip(0, 1)), law.with_margin()
    low, high = 1 - law.mirrored().upper_end(tail), law.upper_end(tail)
    return Estimate(value, min(low, value), max(high, value))


# Counts what a policy does to labelled batches, in constant memory.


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
