"""All the plots on one page."""

from matplotlib.figure import Figure

from .._report import Report, as_text, details
from .._utils.tensors import cpu_by_default
from ._classes import class_coverage, class_mix
from ._curves import coverage_by_alpha, reliability, set_sizes
from ._style import blank_sheet, checked, write_text


@cpu_by_default
def sheet(report: Report, figure: Figure | None = None) -> Figure:
    """The five plots and the report's figures, on a new figure or on an empty one of yours."""
    figure, (*panels, summary) = blank_sheet(figure, checked(report).verdict)
    plots = (class_coverage, coverage_by_alpha, set_sizes, reliability, class_mix)
    for plot, ax in zip(plots, panels, strict=True):
        plot(report, ax)
    write_text(summary, as_text(details(report).summary, 64), 8, family="monospace")
    return figure
