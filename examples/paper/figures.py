"""The kinds of panel that the scripts draw."""

import torch
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
EMPTY = {"s": 16, "linewidths": 1, "color": "black", "marker": "x"}
MARKERS = "so^D"
GUIDE = {"color": "0.25", "linestyle": "--", "linewidth": 1}


def sheet(rows, columns, title):
    figure = Figure(figsize=(5 * columns, 4.2 * rows), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.12, w_pad=0.1)
    figure.suptitle(title, fontweight="bold")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def share_y(axes):
    ends = [end for ax in axes for end in ax.get_ylim()]
    for ax in axes:
        ax.set_ylim(min(ends), max(ends))


def save(figure, path):
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def legend_below(ax, *entries, **style):
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "frameon": False}
    ax.legend(*entries, ncols=4, fontsize="small", columnspacing=1, **place, **style)


def boxes(ax, results, column, title, level=None):
    """The spread of one column over the trials; a dashed line marks ``level``."""
    values = [found[column].numpy() for found in results.values()]
    drawn = ax.boxplot(
        values,
        widths=0.55,
        patch_artist=True,
        showmeans=True,
        medianprops={"color": "black"},
        meanprops={"marker": "D", "markerfacecolor": "white", "markeredgecolor": "black"},
        flierprops={"marker": ".", "markersize": 3},
    )
    for box, colour in zip(drawn["boxes"], COLOURS, strict=False):
        box.set_facecolor((colour, 0.6))
    ax.set_xticks(range(1, len(values) + 1), [row.replace(" with ", "\nwith ") for row in results])
    ax.set(title=title, ylabel=column)
    handles = {"mean": drawn["means"][0]}
    if level is not None:
        handles[f"1 - alpha = {level:g}"] = ax.axhline(level, **GUIDE)
    legend_below(ax, handles.values(), handles)


def scatter_groups(ax, points, groups, names, title):
    for group, name in enumerate(names):
        chosen = points[groups == group]
        if len(chosen):
            style = EMPTY if name == "empty" else {"s": 9, "linewidths": 0, "color": COLOURS[group]}
            ax.scatter(*chosen.T, label=name, **style)
    ax.set(title=title, xlabel="$x_1$", ylabel="$x_2$")
    legend_below(ax, markerscale=2)


def scatter_sets(ax, points, sets, title, first_label=0):
    """Colour each point by its set. A set of one label has that label's colour in every panel."""
    size = sets.shape[1]
    kinds = [[k for k in range(size) if code >> k & 1] for code in range(2**size)]
    kinds.sort(key=lambda kind: (not kind, len(kind)))
    masks = torch.tensor([[k in kind for k in range(size)] for kind in kinds])
    groups = (sets[:, None] == masks).all(dim=2).int().argmax(dim=1)
    names = ["{" + ", ".join(str(k + first_label) for k in kind) + "}" for kind in kinds[:-1]]
    scatter_groups(ax, points, groups, [*names, "empty"], title)


def reliability(ax, results, trials, title):
    """Each bin's observed share against its prediction, pooled over a slice of the trials."""
    ax.plot([0, 1], [0, 1], label="calibrated", **GUIDE)
    for (row, found), colour, marker in zip(results.items(), COLOURS, MARKERS, strict=False):
        rows, predicted, observed = (
            found[name][trials].sum(dim=0) for name in ("rows", "predicted", "observed")
        )
        style = {"color": colour, "fillstyle": "none", "markersize": 8, "markeredgewidth": 1.3}
        ax.plot(predicted / rows, observed / rows, marker, label=row, **style)
    ax.set(title=title, xlabel="predicted probability of class 1", ylabel="observed share")
    ax.legend(fontsize="small", loc="lower right")
