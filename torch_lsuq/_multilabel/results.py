"""What a multi-label wrapper's ``evaluate`` and ``forecast`` return, and the sums behind both."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._data.carried import WEIGHT
from .._data.layouts import Rows
from .._parts.pages import (
    Block,
    Estimate,
    Facts,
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
from .._report.subgroups import Counted, Evaluating, Mean, Tallies, added
from .._stats.design import relative_weights
from .._stats.guarantee import Guarantee, Kind, Scope
from .._stats.intervals import share_interval
from .._utils.checks import check_level
from .._utils.messages import warn
from .._utils.random import Draws, uniform_at
from .._utils.tensors import in_float64, like, off_mps, row_chunks
from ..functional._thresholds import per_class_levels
from .correction import MultilabelCorrection
from .fits import blocks_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_BINS, _DRAWS = 10, 100
# Each share of a label, by its numerator and its denominator.
_SHARES = {
    "prevalence": ("positive", "rows"),
    "recall": ("hits", "positive"),
    "precision": ("hits", "flagged"),
    "flagged": ("flagged", "rows"),
    "brier": ("squares", "rows"),
}


def _sums(
    side: MultilabelCorrection, logits: Tensor, labels: Tensor, weights: Iterable[Tensor]
) -> Tallies:
    """Each block of labels has ``(B, n)`` weightings: the true one, its square, and any draws."""
    (sets, probs), found = side(logits), []
    count = in_float64(labels.sum(dim=1, keepdim=True).clamp_min(1))
    for at, w in zip(blocks_of(labels.shape[1]), weights, strict=False):
        flagged, y, p = (in_float64(x[:, at]) for x in (sets, labels, probs))
        errors, bins = (
            p.nan_to_num(0.5) - y,
            (p.nan_to_num(0.5) * _BINS).long().clamp_max(_BINS - 1),
        )
        values = {"rows": torch.ones_like(y), "positive": y, "flagged": flagged}
        values |= {"hits": flagged * y, "squares": errors**2}
        values |= {"any": y / count, "found": flagged * y / count}
        gaps = torch.stack([w @ (errors * (bins == b)) for b in range(_BINS)], dim=1)
        found.append({name: w @ x for name, x in values.items()} | {"gaps": gaps})
    return {name: torch.cat([x[name] for x in found], dim=-1) for name in found[0]}


def _values(sums: Tallies) -> tuple[Tallies, Tallies]:
    """The ``(B, K)`` figures of each label, and the ``(B,)`` overall ones."""
    each = {name: sums[top] / sums[bottom] for name, (top, bottom) in _SHARES.items()}
    each["ece"] = sums["gaps"].abs().sum(dim=1) / sums["rows"]
    return each, {
        "row_recall": sums["found"].sum(dim=1) / sums["any"].sum(dim=1),
        "mean_recall": each["recall"].nanmean(dim=1),
        "precision": sums["hits"].sum(dim=1) / sums["flagged"].sum(dim=1),
        "set_size": each["flagged"].sum(dim=1),
        "brier": each["brier"].mean(dim=1),
        "ece": each["ece"].mean(dim=1),
    }


def _worth(sums: Tensor) -> Tensor:
    """Kish's effective number of the rows in a sum."""
    return (sums[0] ** 2 / sums[1]).nan_to_num(0)


def _share(value: Tensor, rows: Tensor, level: float) -> Estimate:
    rows = rows.expand_as(value)
    ends = share_interval((value.nan_to_num() * rows).numpy(), rows.numpy(), (1 - level) / 2)
    return Estimate(value, *map(torch.from_numpy, ends))


def _per_label(sums: Tallies, level: float) -> dict[str, Estimate]:
    """Clopper and Pearson's intervals, on as few rows as the spread over any draws implies."""
    each, found = _values(sums)[0], {}
    spreads = {k: (x[2:] - x[0]).square().nanmean(dim=0).nan_to_num() for k, x in each.items()}
    for name, (_, bottom) in _SHARES.items():
        value = each[name][0].clamp_max(1)
        implied = (value * (1 - value) / spreads[name]).nan_to_num(torch.inf)
        found[name] = _share(value, _worth(sums[bottom]).minimum(implied), level)
    # The noise of the bins adds at most sqrt(bins * brier / rows), by Cauchy and Schwarz.
    noise, ece = each["brier"][0] / _worth(sums["rows"]), each["ece"][0]
    margin = (_BINS * noise + _z(level) ** 2 * (noise + spreads["ece"])).sqrt()
    return found | {"ece": Estimate(ece, (ece - margin).clamp_min(0), ece + margin)}


def _z(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


class _Figures(Result, Mapping[str, Any]):
    """Overall figures by key, and ``per_label`` ones. Its attributes are all plain values."""

    per_label: dict[str, Estimate]
    verdict: Any
    _overall: dict[str, Any]

    def __init__(self, correction: MultilabelCorrection) -> None:
        self.class_names, self.warnings = correction.class_names, tuple(correction.warnings())
        self.alarm, self._guarantee = correction.alarm, correction.guarantee.stored()
        self._method, self._adapted = correction.options.method, correction.has_target
        self._levels = 1 - per_class_levels(correction.options.alpha, correction.num_classes)
        self._source = correction.source._labels.sum(dim=0).cpu() / correction.weights.shape[1]

    def __getitem__(self, key: str) -> Any:
        return self._overall[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._overall)

    def __len__(self) -> int:
        return len(self._overall)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current(state, type(self)))

    @property
    def guarantee(self) -> str:
        """Of the recall: each label's, or with ``method="weighted"`` the average row's."""
        return str(Guarantee.of_stored(self._guarantee))

    def _promise(self) -> str:
        found = Guarantee.of_stored(self._guarantee)
        if found.kind is Kind.NONE:
            return f"Nothing is promised of the recall, as {found.premises.failure}."
        where = {
            Scope.SOURCE: "on data like the source",
            Scope.LABEL_SHIFT: "if only the mix of labels has changed",
            Scope.ANY_LABEL_SHIFT: "while each label's positives look as they did in the source",
            Scope.ANY_SHIFT: "whatever has changed, if the labelled rows stand for the target",
        }[found.scope]
        how = "proved" if found.kind is Kind.FINITE_SAMPLE else "approximate"
        return f"The recall holds on average {where}; that is {how}."

    def _context(self) -> dict[str, Any]:
        each = {name: x._asdict() for name, x in self.per_label.items()}
        names = ("verdict", "guarantee", "alarm", "warnings", "class_names")
        return {x: getattr(self, x) for x in names} | {"method": self._method, "per_label": each}

    def to_pandas(self) -> Any:
        """A row for each label, with each figure and its ``_low`` and ``_high`` ends."""
        columns = [name + end for name in self.per_label for end in ("", "_low", "_high")]
        cells = torch.stack([x for found in self.per_label.values() for x in found], dim=1)
        rows = ([name, *x] for name, x in zip(self.class_names, cells.tolist(), strict=True))
        return as_frame(rows, ["label"], columns)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Each label's figures with their intervals. Needs the ``plots`` extra."""
        from ..plots._report import label_sheet

        shown = self._shown(30)
        each = {k: Estimate(*(x[shown] for x in found)) for k, found in self.per_label.items()}
        marks = {"prevalence": ("source", self._source[shown])}
        if self._method != "weighted":
            marks["recall"] = "aim", self._levels[shown]
        names = [self.class_names[k] for k in shown]
        return label_sheet(each, marks, names, len(self.class_names), self.verdict, figure)

    def _short(self) -> list[int]:
        return []

    def _shown(self, most: int) -> list[int]:
        """Those that fall short, and then the commonest."""
        common = self.per_label["prevalence"].value.argsort(descending=True).tolist()
        return sorted(list(dict.fromkeys(self._short() + common))[:most])

    def _blocks(self, most: int, overall: Table, intervals: str) -> list[Block]:
        each = {name: by_class(x) for name, x in self.per_label.items()}
        shown = self._shown(2 * most)
        rows = [
            [
                self.class_names[k],
                *(with_interval(each[x][k], 3) for x in ("prevalence", "recall")),
                *(cell(each[x][k].value) for x in ("precision", "flagged", "brier", "ece")),
            ]
            for k in shown
        ]
        hidden = len(self.class_names) - len(shown)
        more = f"{hidden:,} rarer labels are left out; " * (hidden > 0) + intervals
        alarm = "it rings: more than the prevalences has changed" if self.alarm else "silent"
        facts = [("method", self._method), ("guarantee", self.guarantee), ("alarm", alarm)]
        facts += [("WARNING", message) for message in self.warnings]
        return [Lead(self.verdict), overall, Table(["label", *each], rows, more), Facts(facts)]


@exported
class MultilabelReport(Counted, _Figures):
    """What :meth:`MultilabelShiftUQ.evaluate` returns: a mapping of floats. Not built by hand.

    The keys are ``row_recall`` (the share of a row's labels that are flagged, over the rows that
    have any), ``mean_recall`` (over the labels), ``precision`` (of all flags), ``set_size``, and
    the labels' mean ``brier`` and ``ece``. Each comes again as ``uncorrected/...``.

    Attributes:
        rows: how many labelled rows were scored.
        per_label: ``prevalence``, ``recall``, ``precision``, ``flagged``, ``brier`` and ``ece``,
            each an :class:`Estimate` of ``(K,)`` tensors, with 95% intervals for independent rows.
        alarm: whether label shift fails to explain the target.
        warnings: what stands against the calibration.
        by: each subgroup's own report, as in :class:`Report`.
    """

    _title = "Multi-label report"

    def __init__(self, correction: MultilabelCorrection, rows: int, sides: list[Tallies]) -> None:
        super().__init__(correction)
        self.rows, self.per_label, self._overall = rows, _per_label(sides[0], 0.95), {}
        for prefix, sums in zip(("", "uncorrected/"), sides, strict=True):
            self._overall |= {prefix + key: float(x[0]) for key, x in _values(sums)[1].items()}
        self._positives = _worth(sides[0]["positive"])
        self._any = float(_worth(sides[0]["any"].sum(dim=1)))
        own = correction.labelled if correction.notes["on_target"] else correction.source
        self._behind = own._labels.sum(dim=0).cpu(), int(own._labels.any(dim=1).sum())

    def _means(self) -> list[Mean]:
        weighted, levels = self._method == "weighted", self._levels.tolist()
        found = [Mean("row_recall", self["row_recall"], self._any, levels[0] if weighted else None)]
        recalls, rows = self.per_label["recall"].value.tolist(), self._positives.tolist()
        names = [f"recall/{name}" for name in self.class_names]
        aims = [None] * len(levels) if weighted else levels
        return found + list(map(Mean, names, recalls, rows, aims))

    def _misses(self) -> list[tuple[int, Mean]]:
        """What is short by more than the test rows and the calibration's rows explain."""
        means, behind = self._means(), [self._behind[1], *self._behind[0].tolist()]
        judged = [(k, x) for k, x in enumerate(means) if x.level is not None and x.rows > 0]
        found = [
            (k - 1, x)
            for k, x in judged
            if x.clearly_misses(1 / (1 / x.rows + 1 / max(1, behind[k])), 0.05 / len(judged))
        ]
        return sorted(found, key=lambda pair: pair[1].value)

    def _short(self) -> list[int]:
        return [k for k, _ in self._misses() if k >= 0]

    @property
    def verdict(self) -> str:
        """What to believe and what to do next, in plain sentences."""
        key = "row_recall" if self._method == "weighted" else "mean_recall"
        whose = "a row's labels" if self._method == "weighted" else "the average label's positives"
        words = f"The sets hold {self[key]:.1%} of {whose}, for an aim of "
        words += f"{float(self._levels.mean()):.1%}, with {self['set_size']:.1f} flags a row."
        if not self._any:
            words = "No row has a label, so the recall is unknown."
        if short := [f"{shortened(x.name, 40)} ({x.value:.1%})" for _, x in self._misses()]:
            words += f" Clearly short: {listed(short, 4)}."
            words += " Adapt with more labelled target rows." * (not self._subgroup)
        if self._subgroup is not None:
            return f"{words} The guarantee is for all rows together, not for this subgroup."
        return " ".join([words, self._promise(), *([self.by.verdict] if self._by else [])])

    def to_json(self) -> str:
        """The verdict, the overall figures, those of each label and any subgroups'."""
        by = {"by": self.by.records()} if self._by else {}
        return as_json({**self, "rows": self.rows, **self._context(), **by})

    def _page(self, classes: int) -> list[Block]:
        keys = [key for key in self if "/" not in key]
        cells = [[x, *(f"{self[side + x]:.4f}" for side in ("", "uncorrected/"))] for x in keys]
        overall = Table([f"{self.rows:,} rows", "corrected", "uncorrected"], cells)
        intervals = "95% intervals, which take the rows as independent"
        return self._blocks(classes, overall, intervals) + self.by.blocks(classes)


class MultilabelEvaluation(Evaluating):
    """Of the flags and probabilities, corrected and uncorrected."""

    def __init__(self, correction: MultilabelCorrection) -> None:
        self._sides = correction, correction.uncorrected()

    def _tallies(self, batch: Rows, labels: Tensor) -> Iterator[list[Tallies]]:
        weights = in_float64(batch.carried.get(WEIGHT, torch.ones_like(batch.logits[:, 0])))
        for at in row_chunks(batch.logits, copies=4):
            logits, both = batch.logits[at], torch.stack([weights[at], weights[at] ** 2])
            found = [_sums(side, logits, labels[at], repeat(both)) for side in self._sides]
            broken = logits.isnan().any(dim=1)
            yield [*found, {"rows": torch.stack([torch.ones_like(broken), broken]).sum(dim=1)}]

    def _report(self, totals: Sequence[Tallies]) -> MultilabelReport:
        *sides, counts = totals
        rows, broken = counts["rows"].tolist()
        if broken:
            warn(f"{broken} test rows have NaN outputs. Those labels count as flagged.")
        return MultilabelReport(self._sides[0], rows, sides)


@exported
class MultilabelForecast(_Figures):
    """What :meth:`MultilabelShiftUQ.forecast` returns. Not built by hand.

    It has the keys and the attributes of a :class:`MultilabelReport`, and each figure is an
    :class:`Estimate`. They are counted on the labelled rows, or else on the weighted source. The
    intervals are approximate: they come from a Bayesian bootstrap of those rows or their groups,
    with each label's weight redrawn within the error of its prevalence.
    """

    _title = "Multi-label forecast"

    def __init__(self, correction: MultilabelCorrection, level: float) -> None:
        super().__init__(correction)
        self.level = level = check_level("level", level)
        sums = {name: x.cpu() for name, x in _redrawn(correction).items()}
        self.per_label, self._overall = _per_label(sums, level), {}
        rates, variances = (
            x.cpu().double() for x in (correction.prevalences, correction.variances)
        )
        worth = (rates * (1 - rates) / variances).nan_to_num(correction.weights.shape[1], 1e12)
        ends = (rates, rates) if len(correction.given) else _share(rates, worth, level)[1:]
        self.per_label["prevalence"] = Estimate(rates, *ends)
        for key, x in _values(sums)[1].items():
            value, margin = float(x[0]), _z(level) * float((x[2:] - x[0]).square().nanmean().sqrt())
            most = len(rates) if key == "set_size" else 1.0
            self._overall[key] = Estimate(
                value, max(0.0, value - margin), min(most, value + margin)
            )
        (_, low, high), (_, fewest, most) = self["row_recall"], self["set_size"]
        where = "the target" if self._adapted else "data like the source"
        self.verdict = (
            f"On {where}, the sets should hold {low:.1%} to {high:.1%} of a row's labels, with "
            f"{fewest:.1f} to {most:.1f} flags a row. {self._promise()}"
        )
        if self.alarm and correction.labelled.sample is None:
            self.verdict += " These figures assume label shift, so label some target rows."

    def to_json(self) -> str:
        """The verdict, and each figure's ``value``, ``low`` and ``high``."""
        overall = {key: x._asdict() for key, x in self.items()}
        return as_json({**overall, "level": self.level, **self._context()})

    def _page(self, classes: int) -> list[Block]:
        cells = [[key, with_interval(x, 3, always=True)] for key, x in self.items()]
        intervals = f"approximate {self.level * 100:g}% intervals"
        return self._blocks(classes, Table(["overall", ""], cells), intervals)


def _redrawn(correction: MultilabelCorrection) -> Tallies:
    """The sums over the rows that stand for the target, with draws of their weights."""
    rows: Any = correction.labelled.sample or correction.source.sample
    weights, rates = in_float64(correction.weights), in_float64(correction.prevalences)
    errors = (in_float64(correction.variances).sqrt() / (rates * (1 - rates))).nan_to_num()
    if correction.labelled.sample is not None:
        weights = relative_weights(rows.weights, rows.logits).expand(len(weights), -1)
    if correction.labelled.sample is not None or not correction.has_target:
        errors = 0 * errors
    normal = torch.from_numpy(np.random.default_rng(0).standard_normal((_DRAWS, len(rates))))
    thetas, blocks = like(normal, errors) * errors.clamp_max(1), blocks_of(len(rates))
    ids = torch.arange(len(rows.logits), device=weights.device)
    ids = ids if rows.groups is None else off_mps(rows.groups).unique(return_inverse=True)[1]
    draws = torch.arange(_DRAWS, device=ids.device)[:, None]
    total: Sequence[Tallies] = ()
    for chunk in row_chunks(rows.logits, copies=2):
        places, labels = ids[chunk] * _DRAWS + draws, rows.labels[chunk]
        uniform = uniform_at(Draws(0, "forecast").key, places.flatten()).view(places.shape)
        resampled = -(-uniform.double()).log1p()
        tilts = ((thetas[:, at] @ in_float64(labels[:, at]).T).exp() for at in blocks)
        pairs = zip(weights[:, None, chunk], tilts, strict=True)
        each = [torch.cat([w, w * w, w * resampled * tilt]) for w, tilt in pairs]
        total = added(total, [_sums(correction, rows.logits[chunk], labels, each)])
    return total[0]
