"""What a policy's ``evaluate`` and ``forecast`` return: dicts that print and export as results."""

import copyreg
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._parts.pages import (
    Block,
    Estimate,
    Lead,
    Result,
    Table,
    as_frame,
    as_json,
    by_class,
    cell,
    listed,
    shortened,
    with_interval,
)
from .._parts.records import current, exported, versioned
from .._report.subgroups import Counted, Mean

BY_CLASS = ("precision", "recall", "flagged")


class _Figures(Result, dict[str, Any]):
    """Overall figures, and those of each class. ``_notes`` are the rule's."""

    _names: Sequence[str]
    _notes: Mapping[str, Any]
    verdict: str

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _rows(self) -> list[tuple[str, str, Any]]:
        """Each figure, its class or "all", and its float or its estimate."""
        rows = [(key, "all", x) for key, x in self.items() if key not in BY_CLASS]
        for key in BY_CLASS:
            rows += [(key, *x) for x in zip(self._names, _each(self[key]), strict=True)]
        return rows

    def _context(self) -> dict[str, Any]:
        notes = {key: self._notes[key] for key in ("aim", "guarantee", "warnings")}
        return {"verdict": self.verdict, "class_names": self._names, **notes}

    def _page(self, classes: int) -> list[Block]:
        overall = [[key, _cell(x)] for key, x in self.items() if key not in BY_CLASS]
        columns = [_each(self[key]) for key in BY_CLASS]
        often = sorted(range(len(self._names)), key=columns[-1].__getitem__, reverse=True)
        shown = sorted([*dict.fromkeys(self._notes["classes"] + often)][:classes])
        rows = [[self._names[k], *(_cell(x[k]) for x in columns)] for k in shown]
        hidden = len(often) - len(shown)
        more = f"{hidden:,} more, which are flagged less often" * (hidden > 0)
        return [
            Lead(self.verdict),
            f"Policy({self._notes['aim']}); guarantee: {self._notes['guarantee']}",
            *(f"WARNING: {x}" for x in self._notes["warnings"]),
            Table(["overall", ""], overall),
            Table(["class", *BY_CLASS], rows, more),
        ]


def _each(figure: Estimate | Tensor) -> list[Any]:
    return by_class(figure) if isinstance(figure, Estimate) else figure.tolist()


def _cell(x: Estimate | float) -> str:
    return with_interval(x, 3) if isinstance(x, Estimate) else cell(x, 4)


class PolicyForecast(_Figures):
    """A dict of :class:`Estimate`. It pickles as a plain one."""

    _title = "Forecast of a policy"

    def __init__(
        self,
        figures: dict[str, Estimate],
        names: Sequence[str],
        notes: Mapping[str, Any],
        level: float,
        plot: Callable[..., Any],
    ) -> None:
        super().__init__(figures)
        self._names, self._notes, self.level, self.plot = names, notes, level, plot
        (_, low, high), (_, fewest, most) = self["answered"], self["error"]
        self.verdict = f"The policy should answer {low:.1%} to {high:.1%} of the rows"
        self.verdict += f", and err on {fewest:.1%} to {most:.1%} of those" * (low > 0)
        self.verdict += f" (approximate {level * 100:g}% intervals)."
        self.verdict += f" Its guarantee is {notes['guarantee']}."

    def to_json(self) -> str:
        """The verdict, the aim, and each figure's ``value``, ``low`` and ``high``."""
        figures = {key: x._asdict() for key, x in self.items()}
        return as_json(self._context() | {"level": self.level} | figures)

    def to_pandas(self) -> Any:
        """``value``, ``low`` and ``high``, by ``figure`` and ``class``. Needs pandas."""
        rows = [(key, name, *estimate) for key, name, estimate in self._rows()]
        return as_frame(rows, ["figure", "class"], list(Estimate._fields))


@exported
class PolicyReport(Counted, _Figures):
    """What :meth:`Policy.evaluate` returns: a dict that prints as a table. Not built by hand.

    Without subgroups it pickles as an ``OrderedDict``.

    Attributes:
        rows: how many labelled rows were scored.
        by: each subgroup's own result, as in :class:`Report`.
    """

    _title = "Report of a policy"

    def __init__(
        self,
        count: int,
        of_labels: Tensor,
        of_actions: Tensor,
        costs: tuple[float, float] | None,
        names: Sequence[str],
        notes: Mapping[str, Any],
    ) -> None:
        """From the sums of ``PolicyEvaluation``, and any summed cost with the largest possible."""
        (rows, squares, right), (flagged, flagged_squares) = of_labels, of_actions
        total, answered = float(rows.sum()), float(flagged.sum())
        super().__init__(
            answered=answered / total,
            error=float((flagged - right).sum()) / answered if answered else 0.0,
            **({"cost": costs[0] / total} if costs else {}),
            **dict(zip(BY_CLASS, (right / flagged, right / rows, flagged / total), strict=True)),
        )
        self.rows, self._names, self._notes = count, tuple(names), dict(notes)
        self._most_cost = (costs and costs[1]) or 1.0
        # The effective rows behind each figure.
        self._behind = {
            "all": total**2 / float(squares.sum()),
            "error": answered and answered**2 / float(flagged_squares.sum()),
            "recall": (rows**2 / squares).nan_to_num(),
            "precision": (flagged**2 / flagged_squares).nan_to_num(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._by and self._subgroup is None:
            return OrderedDict, (), None, None, iter(self.items())  # weights_only=True loads this
        state = versioned(vars(self) | {"figures": dict(self)})
        return copyreg.__newobj__, (PolicyReport,), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = current(state, PolicyReport)
        self.update(state.pop("figures"))
        vars(self).update(state)

    def _means(self) -> list[Mean]:
        notes, behind, means = self._notes, self._behind, []
        kind, levels = notes["kind"], notes["levels"]
        for key in dict.fromkeys((kind, *BY_CLASS)) if notes["classes"] else ():
            rows = behind.get(key, torch.full_like(self[key], behind["all"]))
            for k, level in zip(notes["classes"], levels, strict=True):
                name, aim = f"{key}/{self._names[k]}", level if key == kind else None
                means.append(Mean(name, float(self[key][k]), float(rows[k]), aim))
        if "cost" in self:
            means.append(Mean("cost", self["cost"], behind["all"], most=self._most_cost))
        ceiling = levels[0] if kind == "max_error" else None
        return [
            *means,
            Mean("error", self["error"], behind["error"], ceiling, ceiling=True),
            Mean("answered", self["answered"], behind["all"]),
        ]

    @property
    def verdict(self) -> str:  # type: ignore[override]
        """What the policy did, whether it met its aim, and how any subgroups compare."""
        found = f"The policy answered {self['answered']:.1%} of {self.rows:,} test rows"
        found += " by weight" * (self._behind["all"] < self.rows - 0.5)
        found += f", and erred on {self['error']:.1%} of those" * (self["answered"] > 0)
        found += f", at a cost of {self['cost']:.3g} a row." if "cost" in self else "."
        aims = [x for x in self._means() if x.level is not None]
        if aims := [x for x in aims if x.rows > 0]:
            missed = [x for x in aims if x.misses(x.value)]
            clear = [x for x in missed if x.clearly_misses(x.rows, 0.025 / len(aims))]
            judged = "misses its aim" if clear else "is within chance of its aim"
            named = [
                f"{shortened(x.name, 40)} {x.value:.1%}, against {(x.level or 0) * 100:.4g}%"
                for x in clear or missed or aims
            ]
            found += f" It {judged if missed else 'meets its aim'} ({listed(named, 3)})."
            if clear and self._subgroup is None:
                found += " Make it again from labelled rows, drawn at random from this data."
        return found + f" {self.by.verdict}" * bool(self._by)

    def to_json(self) -> str:
        """The verdict, the aim, the figures and any subgroups. NaN becomes null."""
        by = {"by": self.by.records()} if self._by else {}
        return as_json(self._context() | {"rows": self.rows, **self, **by})

    def to_pandas(self) -> Any:
        """``value`` by ``figure`` and ``class``, and ``by/<name>`` for a subgroup. Needs pandas."""
        parts = [[x for *_, x in part._rows()] for part in self._by.values()]
        rows = [(*row, *more) for row, *more in zip(self._rows(), *parts, strict=True)]
        return as_frame(rows, ["figure", "class"], ["value", *(f"by/{x}" for x in self._by)])

    def _picture(self) -> Callable[[], Any] | None:
        return self.by.plot if self._by else None

    def _page(self, classes: int) -> list[Block]:
        return [*super()._page(classes), *self.by.blocks(classes)]
