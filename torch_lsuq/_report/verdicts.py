"""What to believe and what to do next, in at most three plain sentences."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._stats.intervals import Strata, ids_of
from .._utils.messages import method_without_weights
from ..conformal._rules import RULES, Shortage
from ..functional._thresholds import per_class_levels
from .figures import Estimate
from .pages import listed, shortened

# Names the classes that an average coverage hides, and the method that would serve them.


FAR_BELOW = 0.1
_BELOW_ON_AVERAGE = 0.02


def remedy_for(correction: Correction) -> str | None:
    """The method that would cover each class better, if the calibration rows allow one."""
    conformal, options, size = correction.conformal, correction.options, correction.num_classes
    if conformal.rule.per_class:
        return None
    strata = Strata(conformal.labels.cpu().numpy(), ids_of(conformal.groups), size)
    rows = torch.from_numpy(strata.groups)[[k for k in range(size) if k != conformal.void_class]]
    alpha = float(per_class_levels(options.alpha, size).min())
    needed = Shortage(rows > 0, alpha, options.confidence).fewest_rows
    if rows.min() >= needed and "macro" not in method_without_weights(rows):
        return "label-conditional"
    return None if conformal.on_target or options.method == "macro" else "macro"


class Neglect(NamedTuple):
    """The classes that are covered far below the level, worst first."""

    names: Sequence[str]
    coverages: Sequence[float]
    method: str
    remedy: str | None

    @classmethod
    def of(
        cls,
        far: Tensor,
        coverage: Tensor,
        names: Sequence[str],
        level: float,
        method: str,
        remedy: str | None,
    ) -> "Neglect":
        """Of the classes that ``far`` marks."""
        if remedy == "macro" and coverage.nanmean() > level - _BELOW_ON_AVERAGE:
            remedy = None  # these sets already do what macro ones would
        shares = coverage.tolist()
        worst = sorted(far.nonzero()[:, 0].tolist(), key=shares.__getitem__)
        return cls([names[k] for k in worst], [shares[k] for k in worst], method, remedy)

    @property
    def breaks_a_promise(self) -> bool:
        return bool(self.names) and RULES[self.method].per_class

    def notes(self, *, advise: bool) -> list[str]:
        """One, or none if no class is neglected."""
        pairs = zip(self.names, self.coverages, strict=True)
        named = listed([f"{shortened(name, 40)} ({x:.2f})" for name, x in pairs])
        over = "classes" if self.method == "macro" else "rows"
        too_few = "some classes have too few rows for a level of their own"
        cure = {
            "label-conditional": "method='label-conditional' gives it to each class",
            "macro": f"{too_few}, but method='macro' gives it to the average class",
            None: f"{too_few}, so add labelled rows of those",
        }[self.remedy]
        advice = f" The level is an average over {over}; {cure}."
        advice *= advise and not self.breaks_a_promise
        return [f"Covered far below the level: class {named}.{advice}"] * bool(self.names)

    def step(self) -> str:
        """A verdict's last sentence."""
        named = listed([shortened(x, 30) for x in self.names], 3)
        cure = {
            "label-conditional": "ask for coverage of each class (method='label-conditional')",
            "macro": "ask for coverage of the average class (method='macro')",
            None: "label more rows, until each class can have a threshold of its own",
        }[self.remedy]
        kind = "class" if len(self.names) == 1 else "classes"
        return f"The sets miss far more often for {kind} {named}; if that matters, {cure}."


_LIKELY = 0.5  # the chance of drift from which it is spoken of
_ROUGH_ERROR = 0.05  # a standard error of coverage that leaves a test too small to judge by
_NOTABLE = 0.02  # of the Brier score; a smaller change is called little


class Footing(Enum):
    """What is known of the target. The values finish a sentence that begins "That"."""

    SOURCE = "is for data like the source, as no new data has been seen"
    GIVEN = "holds if what you stated of the class mix is right, and nothing else has changed"
    SHIFT = "holds if only the class mix has changed, which the model's outputs do not contradict"
    DRIFT = "is uncertain, as there are signs that more than the class mix has changed"
    ALARM = "may be far off: more than the class mix has changed, so no guarantee holds"
    LABELS = "rests on your labelled rows, and holds whatever has changed if they are a random draw"
    SUSPECT_LABELS = "may be far off, as it rests on labelled rows that do not seem a random draw"

    @classmethod
    def of_outputs(cls, alarm: bool, chance_of_drift: float) -> "Footing":
        """For unlabelled rows."""
        return cls.ALARM if alarm else cls.DRIFT if chance_of_drift > _LIKELY else cls.SHIFT

    @property
    def broken(self) -> bool:
        return self in (Footing.ALARM, Footing.SUSPECT_LABELS)

    def step(self, labelling: str) -> str:
        """What to do where nothing else is known to be amiss."""
        if self.broken:
            return f"Before you rely on it, {labelling}."
        return {
            Footing.SOURCE: "Adapt to the new data before you rely on it there.",
            Footing.LABELS: "To know more precisely, label more rows.",
            Footing.DRIFT: f"To make sure, {labelling}.",
        }.get(self, f"If much is at stake, {labelling}.")


def get_labels(method: str | None, streaming: bool = False) -> str:
    if streaming:
        return "label some random rows and give them to the stream as feedback"
    if method == "macro":  # adapt() refuses it labelled rows
        return "label some rows of each class in the new data and calibrate on them"
    return "label about 100 random rows of the new data and adapt with them"


def forecast_verdict(
    figures: Mapping[str, Estimate],
    footing: Footing,
    aim: float,
    neglect: Neglect,
    streaming: bool = False,
) -> str:
    coverage, accuracy, method = figures["coverage"], figures["accuracy"], neglect.method
    unknown, labelling = coverage.unknown or accuracy.unknown, get_labels(method, streaming)
    sets, top = (_span(x.low, x.high) for x in (coverage, accuracy))
    if method == "macro":
        sets += " of rows (their promise is for the average class, not the average row)"
    else:
        sets += " of rows"
    expected = f"Expect the sets to hold the true label for {sets}, and the top label to be right"
    if unknown or footing.broken:
        opening = "Too little is known: the" if unknown else "The"
        expected = f"{opening} sets may hold the true label for {sets}, and the top label be right"
    if footing.broken or (unknown and footing in (Footing.LABELS, Footing.SOURCE)):
        step = footing.step(labelling)
    elif unknown or neglect.breaks_a_promise:
        step = f"Before you rely on it, {labelling}."
    elif method != "macro" and coverage.high < aim:
        cure = labelling if streaming else _cure_for_shortfall(footing, method)
        step = f"The sets fall short of the {_percent(aim)} aimed at, so {cure}."
    else:
        step = neglect.step() if neglect.names else footing.step(labelling)
    return f"{expected} for {top}. That {footing.value}. {step}"


def _cure_for_shortfall(footing: Footing, method: str) -> str:
    if footing is Footing.LABELS:
        return "adapt again with more labelled rows, drawn at random from the present data"
    if method == "standard":
        return "use method='weighted', which corrects the sets, and adapt to the new data"
    if footing is Footing.SOURCE and method in ("weighted", "robust"):  # no other's sets move
        return "adapt to the new data"
    return get_labels(method)


class Measured(NamedTuple):
    """What a report's verdict is read from."""

    figures: Mapping[str, float]
    rows: int
    coverage: float  # the kind that was promised
    aim: float
    test_error: float  # the standard error of that coverage
    luck: float  # that of one calibration's coverage, with nothing amiss
    footing: Footing
    neglect: Neglect


def report_verdict(found: Measured) -> str:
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
    if found.neglect.method == "macro":
        share = f"{found.coverage:.1%} of the average class's test rows"
    sets = f"The sets held the true label for {share}, {judged}."
    if rough:
        return f"{sets} Test on a few hundred labelled rows, with some of every class."
    probabilities, harm = _of_probabilities(found)
    return f"{sets} {probabilities} {_report_step(found, gap * short, harm)}"


def _of_probabilities(found: Measured) -> tuple[str, bool]:
    """A sentence on the Brier score, and whether it tells of harm."""
    ours, plain = found.figures["brier"], found.figures["uncorrected/brier"]
    model = found.figures.get("model/brier", ours)  # release 0.1 did not score the model
    notable, error = max(_NOTABLE, found.rows**-0.5), "the error of the probabilities"

    def change(other: float) -> float:
        return (ours - other) / max(other, 1e-3)

    if change(plain) > notable:
        return f"Correcting for the shift did harm: it raised {error} by {change(plain):.0%}.", True
    if change(model) > notable:
        return f"Calibrating did harm: {error} is {change(model):.0%} above the model's own.", True
    if found.footing is Footing.SOURCE:
        return "Nothing was corrected for a shift, as no new data has been seen.", False
    if change(plain) < -notable:
        return f"Correcting for the shift cut {error} by {-change(plain):.0%}.", False
    return "Correcting for the shift made little difference to the probabilities.", False


def _report_step(found: Measured, shortfall: float, harm: bool) -> str:
    footing, neglect, method = found.footing, found.neglect, found.neglect.method
    if footing is Footing.SUSPECT_LABELS:
        return f"The rows it was adapted with do not seem a random draw, so {get_labels(method)}."
    if footing is Footing.ALARM:
        return (
            "More than the class mix has changed, so no guarantee holds until you "
            f"{get_labels(method)}."
        )
    if shortfall > 2 * math.hypot(found.luck, found.test_error) or neglect.breaks_a_promise:
        return f"Before you rely on it, {_cure_for_shortfall(footing, method)}."
    if harm:
        return f"Before you rely on them, {_cure_for_harm(footing, method)}."
    if shortfall:
        return "One calibration can fall that short by chance; confidence=0.95 makes that rare."
    if neglect.names:
        return neglect.step()
    if footing is Footing.DRIFT:
        return "There are signs that more than the class mix has changed, so test again regularly."
    return "Use it on data like this, and adapt when the data changes."


def _cure_for_harm(footing: Footing, method: str) -> str:
    if footing is Footing.SOURCE:
        return "adapt to the new data, or keep the model's own with calibration=None"
    return _cure_for_shortfall(footing, method) if footing is Footing.LABELS else get_labels(method)


def _percent(share: float) -> str:
    return f"{share * 100:.4g}%"


def _span(low: float, high: float) -> str:
    """Rounded outward, and to tenths where whole percents would hide most of it."""
    scale = 100 if high - low > 0.02 else 1000
    ends = math.floor(low * scale + 1e-9), math.ceil(high * scale - 1e-9)
    return " to ".join(dict.fromkeys(_percent(x / scale) for x in ends))
