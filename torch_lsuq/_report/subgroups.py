"""Any evaluation by subgroup: the rows are split in one pass, and shortfalls are named."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._data.carried import Carried
from .._data.layouts import Rows
from .._engine.passes import empty_data_error
from .._parts.pages import (
    Block,
    Estimate,
    Lead,
    Panels,
    Result,
    Table,
    as_frame,
    as_json,
    listed,
    shortened,
    with_interval,
)
from .._stats.intervals import share_interval
from .._utils.arrays import as_array, is_array
from .._utils.messages import quietly
from .._utils.random import Draws
from .._utils.tensors import cpu_by_default

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tallies = dict[str, Tensor]

_MOST_SUBGROUPS, _MOST_CELLS = 1000, 2**20
_FALSE_NAMING = 0.05  # the chance that any subgroup is named when none falls short


class Mean(NamedTuple):
    """A mean of values from 0 to ``most``, over so many effective ``rows``."""

    name: str
    value: float
    rows: float
    level: float | None = None  # what it should reach, or with ``ceiling`` not exceed
    ceiling: bool = False
    most: float = 1.0
    variance: float | None = None  # of one value; by default the largest possible

    def interval(self, rows: float, tail: float = 0.025) -> Estimate:
        share = min(1.0, self.value / self.most)
        if self.variance:  # Korn and Graubard's (1998) effective rows
            rows *= max(1.0, share * (1 - share) * self.most**2 / self.variance)
        ends = share_interval(np.array(share * rows), np.array(float(rows)), tail)
        return Estimate(self.value, *(self.most * float(x) for x in ends))

    def misses(self, value: float) -> bool:
        gap = 0 if self.level is None else value - self.level
        return (gap if self.ceiling else -gap) > 1e-9

    def clearly_misses(self, rows: float, tail: float) -> bool:
        return self.misses(self.value) and all(map(self.misses, self.interval(rows, tail)))


class Counted(Result):
    """A result that was counted on labelled ``rows``, and may have one for each subgroup."""

    rows: int
    _by: Mapping[Any, Any] = {}
    _subgroup: str | None = None  # its name, if this is a subgroup's result
    _groups: float = np.inf  # how many independent groups a subgroup's rows come from

    def _means(self) -> list[Mean]:
        """The figures by which subgroups are compared. Tables and pictures show the first few."""
        raise NotImplementedError

    @property
    def by(self) -> "BySubgroup":
        """Each subgroup's own result; empty without ``by``. It prints and exports as results do."""
        return BySubgroup(self._by, self)


class Evaluating(ABC):
    """Sums the figures of one test set, batch by batch, and then makes the report.

    The sums are replaced and never changed in place, so a shallow copy goes on separately.
    """

    _totals: Sequence[Tallies] = ()

    @abstractmethod
    def _tallies(self, batch: Rows, labels: Tensor) -> Iterator[list[Tallies]]:
        """The sums of each chunk of the rows."""

    @abstractmethod
    def _report(self, totals: Sequence[Tallies]) -> Any:
        """The :class:`Counted` result."""

    def update(self, batch: Rows) -> None:
        if batch.labels is not None and len(batch.logits):
            self._totals = reduce(added, self._tallies(batch, batch.labels), self._totals)

    def totals(self) -> list[Tallies]:
        """This rank's sums, on the CPU; an empty list if it saw no row."""
        return [{name: sums.cpu() for name, sums in side.items()} for side in self._totals]

    @cpu_by_default
    def report(self, ranks: Sequence[Sequence[Tallies]]) -> Any:
        """The result of several ``totals()`` together."""
        if not any(ranks):
            raise empty_data_error("test")
        return self._report(reduce(added, ranks))


def added(totals: Sequence[Tallies], more: Sequence[Tallies]) -> Sequence[Tallies]:
    if not totals or not more:
        return totals or more
    return [{name: a[name] + b[name] for name in a} for a, b in zip(totals, more, strict=True)]


def evaluated(
    evaluation: Evaluating,
    run: Callable[..., list[Any]],
    by: Any,
    draws: Draws | None = None,
    carried: Sequence[Carried] = (),
) -> Any:
    """The result of one pass. ``run(work, carried)`` is ``run_pass`` with its first arguments.

    With ``draws``, each row carries its own as "draws", so that ``by`` changes no set.
    """
    splitter = _Splitter(evaluation, getattr(getattr(by, "dtype", None), "categories", None))
    summing: Any = evaluation if by is None else splitter

    def work(batches: Iterator[Rows]) -> Any:
        for rows in batches:
            drawn = {} if draws is None else {"draws": draws.draw(rows.logits)}
            summing.update(rows._replace(carried={**rows.carried, **drawn}))
        return summing.totals()

    more = [] if by is None else [Carried("by", by, splitter.encode, grouped=True)]
    return summing.report(run(work, [*carried, *more]))


class _Splitter:
    """Keeps a copy of a fresh evaluation for each subgroup. The whole is their sum.

    Batches wait until there are many rows, as each subgroup's few would cost as much as a batch.
    """

    def __init__(self, fresh: Evaluating, categories: Any) -> None:
        """A pandas column's ``categories`` give the order of the subgroups."""
        self._fresh, self._categories = fresh, [] if categories is None else list(categories)
        self._codes: dict[Hashable, int] = {None: 0}
        self._parts: dict[int, tuple[Evaluating, set[int]]] = {}
        self._waiting: list[Rows] = []
        self._cells = 0

    def encode(self, values: Any) -> Tensor:
        if isinstance(values, Tensor):  # only the distinct values leave the device
            distinct, places = values.unique(return_inverse=True)
            return places.new_tensor([self._code(x) for x in distinct.tolist()])[places]
        cells = as_array(values) if is_array(values) else np.array(values, dtype=object)
        cells = np.datetime_as_string(cells, "auto") if cells.dtype.kind == "M" else cells
        codes = [self._code(x) for x in cells.ravel().tolist()]
        return torch.tensor(codes, dtype=torch.long, device="cpu").reshape(cells.shape)

    def _code(self, name: Any) -> int:
        name = name.item() if isinstance(name, Tensor | np.generic) else name
        if type(name).__name__ == "NAType" or name != name or name == "NaT":
            name = None
        return self._codes.setdefault(name, len(self._codes))

    def update(self, batch: Rows) -> None:
        if "by" not in batch.carried or not batch.carried["by"].all():
            raise ValueError(
                "by has a missing value (None or NaN). Give those rows a subgroup of their own, "
                "such as 'unknown'."
            )
        if self._waiting and self._waiting[0].carried.keys() != batch.carried.keys():
            self._split()
        self._waiting.append(_joined([batch]))  # a copy, as a model may reuse its outputs' memory
        self._cells += batch.logits.numel()
        if self._cells >= _MOST_CELLS:
            self._split()

    def _split(self) -> None:
        if not self._waiting:
            return
        batch, self._waiting, self._cells = _joined(self._waiting), [], 0
        for code in (codes := batch.carried["by"]).unique().tolist():
            if code not in self._parts:
                if len(self._parts) == _MOST_SUBGROUPS:
                    raise ValueError(
                        f"by has over {_MOST_SUBGROUPS:,} different values. Cut a number, such as "
                        "an age, into a few bands."
                    )
                self._parts[code] = copy(self._fresh), set()
            (evaluation, groups), rows = self._parts[code], batch.select(codes == code)
            evaluation.update(rows)
            groups.update(() if rows.groups is None else rows.groups.unique().tolist())

    def totals(self) -> dict[Any, tuple[Any, set[int]]]:
        self._split()
        names = list(self._codes)
        return {names[code]: (x.totals(), groups) for code, (x, groups) in self._parts.items()}

    def report(self, ranks: list[dict[Any, tuple[Any, set[int]]]]) -> Any:
        whole = self._fresh.report([totals for rank in ranks for totals, _ in rank.values()])
        names, whole._by = list({name: None for rank in ranks for name in rank}), {}
        with suppress(TypeError, ValueError):  # texts beside numbers stay as they came
            names = sorted(names, key=self._categories.index if self._categories else None)
        for name in names:
            totals, groups = zip(*(rank[name] for rank in ranks if name in rank), strict=True)
            with quietly():
                part = whole._by[name] = self._fresh.report(list(totals))
            part._subgroup, part._groups = str(name), len(set().union(*groups)) or np.inf
        return whole


def _joined(batches: Sequence[Rows]) -> Rows:
    def column(parts: Sequence[Any]) -> Any:
        if any(x is None for x in parts):
            return None
        return torch.cat([x.to(parts[0].device) for x in parts])

    logits, labels, groups = (column([x[place] for x in batches]) for place in range(3))
    carried = {name: column([x.carried[name] for x in batches]) for name in batches[0].carried}
    return Rows(logits, labels, groups, carried=carried)


class Compared(NamedTuple):
    """One figure of one subgroup."""

    subgroup: Any
    figure: str
    estimate: Estimate
    level: float | None
    short: bool


class BySubgroup(Result, dict[Any, Any]):
    """Each subgroup's result, and the comparison of them all.

    Intervals are Clopper and Pearson's on effective rows, of which there are no more than there
    are groups. Of m figures that have a level, one falls clearly short if its one-sided interval
    at 0.05 / m misses the level (Bonferroni). Where all rows together miss that level, it must
    also be worse than the other subgroups, by a z-test at 0.05 / m, or all would be named.
    """

    _title = "Subgroups"

    def __init__(self, parts: Mapping[Any, Counted], whole: Counted) -> None:
        super().__init__(parts)
        self._whole = whole

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    @cached_property
    def _compared(self) -> list[Compared]:
        overall = {x.name: x for x in self._whole._means()} if self else {}
        means = [(name, x) for name, part in self.items() for x in part._means() if x.rows > 0]
        tail = _FALSE_NAMING / max(1, sum(x.level is not None for _, x in means))
        found = []
        for name, mean in means:
            rows = min(mean.rows, self[name]._groups)
            short = _stands_out(mean, rows, overall[mean.name], tail)
            found.append(Compared(name, mean.name, mean.interval(rows), mean.level, short))
        return found

    @property
    def short(self) -> list[Any]:
        """The subgroups that fall clearly short, worst first."""
        return list(dict.fromkeys(x.subgroup for x in self._shortfalls()))

    def _shortfalls(self) -> list[Compared]:
        short = (x for x in self._compared if x.short)
        return sorted(short, key=lambda x: -abs(x.estimate.value - x.level))

    @property
    def verdict(self) -> str:
        """Which subgroups fall clearly short, allowing for how many were compared."""
        among = f"{len(self):,} subgroup{'s' * (len(self) != 1)}"
        if not self:
            return "There are no subgroups: pass by= to evaluate()."
        if all(x.level is None for x in self._compared):
            return f"No figure of the {among} can be held to a level, so compare their intervals."
        if not (short := self._shortfalls()):
            return f"Of {among}, none stands out as clearly short, though a small one may be."
        named = [
            f"{shortened(str(x.subgroup), 40)} ({shortened(x.figure, 40)} {x.estimate.value:.1%}, "
            f"against {x.level * 100:.4g}%)"
            for x in short
            if x.level is not None
        ]
        verb = "falls" if len(self.short) == 1 else "fall"
        return (
            f"Of {among}, {len(self.short):,} {verb} clearly short: {listed(named, 3)}; the level "
            "is for all rows together, so calibrate one wrapper for each subgroup that needs it."
        )

    def records(self) -> list[dict[str, Any]]:
        """For each subgroup its name, rows, whether it is ``short``, and its figures."""
        found = {
            name: {"subgroup": _plain(name), "rows": part.rows, "short": False}
            for name, part in self.items()
        }
        for name, figure, estimate, level, short in self._compared:
            found[name][figure] = estimate._asdict() | {"level": level, "short": short}
            found[name]["short"] |= short
        return list(found.values())

    def to_json(self) -> str:
        """The verdict, and a list of the subgroups with their figures and 95% intervals."""
        return as_json({"verdict": self.verdict, "by": self.records()})

    def to_pandas(self) -> Any:
        """``value``, ``low``, ``high``, ``rows`` and ``short``, by ``subgroup`` and ``figure``."""
        mixed = len({isinstance(name, str) for name in self}) > 1
        rows = [
            (str(name) if mixed else _plain(name), figure, *estimate, self[name].rows, short)
            for name, figure, estimate, _, short in self._compared
        ]
        return as_frame(rows, ["subgroup", "figure"], [*Estimate._fields, "rows", "short"])

    def plot(self) -> "Figure":
        """Each subgroup's figures with their intervals. Needs the ``plots`` extra."""
        from ..plots._report import subgroup_sheet

        return subgroup_sheet(self.panels(30), self.verdict)

    def panels(self, most: int) -> Panels:
        """At most three figures of so many subgroups: what falls short, or comes nearest to it."""
        largest = sorted(self, key=lambda name: -self[name].rows)
        names = list(dict.fromkeys(self.short + largest))[:most]
        aimed = (x for x in self._compared if x.level is not None)
        nearest = sorted(aimed, key=lambda x: x.estimate.high - x.level)
        chosen = self._shortfalls()[:2] + self._compared[:1] + nearest + self._compared
        figures = dict.fromkeys(x.figure for x in chosen)
        found: dict[str, Any] = {figure: {} for figure in list(figures)[:3]}
        for name, figure, *rest in self._compared:
            if figure in found and name in names:
                found[figure][str(name)] = tuple(rest)
        return found

    def _page(self, classes: int) -> list[Block]:
        return [Lead(self.verdict), *self.blocks(classes)]

    def blocks(self, most: int) -> list[Block]:
        """The table of at most so many subgroups, for the page of the whole."""
        shown = self.panels(most)
        rows = [
            [name, f"{part.rows:,}", *(_cell(x.get(name)) for x in shown.values())]
            for name, part in ((str(name), part) for name, part in self.items())
            if any(name in x for x in shown.values())
        ]
        more = f"{len(self) - len(rows):,} smaller ones are left out; " * (len(rows) < len(self))
        more += "95% intervals" + "; * falls clearly short" * bool(self.short)
        more += "; by.to_pandas() has all figures" * any(x[1] not in shown for x in self._compared)
        header = ["subgroup", "rows", *(shortened(x, 24) for x in shown)]
        return [Table(header, rows, more)] if rows else []


def _cell(found: tuple[Estimate, float | None, bool] | None) -> str:
    return "-" if found is None else "* " * found[2] + with_interval(found[0], 3, always=True)


def _plain(name: Any) -> Any:
    return name if isinstance(name, str | int | float) else str(name)


def _stands_out(mean: Mean, rows: float, whole: Mean, tail: float) -> bool:
    from scipy.special import ndtri

    if not mean.clearly_misses(rows, tail):
        return False
    gap = (mean.value - whole.value) * (1 if mean.ceiling else -1)
    variance = whole.value * (mean.most - whole.value) * max(0, 1 - mean.rows / whole.rows) / rows
    return not mean.misses(whole.value) or bool(gap > 1e-9 - ndtri(tail) * variance**0.5)
