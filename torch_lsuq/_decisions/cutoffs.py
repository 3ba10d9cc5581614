"""The cutoffs that meet each kind of aim. docs/decisions.md has the arguments."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._stats.design import effective_sample_size
from .._stats.guarantee import Guarantee, Kind
from .._stats.intervals import Array, BetaMixture, Mask, Strata, as_floats, ids_of
from ..calibration import HistogramBinning
from .evidence import SLACK, Evidence, guarantee_of
from .rule import by_cutoffs, claims

# The loosest cutoff at which the error among the chosen rows stays within a bound.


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


_ROUNDS = 100
_LABEL = "label target rows for adapt(labelled=...)"


class Solution(NamedTuple):
    cutoffs: Tensor
    guarantee: Guarantee
    warnings: list[str]


def _shortfall(evidence: Evidence, best: str | None, need: str, rows_help: bool = True) -> str:
    cause = "Under the drift that the target shows, " if evidence.drifted else "From these rows, "
    offer = f"the best that can be promised is {best}" if best else "no level can be promised"
    cure = "Label more target rows" if evidence.on_target else f"Add source rows, or {_LABEL}"
    cure = _LABEL.capitalize() if evidence.drifted else cure
    return f"{cause}{offer}. {need} {cure if rows_help else 'Ask for less, or improve the model'}."


def _out_of_reach(
    evidence: Evidence, search: Search, best: str | None, error: float, delta: float, chosen: str
) -> str:
    need = (
        f"The aim takes at least {fewest_rows(error, delta):,} independent {chosen} rows without a "
        "mistake"
    )
    if (rows := search.rows_needed(error, delta)) is None:
        return _shortfall(evidence, best, f"{need}, and the model is that sure of none.", False)
    need += f"; if the probabilities are right, about {rows:,} labelled rows of the target's mix."
    return _shortfall(evidence, best, need)


def for_error(evidence: Evidence, error: float, delta: float) -> Solution:
    scores, top = (x.numpy() for x in evidence.probs.max(dim=1))
    search, warnings = Search(evidence, scores, scores.__ge__, top != evidence.labels), []
    if (cutoff := search.loosest(error, delta)) == math.inf:
        least = search.least_error(error, delta)
        best = f"max_error={least:.2g}" if least else None
        warnings.append(
            f"max_error={error:g} cannot be promised, so every row abstains. "
            + _out_of_reach(evidence, search, best, error, delta, "answered")
        )
    return Solution(torch.full(evidence.probs.shape[1:], cutoff), evidence.guarantee, warnings)


def for_precision(
    evidence: Evidence, levels: dict[int, float], names: tuple[str, ...], delta: float
) -> Solution:
    """A class may take rows from another, so the cutoffs rise in turn until none moves."""
    probs, delta, warnings = evidence.probs[:, list(levels)], delta / len(levels), []
    cutoffs, named = torch.zeros(len(levels)), torch.ones(len(levels), dtype=torch.bool)
    for turn in range(_ROUNDS):
        earlier = cutoffs.clone()
        for place, (k, level) in enumerate(levels.items()):
            if cutoffs[place] == math.inf:
                continue

            def flagged(cutoff: float, place: int = place) -> Mask:
                tried = cutoffs.clone()
                tried[place] = max(float(cutoff), float(cutoffs[place]))
                return (by_cutoffs(probs, tried, named) == place).numpy()

            scores, wrong = probs[:, place].numpy(), evidence.labels != k
            chosen: Any = flagged if turn else scores.__ge__
            search = Search(evidence, scores, chosen, wrong)
            cutoff = search.loosest(1 - level, delta)
            cutoffs[place] = max(cutoff, float(cutoffs[place]))
            if cutoff == math.inf:
                least = search.least_error(1 - level, delta)
                best = f"{1 - least:.6g}" if least else None
                warnings.append(
                    f"A precision of {level:g} for class {names[k]} cannot be promised, so no row "
                    "is flagged as it. "
                    + _out_of_reach(evidence, search, best, 1 - level, delta, "flagged")
                )
        if len(levels) == 1 or (turn and cutoffs.equal(earlier)):
            break
    return Solution(_spread(cutoffs, levels, len(names)), evidence.guarantee, warnings)


def _misses(rows: int, worth: Array, level: float, delta: float) -> int:
    """How many of a class's rows may lie below its cutoff; -1 if none is too many.

    With r below it, the recall is Beta(n - r, r + 1), or more with ties (Wilks's tolerance limit).
    ``worth`` is what one row counts for, in each draw of the target.
    """
    from scipy.special import betainc

    def fails(r: int) -> bool:
        return bool(betainc((rows - r) * worth, r * worth + 1, level).mean() > delta)

    return bisect_left(range(rows), True, key=fails) - 1


def for_recall(
    evidence: Evidence, correction: Correction, levels: dict[int, float], delta: float
) -> Solution:
    names, delta, warnings = correction.class_names, delta / len(levels), []
    probs, labels, strata = evidence.probs[:, list(levels)], evidence.labels, evidence.by_label
    for k in levels:
        if not evidence.probs[:, k].any() and correction.posterior.weights[k] == 0:
            raise ValueError(
                f"Class {names[k]} was given a share of 0, so its probability cannot rank the "
                "rows. Give it a small share, or make this policy before adapt()."
            )
    # Two classes are ranked by the model's own logit, which no row has fitted.
    by_logit = len(names) == 2 and len(levels) == 1
    if by_logit:
        sample = correction.labelled.sample or correction.source.sample
        assert sample is not None
        assert sample.labels is not None
        (k,), logits, labels = levels, sample.logits.cpu(), sample.labels.cpu().numpy()
        probs = (logits[:, [k]] - logits[:, [1 - k]]).clamp(-1e30, 1e30)
        strata = Strata(labels, ids_of(sample.groups), 2)
    ranks, drifts = [], evidence.drifts if evidence.drifted else np.zeros(1)
    for place, (k, level) in enumerate(levels.items()):
        scores, rows = as_floats(probs[:, place]), int(strata.rows[k])
        hits = scores >= (np.quantile(scores[labels == k], 1 - level) if rows else 0)
        effective = strata.effective_sample_sizes(hits.astype(float))[k]
        worth = effective / (1 + drifts * effective) / max(1, rows)
        ranks.append(_misses(rows, worth, level, delta))
        if ranks[-1] < 0:
            least = least_bound(lambda x, n=rows, w=worth: _misses(n, w, 1 - x, delta) >= 0)  # type: ignore[misc]
            need = (
                f"The aim takes at least {fewest_rows(1 - level, delta):,} independent rows of the "
                f"class, and has {rows:,} to go by"
            )
            if (mean_worth := float(np.median(worth))) < 1 and rows:
                need += f", which groups or drift make worth about {rows * mean_worth:,.0f}"
            advice = _shortfall(evidence, f"{1 - least:.6g}" if least else None, f"{need}.")
            problem = f"A recall of {level:g} for class {names[k]} can be promised only by flagging"
            warnings.append(f"{problem} every row. {advice}")
    if warnings and len(levels) > 1:
        raise ValueError(" ".join(warnings))
    own = [probs[labels == k] for k in levels]
    if warnings:
        cutoffs = torch.zeros(1)
    elif by_logit:
        cutoffs = _least_probability(correction, k, float(own[0].kthvalue(ranks[0] + 1, 0).values))
    else:
        cutoffs = _shared_out(own, ranks)
        warnings += _wasted_flags(evidence, correction, levels, cutoffs, delta)
    guarantee = evidence.guarantee
    if guarantee.kind is not Kind.NONE:
        if not evidence.on_target:
            guarantee = Guarantee(Kind.APPROXIMATE, "under any label shift")
        fixed = by_logit or (correction.calibrator is None and len(levels) == 1)
        if fixed and not strata.dependent:
            guarantee = replace(guarantee, kind=Kind.FINITE_SAMPLE)
    return Solution(_spread(cutoffs, levels, len(names)), guarantee, warnings)


def _wasted_flags(
    evidence: Evidence,
    correction: Correction,
    levels: dict[int, float],
    cutoffs: Tensor,
    delta: float,
) -> list[str]:
    """Bins know only the top label, so they may rank a rare class far worse than the model does."""
    sample = correction.labelled.sample or correction.source.sample
    if evidence.drifted or not isinstance(correction.calibrator, HistogramBinning):
        return []
    assert sample is not None
    assert sample.labels is not None
    probs, labels, found = sample.logits.cpu().softmax(dim=1), sample.labels.cpu(), []
    for (k, level), cutoff in zip(levels.items(), cutoffs, strict=True):
        own = probs[labels == k, k]
        rank = max(0, _misses(len(own), np.ones(1), level, delta))
        by_model = float((probs[:, k] >= own.kthvalue(rank + 1).values).float().mean())
        by_bins = float((evidence.probs[:, k] >= cutoff).float().mean())
        if by_bins > 2 * by_model:
            found.append(
                f"The bins flag {by_bins:.0%} of the labelled rows as class "
                f"{correction.class_names[k]}, where the model's own ranking would flag "
                f"{by_model:.0%}. Calibrate with calibration='scaling'."
            )
    return found


def _least_probability(correction: Correction, k: int, margin: float) -> Tensor:
    """Of class k of two, from this log-odds upward. Bins need not rise with it, so search them."""
    steps = torch.cat([torch.zeros(1), torch.logspace(-4, 2, 2**16), torch.tensor([2e30])])
    margins = torch.cat([margin + steps, torch.linspace(-100, 100, 2**12).clamp_min(margin)])
    logits = torch.nn.functional.pad(margins[:, None], (k, 1 - k))
    return correction.probs(logits.to(correction.device))[:, k].min().cpu()[None] * SLACK


def _shared_out(own: list[Tensor], ranks: list[int]) -> Tensor:
    """The highest cutoffs at which each named class wins all but so many of its own rows.

    A row is won if p / cutoff is at least 1 and at least each rival's. Lowering one cutoff can
    only force the others down, so the first fixed point from above is the highest.
    """
    cutoffs = torch.full((len(own),), math.inf)
    for _ in range(_ROUNDS):
        earlier = cutoffs.clone()
        for place, (probs, rank) in enumerate(zip(own, ranks, strict=True)):
            rivals = (
                claims(probs, cutoffs).index_fill(1, torch.tensor(place), 1).amax(1).clamp_min(1)
            )
            cutoffs[place] = (probs[:, place] / rivals).kthvalue(rank + 1).values * SLACK
        if cutoffs.equal(earlier) and (len(own) == 1 or cutoffs.min() > 1e-30):
            return cutoffs
    raise ValueError(
        "These recalls cannot be promised together: a row gets one class, and the model confuses "
        "too many rows of these. Lower a level, or make one policy for each class."
    )


def _spread(cutoffs: Tensor, levels: dict[int, float], size: int) -> Tensor:
    return torch.zeros(size).index_copy(0, torch.tensor(list(levels)), cutoffs.float())


def for_costs(correction: Correction, costs: Tensor) -> Solution:
    """A cutoff is the probability from which a class is the action, wherever the rest lies.

    Against a rival action, class k gains g on its own rows and loses at most l on others, so it
    wins from p = l / (l + g).
    """
    cutoffs = torch.empty(len(costs))
    for k in range(len(costs)):
        gains, losses = costs[k] - costs[k, k], (costs[:, [k]] - costs).amax(dim=0).clamp_min(0)
        cutoffs[k] = math.inf if gains.min() < 0 else (losses / (losses + gains)).nan_to_num().max()
    ignored = correction.calibrator is None and correction.posterior.origin.shifted
    warning = (
        "With calibration=None the probabilities are the model's own, so the costs ignore the "
        "target. Calibrate with calibration='scaling'."
    )
    reasons = guarantee_of(correction).reasons or (
        "the cost is least if the probabilities are right",
    )
    return Solution(cutoffs, Guarantee.none(*reasons), [warning] * ignored)
