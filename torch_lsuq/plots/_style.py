"""What the plots share."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._report import Report
from .._stats import clopper_pearson

# Okabe and Ito's blue and vermilion stay distinct for colour-blind readers.
COLOURS = {"corrected": "#0072B2", "uncorrected": "#D55E00"}
MARKERS = {"corrected": "o", "uncorrected": "s"}
PROMISE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
_PANEL_POINTS = 200  # a panel's height, less the spacing of its lines


def start(report: Report, ax: Axes | None, title: str) -> Axes:
    if not isinstance(report, Report):
        raise TypeError(f"Expected the Report from evaluate(); got {type(report).__name__}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5, 4.5), layout="constrained")[1]
    ax.set_title(title)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, **legend: Any) -> Figure:
    ax.legend(fontsize="small", **legend)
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


def blank_sheet(figure: Figure | None) -> tuple[Figure, list[Axes]]:
    """Six panels, on this empty figure or on a new one."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(14, 8.5)
    figure.set_layout_engine("constrained")
    return figure, list(figure.subplots(2, 3).flat)


def write_text(ax: Axes, text: str, size: float, **font: Any) -> None:
    """Fill a sheet's panel with plain text, which shrinks if it has too many lines."""
    ax.set_axis_off()
    size = min(size, _PANEL_POINTS / (text.count("\n") + 1))
    written = ax.text(0, 1, text, size=size, va="top", **font)
    written.set(parse_math=False, usetex=False, in_layout=False)
