"""Plots with a mark for each class. Past 30 classes they are sorted and lose their names."""

from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._report import Report, details
from .._stats import share
from .._utils.tensors import cpu_by_default
from ._style import COLOURS, PROMISE, draw_shares, finish, start

MOST_NAMED = 30


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    short = [name if len(name) <= 16 else name[:15] + "…" for name in names]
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

    Only ``method="label-conditional"`` promises that level for each class; the others, on average.
    """
    ax = start(report, ax, "Coverage of each class")
    names = report.diagnostics.class_names
    promised = (1 - torch.tensor(details(report).alpha)).expand(len(names))
    label = "promised" if details(report).each_class else "promised on average"
    for offset, (side, sums) in zip((-0.12, 0.12), details(report).tallies.items(), strict=True):
        present = sums["classes"][0] > 0
        rows, hits = tally = sums["classes"][:, present]
        if len(names) > MOST_NAMED:
            ax.plot(share(tally).sort().values.numpy(), color=COLOURS[side], label=side)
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
    """The source's class mix beside the target's.

    The target's shares and 95% intervals are those of ``forecast()``. Each holds by itself.
    """
    ax = start(report, ax, "Class mix")
    found = report.diagnostics
    size = len(found.class_names)
    source, target = torch.tensor(found.source_prior), torch.tensor(found.target_prior)
    order = torch.arange(size) if size <= MOST_NAMED else target.argsort(descending=True)
    sides = zip((source, target), details(report).mix_intervals, strict=True)
    looks = (("source", "0.55", -0.2), ("target", COLOURS["corrected"], 0.2))
    for (mix, interval), (name, colour, offset) in zip(sides, looks, strict=True):
        label = name if interval is None else f"{name}, with 95% intervals"
        places = torch.arange(size).numpy()
        if size > MOST_NAMED:
            ax.plot(places, mix[order].numpy(), ".", color=colour, markersize=3, label=label)
            if interval is not None:
                ax.fill_between(places, *interval[:, order].numpy(), color=colour, alpha=0.2, lw=0)
        else:
            ax.bar(places + offset, mix.numpy(), 0.4, color=colour, label=label)
            if interval is not None:
                ax.vlines(places + offset, *interval.numpy(), color="black", linewidth=1)
    if size > MOST_NAMED:
        ax.set_xlabel(f"{size:,} classes, by falling target share")
        ax.set_ylim(0, 1.5 * float(max(source.max(), target.max())))
    else:
        name_ticks(ax, found.class_names)
        ax.margins(y=0.25)
    ax.set_ylabel("share of rows")
    return finish(ax)
