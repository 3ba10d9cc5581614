"""Policies that rest on a history. A bound is one end of a new site's prediction interval."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.history import Judged, SiteEvidence
from .._engine.limits import how_to_label
from .._parts.pages import Estimate, TradeOff, by_class
from .._report.across_sites import estimate_of, of_all_rows, precision, recall
from .._report.guarantees import policy_guarantee
from .._stats.across_sites import Ratio, Student
from .._utils.tensors import like
from .cutoffs import Solution
from .evidence import SLACK
from .figures import priced
from .rule import ABSTAIN, DecisionRule, claims

_STEPS, _ROUNDS = 40, 20
_CURE = "Ask for less, add sites to the history, or {}."

# From rows to their (S, n) scores, and the share of each row's truth that its action gets right.
Ranking = Callable[[Judged], tuple[Tensor, Tensor]]


def _by_confidence(rows: Judged) -> tuple[Tensor, Tensor]:
    scores, top = rows.probs.max(dim=2)
    return scores, rows.truth.gather(2, top[..., None])[..., 0]


def _for_class(k: int, rivals: dict[int, float], rows: Judged) -> tuple[Tensor, Tensor]:
    """A row that a rival claims c times over needs c times the cutoff; see ``by_cutoffs``."""
    scores = rows.probs[..., k]
    if rivals:
        claimed = claims(rows.probs[..., list(rivals)], scores.new_tensor(list(rivals.values())))
        scores = scores / claimed.amax(dim=2).clamp_min(1)
    return scores, rows.truth[..., k]


class _Curves:
    """The figures of the rows that reach each of some rising cutoffs, which start at 0."""

    def __init__(self, evidence: SiteEvidence, ranking: Ranking) -> None:
        self._evidence, self._ranking = evidence, ranking
        scores = ranking(evidence.target)[0][0].sort().values
        # Even steps, and geometric ones among the surest rows, where a rare class lies.
        shares = torch.cat(
            [torch.linspace(1 / _STEPS, 1, _STEPS), torch.logspace(-3, -1, _STEPS // 2)]
        )
        places = ((1 - shares) * (len(scores) - 1)).long().to(scores.device)
        self.cutoffs = torch.nn.functional.pad(scores[places] * SLACK, (1, 0)).unique()

    def predict(self, figure: str) -> Student:
        def ratio(rows: Judged) -> Ratio:
            scores, right = self._ranking(rows)
            chosen = (scores[..., None] >= self.cutoffs).to(right.dtype)
            taken, hits = (torch.stack([rows.shares, right], dim=1) @ chosen).unbind(dim=1)
            if figure == "recall":
                return Ratio(hits, right.sum(dim=1, keepdim=True).expand_as(hits))
            return of_all_rows(taken) if figure == "answered" else Ratio(hits, taken)

        return self._evidence.predict(ratio)

    def passing(self, figure: str, level: float, delta: float) -> tuple[list[float], float]:
        """The cutoffs at which the figure reaches the level, and the most that any promises."""
        low = self.predict(figure).shares(delta)[1]
        return self.cutoffs.cpu()[low >= level].tolist(), float(low[figure == "recall" :].max())


def for_error(correction: Correction, error: float, delta: float) -> Solution:
    curves = _Curves(SiteEvidence(correction), _by_confidence)
    passing, best = curves.passing("precision", 1 - error, delta)
    warning = (
        f"max_error={error:g} cannot be promised for a new site, so every row abstains. The best "
        f"that can be promised is max_error={math.ceil(100 * (1 - best) + 1e-6) / 100:g}. "
        + _CURE.format(how_to_label(correction))
    )
    cutoffs = torch.full((correction.num_classes,), min(passing, default=math.inf))
    return Solution(
        cutoffs, policy_guarantee(correction, of_recall=False), [warning] * (not passing)
    )


def for_classes(
    figure: str, correction: Correction, levels: dict[int, float], delta: float
) -> Solution:
    """Classes take rows from each other, so their cutoffs are set in turn until none moves.

    Those for a recall only fall, and those for a precision only rise.
    """
    evidence, cutoffs, best = SiteEvidence(correction), {}, {}  # type: ignore[var-annotated]
    for _ in range(_ROUNDS if len(levels) > 1 else 1):
        earlier = cutoffs.copy()
        for k, level in levels.items():
            rivals = {j: x for j, x in cutoffs.items() if j != k}
            curves = _Curves(evidence, partial(_for_class, k, rivals))
            passing, best[k] = curves.passing(figure, level, delta / len(levels))
            if figure == "recall":
                cutoffs[k] = min(max(passing, default=0.0), cutoffs.get(k, math.inf))
            else:
                cutoffs[k] = max(min(passing, default=math.inf), cutoffs.get(k, 0.0))
        if cutoffs == earlier:
            break
    outcome = "every row is flagged" if figure == "recall" else "no row is flagged"
    warnings = [
        f"A {figure} of {level:g} for class {correction.class_names[k]} cannot be promised for a "
        f"new site, so {outcome} as it. The best that can be promised is "
        f"{math.floor(100 * best[k]) / 100:g}. " + _CURE.format(how_to_label(correction))
        for k, level in levels.items()
        if cutoffs[k] == (0 if figure == "recall" else math.inf)
    ]
    settled = cutoffs == earlier and min(cutoffs.values()) > 1e-20  # else they race to 0
    if figure == "recall" and len(levels) > 1 and not settled:
        raise ValueError(
            "These recalls cannot be promised together for a new site, as a row gets one class. "
            "Lower a level, or make one policy for each class."
        )
    spread = torch.tensor([cutoffs.get(k, 0.0) for k in range(correction.num_classes)])
    return Solution(spread, policy_guarantee(correction, of_recall=figure == "recall"), warnings)


def figures_of(correction: Correction, rule: DecisionRule, level: float) -> dict[str, Estimate]:
    estimate = partial(estimate_of, SiteEvidence(correction), level=level)
    size, costs = correction.num_classes, priced(rule.costs)

    def actions(rows: Judged) -> Tensor:
        return rule(rows.probs.flatten(0, 1)).view(rows.probs.shape[:2])

    def given(rows: Judged) -> Tensor:
        return actions(rows)[..., None] == torch.arange(size, device=rows.probs.device)

    def error(rows: Judged) -> Ratio:
        right, answered = (x.sum(dim=1) for x in precision(rows, given(rows)))
        return Ratio(answered - right, answered)

    def cost(rows: Judged) -> Ratio:
        paid = like(costs, rows.truth).T[actions(rows)] / most  # abstaining comes last
        return of_all_rows((rows.truth * paid).sum(dim=(1, 2)))

    found = {
        "answered": estimate(
            lambda x: of_all_rows((x.shares * (actions(x) != ABSTAIN)).sum(dim=1))
        ),
        "error": estimate(error),
    }
    if costs.numel():
        most = float(costs.max()) or 1.0
        found["cost"] = estimate(cost, most=most)
    return found | {
        "precision": estimate(lambda rows: precision(rows, given(rows))),
        "recall": estimate(lambda rows: recall(rows, given(rows))),
        "flagged": estimate(lambda rows: of_all_rows(precision(rows, given(rows)).among)),
    }


def trade_offs(
    correction: Correction, figures: dict[str, Estimate], named: dict[int, str]
) -> list[TradeOff]:
    """As ``figures.trade_offs``."""
    evidence, found = SiteEvidence(correction), []
    if not named:
        curves = _Curves(evidence, _by_confidence)
        value, low, high = curves.predict("precision").shares(0.025).numpy()
        answered = curves.predict("answered").shares(0.025)[0].tolist()
        errors, point = (
            Estimate(1 - value, 1 - high, 1 - low),
            (figures["answered"], figures["error"]),
        )
        return [TradeOff("the surest rows", answered, errors, point)]
    for k, name in named.items():
        curves = _Curves(evidence, partial(_for_class, k, {}))
        across, up = (curves.predict(x).shares(0.025).numpy() for x in ("recall", "precision"))
        point = by_class(figures["recall"])[k], by_class(figures["precision"])[k]
        found.append(TradeOff(f"class {name}", across[0].tolist(), Estimate(*up), point))
    return found
