"""A backtest's figures, with the sites or periods along one axis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from .._parts.pages import shortened, wrapped
from ._style import COLOURS, MOST_NAMED, PROMISE, axes

_LOOKS = (COLOURS["corrected"], "o"), ("0.45", "s"), (COLOURS["uncorrected"], "x")
_TITLES = {
    "coverage": "sets that hold the label",
    "set_size": "labels in a set",
    "brier": "Brier score",
    "answered": "share answered",
    "error": "errors among answers",
}
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def backtest_sheet(
    sites: Mapping[str, Mapping[str, Any]],
    ways: Mapping[str, str],
    of_policy: Sequence[str],
    levels: Mapping[str, float],
    ordered: bool,
    unjudged: int,
    title: str,
) -> Figure:
    """``ways`` maps each way of correcting to the prefix of its keys, and ``levels`` a key to
    its aim. The first ``unjudged`` periods are shaded.
    """
    keys, places = ["coverage", "set_size", "brier", "accuracy", *of_policy], range(len(sites))
    figure = pyplot.figure(figsize=(10, 1.6 + 1.8 * len(keys)), layout="constrained")
    if title:
        figure.suptitle(wrapped(title, 115), x=0.01, ha="left", size=11, **_AS_TEXT)

    def column(key: str) -> list[float]:
        return [row[key] for row in sites.values()]

    for key, panel in zip(keys, figure.subplots(len(keys), sharex=True), strict=True):
        ax, line = axes(panel, (0, 0)), "-" if ordered else ""
        ax.set_ylabel(shortened(_TITLES.get(key, key), 26), **_AS_TEXT)
        if key == "accuracy":
            ends = column("forecast_low"), column("forecast_high")
            ax.vlines(places, *ends, color=_LOOKS[0][0], alpha=0.3, lw=6, label="95% forecast")
            ax.plot(places, column(key), "o", color=_LOOKS[0][0], ms=4, label="counted")
        else:
            for rank, ((way, prefix), look) in enumerate(zip(ways.items(), _LOOKS, strict=True)):
                style: Any = {"color": look[0], "marker": look[1], "ls": line, "zorder": 5 - rank}
                ax.plot(places, column(prefix + key), ms=4, lw=1, label=way, **style)
        if key in levels:
            ax.axhline(levels[key], label="aim", **PROMISE)
        if unjudged:
            label = "too little history" if key == "accuracy" else None
            ax.axvspan(-0.5, unjudged - 0.5, color="0.93", zorder=0, label=label)
        if key in ("coverage", "accuracy"):
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderpad=0)
    step = math.ceil(len(sites) / MOST_NAMED)
    names = [shortened(name, 18) for name in sites][::step]
    ax.set_xticks(places[::step], names, rotation=45, ha="right", **_AS_TEXT)
    ax.set_xlabel("period" if ordered else "site")
    return figure
