"""Plots that pool the classes."""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._report.pages import as_text, shortened
from .._report.report import ALPHA_GRID, Report, details
from .._stats.tallies import mean_confidence
from .._utils.tensors import cpu_by_default
from ._classes import class_coverage, class_mix
from ._style import (
    COLOURS,
    MARKERS,
    PROMISE,
    WIDTHS,
    blank_sheet,
    checked,
    draw_shares,
    finish,
    start,
    write_text,
)

_MOST_BARS = 25


@cpu_by_default
def reliability(report: Report, ax: Axes | None = None) -> Figure:
    """Observed against predicted frequency, with 95% intervals, over each bin's row count.

    For two classes it shows the probability of class 1, and for more the top label's.
    """
    ax = start(report, ax, "Reliability")
    ax.plot([0, 1], [0, 1], **PROMISE)
    counts = ax.inset_axes((0, 0, 1, 0.15), sharex=ax)
    for offset, (side, sums) in zip((0.3, 0.7), details(report).tallies.items(), strict=True):
        tally = sums["reliability"]
        width, filled = 1 / tally.shape[1], tally[0] > 0
        rows, hits = tally[:2, filled]
        draw_shares(ax, side, mean_confidence(tally)[filled], hits, rows)
        places = (filled.nonzero()[:, 0] + offset) * width
        counts.bar(places.numpy(), rows.numpy(), 0.4 * width, color=COLOURS[side], log=True)
    counts.yaxis.tick_right()
    counts.yaxis.set_label_position("right")
    counts.set_ylim(0.7, max(10, report.rows))
    counts.minorticks_off()
    counts.set_ylabel("rows", fontsize="small")
    counts.tick_params(labelbottom=False, labelsize="x-small")
    names = report.diagnostics.class_names
    subject = (
        f"probability of class {shortened(names[1], 24)}" if len(names) == 2 else "top probability"
    )
    ax.set_xlabel(subject, parse_math=False, usetex=False)
    ax.set(ylabel="observed frequency", xlim=(-0.02, 1.02), ylim=(-0.23, 1.03))
    ax.set_yticks([0, 0.2, 0.4, 0.6, 0.8, 1])
    return finish(ax)


@cpu_by_default
def set_sizes(report: Report, ax: Axes | None = None) -> Figure:
    """The share of rows with each set size. Many sizes are grouped."""
    ax = start(report, ax, "Set sizes")
    sizes = torch.stack([sums["sizes"] for sums in details(report).tallies.values()])
    used = int(sizes.sum(dim=0).nonzero().max()) + 1
    step = math.ceil(used / _MOST_BARS)
    for offset, side, rows in zip((-0.2, 0.2), details(report).tallies, sizes, strict=True):
        shares = [float(group.sum()) / report.rows for group in rows[:used].split(step)]
        places = (torch.arange(len(shares)) + offset) * step + (step - 1) / 2
        mean = report["set_size" if side == "corrected" else "uncorrected/set_size"]
        label = f"{side} (mean {mean:.2f})"
        ax.bar(places.numpy(), shares, 0.4 * step, color=COLOURS[side], label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    grouping = f", in groups of {step}" if step > 1 else ""
    ax.set(xlabel=f"labels in the set{grouping}", ylabel="share of rows")
    return finish(ax)


@cpu_by_default
def coverage_by_alpha(report: Report, ax: Axes | None = None) -> Figure:
    """The coverage that the same calibration would reach at other levels."""
    ax = start(report, ax, "Coverage against alpha")
    label = "1 - alpha" + ", not promised" * (details(report).promised_for == "the average class")
    ax.plot([0, ALPHA_GRID[-1]], [1, 1 - ALPHA_GRID[-1]], label=label, **PROMISE)
    for side, sums in details(report).tallies.items():
        coverage = (sums["by_alpha"] / report.rows).numpy()
        look: dict[str, Any] = {"marker": MARKERS[side], "ms": 2 + WIDTHS[side], "lw": WIDTHS[side]}
        ax.plot(ALPHA_GRID, coverage, color=COLOURS[side], label=side, **look)
    ax.set(xlabel="alpha", ylabel="coverage over all rows")
    return finish(ax)


# All the plots on one page.


@cpu_by_default
def sheet(report: Report, figure: Figure | None = None) -> Figure:
    """The five plots and the report's figures, on a new figure or on an empty one of yours."""
    figure, (*panels, summary) = blank_sheet(figure, checked(report).verdict)
    plots = (class_coverage, coverage_by_alpha, set_sizes, reliability, class_mix)
    for plot, ax in zip(plots, panels, strict=True):
        plot(report, ax)
    write_text(summary, as_text(details(report).summary, 64), 8, family="monospace")
    return figure
