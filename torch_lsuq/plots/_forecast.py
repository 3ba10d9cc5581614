"""Pictures of what is expected without test labels: of a wrapper, a policy and a stream."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter
from torch import Tensor

from .._parts.pages import (
    Estimate,
    ForecastDetails,
    TradeOff,
    details,
    shortened,
    with_interval,
    wrapped,
)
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
    write_text,
)

# Okabe and Ito's colours, without the vermilion, which marks the alarm.
_LINES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999933")
_ALARM = COLOURS["uncorrected"]
_COLOUR = COLOURS["corrected"]
_TITLES = {
    "class_mix": "Class mix",
    "class_coverage": "Coverage of each class",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "auroc": "AUROC against the rest",
}


@cpu_by_default
def forecast_sheet(result: Mapping[str, Estimate], figure: Figure | None = None) -> Figure:
    """The overall figures, those of each class and the notes, on an empty figure."""
    forecast: ForecastDetails = details(result)
    figure, panels = blank_sheet(figure, forecast.verdict, rows=3)
    overall, *by_class, confusion, words = panels
    _draw_overall(overall, forecast)
    for key, ax in zip(_TITLES, by_class, strict=True):
        if key not in forecast.figures:  # release 0.2 stored fewer
            ax.set_axis_off()
            continue
        order = _draw_classes(ax, forecast, key)
        if key == "class_coverage":
            ends = (torch.arange(len(order) + 1) - 0.5).numpy()
            promised = forecast.promised[order].numpy()
            ax.stairs(promised, ends, baseline=None, label="1 - alpha", **PROMISE)
            finish(ax)
        elif key == "class_mix" and len(source := forecast.source_prior):
            shares = [source[k] if k < len(source) else 0 for k in order.tolist()]
            size = 5 if len(order) <= MOST_NAMED else 2
            ax.plot(shares, "s", color="0.55", markersize=size, label="source", zorder=1)
            ax.lines[0].set_label("target")
            ax.set_ylim(bottom=0)
            finish(ax)
    _draw_confusion(confusion, forecast)
    lines = (wrapped(line, 50) for line in forecast.notes)
    write_text(words, "\n\n".join(lines), 10)
    return figure


def _draw_overall(ax: Axes, forecast: ForecastDetails) -> None:
    overall = [key for key in forecast.figures if key not in (*_TITLES, "confusion")]
    for place, key in enumerate(overall):
        value, low, high = forecast.figures[key]
        ax.plot([low, high], [place, place], color=_COLOUR)
        if not forecast.figures[key].unknown:
            ax.plot(value, place, "o", color=_COLOUR, markersize=4)
        ax.text(0, place - 0.2, f" {with_interval(forecast.figures[key], 3)}")
    if (forecast.promised == forecast.promised[0]).all():
        ax.plot([float(forecast.promised[0])] * 2, [-0.15, 0.15], **PROMISE)
    ax.set_yticks(range(len(overall)), overall)
    ax.set(title="Overall", xlim=(0, max(1, forecast.figures["brier"].high)), ylim=(2.5, -0.5))


def _draw_confusion(ax: Axes, forecast: ForecastDetails) -> None:
    """Among the commonest classes."""
    if "confusion" not in forecast.figures:
        ax.set_axis_off()
        return
    order = forecast.figures["class_mix"].value.argsort(descending=True, stable=True)
    shown = order[:MOST_NAMED].sort().values
    found = Estimate(*(x[shown][:, shown].numpy() for x in forecast.figures["confusion"]))
    cells = np.where(found.unknown, np.nan, found.value)
    colours = colormaps["Blues"].with_extremes(bad="0.75")
    scale = PowerNorm(0.5, 0, max(1e-3, found.value.max()))  # errors are small beside the diagonal
    image = ax.imshow(cells, colours, scale, aspect="auto")
    ax.figure.colorbar(
        image, ax=ax, label="share of all rows" + "; grey is unknown" * bool(found.unknown.any())
    )
    name_ticks(ax, [forecast.class_names[k] for k in shown.tolist()])
    names = [x.get_text() for x in ax.get_xticklabels()]
    size = "small" if len(names) <= 15 else "xx-small"
    ax.set_yticks(range(len(names)), names, parse_math=False, usetex=False, fontsize=size)
    among = f" of the {MOST_NAMED} commonest classes" * (len(order) > MOST_NAMED)
    ax.set(title=f"Confusion{among}", xlabel="prediction", ylabel="label")


def _draw_classes(ax: Axes, forecast: ForecastDetails, key: str) -> Tensor:
    """Draw one figure of every class, and return the order in which they stand."""
    size = len(forecast.class_names)
    places = torch.arange(size)
    order = places if size <= MOST_NAMED else forecast.figures[key].value.argsort()
    value, low, high = found = Estimate(*(x[order].numpy() for x in forecast.figures[key]))
    value = np.where(found.unknown, np.nan, value)  # a mark there would look sure
    if size <= MOST_NAMED:
        ax.vlines(places.numpy(), low, high, color=_COLOUR, linewidth=1)
        ax.plot(value, "o", color=_COLOUR, markersize=4)
        name_ticks(ax, forecast.class_names)
    else:
        ax.fill_between(places.numpy(), low, high, color=_COLOUR, alpha=0.2, linewidth=0)
        ax.plot(value, ".", color=_COLOUR, markersize=3)
        ax.set_xlabel(f"{size:,} classes, in rising order")
        end = size - 1 if key == "class_mix" else 0  # the commonest class, or the worst
        name_point(ax, forecast.class_names[int(order[end])], end, *(x[end] for x in found))
    ax.set_title(_TITLES[key])
    return order


def trade_off(
    curves: Sequence[TradeOff],
    kind: str,
    levels: Sequence[float],
    title: Sequence[str],
    ax: Axes | None,
) -> Figure:
    """Precision against recall for an aim of either ``kind``, and else error against answers."""
    ax = axes(ax, (6.5, 4.8))
    for place, (name, across, (value, low, high), (x, y)) in enumerate(curves):
        colour, label = _LINES[place % len(_LINES)], None if place else "this policy"
        ax.plot(across, value, color=colour, label=shortened(name, 30))
        ax.fill_between(across, low, high, color=colour, alpha=0.15, linewidth=0)
        if kind == "max_error" and not x.value:  # no answer, so no error either
            y = Estimate(0, 0, 0)
        xerr, yerr = (abs(np.c_[[end.low, end.high]] - end.value) for end in (x, y))
        ax.errorbar(x.value, y.value, yerr, xerr, fmt="none", color="black", elinewidth=1)
        ax.plot(x.value, y.value, "o", c="black", mfc=colour, label=label, clip_on=False, zorder=3)
    if kind in ("recall", "precision"):
        ax.set(xlabel="recall", ylabel="precision", ylim=(0, 1.02))
    else:
        top = min(1.02, 1.2 * max(high[-1], 1.5 * y.value, *levels))
        ax.set(xlabel="share answered", ylabel="error among the answered", ylim=(0, top))
    line = ax.axvline if kind == "recall" else ax.axhline
    for place, level in enumerate(levels):
        line(level, label=None if place else "aim", **PROMISE)
    ax.set_xlim(0, 1.02)
    heading = ax.set_title("\n".join(wrapped(x, 75) for x in title), fontsize="medium")
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3}
    for text in (heading, *ax.legend(fontsize="small", frameon=False, **below).get_texts()):
        text.set(parse_math=False, usetex=False)
    return ax.figure.figure


@cpu_by_default
def mix_over_time(
    trace: Mapping[str, Tensor],
    class_names: Sequence[str],
    promised: float | None,
    ax: Axes | None = None,
) -> Figure:
    """A line for each of the classes that were ever commonest, and a band where the alarm rang.

    ``trace`` has, for each stretch of a stream, the rows seen by its end (``ends``), its ``mixes``
    and ``alarms``, and how many rows were ``labelled`` and ``covered`` in it.
    """
    ax, class_names = axes(ax, (9, 4)), [shortened(name, 30) for name in class_names]
    edges, mixes = np.r_[0, trace["ends"].numpy()], trace["mixes"].numpy()
    order = np.argsort(-mixes.max(axis=0), kind="stable")
    for k, colour in zip(sorted(order[: len(_LINES)]), _LINES, strict=False):
        ax.plot(edges, np.r_[mixes[0, k], mixes[:, k]], color=colour, label=class_names[k])
    if len(rest := order[len(_LINES) :]):
        total = mixes[:, rest].sum(axis=1)
        label = class_names[rest[0]] if len(rest) == 1 else f"{len(rest):,} other classes"
        ax.plot(edges, np.r_[total[0], total], ":", color="0.45", label=label)
    changes = np.flatnonzero(np.diff(np.r_[False, trace["alarms"].numpy(), False]))
    bands = [
        ax.axvspan(edges[first], edges[last], color=_ALARM, alpha=0.2, linewidth=0, label="alarm")
        for first, last in changes.reshape(-1, 2)
    ]
    ax.set(xlabel="rows seen", ylabel="estimated share", title="Class mix over time")
    ax.set(xlim=(0, max(1, edges[-1])), ylim=(0, None))
    if trace["labelled"].any():
        _draw_coverage(ax, trace, promised)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    handles = [*ax.get_lines(), *bands[:1]]
    legend = ax.legend(handles=handles, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
    return ax.figure.figure


def _draw_coverage(ax: Axes, trace: Mapping[str, Tensor], promised: float | None) -> None:
    """The share of all labels so far that were in their sets, by when they came."""
    labels, covered = (
        trace["labelled"].cumsum(dim=0).numpy(),
        trace["covered"].cumsum(dim=0).numpy(),
    )
    some = labels > 0
    shares = covered[some] / labels[some]
    ax.plot(
        trace["ends"].numpy()[some],
        shares,
        color="0.25",
        linewidth=2.5,
        marker="o",
        markevery=[-1],
        clip_on=False,
        label=f"coverage so far: {shares[-1]:.3f}\nof {labels[-1]:,.0f} labels",
    )
    if promised is not None:
        ax.axhline(promised, label=f"1 - alpha = {promised:g}", **PROMISE)
    ax.set(ylabel="share", title="Class mix and coverage over time", ylim=(0, 1.02))
