"""The cutoffs that meet each kind of aim. docs/decisions.md has the arguments."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._report.figures import under_drift
from .._report.guarantees import policy_guarantee, premises_of
from .._stats.design import effective_sample_size
from .._stats.guarantee import Guarantee
from .._stats.intervals import Array, BetaMixture, Mask, Strata, ids_of
from .._utils.messages import printable
from .._utils.tensors import kth_smallest
from ..calibration import HistogramBinning
from .evidence import SLACK, Evidence, on_cpu
from .rule import by_cutoffs, claims

_BOUNDS = np.unique([x * 10.0**power for x in range(10, 100) for power in (-6, -5, -4, -3, -2)])
_LUCK = 0.1  # the chance that as many rows as a warning asks for are too few


def fewest_rows(error: float, delta: float) -> int:
    """So many rows without a mistake show that the error is at most this."""
    return math.ceil(math.log(delta) / math.log1p(-error)) if error < 1 else 1


def least_bound(passes: Callable[[float], bool]) -> float | None:
    """The least bound of two digits that passes, if any does."""
    index = bisect_left(range(len(_BOUNDS)), True, key=lambda i: passes(float(_BOUNDS[i])))
    return float(_BOUNDS[index]) if index < len(_BOUNDS) else None


class Search:
    """Finds the loosest cutoff at which the error among the chosen rows stays within a bound.

    ``scores`` are each row's chance of being right, and ``chosen`` gives a cutoff's rows.
    """

    def __init__(
        self, evidence: Evidence, scores: Array, chosen: Callable[[float], Mask], wrong: Mask
    ) -> None:
        self.evidence, self._rows_of = evidence, (scores, chosen, wrong)
        self._cutoffs, mass = evidence.candidates(scores), evidence.row_mass
        self._rows = effective_sample_size(torch.from_numpy(mass))

        # A wider Beta can put more mass near 0, so allowing for drift might loosen a cutoff.
        cases = [evidence, evidence.under_label_shift()] if evidence.drifts.any() else [evidence]

        def laws(index: int) -> list[BetaMixture]:
            return [x.error(chosen(self._cutoffs[index]), wrong) for x in cases]

        self._laws = cache(laws)
        order = np.argsort(-scores, kind="stable")
        last = np.searchsorted(-scores[order], -self._cutoffs, side="right") - 1
        self._mass, self._expected_errors, self._errors = (
            (mass * x)[order].cumsum()[last] for x in (1, 1 - scores, wrong)
        )

    def under_label_shift(self) -> "Search":
        return Search(self.evidence.under_label_shift(), *self._rows_of)

    def loosest(self, error: float, delta: float) -> float:
        """The lowest cutoff that keeps the bound with chance ``1 - delta``; ``inf`` if none does.

        Where the error is just above the bound at all cutoffs, one of them would pass by luck. So
        the search must first be opened: by the one cutoff at which the probabilities promise the
        most power, as in fixed-sequence testing; or, as they may be wrong, by any cutoff at a share
        of ``delta``. The rows give about one fresh look for each doubling of their number.
        """

        def risk(index: int) -> float:
            laws = self._laws(index)
            return max(1.0 if x.mean.mean() > error else 1 - x.chance_below(error) for x in laws)

        power = (error * self._mass - self._expected_errors) / np.sqrt(self._mass + 1e-30)
        looks = max(1, math.log2(1e-9 + self._rows / fewest_rows(error, delta)))
        rising = range(len(self._cutoffs))[::-1]
        if risk(int(power.argmax())) > delta and all(risk(i) > delta / looks for i in rising):
            return math.inf
        return next(float(self._cutoffs[i]) for i in rising if risk(i) <= delta)

    def share(self, cutoff: float) -> float:
        """Of the target's rows, those from one of the search's own cutoffs upward."""
        return float(self._mass[self._cutoffs >= cutoff].max(initial=0))

    def rows_needed(self, error: float, delta: float) -> int | None:
        """About how many rows of the target would show the bound, nine times in ten.

        A cutoff's error e is the one that the scores expect, or more if the rows in hand show
        more. To show the bound b it needs ``(z_delta + z_0.1)**2 / h**2`` chosen rows, where
        ``h = 2 asin(sqrt(b)) - 2 asin(sqrt(e))`` (Cohen, 1988), and ``1 / (b - e)`` more as
        mistakes are whole. ``None`` if no cutoff is expected to keep the bound.
        """
        from scipy.special import ndtri

        fewest, mass = fewest_rows(error, delta), self._mass.clip(1e-30)
        trust = mass * self._rows / (mass * self._rows + fewest)  # of the rows, against the scores
        excess = trust * (self._errors - self._expected_errors).clip(0)
        rates = ((self._expected_errors + excess) / mass).clip(0)
        if not (hopeful := (rates < error) & (self._mass > 0)).any():
            return None
        # The best of many cutoffs is flattered, so add a standard error, up to half the margin.
        noise = trust * np.sqrt(self._errors / self._rows) / mass
        rates = np.minimum(rates + noise, (rates + error) / 2)
        effects = 2 * (np.arcsin(error**0.5) - np.arcsin(rates[hopeful] ** 0.5))
        chosen = (ndtri(delta) + ndtri(_LUCK)) ** 2 / effects**2 + 1 / (error - rates[hopeful])
        rows = (chosen.clip(fewest) / mass[hopeful]).min()
        if self.evidence.premises.on_target:  # those in hand were too few
            rows = max(rows, 1.5 * self._rows)
        return int(float(f"{rows:.2g}"))

    def least_error(self, above: float, delta: float) -> float | None:
        """What could be promised instead."""
        return least_bound(lambda x: x > above and self.loosest(x, delta) < math.inf)


_ROUNDS = 100


class Solution(NamedTuple):
    cutoffs: Tensor
    guarantee: Guarantee
    warnings: list[str]


def _best(level: str | None) -> str:
    return f"The best that can be promised is {level}." if level else "No level can be promised."


def _out_of_reach(
    search: Search, best: str | None, error: float, delta: float, k: int | None = None
) -> str:
    """For an error among the answers, or among the rows that are flagged as class k."""
    chosen = "answered" if k is None else "flagged"
    need = f"It takes at least {fewest_rows(error, delta):,} independent {chosen} rows"
    drifted, rows = search.evidence.premises.allows_for_drift, search.rows_needed(error, delta)
    if rows and (pooled := search.evidence.pooled()):  # a few rows do not show rare mistakes
        scores, wrong = pooled.top(k)
        rows = max(
            rows, Search(pooled, scores, scores.__ge__, wrong).rows_needed(error, delta) or 0
        )
    enough = rows is not None and rows <= len(search.evidence.labels)  # but for the drift
    helps = drifted and (enough or search.under_label_shift().loosest(error, delta) < math.inf)
    if rows is None and not helps:
        why = f"{need}, and the model is that sure of none. Ask for less, or improve the model."
        why += f" {search.evidence.cure}" * bool(search.evidence.premises.sites)
    elif drifted:
        why = search.evidence.cure_for_drift(helps)
    else:
        why = f"{need}: about {rows:,} labelled rows of the target's mix. "
        why += search.evidence.cure
    return f"{_best(best)} {why}"


def _lost_to_drift(
    search: Search, cutoff: float, error: float, delta: float, aim: str
) -> list[str]:
    """A warning if allowing for drift takes more than half of the rows that would be chosen."""
    if not search.evidence.premises.allows_for_drift:
        return []
    plain = search.under_label_shift()
    share, without = search.share(cutoff), plain.share(plain.loosest(error, delta))
    warning = f"{aim} can be promised for only about {share:.0%} of rows."
    return [f"{warning} {search.evidence.cure_for_drift()}"] * (share < without / 2)


def for_error(correction: Correction, error: float, delta: float) -> Solution:
    evidence, warnings = Evidence(correction), []
    scores, wrong = evidence.top()
    search = Search(evidence, scores, scores.__ge__, wrong)
    if (cutoff := search.loosest(error, delta)) == math.inf:
        least = search.least_error(error, delta)
        best = f"max_error={least:.2g}" if least else None
        warnings.append(
            f"max_error={error:g} cannot be promised, so every row abstains. "
            + _out_of_reach(search, best, error, delta)
        )
    else:
        warnings += _lost_to_drift(search, cutoff, error, delta, f"max_error={error:g}")
    cutoffs = torch.full((correction.num_classes,), cutoff)
    return Solution(cutoffs, policy_guarantee(correction, of_recall=False), warnings)


def for_precision(correction: Correction, levels: dict[int, float], delta: float) -> Solution:
    """A class may take rows from another, so the cutoffs rise in turn until none moves."""
    evidence, names = Evidence(correction), correction.class_names
    probs, delta, warnings = evidence.probs[:, list(levels)].cpu(), delta / len(levels), []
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
            aim = f"A precision of {level:g} for class {names[k]}"
            if cutoff == math.inf:
                least = search.least_error(1 - level, delta)
                best = f"{1 - least:.6g}" if least else None
                warnings.append(
                    f"{aim} cannot be promised, so no row is flagged as it. "
                    + _out_of_reach(search, best, 1 - level, delta, k)
                )
            elif not turn:
                warnings += _lost_to_drift(search, cutoff, 1 - level, delta, aim)
        if len(levels) == 1 or (turn and cutoffs.equal(earlier)):
            break
    guarantee = policy_guarantee(correction, of_recall=False)
    return Solution(_spread(cutoffs, levels, len(names)), guarantee, warnings)


def _misses(rows: int, effective: Any, level: float, delta: float) -> int:
    """How many of a class's rows may lie below its cutoff; -1 if none is too many.

    With r below it, the recall is Beta(n - r, r + 1), or more with ties (Wilks's tolerance limit).
    ``effective`` is the rows' effective sample size, in each draw of the target.
    """
    from scipy.special import betainc

    def fails(r: int) -> bool:
        below = effective * r / rows
        return bool(betainc(effective - below, below + 1, level).mean() > delta)

    return bisect_left(range(rows), True, key=fails) - 1


class _ClassRows(NamedTuple):
    """One class's rows: their probabilities of the named classes, and any sampling weights."""

    probs: Tensor
    weights: Tensor | None

    def above(self, scores: Tensor, misses: int) -> Tensor:
        """The highest score with at most the weight of so many average rows below it."""
        if self.weights is None:
            return kth_smallest(scores, misses + 1)
        ascending, order = scores.sort()
        sums = (self.weights[order].double() / self.weights.double().mean()).cumsum(dim=0)
        return ascending[int((sums[:-1] <= misses).sum())]


def for_recall(correction: Correction, levels: dict[int, float], delta: float) -> Solution:
    evidence, names, delta = Evidence(correction), correction.class_names, delta / len(levels)
    for k in levels:
        if not evidence.probs[:, k].any() and correction.posterior.weights[k] == 0:
            raise ValueError(
                f"Class {printable(names[k])} was given a share of 0, so its probability cannot "
                "rank the rows. Give it a small share, or make this policy before adapt()."
            )
    # Two classes are ranked by the model's own logit, which no row has fitted.
    by_logit = len(names) == 2 and len(levels) == 1
    sample = evidence.whole_rows() if by_logit else evidence.rows
    assert sample.labels is not None
    weights = None if sample.weights is None else sample.weights.cpu()
    probs, labels, strata = evidence.probs[:, list(levels)], evidence.labels, evidence.by_label
    if by_logit:
        (k,), logits, labels = levels, sample.logits, on_cpu(sample.labels)
        probs = (logits[:, [k]] - logits[:, [1 - k]]).clamp(-1e30, 1e30)
        strata = Strata(labels, ids_of(sample.groups), 2, weights)
    probs, drifted = probs.cpu(), evidence.premises.allows_for_drift
    own = [
        _ClassRows(probs[labels == k], None if weights is None else weights[labels == k])
        for k in levels
    ]
    ranks, warnings = [], []
    for place, (k, level) in enumerate(levels.items()):
        scores, rows = probs[:, place].numpy(), int(strata.rows[k])
        hits = scores >= (
            own[place].above(own[place].probs[:, place], int(rows * (1 - level))).item()
            if rows
            else 0
        )
        effective = strata.effective_sample_sizes(hits)[k]
        misses = partial(_misses, rows, under_drift(effective, evidence.drifts * drifted))
        ranks.append(misses(level, delta))
        aim = f"A recall of {level:g} for class {names[k]} can be promised only by flagging"
        plain_rank = _misses(rows, effective, level, delta)  # without drift
        if ranks[-1] < 0:
            least = least_bound(lambda x, misses=misses: misses(1 - x, delta) >= 0)  # type: ignore[misc]
            best = f"{1 - least:.6g}" if least else None
            why = (
                f"It takes at least {fewest_rows(1 - level, delta):,} independent rows of the "
                f"class, and has {effective:,.0f} to go by. {evidence.cure}"
            )
            why = evidence.cure_for_drift() if plain_rank >= 0 else why
            warnings.append(f"{aim} every row. {_best(best)} {why}")
        elif drifted and len(levels) == 1 and len(scores) == len(evidence.labels):
            ends = np.sort(scores[labels == k])[[ranks[-1], plain_rank]]
            flagged, plain = (evidence.row_mass @ (scores >= x) for x in ends)
            if 1 - flagged < (1 - plain) / 2:  # drift takes most of the rows that would pass
                warnings.append(f"{aim} about {flagged:.0%} of rows. {evidence.cure_for_drift()}")
    if min(ranks) < 0 and len(levels) > 1:
        raise ValueError(printable(" ".join(warnings)))
    if min(ranks) < 0:
        cutoffs = torch.zeros(1)
    elif by_logit:
        cutoffs = _least_probability(
            correction, k, float(own[0].above(own[0].probs[:, 0], ranks[0]))
        )
    else:
        cutoffs = _shared_out(own, ranks)
        if not drifted and isinstance(correction.calibrator, HistogramBinning):
            warnings += _wasted_flags(evidence, names, levels, cutoffs, delta)
    fixed = by_logit or (correction.calibrator is None and len(levels) == 1)
    exact = fixed and not strata.dependent and weights is None
    guarantee = policy_guarantee(correction, of_recall=True, exact=exact)
    return Solution(_spread(cutoffs, levels, len(names)), guarantee, warnings)


def _wasted_flags(
    evidence: Evidence,
    names: tuple[str, ...],
    levels: dict[int, float],
    cutoffs: Tensor,
    delta: float,
) -> list[str]:
    """Bins know only the top label, so they may rank a rare class far worse than the model does."""
    probs, found = evidence.rows.logits.softmax(dim=1), []
    for (k, level), cutoff in zip(levels.items(), cutoffs.tolist(), strict=True):
        own = probs[:, k][evidence.rows.labels == k]
        rank = max(0, _misses(len(own), np.float64(len(own)), level, delta))
        by_model = float((probs[:, k] >= kth_smallest(own, rank + 1)).float().mean())
        by_bins = float((evidence.probs[:, k] >= cutoff).float().mean())
        if by_bins > 2 * by_model:
            found.append(
                f"The bins flag {by_bins:.0%} of the labelled rows as class {names[k]}, where the "
                f"model's own ranking would flag {by_model:.0%}. Calibrate with "
                "calibration='scaling'."
            )
    return found


def _least_probability(correction: Correction, k: int, margin: float) -> Tensor:
    """Of class k of two, from this log-odds upward. Bins need not rise with it, so search them."""
    steps = torch.cat([torch.zeros(1), torch.logspace(-4, 2, 2**16), torch.tensor([2e30])])
    margins = torch.cat([margin + steps, torch.linspace(-100, 100, 2**12).clamp_min(margin)])
    logits = torch.nn.functional.pad(margins[:, None], (k, 1 - k))
    return correction.probs(logits.to(correction.device))[:, k].min().cpu()[None] * SLACK


def _shared_out(own: list[_ClassRows], ranks: list[int]) -> Tensor:
    """The highest cutoffs at which each named class wins all but so many of its own rows.

    A row is won if p / cutoff is at least 1 and at least each rival's. Lowering one cutoff can
    only force the others down, so the first fixed point from above is the highest.
    """
    cutoffs = torch.full((len(own),), math.inf)
    for _ in range(_ROUNDS):
        earlier = cutoffs.clone()
        for place, (rows, rank) in enumerate(zip(own, ranks, strict=True)):
            probs = rows.probs
            rivals = (
                claims(probs, cutoffs).index_fill(1, torch.tensor(place), 1).amax(1).clamp_min(1)
            )
            cutoffs[place] = rows.above(probs[:, place] / rivals, rank) * SLACK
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
    found = Guarantee.none("the cost is least if the probabilities are right")
    return Solution(cutoffs, found.resting_on(premises_of(correction)), [warning] * ignored)
