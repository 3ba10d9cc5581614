"""Plots with a mark for each class. Past 30 classes they are sorted and lose their names."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._report.pages import shortened
from .._report.report import Report, details
from .._stats.tallies import share
from .._utils.tensors import cpu_by_default
from ._style import COLOURS, PROMISE, WIDTHS, draw_shares, finish, start

MOST_NAMED = 30


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    short = [shortened(name, 16) for name in names]
    slanted = len(short) * (max(map(len, short)) + 1) > 45
    ax.set_xticks(
        range(len(short)),
        short,
        parse_math=False,
        usetex=False,
        rotation=(45 if len(short) <= 15 else 90) if slanted else 0,
        ha="right" if slanted and len(short) <= 15 else "center",
        fontsize="small" if len(short) <= 15 else "x-small",
    )
    ax.set(xlim=(-0.6, len(short) - 0.4), xlabel="class")


@cpu_by_default
def class_coverage(report: Report, ax: Axes | None = None) -> Figure:
    """Each class's coverage, with 95% intervals, against ``1 - alpha``.

    Only ``method="label-conditional"`` promises that level for each class; the others, on average
    over the rows or, with ``"macro"``, over the classes.
    """
    ax = start(report, ax, "Coverage of each class")
    names = report.diagnostics.class_names
    promised = (1 - torch.tensor(details(report).alpha)).expand(len(names))
    label = f"promised for {details(report).promised_for}"
    for offset, (side, sums) in zip((-0.12, 0.12), details(report).tallies.items(), strict=True):
        present = sums["classes"][0] > 0
        rows, hits = tally = sums["classes"][:, present]
        if len(names) > MOST_NAMED:
            ax.plot(
                share(tally).sort().values.numpy(), color=COLOURS[side], lw=WIDTHS[side], label=side
            )
            continue
        draw_shares(ax, side, present.nonzero()[:, 0] + offset, hits, rows, linestyle="none")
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
def class_mix(report: Report, ax: Axes | None = None) -> Figure:
    """The source's class mix beside the target's, as believed and as the test rows have it.

    The target's shares and 95% intervals are those of ``forecast()``. Each holds by itself.
    """
    ax = start(report, ax, "Class mix")
    found = report.diagnostics
    size = len(found.class_names)
    source, target = torch.tensor(found.source_prior), torch.tensor(found.target_prior)
    order = torch.arange(size) if size <= MOST_NAMED else target.argsort(descending=True)
    places = torch.arange(size).numpy()
    sides = zip((source, target), details(report).mix_intervals, strict=True)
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
    true = details(report).tallies["corrected"]["classes"][0] / report.rows
    look: dict[str, Any] = {"color": "#E69F00", "label": "true, in the test rows", "clip_on": False}
    if size > MOST_NAMED:
        ax.plot(places, true[order].numpy(), "D", markersize=2, zorder=1.5, **look)
        ax.set_xlabel(f"{size:,} classes, by falling target share")
        ax.set_ylim(0, 1.5 * float(max(source.max(), target.max(), true.max())))
    else:
        ax.plot(places + 0.2, true.numpy(), "D", markersize=5, mec="black", mew=0.6, **look)
        name_ticks(ax, found.class_names)
    ax.set_ylabel("share of rows, with 95% intervals")
    return finish(ax)
