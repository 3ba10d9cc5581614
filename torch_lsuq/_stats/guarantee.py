"""What is promised, as a record. It becomes words only when it is printed."""

from dataclasses import dataclass, replace
from enum import IntEnum


class Kind(IntEnum):
    """From the weakest to the strongest."""

    NONE = 0
    APPROXIMATE = 1  # checked by simulation
    ASYMPTOTIC = 2  # proved for ample data
    FINITE_SAMPLE = 3  # proved for any number of rows

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True)
class Guarantee:
    """A kind of promise, where it holds, and what it rests on.

    Attributes:
        kind: its strength.
        scope: where it holds, such as "under label shift".
        reasons: why it is no stronger.
        assumptions: what must be true besides.
        survives_shift: false if it holds for the source alone.
        confidence: the chance that this very calibration keeps it, if one was asked for.
        exact_confidence: whether that chance is proved too.
    """

    kind: Kind
    scope: str = ""
    reasons: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    survives_shift: bool = True
    confidence: float | None = None
    exact_confidence: bool = False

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

    def with_confidence(self, confidence: float | None, *, exact: bool) -> "Guarantee":
        exact = exact and self.kind is Kind.FINITE_SAMPLE
        return replace(self, confidence=confidence, exact_confidence=exact)

    def __str__(self) -> str:
        reasons, assumptions = " and ".join(self.reasons), " and ".join(self.assumptions)
        if self.kind is Kind.NONE:
            return f"none: {reasons}" if reasons else "none"
        words = f"{self.kind!s} {self.scope}"
        words += f", as {reasons}" * bool(reasons) + f", if {assumptions}" * bool(assumptions)
        if self.confidence is not None:
            promise = f"this calibration covers with confidence {self.confidence:g}"
            exact = self.exact_confidence
            words = (
                f"{words}; {promise}" if exact else f"approximate: {promise}. On average, {words}"
            )
        return words if self.survives_shift else f"none under shift; {words}"


AT_THE_SOURCE = Guarantee(Kind.FINITE_SAMPLE, "at the source's class mix", survives_shift=False)
UNDER_LABEL_SHIFT = Guarantee(Kind.FINITE_SAMPLE, "under label shift")
