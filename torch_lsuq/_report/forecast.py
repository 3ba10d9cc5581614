"""What ``evaluate`` would say, without target labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.limits import require
from .._parts.pages import (
    Block,
    Estimate,
    ForecastDetails,
    Lead,
    Result,
    Table,
    as_frame,
    as_json,
    by_class,
    details,
    listed,
    with_interval,
)
from .._parts.records import current, exported, versioned
from .._stats.guarantee import Basis, Premises
from .._stats.intervals import as_floats
from .._stats.sample import Sample
from .._utils.checks import check_level
from .._utils.tensors import cpu_by_default
from ..functional._thresholds import per_class_levels
from ..shift._inference import PosteriorDraws
from .across_sites import figures_from_history
from .classwise import classwise_figures, sampled_classwise
from .figures import Figures, labelled_figures, mix_figure, shifted_figures
from .guarantees import premises_of, set_guarantee
from .held_out import Coverage, Outcomes, Predict, chances_covered, held_out, held_out_coverage
from .labelled import labelled_forecast
from .verdicts import FAR_BELOW, Undercoverage, better_evidence, forecast_verdict, remedy_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OVERALL = ("coverage", "accuracy", "brier")
BY_CLASS = ("class_mix", "class_coverage", "precision", "recall", "f1", "auroc")
_MOST_CLASSES_IN_FULL = 100  # beyond them, JSON and frames leave out the K x K figure
_FEW_ROWS = 10
_MISFIT = (
    "WARNING: label shift does not explain the target. The intervals allow for the drift that the "
    "outputs show, but the labels may have drifted further."
)
_MISFIT_ASSUMED = (
    "WARNING: label shift does not explain the target, but assume='label-shift' keeps the "
    "intervals from allowing for drift, so they may be far too narrow. Use fork(assume=None)."
)
_UNUSUAL = "WARNING: the target is unusual among the sites, so the intervals may be too narrow."
_RESAMPLED = (
    "WARNING: the source's loader repeated or reweighted rows, so the intervals may be too narrow. "
    "Calibrate on a loader that gives each row once."
)


@exported
class Forecast(Result, Mapping[str, Estimate]):
    """What ``forecast`` returns: a mapping of :class:`Estimate` that prints as a table.

    ``coverage``, ``accuracy`` and ``brier`` hold floats. ``class_mix``, ``class_coverage``,
    ``precision``, ``recall``, ``f1`` and ``auroc`` (against the rest) hold ``(K,)`` tensors, on the
    CPU. ``confusion`` holds ``(K, K)`` shares of all rows, as ``[label, prediction]``, for at most
    2,000 classes. Each interval is approximate, and holds by itself rather than jointly with the
    others. The costly figures are worked out on first use. Not built by hand.

    Attributes:
        verdict: what to believe and what to do next, in three plain sentences.
        level: the intervals' nominal level.
        class_names: the names given, or else the class indices as text.
        promised: ``(K,)`` values of ``1 - alpha``.
        basis: what the figures rest on, in words.
        notes: warnings and advice, which are printed with the figures.
        source_prior: the source's class mix; empty in a forecast that release 0.3 stored.
    """

    source_prior: tuple[float, ...] = ()

    def __init__(
        self,
        figures: Figures,
        *,
        level: float,
        class_names: Sequence[str],
        promised: Tensor,
        basis: str,
        notes: Sequence[str],
        verdict: str,
        source_prior: Sequence[float] = (),
    ) -> None:
        self.verdict, self.source_prior = verdict, tuple(source_prior)
        self._figures, self.level, self.basis = dict(figures), level, basis
        self.class_names, self.promised, self.notes = tuple(class_names), promised, tuple(notes)

    def __getitem__(self, key: str) -> Estimate:
        if callable(found := self._figures[key]):
            found = self._figures[key] = found()
        return found

    def __contains__(self, key: object) -> bool:
        return key in self._figures

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def __eq__(self, other: object) -> bool:
        """Whether all figures and ends are the same. A mapping's own test fails on tensors."""
        return (
            isinstance(other, Forecast)
            and list(self) == list(other)
            and all(
                torch.as_tensor(mine, dtype=torch.float64).equal(
                    torch.as_tensor(theirs, dtype=torch.float64)
                )
                for key in self
                for mine, theirs in zip(self[key], other[key], strict=True)
            )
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
        from ..plots._forecast import forecast_sheet

        return forecast_sheet(self)

    @property
    def heading(self) -> str:
        return f"Forecast {self.basis}, with approximate {self.level * 100:g}% intervals"

    def to_json(self) -> str:
        """The attributes, and each figure's ``value``, ``low`` and ``high``.

        With over 100 classes ``confusion`` is left out, as in :meth:`to_pandas`.
        """
        context = {name: getattr(self, name) for name in ("level", "basis", "class_names", "notes")}
        figures = {key: self[key]._asdict() for key in self._exported()}
        return as_json({"verdict": self.verdict, **figures, **context, "promised": self.promised})

    def to_pandas(self) -> Any:
        """A DataFrame of ``value``, ``low`` and ``high``, by ``figure`` and ``class``.

        An overall figure has the class "all". The rows of ``confusion`` that are predicted as a
        class have the figure "predicted as <name>". Needs pandas.
        """
        rows, keys = [(key, "all", *self[key]) for key in OVERALL], self._exported()
        figures = [(key, self[key]) for key in BY_CLASS if key in keys]
        for k, name in enumerate(self.class_names if "confusion" in keys else ()):
            figures.append(
                (f"predicted as {name}", Estimate(*(x[:, k] for x in self["confusion"])))
            )
        for key, figure in figures:
            pairs = zip(self.class_names, by_class(figure), strict=True)
            rows += [(key, name, *estimate) for name, estimate in pairs]
        return as_frame(rows, ["figure", "class"], list(Estimate._fields))

    def _exported(self) -> list[str]:
        in_full = len(self.class_names) <= _MOST_CLASSES_IN_FULL
        return [key for key in self if in_full or key != "confusion"]

    @cpu_by_default
    def _page(self, classes: int) -> list[Block]:
        overall = [[key, with_interval(self[key], 3)] for key in OVERALL]
        return [
            Lead(self.verdict),
            self.heading,
            Table(["overall", ""], overall),
            *self.notes,
            self._table(("class_mix", "class_coverage", "auroc"), classes),
            self._table(("precision", "recall", "f1"), classes),
        ]

    def _table(self, keys: Sequence[str], classes: int) -> Table:
        titles = {"class_mix": "share", "class_coverage": "coverage"}
        columns = {titles.get(key, key): key for key in keys if key in self}  # 0.2 stored fewer
        order = self["class_mix"].value.argsort(descending=True, stable=True)
        shown = order[:classes].sort().values
        cells = [[self.class_names[k] for k in shown.tolist()]]
        for key in columns.values():
            found = by_class(Estimate(*(x[shown] for x in self[key])))
            cells.append([with_interval(x, 3 if key == "class_mix" else 2) for x in found])
        hidden = len(order) - len(shown)
        more = f"{hidden:,} more, with smaller shares" * (hidden > 0)
        return Table(["class", *columns], list(zip(*cells, strict=True)), more)


@details.register
def _details(found: Forecast) -> ForecastDetails:
    notes = found.heading, *found.notes
    return ForecastDetails(
        found, found.class_names, found.promised, found.verdict, notes, found.source_prior
    )


@cpu_by_default
def forecast(correction: Correction, level: float = 0.95, streaming: bool = False) -> Forecast:
    """Forecast for the target that ``correction`` is adapted to. It changes nothing."""
    level, posterior = check_level("level", level), correction.posterior
    premises = premises_of(correction)
    if correction.labelled.sample is not None:
        figures, basis, notes = labelled_forecast(correction, level)
        return _assembled(correction, figures, level, basis, notes, premises)
    if premises.basis is Basis.HISTORY:
        basis, notes = f"from {premises.sites} earlier sites", [_UNUSUAL] * premises.alarm
        figures = figures_from_history(correction, level)
        return _assembled(correction, figures, level, basis, notes, premises, streaming)
    require(correction, "forecast()")
    drift = ", as assumed" if premises.assumed else " and the drift that the outputs show"
    basis = {
        Basis.OUTPUTS: f"under label shift{drift}",
        Basis.GIVEN: f"under label shift, if what was given as {posterior.origin.name} is right",
    }.get(premises.basis, "for the source's class mix (call adapt() for a target's)")
    draws = posterior.draws(correction.source)
    return forecast_for(correction, posterior.mean, draws, None, level, basis, premises)


@cpu_by_default
def forecast_for(
    correction: Correction,
    mean: Tensor,
    draws: PosteriorDraws,
    stream: Predict | None,
    level: float,
    basis: str,
    premises: Premises,
) -> Forecast:
    """Forecast from the source's rows, for a target with this mean mix and these draws.

    A ``stream`` predicts in the correction's place, with its fitted parts and other weights.
    """
    sets = held_out_coverage(correction, stream)
    rows = Outcomes.of(*held_out(correction, stream))
    figures: Figures = {
        "class_mix": mix_figure(mean, draws, level),
        **shifted_figures(sets, rows, draws, level),
        **classwise_figures(rows, mean, draws, level),
    }
    notes = [_MISFIT_ASSUMED if premises.assumed else _MISFIT] * premises.alarm
    notes += [_RESAMPLED] * bool(premises.doubt) + _thin_classes(correction, sets, rows)
    return _assembled(correction, figures, level, basis, notes, premises, stream is not None)


@cpu_by_default
def forecast_from_late_labels(
    correction: Correction,
    rows: Sample,
    foretold: Tensor,
    stream: Predict,
    mix: Tensor,
    level: float,
    basis: str,
    premises: Premises,
    beside: Forecast | None,
) -> Forecast:
    """From a stream's latest labelled rows, which assumes nothing of the shift.

    ``foretold`` are the probabilities that it gave them before it had their labels. If they
    are in doubt, the intervals also cover those of the forecast ``beside``, whose values are taken.
    """
    found, conformal = Outcomes.of(rows, foretold), correction.conformal
    covered = chances_covered(stream, rows, conformal.scorer.uses_draws)
    always = np.isposinf(as_floats(conformal.thresholds))
    sets = Coverage(found.labels, found.groups, covered, always, np.zeros(len(always)))
    figures: dict[str, Estimate | Callable[[], Estimate]] = {
        **labelled_figures(sets, found, mix, level),
        **sampled_classwise(found, mix, level),
    }
    note = "The figures hold if those rows were chosen at random, and little has changed since."
    if beside is not None:
        note = f"WARNING: {premises.doubt}, so the intervals also allow for what the outputs say."
        for key in figures.keys() & beside.keys():
            hull = partial(_hull, figures[key], beside, key)
            figures[key] = hull if callable(figures[key]) else hull()
    return _assembled(correction, figures, level, basis, [note], premises, streaming=True)


def _hull(figure: Estimate | Callable[[], Estimate], beside: Forecast, key: str) -> Estimate:
    own, other = figure() if callable(figure) else figure, beside[key]
    least, most = (torch.fmin, torch.fmax) if isinstance(own.low, Tensor) else (min, max)
    return Estimate(other.value, least(own.low, other.low), most(own.high, other.high))


def class_mix(correction: Correction, level: float) -> Estimate:
    """The forecast's figure alone."""
    if correction.labelled.sample is not None or correction.uses_history:
        return forecast(correction, level)["class_mix"]
    posterior = correction.posterior
    return mix_figure(posterior.mean, posterior.draws(correction.source), level)


def _assembled(
    correction: Correction,
    found: Figures,
    level: float,
    basis: str,
    notes: Sequence[str],
    premises: Premises,
    streaming: bool = False,
) -> Forecast:
    """Add the verdict, and the notes that follow from the figures."""
    options, figures = correction.options, {k: x for k, x in found.items() if not callable(x)}
    guarantee = replace(set_guarantee(correction), premises=premises)
    promised = 1 - per_class_levels(options.alpha, correction.num_classes)
    value, _, high = figures["class_coverage"]
    far, aim = (value < promised - FAR_BELOW) & (high < promised), float(promised.min())
    remedy = remedy_for(correction) if far.any() else None
    under = Undercoverage.of(far, value, correction.class_names, aim, remedy)
    labelled = premises.on_target and not premises.failure
    cure = "label more rows" if labelled else better_evidence(guarantee, streaming)
    return Forecast(
        {key: found[key] for key in (*OVERALL, *BY_CLASS, "confusion") if key in found},
        level=level,
        class_names=correction.class_names,
        promised=promised,
        source_prior=correction.source.prior.tolist(),
        basis=basis,
        notes=[*notes, *_unknowns(figures, cure), *under.notes(guarantee)],
        verdict=forecast_verdict(figures, guarantee, options.method, aim, under, streaming),
    )


def _unknowns(figures: dict[str, Estimate], cure: str) -> list[str]:
    unknown = [key for key in ("coverage", "accuracy") if figures[key].unknown]
    unknown += ["class mix"] * bool(figures["class_mix"].unknown.any())
    return [
        f"Next to nothing is known of the {' or the '.join(unknown)}: read the intervals, not the "
        f"values. To find out, {cure}."
    ] * bool(unknown)


def _thin_classes(correction: Correction, sets: Coverage, rows: Outcomes) -> list[str]:
    """A note of the classes whose source rows are too few for a figure, if there are any."""
    counts, names = rows.labels.bincount(minlength=correction.num_classes), correction.class_names
    if not (thin := (counts < _FEW_ROWS).nonzero()[:, 0].tolist()):
        return []
    named = listed([names[k] for k in thin])
    whole = len(sets.labels) == int(correction.source.class_rows.sum())
    cure = "Add source rows, or" if whole else "Only a sample of the source is kept, so"
    return [
        f"Fewer than {_FEW_ROWS} source rows stand behind some figures of class {named}: read "
        f"their intervals, not their values. {cure} use evaluate() on labelled target rows.",
    ]
