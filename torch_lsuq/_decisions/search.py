"""The loosest cutoff at which the error among the chosen rows stays within a bound."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np
import torch

from .._stats import Array, BetaMixture, Mask, effective_sample_size
from .evidence import Evidence

_BOUNDS = np.unique([x * 10.0**power for x in range(10, 100) for power in (-6, -5, -4, -3, -2)])


def fewest_rows(error: float, delta: float) -> int:
    """So many rows without a mistake show that the error is at most this."""
    return math.ceil(math.log(delta) / math.log1p(-error)) if error < 1 else 1


def least_bound(passes: Callable[[float], bool]) -> float | None:
    """The least bound of two digits that passes, if any does."""
    index = bisect_left(range(len(_BOUNDS)), True, key=lambda i: passes(float(_BOUNDS[i])))
    return float(_BOUNDS[index]) if index < len(_BOUNDS) else None


class Search:
    """``scores`` are each row's chance of being right, and ``chosen`` gives a cutoff's rows."""

    def __init__(
        self, evidence: Evidence, scores: Array, chosen: Callable[[float], Mask], wrong: Mask
    ) -> None:
        self._cutoffs, mass = evidence.candidates(scores), evidence.row_mass
        self._rows = effective_sample_size(torch.from_numpy(mass))

        def law(index: int) -> BetaMixture:
            return evidence.error(chosen(self._cutoffs[index]), wrong)

        self._law = cache(law)
        order = np.argsort(-scores, kind="stable")
        last = np.searchsorted(-scores[order], -self._cutoffs, side="right") - 1
        self._mass, self._expected_errors = (
            (mass * x)[order].cumsum()[last] for x in (1, 1 - scores)
        )

    def loosest(self, error: float, delta: float) -> float:
        """The lowest cutoff that keeps the bound with chance ``1 - delta``; ``inf`` if none does.

        Where the error is just above the bound at all cutoffs, one of them would pass by luck. So
        the search must first be opened: by the one cutoff at which the probabilities promise the
        most power, as in fixed-sequence testing; or, as they may be wrong, by any cutoff at a share
        of ``delta``. The rows give about one fresh look for each doubling of their number.
        """

        def risk(index: int) -> float:
            law = self._law(index)
            return 1.0 if law.mean.mean() > error else 1 - law.chance_below(error)

        power = (error * self._mass - self._expected_errors) / np.sqrt(self._mass + 1e-30)
        looks = max(1, math.log2(1e-9 + self._rows / fewest_rows(error, delta)))
        rising = range(len(self._cutoffs))[::-1]
        if risk(int(power.argmax())) > delta and all(risk(i) > delta / looks for i in rising):
            return math.inf
        return next(float(self._cutoffs[i]) for i in rising if risk(i) <= delta)

    def rows_needed(self, error: float, delta: float) -> int | None:
        """About how many rows of the target would show the bound, if the scores are right.

        A cutoff whose expected error is e needs ``z**2 b (1 - b) / (b - e)**2`` chosen rows to show
        the bound b half of the time. ``None`` if no cutoff is expected to keep it.
        """
        from scipy.special import ndtri

        margins = error - self._expected_errors / self._mass.clip(1e-30)
        if not (hopeful := (margins > 0) & (self._mass > 0)).any():
            return None
        chosen = ndtri(delta) ** 2 * error * (1 - error) / margins[hopeful] ** 2
        rows = (chosen.clip(fewest_rows(error, delta)) / self._mass[hopeful]).min()
        return int(float(f"{rows:.2g}"))

    def least_error(self, above: float, delta: float) -> float | None:
        """What could be promised instead."""
        return least_bound(lambda x: x > above and self.loosest(x, delta) < math.inf)
