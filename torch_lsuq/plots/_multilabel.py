"""A multi-label report or forecast, with one panel a figure and the labels along each."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from torch import Tensor

from .._parts.pages import Estimate
from ._style import COLOURS, blank_sheet, finish, name_ticks

_TITLES = {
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
        ax.set_title(_TITLES[key])
        if key != "recall":
            ax.set_ylim(bottom=0)
        finish(ax)
    return figure
