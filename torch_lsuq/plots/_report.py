"""The plots of a report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._parts.pages import Estimate, Panels, ReportDetails, Table, as_text, details, shortened
from .._stats.guarantee import Average
from .._stats.intervals import clopper_pearson
from .._stats.tallies import effective_classes, mean_confidence, share
from .._utils.tensors import cpu_by_default
from ._style import (
    COLOURS,
    MOST_NAMED,
    PROMISE,
    axes,
    blank_sheet,
    finish,
    name_point,
    name_ticks,
    write_table,
)

_MARKERS = {"corrected": "o", "uncorrected": "s"}
_WIDTHS = {"corrected": 3, "uncorrected": 1.2}  # so that both show where they coincide
_MOST_BARS = 25


@cpu_by_default
def class_coverage(report: Mapping[str, float], ax: Axes | None = None) -> Figure:
    """Each class's coverage, with 95% intervals, against ``1 - alpha``.

    Only ``method="label-conditional"`` promises that level for each class; the others, on average
    over the rows or, with ``"macro"``, over the classes.
    """
    found, ax = _start(report, ax, "Coverage of each class")
    names = found.class_names
    promised = (1 - torch.tensor(found.alpha)).expand(len(names))
    label = f"promised for {found.average.value}"
    for offset, (side, sums) in zip((-0.12, 0.12), found.tallies.items(), strict=True):
        present = sums["classes"][0] > 0
        rows, hits = tally = effective_classes(sums)[:, present]
        if len(names) > MOST_NAMED:
            ax.plot(
                share(tally).sort().values.numpy(),
                color=COLOURS[side],
                lw=_WIDTHS[side],
                label=side,
            )
            continue
        _draw_shares(ax, side, present.nonzero()[:, 0] + offset, hits, rows, linestyle="none")
    if len(names) > MOST_NAMED:
        ax.plot(promised[present].sort().values.numpy(), label=label, **PROMISE)
        ax.set_xlabel(f"{int(present.sum()):,} classes with rows, each curve in rising order")
    else:
        ends = (torch.arange(len(names) + 1) - 0.5).numpy()
        ax.stairs(promised.numpy(), ends, baseline=None, label=label, **PROMISE)
        name_ticks(ax, names)
    ax.set_ylabel("coverage")
    return finish(ax)


@cpu_by_default
def class_mix(report: Mapping[str, float], ax: Axes | None = None) -> Figure:
    """The source's class mix beside the target's, as believed and as the test rows have it.

    The target's shares and 95% intervals are those of ``forecast()``. Each holds by itself.
    """
    found, ax = _start(report, ax, "Class mix")
    size = len(found.class_names)
    source, target = found.mixes
    order = torch.arange(size) if size <= MOST_NAMED else target.argsort(descending=True)
    places = torch.arange(size).numpy()
    sides = zip((source, target), found.mix_intervals, strict=True)
    looks = (("source", "0.55", -0.2), ("target, as believed", COLOURS["corrected"], 0.2))
    for (mix, interval), (label, colour, offset) in zip(sides, looks, strict=True):
        if size > MOST_NAMED:
            ax.plot(places, mix[order].numpy(), ".", color=colour, markersize=3, label=label)
            if interval is not None:
                ax.fill_between(places, *interval[:, order].numpy(), color=colour, alpha=0.2, lw=0)
        else:
            ax.bar(places + offset, mix.numpy(), 0.4, color=colour, label=label)
            if interval is not None:
                ax.vlines(places + offset, *interval.numpy(), color="black", linewidth=1)
    true = found.tallies["corrected"]["classes"][0] / found.rows
    look: dict[str, Any] = {"color": "#E69F00", "label": "true, in the test rows", "clip_on": False}
    if size > MOST_NAMED:
        ax.plot(places, true[order].numpy(), "D", markersize=2, zorder=1.5, **look)
        ax.set_xlabel(f"{size:,} classes, by falling target share")
        k, ends = int(order[0]), found.mix_intervals[1]
        low, high = (target[k], target[k]) if ends is None else ends[:, k]
        name_point(ax, found.class_names[k], 0, *map(float, (target[k], low, high)))
        ax.set_ylim(0, 1.5 * float(max(source.max(), target.max(), true.max())))
    else:
        ax.plot(places + 0.2, true.numpy(), "D", markersize=5, mec="black", mew=0.6, **look)
        name_ticks(ax, found.class_names)
    ax.set_ylabel("share of rows, with 95% intervals")
    return finish(ax)


@cpu_by_default
def reliability(report: Mapping[str, float], ax: Axes | None = None) -> Figure:
    """Observed against predicted frequency, with 95% intervals, over each bin's row count.

    For two classes it shows the probability of class 1, and for more the top label's.
    """
    found, ax = _start(report, ax, "Reliability")
    ax.plot([0, 1], [0, 1], **PROMISE)
    counts = ax.inset_axes((0, 0, 1, 0.15), sharex=ax)
    for offset, (side, sums) in zip((0.3, 0.7), found.tallies.items(), strict=True):
        tally = sums["reliability"]
        width, filled = 1 / tally.shape[1], tally[0] > 0
        rows, hits = tally[:2, filled]
        _draw_shares(ax, side, mean_confidence(tally)[filled], hits, rows)
        places = (filled.nonzero()[:, 0] + offset) * width
        counts.bar(places.numpy(), rows.numpy(), 0.4 * width, color=COLOURS[side], log=True)
    counts.yaxis.tick_right()
    counts.yaxis.set_label_position("right")
    counts.set_ylim(0.7, max(10, found.rows))
    counts.minorticks_off()
    counts.set_ylabel("rows", fontsize="small")
    counts.tick_params(labelbottom=False, labelsize="x-small")
    names = found.class_names
    subject = (
        f"probability of class {shortened(names[1], 24)}" if len(names) == 2 else "top probability"
    )
    ax.set_xlabel(subject, parse_math=False, usetex=False)
    ax.set(ylabel="observed frequency", xlim=(-0.02, 1.02), ylim=(-0.23, 1.03))
    ax.set_yticks([0, 0.2, 0.4, 0.6, 0.8, 1])
    return finish(ax)


@cpu_by_default
def set_sizes(report: Mapping[str, float], ax: Axes | None = None) -> Figure:
    """The share of rows with each set size. Many sizes are grouped."""
    found, ax = _start(report, ax, "Set sizes")
    sizes = torch.stack([sums["sizes"] for sums in found.tallies.values()])
    used = int(sizes.sum(dim=0).nonzero().max()) + 1
    step = math.ceil(used / _MOST_BARS)
    for offset, side, rows in zip((-0.2, 0.2), found.tallies, sizes, strict=True):
        shares = [float(group.sum()) / found.rows for group in rows[:used].split(step)]
        places = (torch.arange(len(shares)) + offset) * step + (step - 1) / 2
        mean = report["set_size" if side == "corrected" else "uncorrected/set_size"]
        label = f"{side} (mean {mean:.2f})"
        ax.bar(places.numpy(), shares, 0.4 * step, color=COLOURS[side], label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    grouping = f", in groups of {step}" if step > 1 else ""
    ax.set(xlabel=f"labels in the set{grouping}", ylabel="share of rows")
    return finish(ax)


@cpu_by_default
def coverage_by_alpha(report: Mapping[str, float], ax: Axes | None = None) -> Figure:
    """The coverage that the same calibration would reach at other levels."""
    found, ax = _start(report, ax, "Coverage against alpha")
    label = "1 - alpha" + ", not promised" * (found.average is Average.CLASSES)
    ax.plot([0, found.alphas[-1]], [1, 1 - found.alphas[-1]], label=label, **PROMISE)
    for side, sums in found.tallies.items():
        coverage = (sums["by_alpha"] / found.rows).numpy()
        look: dict[str, Any] = {
            "marker": _MARKERS[side],
            "ms": 2 + _WIDTHS[side],
            "lw": _WIDTHS[side],
        }
        ax.plot(found.alphas, coverage, color=COLOURS[side], label=side, **look)
    ax.set(xlabel="alpha", ylabel="coverage over all rows")
    return finish(ax)


@cpu_by_default
def sheet(report: Mapping[str, float], figure: Figure | None = None) -> Figure:
    """The five plots and the report's figures, on a new figure or on an empty one of yours."""
    found = _details(report)
    heading, table, *notes = found.summary
    figure, panels = blank_sheet(
        figure, found.verdict, 2 + bool(found.subgroups), _notes([heading, *notes])
    )
    plots = (class_coverage, coverage_by_alpha, set_sizes, reliability, class_mix)
    for plot, ax in zip(plots, panels, strict=False):
        plot(report, ax)
    write_table(panels[5], cast(Table, table))
    _draw_subgroups(panels[6:], found.subgroups)
    return figure


def subgroup_sheet(subgroups: Panels, verdict: str, figure: Figure | None = None) -> Figure:
    figure, panels = blank_sheet(figure, verdict, 1)
    _draw_subgroups(panels, subgroups)
    return figure


def _notes(blocks: Sequence[Any]) -> str:
    return "\n".join(as_text([block], 160) for block in blocks)


def _draw_subgroups(panels: Sequence[Axes], subgroups: Panels) -> None:
    for ax in panels[len(subgroups) :]:
        ax.set_axis_off()
    for ax, (name, parts) in zip(panels, subgroups.items(), strict=False):
        looks = ("with 95% intervals", "corrected", "o"), ("clearly short", "uncorrected", "v")
        for short, (label, side, marker) in enumerate(looks):
            if marks := [(x, *y[0]) for x, y in enumerate(parts.values()) if y[2] == short]:
                places, value, low, high = zip(*marks, strict=True)
                ax.vlines(places, low, high, color=COLOURS[side], linewidth=1)
                ax.plot(places, value, marker, color=COLOURS[side], markersize=5, label=label)
        if levels := [level for _, level, _ in parts.values() if level is not None]:
            ends = [place - 0.5 for place in range(len(parts) + 1)]
            ax.stairs(levels, ends, baseline=None, label="aim", **PROMISE)
        name_ticks(ax, list(parts))
        ax.set_xlabel("subgroup")
        finish(ax)
        ax.set_title(shortened(name, 40), pad=20, parse_math=False, usetex=False)


def _details(report: Mapping[str, float]) -> ReportDetails:
    if not isinstance(found := details(report), ReportDetails):
        raise TypeError(f"Expected the Report from evaluate(); got {type(report).__name__}.")
    return found


def _start(report: Mapping[str, float], ax: Axes | None, title: str) -> tuple[ReportDetails, Axes]:
    found, ax = _details(report), axes(ax, (5.5, 4.5))
    ax.set_title(title)
    return found, ax


def _draw_shares(
    ax: Axes, side: str, places: Tensor, hits: Tensor, rows: Tensor, **style: Any
) -> None:
    """Mark each ``hits / rows`` with its exact 95% interval."""
    shares = hits / rows
    distances = (torch.stack(clopper_pearson(hits, 0.05, rows)) - shares).abs()
    ax.errorbar(
        places.numpy(),
        shares.numpy(),
        distances.numpy(),
        color=COLOURS[side],
        marker=_MARKERS[side],
        markersize=4,
        elinewidth=0.8,
        label=side,
        **style,
    )


# A multi-label report or forecast, with one panel a figure and the labels along each.


_LABEL_TITLES = {
    "prevalence": "Share of rows that have the label",
    "recall": "Recall: its positives that are flagged",
    "precision": "Precision: its flags that are right",
    "flagged": "Share of rows flagged",
    "brier": "Brier score",
    "ece": "Calibration error",
}


def label_sheet(
    figures: Mapping[str, Estimate],
    marks: Mapping[str, tuple[str, Tensor]],
    names: Sequence[str],
    count: int,
    verdict: str,
    figure: Figure | None,
) -> Figure:
    """``marks`` are named values to compare a figure with. Of ``count`` labels, some are shown."""
    figure, panels = blank_sheet(figure, verdict)
    places, colour = range(len(names)), COLOURS["corrected"]
    for ax, (key, found) in zip(panels, figures.items(), strict=True):
        value, low, high = (x.tolist() for x in found)
        ax.vlines(places, low, high, color=colour, linewidth=1)
        ax.plot(places, value, "o", color=colour, markersize=4, label="with its interval")
        if key in marks:
            name, values = marks[key]
            ax.plot(places, values.tolist(), "_", color="0.25", markersize=11, label=name)
        name_ticks(ax, names)
        ax.set_xlabel("label" if count == len(names) else f"{len(names)} of {count:,} labels")
        ax.set_title(_LABEL_TITLES[key])
        if key != "recall":
            ax.set_ylim(bottom=0)
        finish(ax)
    return figure
