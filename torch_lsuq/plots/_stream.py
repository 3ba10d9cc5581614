"""A stream's class mix and coverage over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from .._stream.history import Trace
from .._utils.tensors import cpu_by_default
from ._style import PROMISE

# Okabe and Ito's colours, without the vermilion, which marks the alarm.
_LINES = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999933")
_ALARM = "#D55E00"


@cpu_by_default
def mix_over_time(
    trace: Trace, class_names: Sequence[str], promised: float | None, ax: Axes | None = None
) -> Figure:
    """A line for each of the classes that were ever commonest, and a band where the alarm rang."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(9, 4), layout="constrained")[1]
    edges, mixes = np.r_[0, trace.ends.numpy()], trace.mixes.numpy()
    order = np.argsort(-mixes.max(axis=0), kind="stable")
    for k, colour in zip(sorted(order[: len(_LINES)]), _LINES, strict=False):
        ax.plot(edges, np.r_[mixes[0, k], mixes[:, k]], color=colour, label=class_names[k])
    if len(rest := order[len(_LINES) :]):
        total = mixes[:, rest].sum(axis=1)
        label = class_names[rest[0]] if len(rest) == 1 else f"{len(rest):,} other classes"
        ax.plot(edges, np.r_[total[0], total], ":", color="0.45", label=label)
    changes = np.flatnonzero(np.diff(np.r_[False, trace.alarms.numpy(), False]))
    bands = [
        ax.axvspan(edges[first], edges[last], color=_ALARM, alpha=0.2, linewidth=0, label="alarm")
        for first, last in changes.reshape(-1, 2)
    ]
    ax.set(xlabel="rows seen", ylabel="estimated share", title="Class mix over time")
    ax.set(xlim=(0, max(1, edges[-1])), ylim=(0, None))
    if trace.labelled.any():
        _draw_coverage(ax, trace, promised)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.spines[["top", "right"]].set_visible(False)
    handles = [*ax.get_lines(), *bands[:1]]
    legend = ax.legend(handles=handles, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
    return ax.figure.figure


def _draw_coverage(ax: Axes, trace: Trace, promised: float | None) -> None:
    """The share of all labels so far that were in their sets, by when they came."""
    labels, covered = trace.labelled.cumsum(dim=0).numpy(), trace.covered.cumsum(dim=0).numpy()
    some = labels > 0
    shares = covered[some] / labels[some]
    ax.plot(
        trace.ends.numpy()[some],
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
