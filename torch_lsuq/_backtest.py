"""How each site of a history would have fared, had it been the target."""

from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._decisions.figures import priced
from ._decisions.policy import Aim, fitted_rule
from ._decisions.rule import ABSTAIN, DecisionRule
from ._engine.adapting import adapted_to
from ._engine.correction import Correction
from ._engine.history import SiteEvidence, move_by_history, sets_from_history
from ._engine.other_class import take_stand_ins
from ._parts.pages import Block, Lead, Result, Table, as_frame, as_json, cell
from ._parts.records import current, exported, versioned
from ._report.across_sites import accuracy, estimate_of
from ._stats.design import effective_sample_size, systematic_sample
from ._stats.sample import Sample
from ._utils.messages import quietly
from ._utils.random import Draws
from ._utils.tensors import cpu_by_default, like
from .functional._thresholds import per_class_levels
from .shift._history import FEWEST_SITES
from .shift._site_model import Sites

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
WAYS = {"with the history": "", "without it": "without_history/", "uncorrected": "uncorrected/"}
_MARGIN = 0.05  # a site that is covered this far below the level has fallen clearly short
_UNUSED = (
    "This wrapper assumes label shift, so it does not use the history; what follows is for "
    "fork(assume=None). "
)


@exported
class Backtest(Result):
    """What ``backtest`` returns: a row of figures for each site. Not built by hand.

    A row has ``rows`` and ``history_sites``, the numbers of rows scored and of sites learnt from;
    ``coverage``, ``set_size``, ``brier`` and ``accuracy``; ``forecast``, ``forecast_low`` and
    ``forecast_high``, the 95% forecast of that accuracy, and ``forecast_holds``; and ``alarm``.
    With an aim it has the policy's ``answered``, ``error`` (NaN without answers) and any ``cost``;
    ``flagged/<class>``, ``recall/<class>`` and ``precision/<class>`` for each named class; and
    ``aim_met``. The counted figures come again as ``without_history/...`` and ``uncorrected/...``.
    The first period has no history, so it is corrected without one and has no forecast. The verdict
    and the means leave out the periods with fewer than three before them.

    Attributes:
        verdict: whether to rely on the history, in a few plain sentences.
    """

    def __init__(
        self, sites: dict[str, Row], correction: Correction, rule: DecisionRule | None
    ) -> None:
        options, names = correction.options, correction.class_names
        self._sites, self._ordered = sites, correction.history.sites.ordered
        self._level = 1 - float(per_class_levels(options.alpha, len(names)).mean())
        self._aim = None if rule is None else rule.notes["aim"]
        self._bounds = {} if rule is None else _bounds(rule, names)
        self.verdict = _UNUSED * bool(options.assume) + _verdict(self)

    def to_pandas(self) -> Any:
        """A DataFrame with one row for each ``site``. Needs pandas."""
        columns = list(next(iter(self._sites.values())))
        rows = [(name, *map(row.get, columns)) for name, row in self._sites.items()]
        return as_frame(rows, ["site"], columns)

    def to_json(self) -> str:
        """The verdict, and a list of the sites' rows. A figure that is missing becomes null."""
        sites = [{"site": name, **row} for name, row in self._sites.items()]
        context = {"level": self._level, "ordered": self._ordered, "aim": self._aim}
        return as_json({"verdict": self.verdict, **context, "sites": sites})

    def plot(self) -> "Figure":
        """Each figure, site by site, under the verdict. Needs the ``plots`` extra."""
        from .plots._backtest import backtest_sheet

        levels, early = (
            self._bounds | {"coverage": self._level},
            len(self._sites) - len(self._judged()),
        )
        return backtest_sheet(
            self._sites, WAYS, self._shown(), levels, self._ordered, early, self.verdict
        )

    def __getstate__(self) -> dict[str, Any]:
        return versioned({name.lstrip("_"): x for name, x in vars(self).items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in current(state, Backtest).items():
            setattr(self, name if name == "verdict" else f"_{name}", value)

    def _judged(self) -> list[Row]:
        """The sites that had enough others to learn from, or else those that had the most."""
        fewest = min(FEWEST_SITES, max(row["history_sites"] for row in self._sites.values()))
        return [row for row in self._sites.values() if row["history_sites"] >= fewest]

    def _shown(self) -> list[str]:
        """The policy's workload and errors, where there is one."""
        row = next(iter(self._sites.values()))
        named = [key for key in row if key.partition("/")[0] in ("flagged", "recall", "precision")]
        return named[:3] or [key for key in ("answered", "error", "cost") if key in row]

    def _page(self, classes: int) -> list[Block]:
        judged, keys = self._judged(), ["coverage", "set_size", "brier", *self._shown()]
        unit, others = ("period", "earlier") if self._ordered else ("site", "other")
        means = [[way, *(cell(_mean(judged, x + key)) for key in keys)] for way, x in WAYS.items()]
        rows = [
            [
                name,
                *(cell(row[key]) for key in (*keys, "accuracy")),
                _span(row["forecast_low"], row["forecast_high"]),
                "rang" * row["alarm"],
            ]
            for name, row in self._sites.items()
        ]
        return [
            Lead(self.verdict),
            f"Each {unit} was treated as a target without labels, with only the {others} {unit}s "
            "as its history. Coverage is the share of sets that held the true label, and the Brier "
            "score is the squared error of the probabilities, so lower is better.",
            Table([f"mean of {len(judged)}", *keys], means),
            Table([unit, *keys, "accuracy", "its forecast", "alarm"], rows),
        ]


def _span(low: float, high: float) -> str:
    return "-" if low != low else f"{low:.3f} to {high:.3f}"


def _mean(rows: Sequence[Row], key: str) -> float:
    values = [row[key] for row in rows if row[key] == row[key]]
    return fmean(values) if values else torch.nan


def _shortfall(rows: Sequence[Row], level: float) -> float:
    """How far the mean coverage is below the level; 0 if the sites' scatter explains that."""
    error = stdev(row["coverage"] for row in rows) / len(rows) ** 0.5 if len(rows) > 1 else 0
    gap = level - _mean(rows, "coverage")
    return gap if gap > min(_MARGIN, max(_MARGIN / 5, 2 * error)) else 0


def _of_policy(rows: list[Row], bounds: Mapping[str, float]) -> tuple[str, dict[str, bool]]:
    """A sentence, and what may be wrong. An aim that is met by deciding nothing does not count."""
    kind, _, name = next(iter(bounds), "").partition("/")
    work, verb = (f"flagged/{name}", "flagged") if name else ("answered", "answered")
    words = f" The policy {verb} {_mean(rows, work):.0%} of the rows" + f" as {name}" * bool(name)
    useful = [x for x in rows if (x[work] < 0.99 if kind == "recall" else x[work] > 0)]
    broken = sum(not row.get("aim_met", True) for row in useful)
    if bounds and useful:
        some = "spared" if kind == "recall" else verb
        words += f", and missed its aim in {broken} of "
        words += f"{len(rows)}" if useful == rows else f"the {len(useful)} in which it {some} any"
    idle = "flagged every row" if kind == "recall" else f"{verb} no row"
    return f"{words}.", {
        f"the policy mostly {idle}": len(useful) < len(rows) / 2,
        "the policy missed its aim too often": broken > len(useful) / 4,
    }


def _verdict(backtest: Backtest) -> str:
    rows, level, ordered = backtest._judged(), backtest._level, backtest._ordered
    unit, count = "period" if ordered else "site", len(rows)
    if rows[0]["history_sites"] < FEWEST_SITES:
        return (
            f"Do not rely on it yet: a backtest needs at least {FEWEST_SITES + 1} {unit}s, so that "
            f"one can be judged from {FEWEST_SITES} others. Add {unit}s to the history."
        )
    low = sum(row["coverage"] < level - _MARGIN for row in rows)
    change = _mean(rows, "brier") / max(_mean(rows, "uncorrected/brier"), 1e-9) - 1
    held = sum(row["forecast_holds"] for row in rows)
    than = f"{abs(change):.0%} {'higher' if change > 0 else 'lower'} than"
    than = "about the same as" if than.startswith("0%") else than
    units = f"{count} {unit}{'s' * (count > 1)}"
    facts = (
        f"Over {f'the {units} with enough history' if ordered else units}, the sets held the true "
        f"label {_mean(rows, 'coverage'):.1%} of the time, against {level:.0%} aimed at and "
        f"{_mean(rows, 'uncorrected/coverage'):.0%} uncorrected; {low} fell below "
        f"{level - _MARGIN:.0%}. The error of the probabilities was {than} uncorrected, and the "
        f"forecast of accuracy held in {held} of {count}."
    )
    of_policy, faults = _of_policy(rows, backtest._bounds) if backtest._aim else ("", {})
    facts, later = facts + of_policy, rows[count // 2 :] if ordered else rows
    label = f"Label about 100 random rows of each new {unit}, and adapt with them."
    if (gap := max(_shortfall(rows, level), _shortfall(later, level))) > _MARGIN / 2:
        trend = (
            f" ({_mean(later, 'coverage'):.1%} in the last {len(later)}): a trend may be taking "
            "each period further than all before it"
        )
        return f"Do not rely on it, as the sets fell short{trend * ordered}. {facts} {label}"
    noise = (level * (1 - level) * sum(1 / row["rows"] for row in rows)) ** 0.5 / count
    faults = {
        "the sets fell a little short": gap > 0,
        f"only {units} could be judged": count < FEWEST_SITES,
        f"the {unit}s have too few rows to judge by": noise > _MARGIN,
        f"single {unit}s fell short too often": low > count / 4,
        "the probabilities got worse": change > _MARGIN / 2,
        "the forecast missed too often": held < 0.75 * count,
    } | faults
    if found := [words for words, fails in faults.items() if fails]:
        return f"Rely on it only with care, as {' and '.join(found)}. {facts} {label}"
    return f"You can rely on it for a new {unit} that is like these. {facts}"


@cpu_by_default
def backtest(correction: Correction, aim: Aim | None) -> Backtest:
    """It changes nothing, and runs no network."""
    history = correction.history
    if not history.names:
        raise RuntimeError("There is no history to test on. Call add_history(sites) first.")
    sites, found = history.sites, {}
    with quietly():
        whole, source = _before_adapting(correction, None)
        unchanged = aim and fitted_rule(source, aim)
        for place, name in enumerate(history.names):
            others = [
                s for s in range(place if sites.ordered else len(history.names)) if s != place
            ]
            site = sites.take(slice(place, place + 1))
            shares = site.shares[0]  # a review queue's rows are unlike the site until weighted
            logits = site.logits[0][systematic_sample(shares, round(effective_sample_size(shares)))]
            start = source
            if correction.lacks_other_rows:
                whole, start = _before_adapting(correction, Sample(logits))
            plain = adapted_to(start, logits)
            learnt, evidence = _with_history(plain, whole, others) if others else (plain, None)
            row: Row = {"rows": int(shares.count_nonzero()), "history_sites": len(others)}
            row["alarm"] = learnt.alarm
            for prefix, side in zip(WAYS.values(), (learnt, plain, source), strict=True):
                rule = unchanged if side is source else aim and fitted_rule(side, aim)
                row |= {prefix + key: x for key, x in _counted(side, site, rule).items()}
            found[name] = row | _forecast(evidence, row["accuracy"], float(site.rows[0]))
    return Backtest(found, correction, unchanged or None)


def _before_adapting(
    correction: Correction, target: Sample | None
) -> tuple[Correction, Correction]:
    """With the history and without it, and with this target's stand-ins for an other class."""
    take_stand_ins(whole := correction.fork(), target)
    source = whole.uncorrected()
    source.posterior.take_source(source.source)
    return whole, source


def _bounds(rule: DecisionRule, names: Sequence[str]) -> dict[str, float]:
    """The level that the aim sets for each key of a row."""
    keys = [f"{rule.notes['kind']}/{names[k]}" for k in rule.notes["classes"]] or ["error"]
    return dict(zip(keys, rule.notes["levels"], strict=False))


def _with_history(
    plain: Correction, whole: Correction, others: list[int]
) -> tuple[Correction, SiteEvidence]:
    """What ``adapt`` would have done with those sites alone. The target is already read."""
    twin = plain.fork()
    twin.options, twin.history = plain.options.changed(assume=None), whole.history.fork()
    index = torch.tensor(others, device=plain.device)
    twin.history.learn([whole.history.names[s] for s in others], whole.history.sites.take(index))
    return twin, sets_from_history(twin, move_by_history(twin))


def _counted(correction: Correction, site: Sites, rule: DecisionRule | None) -> Row:
    logits, labels, shares = site.logits[0], site.labels[0], site.shares[0]
    sets, probs = correction(logits, Draws(0, "backtest").draw(logits))
    covered, own = (x.gather(1, labels[:, None])[:, 0] for x in (sets, probs))

    def mean(values: Tensor, among: Tensor | None = None) -> float:
        weights = shares if among is None else shares * among
        return float((weights * values).sum() / weights.sum())

    found: Row = {
        "coverage": mean(covered),
        "set_size": mean(sets.sum(dim=1)),
        "brier": mean(probs.square().sum(dim=1) - 2 * own + 1),
        "accuracy": mean(probs.argmax(dim=1) == labels),
    }
    if correction.conformal.rule.averages_classes:  # the promise is then for the average class
        totals = (shares * (labels == labels.unique()[:, None])).sum(dim=1)
        found["coverage"] = mean(covered, 1 / totals[labels.unique(return_inverse=True)[1]])
    if rule is None:
        return found
    actions = rule(probs)
    answered, right = actions != ABSTAIN, actions == labels
    found |= {"answered": mean(answered), "error": mean(~right, answered)}
    if rule.notes["kind"] == "costs":
        return found | {"cost": mean(like(priced(rule.costs), shares)[labels, actions])}
    for k in rule.notes["classes"]:
        name = correction.class_names[k]
        found[f"flagged/{name}"] = mean(actions == k)
        found[f"recall/{name}"] = mean(right, labels == k)
        found[f"precision/{name}"] = mean(right, actions == k)
    bounds = _bounds(rule, correction.class_names).items()  # NaN, without such rows, breaks none
    missed = (found[key] > x if key == "error" else found[key] < x for key, x in bounds)
    return found | {"aim_met": not any(missed)}


def _forecast(evidence: SiteEvidence | None, counted: float, rows: float) -> Row:
    """An interval holds if it comes within two standard errors of the counted accuracy."""
    value = low = high = torch.nan
    if evidence is not None:
        value, low, high = estimate_of(evidence, accuracy, 0.95)
    slack = 2 * (counted * max(0, 1 - counted) / rows) ** 0.5
    holds = low - slack <= counted <= high + slack
    return {"forecast": value, "forecast_low": low, "forecast_high": high, "forecast_holds": holds}
