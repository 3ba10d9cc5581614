"""What the plots share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._parts.pages import Table, shortened, wrapped

MOST_NAMED = 30  # past so many, classes are sorted and lose their names
# Okabe and Ito's blue and vermilion stay distinct for colour-blind readers.
COLOURS = {"corrected": "#0072B2", "uncorrected": "#D55E00"}
PROMISE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
_PANEL_POINTS = 180  # a panel's height, less the spacing of its lines


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """These, or those of a new figure of this size."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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


def name_point(ax: Axes, name: str, place: int, value: float, low: float, high: float) -> None:
    """Among too many classes to name, name one that stands at an end, and draw its interval."""
    ax.vlines(place, low, high, color=COLOURS["corrected"], linewidth=1)
    look: dict[str, Any] = {"parse_math": False, "usetex": False, "size": "small", "va": "center"}
    ax.text(place, value, f"  {shortened(name, 24)}  ", ha="right" if place else "left", **look)


def finish(ax: Axes) -> Figure:
    """Put the legend between the title and the plot, where it covers nothing."""
    spacing: dict[str, Any] = {
        "borderaxespad": 0,
        "columnspacing": 1,
        "handletextpad": 0.4,
        "handlelength": 1.5,
    }
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
    ax.legend(fontsize="small", frameon=False, **place, **spacing)
    ax.set_title(ax.get_title(), pad=20)
    return ax.figure.figure


def blank_sheet(
    figure: Figure | None, verdict: str, rows: int = 2, notes: str = ""
) -> tuple[Figure, list[Axes]]:
    """Rows of three panels between a verdict and any notes, on this empty figure or a new one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(14, 1 + 4 * rows + 0.2 * len(notes.splitlines()))
    figure.set_layout_engine("constrained", hspace=0.05)
    look = {"x": 0.01, "ha": "left", "size": 13, "parse_math": False, "usetex": False}
    figure.suptitle(wrapped(verdict, 135) + "\n", **look)
    if notes:
        figure.supxlabel(f"\n{notes}", **look | {"size": 11})
    return figure, [axes(ax, (0, 0)) for ax in figure.subplots(rows, 3).flat]


def write_table(ax: Axes, table: Table) -> None:
    """Fill a sheet's panel with a table of names and a few short columns."""
    ax.set_axis_off()
    look: dict[str, Any] = {"parse_math": False, "usetex": False, "in_layout": False}
    for line, cells in enumerate((table.header, *table.rows)):
        height = 1 - line / (len(table.rows) + 1)
        ax.text(-0.1, height, cells[0], size=11, va="top", **look)
        for right, cell in zip((0.97, 0.79, 0.52), cells[:0:-1], strict=False):
            ax.text(right, height, cell, size=11, va="top", ha="right", **look)


def write_text(ax: Axes, text: str, size: float, **font: Any) -> None:
    """Fill a sheet's panel with plain text, which shrinks if it has too many lines."""
    ax.set_axis_off()
    size = min(size, _PANEL_POINTS / (text.count("\n") + 1))
    written = ax.text(0, 1, text, size=size, va="top", **font)
    written.set(parse_math=False, usetex=False, in_layout=False)
