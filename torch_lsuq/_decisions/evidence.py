"""What labelled rows and the posterior say of any actions on the target."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.limits import allows, how_to_label, require
from .._report.guarantees import may_pool, policy_premises
from .._report.held_out import held_out
from .._stats.design import relative_weights
from .._stats.guarantee import Premises
from .._stats.intervals import (
    WHOLE,
    Array,
    BetaMixture,
    Mask,
    Strata,
    as_floats,
    ids_of,
    one_stratum,
)
from .._stats.sample import Sample
from ..shift._inference import PosteriorDraws

MOST_DRAWS = 400
_STEPS = 100
_OR_ASSUME = ", or use fork(assume='label-shift') if only the class mix has changed"
# Rounding on another device or in another batch must not move a repeated value below its cutoff.
SLACK = 1 - 2e-6


def on_cpu(values: Tensor) -> Any:
    """In NumPy. Classes travel in 32 bits, which halves the copy."""
    return (values.int() if values.dtype == torch.int64 else values).cpu().numpy()


def _joined(parts: list[Sample]) -> Sample:
    """The source's rows and then the target's, whose largest weight counts as a source row."""
    if len(parts) == 1:
        return parts[0]
    columns = {name: torch.cat([getattr(x, name) for x in parts]) for name in ("logits", "labels")}
    if any(x.groups is not None for x in parts):  # no group is taken to be in both
        ids = [
            torch.arange(len(x.logits), device=x.logits.device) if x.groups is None else x.groups
            for x in parts
        ]
        columns["groups"] = torch.cat(
            [2 * x.unique(return_inverse=True)[1] + side for side, x in enumerate(ids)]
        )
    if any(x.weights is not None for x in parts):
        columns["weights"] = torch.cat([relative_weights(x.weights, x.logits) for x in parts])
    return Sample.of(columns)


class Evidence:
    """Labelled target rows as they are; or else the source's, under each plausible target.

    Under assumed label shift a class's rows are alike in both, so they are pooled.

    Whatever has a number for each row and class stays on the correction's device. The search for
    a cutoff is sequential, so it runs on the CPU, on the one or two numbers a row that it needs.

    Attributes:
        rows: the labelled rows, on the device.
        probs: ``(n, K)`` their out-of-sample corrected probabilities, on the device.
        labels: ``(n,)`` in NumPy.
        premises: what a bound from these rows rests on.
        drifts: ``(B,)`` the drift of each plausible target.
    """

    def __init__(
        self, correction: Correction, most_draws: int = MOST_DRAWS, premises: Premises | None = None
    ) -> None:
        self.premises, self._correction = premises or policy_premises(correction), correction
        on_target, parts = self.premises.on_target, []
        if not on_target:
            require(correction, "policy()")
            rows, probs = held_out(correction, recount_bins=True, of_source=True)
            parts.append((rows._replace(weights=None), probs))  # they are alike within a class
        if correction.labelled.sample is not None:
            parts.append(held_out(correction))
        self.rows = _joined([rows for rows, _ in parts])
        self.probs = torch.cat([x for _, x in parts]) if len(parts) > 1 else parts[0][1]
        assert self.rows.labels is not None
        self.labels, groups = on_cpu(self.rows.labels).astype(np.int64), ids_of(self.rows.groups)
        weights = None if self.rows.weights is None else self.rows.weights.cpu()
        self.by_label = self._strata = Strata(self.labels, groups, correction.num_classes, weights)
        self._most_draws, self._classes = most_draws, self.labels
        if on_target:
            self._strata = one_stratum(len(self.labels), groups, weights=weights)
            self._classes = 0 * self.labels
            self._mixes, self.drifts = WHOLE, np.zeros(1)
        else:
            draws = correction.posterior.draws(correction.source)
            self._without_drift = draws.under_label_shift()
            self._take(draws if self.premises.allows_for_drift else self._without_drift)

    def _take(self, draws: PosteriorDraws) -> None:
        step = -(-len(draws.drifts) // self._most_draws)
        mixes, self.drifts = (as_floats(x[::step]) for x in draws)
        self._mixes = mixes / mixes.sum(axis=1, keepdims=True)

    def under_label_shift(self) -> "Evidence":
        """About as it would be if the user assumed label shift. For source rows."""
        twin, (mixes, drifts) = copy.copy(self), self._without_drift
        if drifts.any():  # no draw is free of drift, and the spread of their mixes is drift's too
            mixes = mixes.mean(dim=0, keepdim=True)
        twin._take(PosteriorDraws.without_drift(mixes))
        return twin

    def pooled(self) -> "Evidence | None":
        """Labelled target rows with the source's, if they stand alone and that is possible."""
        if not self.premises.on_target or self.premises.sites or not may_pool(self._correction):
            return None
        return Evidence(self._correction, premises=Premises(assumed=True))

    @property
    def row_mass(self) -> Array:
        """``(n,)`` the share of the target that each row stands for."""
        return self._mixes.mean(axis=0)[self._classes] * as_floats(self._strata.shares)

    def whole_rows(self) -> Sample:
        """Also those that were dropped for having fitted the probabilities."""
        source, labelled = self._correction.source.stratified, self._correction.labelled.sample
        of_source = [] if self.premises.on_target or not source else [source._replace(weights=None)]
        return _joined(of_source + ([labelled] if labelled else []))

    @property
    def cure(self) -> str:
        """What to do about too few rows."""
        if not self.premises.on_target:
            if self._correction.conformal.on_target:
                return "Label more rows."
            return f"Add source rows, or {how_to_label(self._correction)}."
        if self.premises.sites:
            return "Label more, or rest on the history: adapt(target) without labelled=."
        pool = _OR_ASSUME * (may_pool(self._correction) and not self._correction.options.assume)
        history = ", or use add_history() in their place" * allows(
            self._correction, "add_history()"
        )
        return f"Label more target rows{pool}{history}."

    def cure_for_drift(self, assuming_helps: bool = True) -> str:
        step = how_to_label(self._correction) + _OR_ASSUME * assuming_helps
        return f"The target shows drift: {step}."

    def top(self, k: int | None = None) -> tuple[Array, Mask]:
        """Each row's highest probability, or that of class k, and whether the class is wrong."""
        if k is not None:
            return on_cpu(self.probs[:, k]), self.labels != k
        scores, top = self.probs.max(dim=1)
        return on_cpu(scores), on_cpu(top) != self.labels

    def candidates(self, scores: Array) -> Array:
        """Falling cutoffs down to 0, at even and at geometric steps of the target's rows."""
        order = np.argsort(-scores, kind="stable")
        mass = self.row_mass[order].cumsum()
        shares = np.r_[np.linspace(0, 1, _STEPS), np.geomspace(1 / len(scores), 1, _STEPS)]
        found = scores[order][np.searchsorted(mass, shares * mass[-1]).clip(max=len(mass) - 1)]
        return np.unique(np.r_[found * SLACK, 0].astype(np.float32))[::-1]

    def mean(self, values: Array | Mask) -> BetaMixture:
        """The law of the target's mean of values from 0 to 1."""
        return self._strata.law(values.astype(float), self._mixes, None, self.drifts)

    def error(self, chosen: Mask, wrong: Mask) -> BetaMixture:
        """The law of the share of wrong rows among the chosen, on the target.

        It is a ratio W / A, whose variance is about that of W - e A over A**2, where e is its mean
        (the delta method). The rows of a class that has none here count as chosen and wrong.
        """
        strata, mixes, absent = self._strata, self._mixes, self._strata.rows == 0
        lost, bad = mixes @ absent, (chosen & wrong).astype(float)
        total, errors = (
            lost + mixes @ (strata.means(x) * ~absent) for x in (chosen.astype(float), bad)
        )
        total = total.clip(1e-12)
        law = strata.law(bad - chosen * errors.sum() / total.sum(), mixes, absent, self.drifts)
        return BetaMixture((errors / total).clip(0, 1), law.variance / total**2, law.unseen / total)
