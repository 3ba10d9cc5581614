"""The diagnostics in plain words."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ..shift.internal import ALARM_LEVEL
from .pages import Table
from .verdicts import Footing

if TYPE_CHECKING:
    from .diagnostics import Diagnostics

# Stored diagnostics hold a guarantee as words, so it is those that are translated.
_PLAIN = {
    r"^none under shift; ": "nothing is promised if the data has changed; ",
    r"^none\b": "nothing is promised",
    r"\bfinite-sample\b": "proved for any number of rows (finite-sample)",
    r"\basymptotic\b": "proved only for ample data (asymptotic)",
    r"\bapproximate\b": "checked by simulation but not proved",
    r"\bunder any label shift\b": "for any class mix, if nothing else has changed",
    r"\bunder label shift\b": "if only the class mix has changed",
    r"\blabel shift does not explain the target\b": "more than the class mix has changed",
    r"\bvacuous\b": "too wide to say anything",
}


class Finding(NamedTuple):
    subject: str
    words: str
    fields: str  # the attributes that it is read from


def footing_of(found: "Diagnostics") -> Footing:
    """Read from the fields that every release has stored."""
    if "labelled" in found.set_guarantee:
        return Footing.SUSPECT_LABELS if found.set_guarantee.startswith("none") else Footing.LABELS
    if (p := found.label_shift_p_value) is not None:
        return Footing.of_outputs(p < ALARM_LEVEL, found.chance_of_drift or 0)
    pairs = zip(found.source_prior, found.target_prior, strict=True)
    moved = any(abs(x - y) > 1e-6 for x, y in pairs)
    return Footing.GIVEN if moved or "was given" in found.set_guarantee else Footing.SOURCE


def findings(found: "Diagnostics") -> list[Finding]:
    """Those for which there are data."""
    lines = []
    if (p := found.shift_p_value) is not None:
        words = f"{'yes' if p < ALARM_LEVEL else 'no clear sign'} ({_p_value(p)})"
        lines.append(Finding("the new data differs from the source", words, "shift_p_value"))
    if found.label_shift_p_value is not None:
        lines.append(_drift(found, found.label_shift_p_value))
    if (number := found.confusion_condition) is not None:
        words = f"{number:,.1f} (condition number; 1 is a perfect model)"
        lines.append(
            Finding("how hard the classes are to tell apart", words, "confusion_condition")
        )
    for side in ("source", "target"):
        seen, counted = (getattr(found, f"{side}_rows_{x}") for x in ("seen", "counted"))
        if seen is not None and counted != seen:
            fields = f"{side}_rows_counted, {side}_rows_seen"
            lines.append(Finding(f"{side} rows counted", f"{counted:,} of {seen:,}", fields))
    calibration = found.calibration or "the model's softmax"
    return [
        *lines,
        Finding(
            "rows behind the sets",
            f"{found.calibration_rows:,}, worth {found.effective_sample_size:,.0f} here "
            "(effective sample size)",
            "calibration_rows, effective_sample_size",
        ),
        Finding("coverage of the sets", plain(found.set_guarantee), "set_guarantee"),
        Finding(
            f"probabilities ({calibration})",
            "estimates, with no proved bound on their error"
            if found.probability_guarantee == "none"
            else plain(found.probability_guarantee),
            "calibration, probability_guarantee",
        ),
    ]


def _drift(found: "Diagnostics", p: float) -> Finding:
    footing = Footing.of_outputs(p < ALARM_LEVEL, found.chance_of_drift or 0)
    evidence = {"label_shift_p_value": _p_value(p)}
    if footing is Footing.DRIFT:
        evidence["chance_of_drift"] = f"chance {found.chance_of_drift:.0%}"
    if footing is not Footing.SHIFT and found.misfit_size is not None:
        evidence["misfit_size"] = f"size {found.misfit_size:.2f} on a scale of 0 to 1"
    answer = {Footing.ALARM: "yes", Footing.DRIFT: "probably"}.get(footing, "no clear sign")
    words = f"{answer} ({'; '.join(evidence.values())})"
    return Finding("more than the class mix has changed", words, ", ".join(evidence))


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def plain(guarantee: str) -> str:
    for term, words in _PLAIN.items():
        guarantee = re.sub(term, words, guarantee)
    return guarantee


def class_mix_table(
    found: "Diagnostics", most: int, more: Mapping[str, Sequence[str]] | None = None
) -> Table:
    """Of over ``most`` classes, those that changed most. ``more`` adds or replaces columns."""
    source, target = found.source_prior, found.target_prior
    columns: dict[str, Sequence[str]] = {"source": [f"{x:.3f}" for x in source]}
    columns |= {"target": [f"{x:.3f}" for x in target], **(more or {})}
    shown = list(range(len(source)))
    if (hidden := len(shown) - most) > 0:
        shown = sorted(shown, key=lambda k: -abs(target[k] - source[k]))[:most]
    return Table(
        ["class mix", *columns],
        [[found.class_names[k], *(cells[k] for cells in columns.values())] for k in shown],
        f"{hidden:,} more, which changed less" * (hidden > 0),
    )
