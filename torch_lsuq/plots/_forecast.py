"""A forecast's figures with their intervals."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from torch import Tensor

from .._report.figures import Estimate
from .._report.forecast import OVERALL, Forecast
from .._report.pages import with_interval, wrapped
from .._utils.tensors import cpu_by_default
from ._classes import MOST_NAMED, name_ticks
from ._style import COLOURS, PROMISE, blank_sheet, finish, write_text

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
def forecast_sheet(forecast: Forecast, figure: Figure | None = None) -> Figure:
    """The overall figures, those of each class and the notes, on an empty figure."""
    figure, panels = blank_sheet(figure, forecast.verdict, rows=3)
    overall, *by_class, confusion, words = panels
    _draw_overall(overall, forecast)
    for key, ax in zip(_TITLES, by_class, strict=True):
        if key not in forecast:  # release 0.2 stored fewer
            ax.set_axis_off()
            continue
        order = _draw_classes(ax, forecast, key)
        if key == "class_coverage":
            ends = (torch.arange(len(order) + 1) - 0.5).numpy()
            promised = forecast.promised[order].numpy()
            ax.stairs(promised, ends, baseline=None, label="1 - alpha", **PROMISE)
            finish(ax)
    _draw_confusion(confusion, forecast)
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    lines = (wrapped(line, 50) for line in (forecast.heading, *forecast.notes))
    write_text(words, "\n\n".join(lines), 10)
    return figure


def _draw_overall(ax: Axes, forecast: Forecast) -> None:
    for place, key in enumerate(OVERALL):
        value, low, high = forecast[key]
        ax.plot([low, high], [place, place], color=_COLOUR)
        if not forecast[key].unknown:
            ax.plot(value, place, "o", color=_COLOUR, markersize=4)
        ax.text(0, place - 0.2, f" {with_interval(forecast[key], 3)}")
    if (forecast.promised == forecast.promised[0]).all():
        ax.plot([float(forecast.promised[0])] * 2, [-0.15, 0.15], **PROMISE)
    ax.set_yticks(range(len(OVERALL)), OVERALL)
    ax.set(title="Overall", xlim=(0, max(1, forecast["brier"].high)), ylim=(2.5, -0.5))


def _draw_confusion(ax: Axes, forecast: Forecast) -> None:
    """Among the commonest classes."""
    if "confusion" not in forecast:
        ax.set_axis_off()
        return
    order = forecast["class_mix"].value.argsort(descending=True, stable=True)
    shown = order[:MOST_NAMED].sort().values
    found = Estimate(*(x[shown][:, shown].numpy() for x in forecast["confusion"]))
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


def _draw_classes(ax: Axes, forecast: Forecast, key: str) -> Tensor:
    """Draw one figure of every class, and return the order in which they stand."""
    size = len(forecast.class_names)
    places = torch.arange(size)
    order = places if size <= MOST_NAMED else forecast[key].value.argsort()
    value, low, high = found = Estimate(*(x[order].numpy() for x in forecast[key]))
    value = np.where(found.unknown, np.nan, value)  # a mark there would look sure
    if size <= MOST_NAMED:
        ax.vlines(places.numpy(), low, high, color=_COLOUR, linewidth=1)
        ax.plot(value, "o", color=_COLOUR, markersize=4)
        name_ticks(ax, forecast.class_names)
    else:
        ax.fill_between(places.numpy(), low, high, color=_COLOUR, alpha=0.2, linewidth=0)
        ax.plot(value, ".", color=_COLOUR, markersize=3)
        ax.set_xlabel(f"{size:,} classes, in rising order")
    ax.set_title(_TITLES[key])
    return order
