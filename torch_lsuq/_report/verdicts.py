"""What to believe and what to do next, in at most three plain sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._parts.pages import Estimate, listed, shortened
from .._stats.guarantee import Average, Basis, Guarantee, Kind, Premises, Scope
from .._stats.intervals import Strata
from .._utils.messages import method_without_weights
from ..conformal._rules import Shortage
from ..functional._thresholds import per_class_levels
from ..shift._history import FEWEST_SITES

FAR_BELOW = 0.1
_BELOW_ON_AVERAGE = 0.02
_ROUGH_ERROR = 0.05  # a standard error of coverage that leaves a test too small to judge by
_NOTABLE = 0.02  # of the Brier score; a smaller change is called little
_MORE_OF_EACH = "gather a few dozen labelled rows of each class, for method='label-conditional'"


def remedy_for(correction: Correction) -> str | None:
    """The method that would cover each class better, if the calibration rows allow one."""
    conformal, options, size = correction.conformal, correction.options, correction.num_classes
    if conformal.rule.per_class:
        return None
    strata = Strata(conformal.labels, None if conformal.from_history else conformal.groups, size)
    rows = torch.from_numpy(strata.groups)[[k for k in range(size) if k != conformal.void_class]]
    alpha = float(per_class_levels(options.alpha, size).min())
    needed = Shortage(rows > 0, alpha, options.confidence).fewest_rows
    if rows.min() >= needed and "macro" not in method_without_weights(rows):
        return "label-conditional"
    return None if conformal.on_target or conformal.rule.averages_classes else "macro"


class Undercoverage(NamedTuple):
    """The classes that are covered far below the level, worst first."""

    names: Sequence[str]
    coverages: Sequence[float]
    remedy: str | None

    @classmethod
    def of(
        cls, far: Tensor, coverage: Tensor, names: Sequence[str], level: float, remedy: str | None
    ) -> "Undercoverage":
        """Of the classes that ``far`` marks."""
        if remedy == "macro" and coverage.nanmean() > level - _BELOW_ON_AVERAGE:
            remedy = None  # these sets already do what macro ones would
        shares = coverage.tolist()
        worst = sorted(far.nonzero()[:, 0].tolist(), key=shares.__getitem__)
        return cls([names[k] for k in worst], [shares[k] for k in worst], remedy)

    def breaks(self, guarantee: Guarantee) -> bool:
        return bool(self.names) and guarantee.average is Average.NOTHING

    def notes(self, guarantee: Guarantee) -> list[str]:
        """One, or none if every class is covered well enough."""
        pairs = zip(self.names, self.coverages, strict=True)
        named = listed([f"{shortened(name, 40)} ({x:.2f})" for name, x in pairs])
        over = "classes" if guarantee.average is Average.CLASSES else "rows"
        too_few = "some classes have too few rows for a level of their own"
        cure = {
            "label-conditional": "method='label-conditional' gives it to each class",
            "macro": f"{too_few}, but method='macro' gives it to the average class",
            None: f"{too_few}, so {_MORE_OF_EACH}",
        }[self.remedy]
        advice = f" The level is an average over {over}; {cure}."
        advice *= not (guarantee.premises.failure or self.breaks(guarantee))
        return [f"Covered far below the level: class {named}.{advice}"] * bool(self.names)

    def step(self, needed: str = "") -> str:
        """A verdict's last sentence. An action is ``needed`` if each class had the promise."""
        named = listed([shortened(x, 30) for x in self.names], 3)
        cure = {
            "label-conditional": "ask for coverage of each class (method='label-conditional')",
            "macro": "ask for coverage of the average class (method='macro')",
            None: _MORE_OF_EACH,
        }[self.remedy]
        kind = "class" if len(self.names) == 1 else "classes"
        cure = f"before you rely on it, {needed}" if needed else f"if that matters, {cure}"
        return f"The sets miss far more often for {kind} {named}; {cure}."


def _reliability(premises: Premises) -> str:
    """The end of a sentence that begins "That"."""
    if premises.alarm:
        return f"may be far off: {premises.plain_failure}, so no guarantee holds"
    if premises.doubt:
        return f"may be far off, as {premises.doubt}"
    if premises.unseen:
        return f"may be off: {premises.failure}, so no guarantee holds"
    if premises.drift:
        return "is uncertain, as there are signs that more than the class mix has changed"
    if premises.basis is Basis.HISTORY and premises.sites < FEWEST_SITES:
        return f"may be far off, as the history has fewer than {FEWEST_SITES} sites"
    drawn = "their sample_weight is right" if premises.weighted else "they are a random draw"
    return {
        Basis.SOURCE: "is for data like the source, as no new data has been seen",
        Basis.GIVEN: "holds if what you stated of the class mix is right, and nothing else has "
        "changed",
        Basis.OUTPUTS: "holds if only the class mix has changed, which "
        f"{'you assume and ' * premises.assumed}the model's outputs do not contradict",
        Basis.LABELS: f"rests on your labelled rows, and holds whatever has changed if {drawn}",
        Basis.HISTORY: f"is approximate, and holds if this target is like the {premises.sites} "
        "earlier ones, with no trend that takes it further",
    }[premises.basis]


def better_evidence(guarantee: Guarantee, streaming: bool = False) -> str:
    """The action that would put the results on firmer premises."""
    premises = guarantee.premises
    if streaming:
        some = "more" if premises.on_target else "some"
        return f"label {some} random recent rows and give them to the stream as feedback"
    if premises.doubt and not (premises.on_target or premises.alarm):
        return "calibrate on a loader that gives each row once"
    if premises.doubt and premises.weighted:
        return "adapt again, with a sample_weight of 1 over each row's chance of being labelled"
    if guarantee.average is Average.CLASSES:  # adapt() refuses it labelled rows
        return "label some rows of each class in the new data and calibrate on them"
    return "label about 100 random rows of the new data and adapt with them"


def _next_step(guarantee: Guarantee, streaming: bool = False) -> str:
    """What to do where nothing but the premises may be amiss."""
    premises, action = guarantee.premises, better_evidence(guarantee, streaming)
    if premises.failure:
        return f"Before you rely on it, {action}."
    if premises.drift:
        return f"To make sure, {action}."
    return {
        Basis.SOURCE: "Adapt to the new data before you rely on it there.",
        Basis.LABELS: "To know more precisely, label more rows.",
        Basis.HISTORY: "To see how that went in the past, call backtest().",
    }.get(premises.basis, f"If much is at stake, {action}.")


def diagnostics_verdict(guarantee: Guarantee) -> str:
    premises, step = guarantee.premises, _next_step(guarantee)
    relabel = "Label random rows of the new data, each once, and calibrate on them."
    if premises.failure:
        return f"Nothing is promised of the sets here, as {premises.plain_failure}. {step}"
    if guarantee.kind is Kind.NONE and guarantee.reasons:
        return f"Nothing is promised of the sets here, as {guarantee.reasons[0]}. {step}"
    if not guarantee.survives_shift and premises.basis is not Basis.SOURCE:
        why = "they are not corrected for the shift"
        return f"Nothing is promised of the sets here, as {why}. {relabel}"
    holds = _reliability(premises)
    if premises.basis is Basis.SOURCE and guarantee.scope is Scope.ANY_LABEL_SHIFT:
        holds = "holds for any class mix, if nothing else has changed"
        step = "To check that, adapt to the new data."
    macro = guarantee.average is Average.CLASSES
    return f"The sets' promise{' for the average class' * macro} {holds}. {step}"


def forecast_verdict(
    figures: Mapping[str, Estimate],
    guarantee: Guarantee,
    method: str,
    aim: float,
    under: Undercoverage,
    streaming: bool = False,
) -> str:
    coverage, accuracy, premises = figures["coverage"], figures["accuracy"], guarantee.premises
    unknown, macro = coverage.unknown or accuracy.unknown, guarantee.average is Average.CLASSES
    sets, top = (_span(x.low, x.high) for x in (coverage, accuracy))
    sets += " of rows" + " (their promise is for the average class, not the average row)" * macro
    expected = f"Expect the sets to hold the true label for {sets}, and the top label to be right"
    if unknown or premises.failure:
        opening = "Too little is known: the" if unknown else "The"
        expected = f"{opening} sets may hold the true label for {sets}, and the top label be right"
    step, action = _next_step(guarantee, streaming), better_evidence(guarantee, streaming)
    if premises.failure or (unknown and premises.basis in (Basis.LABELS, Basis.SOURCE)):
        pass
    elif unknown:
        step = f"Before you rely on it, {action}."
    elif under.breaks(guarantee):
        step = under.step(action)
    elif not macro and coverage.high < aim:
        cure = action if streaming else _cure_for_shortfall(guarantee, method)
        step = f"The sets fall short of the {_percent(aim)} aimed at, so {cure}."
    elif under.names:
        step = under.step()
    return f"{expected} for {top}. That {_reliability(premises)}. {step}"


def _cure_for_shortfall(guarantee: Guarantee, method: str) -> str:
    basis = guarantee.premises.basis
    if basis is Basis.LABELS:
        return "adapt again with more labelled rows, drawn at random from the present data"
    if method == "standard":
        return "use method='weighted', which corrects the sets, and adapt to the new data"
    if basis is Basis.SOURCE and not guarantee.survives_shift:
        return "adapt to the new data"
    return better_evidence(guarantee)


class Measured(NamedTuple):
    """What a report's verdict is read from."""

    figures: Mapping[str, float]
    rows: int
    worth: int  # their effective sample size
    coverage: float  # the kind that was promised
    aim: float
    test_error: float  # the standard error of that coverage
    calibration_error: float  # that of one calibration's coverage, with nothing amiss
    guarantee: Guarantee
    method: str
    under: Undercoverage
    of_subgroup: bool = False


def report_verdict(found: Measured, step: str = "") -> str:
    """``step`` replaces the last sentence, unless the premises of the guarantee have failed."""
    gap, aim = found.aim - found.coverage, f"the {_percent(found.aim)} aimed at"
    half_a_row = found.test_error**2 / (found.aim * (1 - found.aim)) / 2  # continuity correction
    clear = abs(gap) - half_a_row > 2 * found.test_error
    short, rough = clear and gap > 0, not clear and found.test_error > _ROUGH_ERROR
    if short:
        judged = f"short of {aim}"
    elif rough:
        judged = f"but so few rows cannot show whether they reach {aim}"
    else:
        judged = f"within chance of {aim}" if gap > 1e-9 else f"which meets {aim}"
    share = f"{found.coverage:.1%} of {found.rows:,} test row{'s' * (found.rows != 1)}"
    if found.guarantee.average is Average.CLASSES:
        share = f"{found.coverage:.1%} of the average class's test rows"
    sets = f"The sets held the true label for {share}, {judged}."
    if rough:
        return f"{sets} {step or 'Test on a few hundred labelled rows, with some of every class.'}"
    probabilities, harm = _of_probabilities(found)
    if step and found.guarantee.premises.failure:
        return f"{sets} {step} {_report_step(found, gap * short, harm)}"
    return f"{sets} {probabilities} {step or _report_step(found, gap * short, harm)}"


def _of_probabilities(found: Measured) -> tuple[str, bool]:
    """A sentence on the Brier score, and whether it tells of harm."""
    ours, plain = found.figures["brier"], found.figures["uncorrected/brier"]
    model = found.figures.get("model/brier", ours)  # release 0.1 did not score the model
    notable, error = max(_NOTABLE, found.worth**-0.5), "the error of the probabilities"

    def change(other: float) -> float:
        return (ours - other) / max(other, 1e-3)

    if change(plain) > notable:
        return f"Correcting for the shift did harm: it raised {error} by {change(plain):.0%}.", True
    if change(model) > notable:
        return f"Calibrating did harm: {error} is {change(model):.0%} above the model's own.", True
    if found.guarantee.premises.basis is Basis.SOURCE:
        return "Nothing was corrected for a shift, as no new data has been seen.", False
    if change(plain) < -notable:
        return f"Correcting for the shift cut {error} by {-change(plain):.0%}.", False
    return "Correcting for the shift made little difference to the probabilities.", False


def _report_step(found: Measured, shortfall: float, harm: bool) -> str:
    guarantee, under, premises = found.guarantee, found.under, found.guarantee.premises
    action, cure = better_evidence(guarantee), _cure_for_shortfall(guarantee, found.method)
    if premises.alarm or premises.unseen:
        return (
            f"{str(premises.plain_failure).capitalize()}, so no guarantee holds until you {action}."
        )
    if premises.doubt:
        return f"{premises.doubt.capitalize()}, so {action}."
    if found.of_subgroup and (shortfall or under.breaks(guarantee)):
        return "The level is for all rows together; to cover these, calibrate a wrapper on them."
    by_chance = 2 * math.hypot(found.calibration_error, found.test_error)
    if shortfall and premises.basis is Basis.HISTORY:
        return f"One site can fall short, as backtest() shows; to cover this one, {action}."
    if shortfall > by_chance:
        return f"Before you rely on it, {cure}."
    if under.breaks(guarantee):
        return under.step(cure)
    if harm:
        keep = "adapt to the new data, or keep the model's own with calibration=None"
        cure = {Basis.SOURCE: keep, Basis.LABELS: cure}.get(premises.basis, action)
        return f"Before you rely on them, {cure}."
    if shortfall:
        return "One calibration can fall that short by chance; confidence=0.95 makes that rare."
    if under.names:
        return under.step()
    if premises.drift:
        return "There are signs that more than the class mix has changed, so test again regularly."
    return "Use it on data like this, and adapt when the data changes."


def _percent(share: float) -> str:
    return f"{share * 100:.4g}%"


def _span(low: float, high: float) -> str:
    """Rounded outward, and to tenths where whole percents would hide most of it."""
    scale = 100 if high - low > 0.02 else 1000
    ends = math.floor(low * scale + 1e-9), math.ceil(high * scale - 1e-9)
    return " to ".join(dict.fromkeys(_percent(x / scale) for x in ends))
