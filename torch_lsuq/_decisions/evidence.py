"""What labelled rows and the posterior say of any actions on the target."""

import numpy as np

from .._engine.correction import Correction
from .._engine.limits import require
from .._report.unseen import unseen_probs
from .._stats.guarantee import Guarantee, Kind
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

MOST_DRAWS = 400
_STEPS = 100
# Rounding on another device or in another batch must not move a repeated value below its cutoff.
SLACK = 1 - 2e-6


def _has_drifted(correction: Correction) -> bool:
    unlabelled = correction.labelled.sample is None
    return unlabelled and (correction.alarm or correction.posterior.chance_of_drift > 0.5)


def guarantee_of(correction: Correction) -> Guarantee:
    """What holds for a bound that rests on the ``Evidence``."""
    origin, labelled = correction.posterior.origin, correction.labelled
    if labelled.doubt:
        return Guarantee.none(labelled.doubt)
    if labelled.sample is not None:
        found = Guarantee(Kind.APPROXIMATE, "whatever has changed")
        return found.assuming("the labelled rows are a random draw")
    if correction.seen.get("resampled"):
        return Guarantee.none("the source's loader repeated or reweighted its rows")
    if _has_drifted(correction):
        return Guarantee.none("label shift does not explain the target")
    if not origin.shifted:
        return Guarantee(Kind.APPROXIMATE, "at the source's class mix", survives_shift=False)
    found = Guarantee(Kind.APPROXIMATE, "under label shift")
    return found if origin.estimated else found.assuming(f"the given {origin.name} is right")


class Evidence:
    """Labelled target rows as they are; or else the source's, under each plausible target.

    Attributes:
        probs: ``(n, K)`` out-of-sample corrected probabilities.
        row_mass: ``(n,)`` the share of the target that each row stands for.
        drifted: whether more than the mix seems to have changed, with no labels to tell what.
        guarantee: what holds for a bound that rests on these rows.
    """

    def __init__(self, correction: Correction, most_draws: int = MOST_DRAWS) -> None:
        posterior, size = correction.posterior, correction.num_classes
        self.on_target = correction.labelled.sample is not None
        if not self.on_target:
            require(correction, "policy()")
        self.probs, labels, groups = unseen_probs(correction)
        self.labels, self.groups = labels.numpy(), ids_of(groups)
        self.by_label = self._strata = Strata(self.labels, self.groups, size)
        self.drifted, self.guarantee = _has_drifted(correction), guarantee_of(correction)
        if self.on_target:
            self._strata, self._mixes = one_stratum(len(labels), self.groups), WHOLE
            self.drifts = np.zeros(1)
        else:
            draws = posterior.draws(correction.source)
            if not self.drifted:  # the promise is then for label shift alone
                draws = draws.under_label_shift()
            step = -(-len(draws.drifts) // most_draws)
            self._mixes, self.drifts = (as_floats(x[::step]) for x in draws)
            self._mixes = self._mixes / self._mixes.sum(axis=1, keepdims=True)
        self.row_mass = (self._mixes.mean(axis=0) / self._strata.rows.clip(1))[self._strata.labels]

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
