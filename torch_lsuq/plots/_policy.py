"""What a policy trades, at every cutoff."""

import math
from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._decisions.evidence import Evidence
from .._decisions.figures import estimate
from .._report.figures import Estimate
from .._stats.intervals import Array, Mask
from ._style import PROMISE

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#999933")  # Okabe and Ito's
_POINTS = 60


def trade_off(
    evidence: Evidence,
    figures: dict[str, Estimate],
    notes: dict[str, Any],
    names: Sequence[str],
    ax: Axes | None,
) -> Figure:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.5, 4.8), layout="constrained")[1]
    for place, k in enumerate(notes["classes"]):
        colour, own = _COLOURS[place % len(_COLOURS)], evidence.labels == k
        chosen, errors = _curve(evidence, evidence.probs[:, k].numpy(), ~own)
        recall = [(x & own).sum() / max(1, own.sum()) for x in chosen]
        point = ([float(x[k]) for x in figures[key]] for key in ("recall", "precision"))
        _draw(ax, recall, 1 - errors, *point, colour=colour, name=f"class {names[k]}")
        ax.set(xlabel="recall", ylabel="precision", ylim=(0, 1.02))
    if not notes["classes"]:
        scores, top = (x.numpy() for x in evidence.probs.max(dim=1))
        chosen, errors = _curve(evidence, scores, top != evidence.labels)
        shares = [evidence.mean(x).mean.mean() for x in chosen]
        point = (list(figures[key]) for key in ("answered", "error"))
        _draw(ax, shares, errors, *point, colour=_COLOURS[0], name="the surest rows")
        highest = max(errors[2, -1], 1.5 * figures["error"].value, *notes["levels"])
        ax.set(xlabel="share answered", ylabel="error among the answered", ylim=(0, 1.2 * highest))
    line = ax.axvline if notes["kind"] == "recall" else ax.axhline
    for place, level in enumerate(notes["levels"]):
        line(level, label=None if place else "aim", **PROMISE)
    ax.set_xlim(0, 1.02)
    ax.spines[["top", "right"]].set_visible(False)
    lines = notes["aim"], f"forecast with 95% intervals; guarantee: {notes['guarantee']}"
    title = ax.set_title("\n".join(fill(x, 75) for x in lines), fontsize="medium")
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3}
    for text in (title, *ax.legend(fontsize="small", frameon=False, **below).get_texts()):
        text.set(parse_math=False, usetex=False)
    return ax.figure.figure


def _curve(evidence: Evidence, scores: Array, wrong: Mask) -> tuple[list[Mask], Array]:
    """The rows above each cutoff, and the ``(3, cutoffs)`` estimates of their error."""
    cutoffs = evidence.candidates(scores)
    chosen = [scores >= x for x in cutoffs[:: -math.ceil(len(cutoffs) / _POINTS)][::-1]]
    return chosen, np.array([estimate(evidence.error(x, wrong), 0.025) for x in chosen]).T


def _draw(ax: Axes, xs: Any, ys: Array, *point: list[float], colour: str, name: str) -> None:
    ax.plot(xs, ys[0], color=colour, label=name)
    ax.fill_between(xs, ys[1], ys[2], color=colour, alpha=0.15, linewidth=0)
    (x, *across), (y, *up) = point
    bars: Any = {"xerr": abs(np.c_[across] - x), "yerr": abs(np.c_[up] - y), "elinewidth": 1}
    label = None if ax.containers else "this policy"
    ax.errorbar(x, y, fmt="none", color="black", **bars)
    ax.plot(x, y, "o", color="black", mfc=colour, label=label, clip_on=False, zorder=3)
