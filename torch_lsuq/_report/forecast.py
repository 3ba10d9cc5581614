"""What ``evaluate`` would say, without target labels."""

from collections.abc import Iterator, Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._engine import Correction, require
from .._parts import current, exported, versioned
from .._utils.checks import check_level
from .._utils.tensors import cpu_by_default
from ..functional.internal import per_class_levels
from ..shift.internal import PosteriorDraws
from .figures import Estimate, Record, mix_figure, shifted_figures
from .labelled import labelled_forecast
from .neglect import FAR_BELOW, neglect_lines
from .outcomes import Predict, source_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = dict[str, Estimate]

OVERALL = ("coverage", "accuracy", "brier")
BY_CLASS = ("class_mix", "class_coverage", "precision", "recall")
_CLASSES_SHOWN = 12
_FEW_ROWS = 10
_MISFIT = (
    "WARNING: label shift does not explain the target. The intervals allow for the drift that the "
    "outputs show, but the labels may have drifted further. Label about 100 target rows and pass "
    "them as adapt(target, labelled=rows)."
)
_UNKNOWN_WIDTH = 0.5
_RESAMPLED = (
    "WARNING: the source's loader repeated or reweighted rows, so the intervals may be too narrow. "
    "Calibrate on a loader that gives each row once."
)


@exported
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

    def __getstate__(self) -> dict[str, Any]:
        figures = {key: tuple(estimate) for key, estimate in self.items()}
        return versioned(
            {k: x for k, x in vars(self).items() if k != "_figures"} | {"figures": figures}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, Forecast)
        self._figures = {key: Estimate(*ends) for key, ends in state.pop("figures").items()}
        vars(self).update(state)

    def plot(self) -> "Figure":
        """The figures and their intervals on one sheet. Needs the ``plots`` extra."""
        from ..plots.internal import forecast_sheet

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
    level, origin = check_level("level", level), correction.posterior.origin
    if correction.labelled.sample is not None:
        with torch.no_grad():
            figures, basis, notes = labelled_forecast(correction, level)
        return _assembled(correction, figures, level, basis, notes)
    require(correction, "forecast()")
    basis = (
        "under label shift and the drift that the outputs show"
        if origin.estimated
        else f"under label shift, if what was given as {origin.name} is right"
        if origin.shifted
        else "for the source's class mix (call adapt() for a target's)"
    )
    draws, mean = correction.posterior.draws(correction.source), correction.posterior.mean
    return forecast_for(
        correction, mean, draws, correction, level, basis=basis, alarm=correction.alarm
    )


@cpu_by_default
def forecast_for(
    correction: Correction,
    mean: Tensor,
    draws: PosteriorDraws,
    predict: Predict,
    level: float,
    *,
    basis: str,
    alarm: bool,
) -> Forecast:
    """Forecast what ``predict(logits, u)`` does on a target with this mean mix and these draws.

    ``predict`` must have the correction's fitted parts, but may have other weights.
    """
    with torch.no_grad():
        record = source_record(correction, predict)
    figures = shifted_figures(record, draws, level) | {"class_mix": mix_figure(mean, draws, level)}
    notes = [_MISFIT] * alarm + _unknowns(figures) + _doubts(correction, record)
    return _assembled(correction, figures, level, basis, notes)


def class_mix(correction: Correction, level: float) -> Estimate:
    """The forecast's figure alone."""
    if correction.labelled.sample is not None:
        return forecast(correction, level)["class_mix"]
    posterior = correction.posterior
    return mix_figure(posterior.mean, posterior.draws(correction.source), level)


def _unknowns(figures: Figures) -> list[str]:
    widths = {key: figures[key].high - figures[key].low for key in ("coverage", "accuracy")}
    widths["class mix"] = float((figures["class_mix"].high - figures["class_mix"].low).max())
    unknown = [key for key, width in widths.items() if width > _UNKNOWN_WIDTH]
    return [
        f"Next to nothing is known of the {' or the '.join(unknown)}: read the intervals, not the "
        "values. About 100 labelled target rows would tell."
    ] * bool(unknown)


def _assembled(
    correction: Correction, figures: Figures, level: float, basis: str, notes: list[str]
) -> Forecast:
    promised = 1 - per_class_levels(correction.options.alpha, correction.num_classes)
    value, _, high = figures["class_coverage"]
    far = (value < promised - FAR_BELOW) & (high < promised)
    each_class = correction.conformal.rule.per_class
    notes = [*notes, *neglect_lines(far, value, correction.class_names, each_class)]
    return Forecast(
        {key: figures[key] for key in (*OVERALL, *BY_CLASS)},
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
    whole = len(record.for_sets.labels) == int(correction.source.class_rows.sum())
    cure = "Add source rows, or" if whole else "Only a sample of the source is kept, so"
    return [
        *notes,
        f"Fewer than {_FEW_ROWS} source rows stand behind some figures of class {listed}: read "
        f"their intervals, not their values. {cure} use evaluate() on labelled target rows.",
    ]
