"""Results of releases up to 0.3 kept their guarantees as words. This reads them into records."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._stats.guarantee import Average, Basis, Guarantee, Kind, Premises, Scope
from ..shift._constants import ALARM_LEVEL

_CONFIDENCE = (
    r"(approximate: |; )this calibration covers with confidence ([\d.e-]*\d)(. On average, )?"
)
_AVERAGES = {"over the classes": Average.CLASSES, "for each class": Average.NOTHING}


def diagnostics_record(fields: dict[str, Any]) -> dict[str, Any]:
    premises, texts = _premises(fields), (fields["set_guarantee"], fields["probability_guarantee"])
    return {"_guarantees": [replace(_parsed(x), premises=premises).stored() for x in texts]}


def _parsed(text: str) -> Guarantee:
    """Whatever follows the scope is kept as it was written."""
    words = re.sub(_CONFIDENCE, "", text.removeprefix("none under shift; "))
    kind = next((x for x in Kind if words.startswith(str(x))), Kind.NONE)
    if kind is Kind.NONE:
        return Guarantee.none(*filter(None, [words.removeprefix("none").lstrip(": ")]))
    scope = next((x for x in Scope if str(x) in words), Scope.LABEL_SHIFT)
    level = re.search(_CONFIDENCE, text)
    return Guarantee(
        kind,
        scope,
        limits=words.removeprefix(str(kind)).split(str(scope), 1)[-1].lstrip(" ,"),
        average=next((x for sign, x in _AVERAGES.items() if sign in words), Average.ROWS),
        survives_shift=not text.startswith("none"),
        confidence=float(level[2]) if level else None,
        exact_confidence=bool(level and not level[3]),
    )


def _premises(fields: dict[str, Any]) -> Premises:
    text, p = fields["set_guarantee"], fields["label_shift_p_value"]
    doubt = text.removeprefix("none: ") if text.startswith("none: ") else None
    if "labelled" in text:
        return Premises.of_labels(doubt)
    if p is not None:
        found = Premises.of_outputs(p < ALARM_LEVEL, fields.get("chance_of_drift") or 0)
        return found if found.alarm else replace(found, doubt=doubt)
    pairs = zip(fields["source_prior"], fields["target_prior"], strict=True)
    given = any(abs(x - y) > 1e-6 for x, y in pairs) or "was given" in text
    return Premises(Basis.GIVEN if given else Basis.SOURCE, doubt=doubt)


def premises_of_forecast(basis: str, notes: Sequence[str]) -> Premises:
    words = " ".join([basis, *notes])
    if basis.startswith("from ") or "labelled target rows agree" in words:
        return Premises.of_labels()
    signs = {"call adapt()": Basis.SOURCE, "what was given": Basis.GIVEN}
    found = next((x for sign, x in signs.items() if sign in words), Basis.OUTPUTS)
    return Premises(found, alarm="WARNING: label shift does not explain" in words)
