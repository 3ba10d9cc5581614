"""The result of an evaluation."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._parts import current, exported, versioned
from .._stats import tallies
from .._utils.tensors import cpu_by_default
from ..conformal.internal import RULES
from .diagnostics import Diagnostics
from .neglect import FAR_BELOW, neglect_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tallies = dict[str, Tensor]
MixIntervals = tuple[Tensor, Tensor | None]  # (2, K) ends of the source's shares and the target's

ALPHA_GRID = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
_CLASSES_SHOWN = 10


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
class Report(Mapping[str, float]):
    """What ``evaluate`` returns: a mapping of floats that prints as a table. Not built by hand.

    The keys are ``coverage``, ``set_size``, ``empty_rate``, ``worst_class_coverage``, ``ece``,
    ``classwise_ece``, ``brier``, ``log_loss`` and ``accuracy``, and each again as
    ``uncorrected/...``: the same calibration with all weights 1. ``model/ece``, ``model/brier``,
    ``model/log_loss`` and ``model/accuracy`` are those of the network's own softmax.

    Attributes:
        rows: how many labelled rows were scored.
        diagnostics: the :class:`Diagnostics` of the calibration.
    """

    def __init__(
        self,
        *,
        corrected: Tallies,
        uncorrected: Tallies,
        model: Tallies,
        alpha: float | tuple[float, ...],
        method: str,
        diagnostics: Diagnostics,
        mix_intervals: MixIntervals,
    ) -> None:
        self._tallies = {"corrected": corrected, "uncorrected": uncorrected}
        self._alpha, self._method, self._mix_intervals = alpha, method, mix_intervals
        self.rows, self.diagnostics = int(corrected["sizes"].sum()), diagnostics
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
        return versioned(state | {"diagnostics": asdict(self.diagnostics)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, Report)
        self.rows, self.diagnostics = state.pop("rows"), Diagnostics(**state.pop("diagnostics"))
        vars(self).update({f"_{name}": value for name, value in state.items()})

    def plot(self) -> "Figure":
        """All of :mod:`torch_lsuq.plots` on one sheet. Needs the ``plots`` extra."""
        from ..plots import sheet

        return sheet(self)

    def to_json(self) -> str:
        """The figures, and the diagnostics under that key. An infinite number becomes null."""
        diagnostics = {key: _finite(value) for key, value in asdict(self.diagnostics).items()}
        context = {"rows": self.rows, "alpha": self._alpha, "method": self._method}
        figures = {key: _finite(value) for key, value in self.items()}
        return json.dumps({**figures, **context, "diagnostics": diagnostics}, indent=2)

    def __repr__(self) -> str:
        return "\n".join(self._lines(class_mix=True))

    @cpu_by_default
    def _lines(self, *, class_mix: bool) -> list[str]:
        promise = (
            "1 - alpha of each class" if isinstance(self._alpha, tuple) else f"{1 - self._alpha:g}"
        )
        found = self.diagnostics
        lines = [
            f"{self.rows:,} rows, {self._method} sets, aiming at {promise}",
            "",
            f"{'':22}{'corrected':>10}{'uncorrected':>13}{'model':>9}",
            *(self._row(key) for key in self if "/" not in key),
            "",
            *([*_class_mix_lines(found), ""] if class_mix else []),
            f"effective sample size: {found.effective_sample_size:,.0f} of "
            f"{found.calibration_rows:,} calibration rows",
        ]
        for label, value in (
            ("confusion matrix condition number", found.confusion_condition),
            ("p-value of no shift", found.shift_p_value),
            ("p-value of label shift alone", found.label_shift_p_value),
            ("size of the misfit", found.misfit_size),
        ):
            if value is not None:
                lines.append(f"{label}: {value:.3g}")
        lines.append(f"guarantee of the sets: {found.set_guarantee}")
        calibration = found.calibration or "the model's softmax"
        lines.append(
            f"guarantee of the probabilities ({calibration}): {found.probability_guarantee}"
        )
        return lines + self._neglected_classes()

    def _row(self, key: str) -> str:
        model = f"{self['model/' + key]:9.4f}" if f"model/{key}" in self else ""
        return f"{key:22}{self[key]:10.4f}{self['uncorrected/' + key]:13.4f}{model}"

    def _neglected_classes(self) -> list[str]:
        """Name the classes whose coverage is far below the level, and not by chance."""
        rows, hits = self._tallies["corrected"]["classes"].double()
        level = 1 - rows.new_tensor(self._alpha)
        noise = 3 * (level * (1 - level) / rows).sqrt()
        far = hits / rows < level - noise.clamp_min(FAR_BELOW)
        each_class = RULES[self._method].per_class
        return neglect_lines(far, hits / rows, self.diagnostics.class_names, each_class)


class Details(NamedTuple):
    """What plots need of a report, beyond its figures."""

    tallies: dict[str, Tallies]
    alpha: float | tuple[float, ...]
    each_class: bool  # the level is promised for each class
    mix_intervals: MixIntervals
    summary: list[str]


def details(report: Report) -> Details:
    each_class = RULES[report._method].per_class
    summary = report._lines(class_mix=False)
    return Details(report._tallies, report._alpha, each_class, report._mix_intervals, summary)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _class_mix_lines(found: Diagnostics) -> list[str]:
    rows = list(zip(found.class_names, found.source_prior, found.target_prior, strict=True))
    hidden = len(rows) - _CLASSES_SHOWN
    if hidden > 0:
        rows = sorted(rows, key=lambda row: -abs(row[2] - row[1]))[:_CLASSES_SHOWN]
    return [
        f"{'class mix':22}{'source':>10}{'target':>13}",
        *(f"{name:22.22}{source:10.4f}{target:13.4f}" for name, source, target in rows),
        *([f"({hidden:,} more, which changed less)"] if hidden > 0 else []),
    ]
