"""What the plots share."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._report.pages import wrapped
from .._report.report import Report
from .._stats.intervals import clopper_pearson

# Okabe and Ito's blue and vermilion stay distinct for colour-blind readers.
COLOURS = {"corrected": "#0072B2", "uncorrected": "#D55E00"}
MARKERS = {"corrected": "o", "uncorrected": "s"}
WIDTHS = {"corrected": 3, "uncorrected": 1.2}  # so that both show where they coincide
PROMISE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
_PANEL_POINTS = 180  # a panel's height, less the spacing of its lines


def checked(report: Report) -> Report:
    if not isinstance(report, Report):
        raise TypeError(f"Expected the Report from evaluate(); got {type(report).__name__}.")
    return report


def start(report: Report, ax: Axes | None, title: str) -> Axes:
    checked(report)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5, 4.5), layout="constrained")[1]
    ax.set_title(title)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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


def draw_shares(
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
        marker=MARKERS[side],
        markersize=4,
        elinewidth=0.8,
        label=side,
        **style,
    )


def blank_sheet(figure: Figure | None, verdict: str, rows: int = 2) -> tuple[Figure, list[Axes]]:
    """Rows of three panels under a verdict, on this empty figure or on a new one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(14, 1 + 4 * rows)
    figure.set_layout_engine("constrained", hspace=0.05)
    look = {"x": 0.01, "ha": "left", "size": 13, "parse_math": False, "usetex": False}
    figure.suptitle(wrapped(verdict, 135) + "\n", **look)
    return figure, list(figure.subplots(rows, 3).flat)


def write_text(ax: Axes, text: str, size: float, **font: Any) -> None:
    """Fill a sheet's panel with plain text, which shrinks if it has too many lines."""
    ax.set_axis_off()
    size = min(size, _PANEL_POINTS / (text.count("\n") + 1))
    written = ax.text(0, 1, text, size=size, va="top", **font)
    written.set(parse_math=False, usetex=False, in_layout=False)
