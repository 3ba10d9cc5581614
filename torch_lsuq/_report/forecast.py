"""What ``evaluate`` would say, without target labels."""

from collections.abc import Iterator, Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._correction import Correction
from .._utils.checks import check_level
from .._utils.tensors import cpu_by_default
from ..functional._class_means import as_floats
from ..functional._thresholds import per_class_levels
from ..shift._mix_draws import plausible_mixes
from ..shift._targets import Counted
from .figures import Estimate, Record, labelled_figures, shifted_figures
from .neglect import FAR_BELOW, neglect_lines
from .outcomes import Predict, labelled_record, source_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = dict[str, Estimate]

OVERALL = ("coverage", "accuracy", "brier")
BY_CLASS = ("class_mix", "class_coverage", "precision", "recall")
_CLASSES_SHOWN = 12
_FEW_ROWS = 10
# Two such intervals are apart by chance less than once in a hundred, unless one is far narrower.
_CHECK_LEVEL = 0.98
_MISFIT = (
    "WARNING: label shift does not explain the target. These figures assume that it does, so the "
    "truth may be far outside their intervals. Label about 100 target rows and pass them as "
    "adapt(target, labelled=rows)."
)
_RESAMPLED = (
    "WARNING: the source's loader repeated or reweighted rows, so the intervals may be too narrow. "
    "Calibrate on a loader that gives each row once."
)


class Forecast(Mapping[str, Estimate]):
    """What ``forecast`` returns: a mapping of :class:`Estimate` that prints as a table.

    ``coverage``, ``accuracy`` and ``brier`` hold floats. ``class_mix``, ``class_coverage``,
    ``precision`` and ``recall`` hold ``(K,)`` tensors, on the CPU. Each interval is approximate,
    and holds by itself rather than jointly with the others. Not built by hand.

    Attributes:
        level: the intervals' nominal level.
        class_names: the names given, or else the class indices as text.
        promised: ``(K,)`` values of ``1 - alpha``.
        basis: what the figures rest on, in words.
        notes: warnings and advice, which are printed with the figures.
    """

    def __init__(
        self,
        figures: Figures,
        *,
        level: float,
        class_names: Sequence[str],
        promised: Tensor,
        basis: str,
        notes: Sequence[str],
    ) -> None:
        self._figures, self.level, self.basis = figures, level, basis
        self.class_names, self.promised, self.notes = tuple(class_names), promised, tuple(notes)

    def __getitem__(self, key: str) -> Estimate:
        return self._figures[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def __eq__(self, other: object) -> bool:
        """Whether all figures and ends are the same. A mapping's own test fails on tensors."""
        return isinstance(other, Forecast) and all(
            torch.as_tensor(mine, dtype=torch.float64).equal(
                torch.as_tensor(theirs, dtype=torch.float64)
            )
            for key in self
            for mine, theirs in zip(self[key], other[key], strict=True)
        )

    def plot(self) -> "Figure":
        """The figures and their intervals on one sheet. Needs the ``plots`` extra."""
        from ..plots._forecast import forecast_sheet

        return forecast_sheet(self)

    @property
    def heading(self) -> str:
        return f"Forecast {self.basis}, with approximate {self.level * 100:g}% intervals"

    @cpu_by_default
    def __repr__(self) -> str:
        overall = (f"{key:14}{_cell(*self[key], digits=3)}" for key in OVERALL)
        notes = (line for note in self.notes for line in ("", fill(note, 100)))
        return "\n".join([fill(self.heading, 100), "", *overall, *notes, "", *self._class_lines()])

    def _class_lines(self) -> list[str]:
        shown = self["class_mix"].value.argsort(descending=True, stable=True)[:_CLASSES_SHOWN]
        titles = ("share", "coverage", "precision", "recall")
        rows = [["class", *titles]]
        for k in sorted(shown.tolist()):
            cells = (
                _cell(*(x[k] for x in self[key]), digits=3 if key == "class_mix" else 2)
                for key in BY_CLASS
            )
            rows.append([self.class_names[k][:13], *cells])
        lines = ["{:14}{:24}{:21}{:21}{}".format(*row) for row in rows]
        hidden = len(self.class_names) - len(shown)
        return lines + [f"({hidden:,} more, with smaller shares)"] * (hidden > 0)


def _cell(value: Any, low: Any, high: Any, *, digits: int) -> str:
    return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


@cpu_by_default
def forecast(correction: Correction, level: float = 0.95) -> Forecast:
    """Forecast for the target that ``correction`` is adapted to. It changes nothing."""
    level, kept, target = check_level("level", level), correction.kept, correction.target
    alarm = correction.alarm
    with torch.no_grad():
        if kept.labelled is not None:
            return _checked_by_labels(correction, level, alarm)
        mixes = _mixes(correction)
    basis = (
        "under label shift"
        if target.estimated
        else f"under label shift, if what was given as {target.origin} is right"
        if target.shifted
        else "for the source's class mix (call adapt() for a target's)"
    )
    return forecast_for_mixes(correction, mixes, correction, level, basis=basis, alarm=alarm)


@cpu_by_default
def forecast_for_mixes(
    correction: Correction,
    mixes: Tensor,
    predict: Predict,
    level: float,
    *,
    basis: str = "under label shift",
    alarm: bool = False,
) -> Forecast:
    """Forecast what ``predict(logits, u)`` does on a target with one of ``(B, K)`` class mixes.

    ``predict`` must have the correction's fitted parts, but may have other weights.
    """
    level = check_level("level", level)
    require_source(correction)
    with torch.no_grad():
        record = source_record(correction, predict)
    figures = shifted_figures(record, as_floats(mixes), level)
    notes = [_MISFIT] * alarm + _doubts(correction, record)
    return _assembled(correction, figures, level, basis, notes)


def require_source(correction: Correction) -> None:
    if correction.kept.source is None:
        raise RuntimeError(
            "A forecast needs a sample of the source's outputs, which this calibration was stored "
            "without. Call calibrate() and adapt() again, or evaluate() on labelled target rows."
        )


def _mixes(correction: Correction) -> Tensor:
    require_source(correction)
    kept = correction.kept
    assert kept.source is not None
    if correction.target.estimated and kept.target is None:
        raise RuntimeError("A forecast needs a sample of the target's outputs. Call adapt() again.")
    return plausible_mixes(
        correction.target, kept.source, kept.target, correction.evidence.class_rows
    )


def _checked_by_labels(correction: Correction, level: float, alarm: bool) -> Forecast:
    """The label-shift forecast if labelled target rows bear it out; or else their own figures."""
    kept, size = correction.kept, correction.num_classes
    assert kept.labelled is not None
    rows, labels = (
        labelled_record(correction),
        f"{len(kept.labelled.logits):,} labelled target rows",
    )
    counted = labelled_figures(rows, level)
    if alarm:
        note = "Label shift does not explain the target, so the figures rest on the labels alone."
        return _assembled(correction, counted, level, f"from {labels}", [note])
    if kept.source is None or isinstance(correction.target, Counted):
        return _assembled(correction, counted, level, f"from {labels}", [])

    record, mixes = source_record(correction, correction), as_floats(_mixes(correction))
    apart = []
    for keys, strict in ((OVERALL, _CHECK_LEVEL), (("class_mix",), 1 - (1 - _CHECK_LEVEL) / size)):
        ours, theirs = shifted_figures(record, mixes, strict), labelled_figures(rows, strict)
        apart += [key for key in keys if _apart(ours[key], theirs[key])]
    expected = shifted_figures(record, mixes, level)
    if apart:
        note = (
            f"WARNING: the labels disagree with label shift on {' and '.join(apart)}, so the "
            f"figures rest on the labels alone. Label shift would give {_summary(expected)}."
        )
        return _assembled(correction, counted, level, f"from {labels}", [note])
    note = (
        f"The {labels} agree with label shift, though so few reveal only a large change. The "
        f"overall coverage rests on them alone. They give {_summary(counted)}."
    )
    # They set the thresholds, so this interval holds whatever has changed.
    expected["coverage"], notes = counted["coverage"], [note, *_doubts(correction, record)]
    return _assembled(correction, expected, level, "under label shift", notes)


def _apart(one: Estimate, other: Estimate) -> bool:
    return bool(torch.as_tensor((one.low > other.high) | (other.low > one.high)).any())


def _summary(figures: Figures) -> str:
    return ", ".join(f"{key} {_cell(*figures[key], digits=3)}" for key in OVERALL)


def _assembled(
    correction: Correction, figures: Figures, level: float, basis: str, notes: list[str]
) -> Forecast:
    promised = 1 - per_class_levels(correction.options.alpha, correction.num_classes)
    value, _, high = figures["class_coverage"]
    far = (value < promised - FAR_BELOW) & (high < promised)
    each_class = correction.conformal.rule.per_class_alpha
    notes = [*notes, *neglect_lines(far, value, correction.class_names, each_class)]
    return Forecast(
        figures,
        level=level,
        class_names=correction.class_names,
        promised=promised,
        basis=basis,
        notes=notes,
    )


def _doubts(correction: Correction, record: Record) -> list[str]:
    """Where the source's rows are too few for a figure, or are not what they seem."""
    notes = [_RESAMPLED] * bool(correction.seen.get("resampled"))
    rows = np.bincount(record.for_probs.labels, minlength=correction.num_classes)
    thin, names = np.flatnonzero(rows < _FEW_ROWS), correction.class_names
    if not len(thin):
        return notes
    more = f" and {len(thin) - 6:,} more" if len(thin) > 6 else ""
    listed = ", ".join(names[k] for k in thin[:6]) + more
    whole = len(record.for_sets.labels) == int(correction.evidence.class_rows.sum())
    cure = "Add source rows, or" if whole else "Only a sample of the source is kept, so"
    return [
        *notes,
        f"Fewer than {_FEW_ROWS} source rows stand behind some figures of class {listed}: read "
        f"their intervals, not their values. {cure} use evaluate() on labelled target rows.",
    ]
