"""A policy's figures: forecast from the evidence, or counted on labelled batches."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._data.carried import counts_of
from .._data.layouts import Rows
from .._parts.pages import Estimate, TradeOff, by_class
from .._report.figures import class_shares, finished, of_law
from .._report.subgroups import Evaluating, Tallies
from .._stats import tallies
from .._stats.intervals import Array, BetaMixture, Indices, Mask
from .._utils.tensors import in_float64, off_mps, row_chunks
from .evidence import Evidence, on_cpu
from .results import BY_CLASS, PolicyReport
from .rule import ABSTAIN, DecisionRule

_POINTS = 60


def figures_of(
    evidence: Evidence, actions: Indices, costs: Tensor, level: float
) -> dict[str, Estimate]:
    """``actions`` are for the evidence's rows. ``costs`` is empty, or has abstaining last."""
    tail, size, right = (1 - level) / 2, evidence.probs.shape[1], actions == evidence.labels

    def share(chosen: Mask) -> Estimate:
        return estimate(evidence.mean(chosen), tail)

    def error(chosen: Mask) -> Estimate:
        return estimate(evidence.error(chosen, ~right), tail) if chosen.any() else finished(0, 0, 1)

    found = {"answered": share(actions != ABSTAIN), "error": error(actions != ABSTAIN)}
    if costs.numel():
        most = float(costs.max()) or 1.0
        paid = on_cpu(costs[evidence.labels, actions.astype(np.int64)])
        found["cost"] = estimate(evidence.mean(paid / most), tail, most)
    precision = np.tile([0.0, 0, 1], (size, 1))
    flagged = np.tile(np.array(share(np.zeros_like(right)), float), (size, 1))
    for k in np.unique(actions[actions != ABSTAIN]):
        value, low, high = error(actions == k)
        flagged[k], precision[k] = share(actions == k), (1 - value, 1 - high, 1 - low)
    value, low, high = class_shares(evidence.by_label, right, tail, evidence.drifts.mean())
    recall = value * (evidence.by_label.rows > 0), low, high
    columns = zip(BY_CLASS, (tuple(precision.T), recall, tuple(flagged.T)), strict=True)
    return found | {key: finished(x[0], x[1], x[2]) for key, x in columns}


def trade_offs(
    evidence: Evidence, figures: dict[str, Estimate], named: dict[int, str]
) -> list[TradeOff]:
    """Each named class's precision against its recall; without any, error against answers."""

    def curve(scores: Array, wrong: Mask) -> tuple[list[Mask], Array]:
        cutoffs = evidence.candidates(scores)
        chosen = [scores >= x for x in cutoffs[:: -math.ceil(len(cutoffs) / _POINTS)][::-1]]
        return chosen, np.array([estimate(evidence.error(x, wrong), 0.025) for x in chosen]).T

    if not named:
        chosen, errors = curve(*evidence.top())
        shares = [evidence.mean(x).mean.mean() for x in chosen]
        point = figures["answered"], figures["error"]
        return [TradeOff("the surest rows", shares, Estimate(*errors), point)]
    found = []
    for k, name in named.items():
        own = evidence.labels == k
        chosen, (value, low, high) = curve(on_cpu(evidence.probs[:, k]), ~own)
        recall = [evidence.by_label.shares.numpy() @ (x & own) for x in chosen]
        point = by_class(figures["recall"])[k], by_class(figures["precision"])[k]
        found.append(
            TradeOff(f"class {name}", recall, Estimate(1 - value, 1 - high, 1 - low), point)
        )
    return found


def estimate(law: BetaMixture, tail: float, most: float = 1) -> Estimate:
    """The margin widens the interval, but must not move the value."""
    _, low, high = of_law(law.with_margin(), tail, most)
    return finished(most * law.mean.mean().clip(0, 1), low, high)


class PolicyEvaluation(Evaluating):
    """Sums one test set's figures, batch by batch."""

    def __init__(
        self, decide: Callable[[Tensor], Tensor], rule: DecisionRule, names: Sequence[str]
    ) -> None:
        self._decide, self._costs = decide, priced(rule.costs)
        self._names, self._notes = names, rule.notes

    def _tallies(self, batch: Rows, labels: Tensor) -> Iterator[list[Tallies]]:
        size = batch.logits.shape[1]
        for chunk in row_chunks(batch.logits):
            actions = self._decide(batch.logits[chunk]) % (size + 1)
            counts = counts_of(batch, chunk)
            own, actions = labels[chunk].to(counts.device), actions.to(counts.device)
            found = {
                "labels": tallies.sum_by(own, size, counts, counts**2, (actions == own) * counts),
                "actions": tallies.sum_by(actions, size + 1, counts, counts**2),  # abstaining last
                "rows": torch.ones_like(own).sum(),
            }
            if self._costs.numel():
                pairs = off_mps(own * (size + 1) + actions)
                self._costs = self._costs.to(pairs.device)
                found["cost"] = (self._costs.flatten()[pairs] * off_mps(counts)).sum()
            yield [found]

    def _report(self, totals: Sequence[Tallies]) -> PolicyReport:
        (sums,) = totals
        counted = int(sums["rows"]), sums["labels"].double(), sums["actions"][:, :-1].double()
        costs = (float(sums["cost"]), float(self._costs.max())) if "cost" in sums else None
        return PolicyReport(*counted, costs, self._names, self._notes)


def priced(costs: Tensor) -> Tensor:
    """``(K, K + 1)`` in float64. Without a cost of its own, abstaining costs the label's most."""
    costs = in_float64(costs)
    if not costs.numel() or costs.shape[1] > len(costs):
        return costs
    return torch.column_stack([costs, costs.amax(dim=1)])
