"""The result of an evaluation."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._parts.pages import (
    Block,
    Estimate,
    Facts,
    Lead,
    ReportDetails,
    Table,
    as_frame,
    as_json,
    by_class,
    details,
    with_interval,
)
from .._parts.records import current, exported, versioned
from .._stats import tallies
from .._stats.guarantee import Average, Guarantee
from .._utils.tensors import cpu_by_default
from ..conformal._rules import RULES
from .diagnostics import Diagnostics, class_mix_table, findings, guarantees_of
from .guarantees import average_of
from .subgroups import Counted, Mean, Tallies
from .verdicts import FAR_BELOW, Measured, Undercoverage, report_verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MixIntervals = tuple[Tensor, Tensor | None]  # (2, K) ends of the source's shares and the target's

ALPHA_GRID = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
_COLUMNS = {"corrected": "", "uncorrected": "uncorrected/", "model": "model/"}


def _probability_figures(sums: Tallies) -> dict[str, Tensor]:
    return {
        "ece": tallies.top_label_error(sums["top_label"]),
        "brier": tallies.brier_score(sums["brier"]),
        "log_loss": tallies.log_loss(sums["log_loss"]),
        "accuracy": tallies.share(sums["top_label"].sum(dim=1)),
    }


def _figures(sums: Tallies) -> dict[str, Tensor]:
    sizes, of_probs = sums["sizes"].double(), _probability_figures(sums)
    return {
        "coverage": tallies.share(sums["classes"].sum(dim=1)),
        "set_size": sizes @ torch.arange(len(sizes), device=sizes.device).double() / sizes.sum(),
        "empty_rate": sizes[0] / sizes.sum(),
        "worst_class_coverage": tallies.worst_share(sums["classes"]),
        "ece": of_probs.pop("ece"),
        "classwise_ece": tallies.classwise_error(sums["classwise"]),
        **of_probs,
    }


@exported
class Report(Counted, Mapping[str, float]):
    """What ``evaluate`` returns: a mapping of floats that prints as a table. Not built by hand.

    The keys are ``coverage``, ``set_size``, ``empty_rate``, ``worst_class_coverage``, ``ece``,
    ``classwise_ece``, ``brier``, ``log_loss`` and ``accuracy``, and each again as
    ``uncorrected/...``: the same calibration with all weights 1. ``model/ece``, ``model/brier``,
    ``model/log_loss`` and ``model/accuracy`` are those of the network's own softmax.

    Attributes:
        rows: how many labelled rows were scored.
        diagnostics: the :class:`Diagnostics` of the calibration.
        by: each subgroup's own report, if ``evaluate`` was given ``by``. Printed or exported, it
            compares them with intervals. ``by.short`` lists those that fall clearly short.
    """

    def __init__(
        self,
        *,
        rows: int,
        corrected: Tallies,
        uncorrected: Tallies,
        model: Tallies,
        alpha: float | tuple[float, ...],
        method: str,
        diagnostics: Diagnostics,
        mix_intervals: MixIntervals,
        remedy: str | None,
    ) -> None:
        self._remedy = remedy
        self._tallies = {"corrected": corrected, "uncorrected": uncorrected}
        self._alpha, self._method, self._mix_intervals = alpha, method, mix_intervals
        self.rows, self.diagnostics = rows, diagnostics
        columns = {
            "": _figures(corrected),
            "uncorrected/": _figures(uncorrected),
            "model/": _probability_figures(model),
        }
        self._values = {
            side + key: float(x) for side, figures in columns.items() for key, x in figures.items()
        }

    def __getitem__(self, key: str) -> float:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getstate__(self) -> dict[str, Any]:
        state = {name.lstrip("_"): value for name, value in vars(self).items()}
        return versioned(state | {"diagnostics": dict(vars(self.diagnostics))})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, Report)
        self.rows, self.diagnostics = state.pop("rows"), object.__new__(Diagnostics)
        vars(self.diagnostics).update(state.pop("diagnostics"))
        vars(self).update({f"_{name}": value for name, value in state.items()})

    def plot(self) -> "Figure":
        """All of :mod:`torch_lsuq.plots` on one sheet. Needs the ``plots`` extra."""
        from ..plots import sheet

        return sheet(self)

    @property
    @cpu_by_default
    def verdict(self) -> str:
        """What to believe and what to do next, in one to three plain sentences.

        With subgroups, the last is about them if any falls short, and else a fourth says so.
        """
        if self._by and self.by.short:
            return report_verdict(self._measured(), step=self.by.verdict)
        return report_verdict(self._measured()) + f" {self.by.verdict}" * bool(self._by)

    @property
    def _worth(self) -> int:
        """The effective sample size, which the tallies count."""
        return round(float(self._tallies["corrected"]["sizes"].sum()))

    def _measured(self) -> Measured:
        rows, hits = tallies.effective_classes(sums := self._tallies["corrected"])
        levels, found = (1 - rows.new_tensor(self._alpha)).expand_as(rows), self.diagnostics
        guarantee = self._guarantee()
        mass = (
            (rows > 0).double()
            if guarantee.average is Average.CLASSES
            else sums["classes"][0].double()
        )
        mass, rows = mass / mass.sum(), rows.clamp_min(1)
        aim = float(mass @ levels)
        spread = (aim * (1 - aim) / max(1, found.effective_sample_size)) ** 0.5
        return Measured(
            figures=self,
            rows=self.rows,
            worth=self._worth,
            coverage=float(mass @ (hits / rows)),
            aim=aim,
            test_error=float(mass.square() @ (levels * (1 - levels) / rows)) ** 0.5,
            calibration_error=spread if guarantee.confidence is None else 0,
            guarantee=guarantee,
            method=self._method,
            under=self._undercoverage(),
            of_subgroup=self._subgroup is not None,
        )

    @cpu_by_default
    def _means(self) -> list[Mean]:
        found, sums = self._measured(), self._tallies["corrected"]
        shares = sums["sizes"].double() / sums["sizes"].sum()
        variance = float(shares @ (torch.arange(len(shares)) - self["set_size"]).double().square())
        variance = variance or 1 / self._worth  # as if one set had another size
        rows = found.aim * (1 - found.aim) / found.test_error**2
        means = [
            Mean("coverage", found.coverage, rows, found.aim),
            Mean(
                "set_size", self["set_size"], self._worth, most=len(shares) - 1, variance=variance
            ),
            Mean("accuracy", self["accuracy"], self._worth),
            Mean("brier", self["brier"], self._worth, most=2),
        ]
        if found.guarantee.average is not Average.NOTHING:
            return means
        counts, hits = tallies.effective_classes(sums)
        levels = (1 - counts.new_tensor(self._alpha)).expand_as(counts)
        columns = (x.tolist() for x in (hits / counts, counts, levels))
        names = (f"coverage/{name}" for name in self.diagnostics.class_names)
        return means + [Mean(*x) for x in zip(names, *columns, strict=True)]

    def to_json(self) -> str:
        """The figures, the verdict, the diagnostics and any subgroups. Infinity becomes null."""
        context = {"rows": self.rows, "alpha": self._alpha, "method": self._method}
        more = {"true_mix": self._true_mix(), "diagnostics": asdict(self.diagnostics)}
        by = {"by": self.by.records()} if self._by else {}
        return as_json({"verdict": self.verdict, **self, **context, **more, **by})

    def to_pandas(self) -> Any:
        """A DataFrame by ``figure``: ``corrected``, ``uncorrected`` and ``model``. Needs pandas.

        Each subgroup adds a column ``by/<name>``; ``by.to_pandas()`` has their intervals.
        """
        rows = [(*row, *(part[row[0]] for part in self._by.values())) for row in self._rows()]
        return as_frame(rows, ["figure"], [*_COLUMNS, *(f"by/{name}" for name in self._by)])

    def _guarantee(self) -> Guarantee:
        """Of the sets. The text of a void one, as old releases stored it, names no average."""
        return replace(guarantees_of(self.diagnostics)[0], average=average_of(RULES[self._method]))

    def _rows(self) -> list[tuple[Any, ...]]:
        """Each figure's name and columns. The model has no sets."""
        keys = (key for key in self if "/" not in key)
        return [(key, *(self.get(side + key) for side in _COLUMNS.values())) for key in keys]

    def _true_mix(self) -> list[float]:
        return [x / self._worth for x in self._tallies["corrected"]["classes"][0].tolist()]

    @cpu_by_default
    def _page(self, classes: int) -> list[Block]:
        found, alpha, guarantee = self.diagnostics, self._alpha, self._guarantee()
        aim = "each class's own coverage" if isinstance(alpha, tuple) else f"coverage {1 - alpha:g}"
        cells = [
            [key, *("" if x is None else f"{x:.4f}" for x in values)]
            for key, *values in self._rows()
        ]
        averaged = " on average over the classes" * (guarantee.average is Average.CLASSES)
        among = f" of subgroup {self._subgroup}" * (self._subgroup is not None)
        among += f" (worth {self._worth:,} under their weights)" * (self._worth < self.rows)
        return [
            Lead(self.verdict),
            f"{self.rows:,} rows{among}, {self._method} sets, aiming at {aim}{averaged}",
            Table(["", *_COLUMNS], cells),
            *self.by.blocks(classes),
            *([class_mix_table(found, classes, self._mix_columns())] if classes else []),
            Facts([(subject, words) for subject, words, _ in findings(found)]),
            *self._undercoverage().notes(guarantee),
        ]

    def _mix_columns(self) -> dict[str, list[str]]:
        columns = {"test rows": [f"{x:.3f}" for x in self._true_mix()]}
        if (ends := self._mix_intervals[1]) is not None:
            believed = Estimate(ends.new_tensor(self.diagnostics.target_prior), *ends)
            columns["target"] = [with_interval(x, 3) for x in by_class(believed)]
        return columns

    def _undercoverage(self) -> Undercoverage:
        """The classes whose coverage is far below the level, and not by chance."""
        rows, hits = tallies.effective_classes(self._tallies["corrected"])
        level = 1 - rows.new_tensor(self._alpha)
        noise = 3 * (level * (1 - level) / rows).sqrt() + 0.5 / rows
        far = hits / rows < level - noise.clamp_min(FAR_BELOW)
        names = self.diagnostics.class_names
        return Undercoverage.of(far, hits / rows, names, float(level.min()), self._remedy)


@details.register
@cpu_by_default
def _details(report: Report) -> ReportDetails:
    found = report.diagnostics
    return ReportDetails(
        figures=report,
        rows=report._worth,
        class_names=found.class_names,
        mixes=torch.tensor([found.source_prior, found.target_prior]),
        mix_intervals=report._mix_intervals,
        tallies=report._tallies,
        alpha=report._alpha,
        alphas=ALPHA_GRID,
        average=report._guarantee().average,
        verdict=report.verdict,
        summary=report._page(0)[1:],
        subgroups=report.by.panels(30),
    )
