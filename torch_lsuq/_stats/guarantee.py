"""What is promised and what that rests on, as a record. It becomes words only when it is printed.

``_report/guarantees.py`` fills the record from a calibration. Sets, policies, forecasts, verdicts
and advice all read it, so they cannot disagree.
"""

from dataclasses import asdict, dataclass, replace
from enum import Enum, IntEnum
from typing import Any

_UNUSUAL = "the target is unusual among the history's sites"


class Kind(IntEnum):
    """From the weakest to the strongest."""

    NONE = 0
    APPROXIMATE = 1  # checked by simulation
    ASYMPTOTIC = 2  # proved for ample data
    FINITE_SAMPLE = 3  # proved for any number of rows

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


class Scope(Enum):
    """The targets for which a guarantee holds."""

    SOURCE = "at the source's class mix"
    LABEL_SHIFT = "under label shift"
    ANY_LABEL_SHIFT = "under any label shift"
    ANY_SHIFT = "whatever has changed"
    LIKE_SITES = "for a new site that is like those of the history"

    def __str__(self) -> str:
        return self.value


class Average(Enum):
    """What the promised level is an average over."""

    ROWS = "the average row"  # marginal
    CLASSES = "the average class"  # macro
    NOTHING = "each class"  # label-conditional


class Basis(Enum):
    """What is known of the target."""

    SOURCE = "nothing"
    GIVEN = "what the user stated of its class mix"
    OUTPUTS = "the model's outputs"
    LABELS = "labelled rows"
    HISTORY = "the model's outputs, beside those of labelled earlier sites"


@dataclass(frozen=True)
class Premises:
    """The evidence that all of a calibration's guarantees rest on, and what speaks against it.

    Attributes:
        basis: what is known of the target.
        on_target: whether the target's own rows set the thresholds, rather than the source's.
        assumed: whether the user vouches that only the class mix has changed.
        alarm: whether the outputs reject label shift or the history, where that is a premise.
        drift: whether more than the mix has probably changed, with or without an alarm.
        doubt: why the rows that set the thresholds may not be a random draw.
        sites: how many earlier sites correct the probabilities.
        unseen: whether the other class is estimated without any labelled row of it.
        weighted: whether the labelled target rows have sampling weights.
    """

    basis: Basis = Basis.SOURCE
    on_target: bool = False
    assumed: bool = False
    alarm: bool = False
    drift: bool = False
    doubt: str | None = None
    sites: int = 0
    unseen: bool = False
    weighted: bool = False

    @classmethod
    def of_outputs(cls, alarm: bool, chance_of_drift: float, assumed: bool = False) -> "Premises":
        drift = chance_of_drift > 0.5 and not assumed
        return cls(Basis.OUTPUTS, assumed=assumed, alarm=alarm, drift=drift)

    @classmethod
    def of_labels(cls, doubt: str | None = None) -> "Premises":
        return cls(Basis.LABELS, on_target=True, doubt=doubt)

    @property
    def failure(self) -> str | None:
        """Why no guarantee holds, if none does."""
        if not self.alarm:
            return self.doubt or ("no labelled row shows the other class" if self.unseen else None)
        return _UNUSUAL if self.sites else "label shift does not explain the target"

    @property
    def plain_failure(self) -> str | None:
        return _PLAIN.get(self.failure, self.failure)

    @property
    def allows_for_drift(self) -> bool:
        """Whether a bound must also hold under the drift that the target shows."""
        return (self.alarm or self.drift) and not self.assumed


@dataclass(frozen=True)
class Guarantee:
    """A kind of promise, where it holds, and what it rests on.

    Attributes:
        kind: its strength.
        scope: the targets for which it holds.
        limits: words that narrow the scope, such as "within the bounds of ...".
        average: what its level is an average over.
        reasons: why it is no stronger.
        assumptions: what must be true besides.
        survives_shift: false if it holds for the source alone.
        confidence: the chance that this very calibration keeps it, if one was asked for.
        exact_confidence: whether that chance is proved too.
        premises: the evidence.
    """

    kind: Kind
    scope: Scope = Scope.LABEL_SHIFT
    limits: str = ""
    average: Average = Average.ROWS
    reasons: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    survives_shift: bool = True
    confidence: float | None = None
    exact_confidence: bool = False
    premises: Premises = Premises()

    @classmethod
    def none(cls, *reasons: str) -> "Guarantee":
        return cls(Kind.NONE, reasons=reasons)

    def weakened(self, kind: Kind, reason: str) -> "Guarantee":
        """At most of this kind."""
        if self.kind is Kind.NONE:
            return self
        return replace(self, kind=min(self.kind, kind), reasons=(*self.reasons, reason))

    def assuming(self, assumption: str) -> "Guarantee":
        return replace(self, assumptions=(*self.assumptions, assumption))

    def resting_on(self, premises: Premises) -> "Guarantee":
        """Void if they have failed."""
        found = Guarantee.none(premises.failure) if premises.failure else self
        return replace(found, average=self.average, premises=premises)

    def with_confidence(self, confidence: float | None, *, exact: bool) -> "Guarantee":
        exact = exact and self.kind is Kind.FINITE_SAMPLE
        return replace(self, confidence=confidence, exact_confidence=exact)

    def stored(self) -> dict[str, Any]:
        """Built-in values, so that a pickle names no private class."""
        return asdict(self, dict_factory=lambda pairs: {k: getattr(x, "name", x) for k, x in pairs})

    @classmethod
    def of_stored(cls, state: dict[str, Any]) -> "Guarantee":
        premises = Premises(**state["premises"] | {"basis": Basis[state["premises"]["basis"]]})
        kind, scope, average = Kind[state["kind"]], Scope[state["scope"]], Average[state["average"]]
        return replace(cls(**state), kind=kind, scope=scope, average=average, premises=premises)

    def __str__(self) -> str:
        return self.words()

    def words(self, plain: bool = False) -> str:
        """In the field's terms, or in ``plain`` ones for a reader who does not know them."""

        def say(term: Any) -> str:
            return _PLAIN.get(term, str(term)) if plain else str(term)

        reasons = " and ".join(map(say, self.reasons))
        if self.kind is Kind.NONE:
            return say(self.kind) + f": {reasons}" * bool(reasons)
        average = _AVERAGES[self.average]
        comma = "," * (bool(average) and self.scope is not Scope.ANY_SHIFT)
        words = f"{say(self.kind)}{average}{comma} {say(self.scope)}"
        clauses = {"": self.limits, "as ": reasons, "if ": " and ".join(self.assumptions)}
        words += "".join(f", {lead}{clause}" for lead, clause in clauses.items() if clause)
        words += "; label shift is assumed" * self.premises.assumed
        words += "; the target shows signs of drift" * self.premises.drift
        if self.confidence is not None:
            promise = f"this calibration covers with confidence {self.confidence:g}"
            roughly = f"{say(Kind.APPROXIMATE)}: {promise}. On average, {words}"
            words = f"{words}; {promise}" if self.exact_confidence else roughly
        return words if self.survives_shift else f"{say('none under shift')}; {words}"


_AVERAGES = {
    Average.ROWS: "",
    Average.CLASSES: " on average over the classes that have calibration rows",
    Average.NOTHING: " for each class",
}
_PLAIN: dict[Any, str] = {
    Kind.NONE: "nothing is promised",
    Kind.APPROXIMATE: "checked by simulation but not proved",
    Kind.ASYMPTOTIC: "proved only for ample data (asymptotic)",
    Kind.FINITE_SAMPLE: "proved for any number of rows (finite-sample)",
    Scope.LABEL_SHIFT: "if only the class mix has changed",
    Scope.ANY_LABEL_SHIFT: "for any class mix, if nothing else has changed",
    Premises(alarm=True).failure: "more than the class mix has changed",
    "none under shift": "nothing is promised if the data has changed",
}

AT_THE_SOURCE = Guarantee(Kind.FINITE_SAMPLE, Scope.SOURCE, survives_shift=False)
UNDER_LABEL_SHIFT = Guarantee(Kind.FINITE_SAMPLE, Scope.LABEL_SHIFT)
UNDER_ANY_LABEL_SHIFT = Guarantee(Kind.FINITE_SAMPLE, Scope.ANY_LABEL_SHIFT)
