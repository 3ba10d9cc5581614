"""All the plots on one page."""

from textwrap import fill

from matplotlib.figure import Figure

from .._report import Report, details
from .._utils.tensors import cpu_by_default
from ._classes import class_coverage, class_mix
from ._curves import coverage_by_alpha, reliability, set_sizes
from ._style import blank_sheet, write_text


@cpu_by_default
def sheet(report: Report, figure: Figure | None = None) -> Figure:
    """The five plots and the report's figures, on a new figure or on an empty one of yours."""
    figure, (*panels, summary) = blank_sheet(figure)
    plots = (class_coverage, coverage_by_alpha, set_sizes, reliability, class_mix)
    for plot, ax in zip(plots, panels, strict=True):
        plot(report, ax)
    lines = [fill(line, 56, subsequent_indent="  ") for line in details(report).summary]
    write_text(summary, "\n".join(lines), 8, family="monospace")
    return figure
