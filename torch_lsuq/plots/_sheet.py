"""All the plots on one page."""

from textwrap import fill

from matplotlib.figure import Figure

from .._report.report import Report, details
from .._utils.tensors import cpu_by_default
from ._classes import class_coverage, class_mix
from ._curves import coverage_by_alpha, reliability, set_sizes


@cpu_by_default
def sheet(report: Report, figure: Figure | None = None) -> Figure:
    """The five plots and the report's figures, on a new figure or on an empty one of yours."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(14, 8.5)
    figure.set_layout_engine("constrained")
    *panels, summary = figure.subplots(2, 3).flat
    plots = (class_coverage, coverage_by_alpha, set_sizes, reliability, class_mix)
    for plot, ax in zip(plots, panels, strict=True):
        plot(report, ax)
    lines = [fill(line, 46, subsequent_indent="  ") for line in details(report).summary]
    summary.set_axis_off()
    text = summary.text(0, 1, "\n".join(lines), family="monospace", fontsize=9, va="top")
    text.set(parse_math=False, usetex=False, in_layout=False)
    return figure
