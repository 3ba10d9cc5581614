import io

import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from tests import populations
from torch_lsuq import LabelShiftUQ, plots

PLOTS = [getattr(plots, name) for name in plots.__all__ if name != "sheet"]
pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def report_for(classes, **options):
    uq = LabelShiftUQ(**options).calibrate(populations.uniform(classes, 1500))
    return uq.adapt(populations.uniform(classes, 500)).evaluate(populations.uniform(classes, 500))


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_uses_the_axes_given_or_makes_its_own(plot):
    report, ax = report_for(3), Figure().subplots()
    assert plot(report, ax) is ax.figure
    assert ax.has_data()
    assert plot(report).axes[0].get_title() == ax.get_title()


@pytest.mark.parametrize("classes", [2, 12, 1000])
def test_the_sheet_draws_names_as_plain_text(classes):
    names = [rf"$\no{{{k}$" for k in range(classes)]  # as mathematics, this would not parse
    figure = report_for(classes, class_names=names, calibration=None).plot()
    figure.savefig(io.BytesIO(), format="png")
    assert sum(bool(ax.get_title()) for ax in figure.axes) == len(PLOTS)
    assert max(len(ax.get_xticks()) for ax in figure.axes) <= 30


def test_the_sheets_text_keeps_its_table_and_stays_on_the_page():
    report = report_for(3, preset="sharp", confidence=0.9)
    figure = report.plot()
    figure.draw_without_rendering()
    (text,) = figure.axes[5].texts
    assert set(str(report).splitlines()[:12]) <= set(text.get_text().splitlines())
    assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


@pytest.mark.parametrize("method", ["weighted", "label-conditional", "robust"])
def test_the_curve_passes_through_the_reports_coverage(method):
    report = report_for(3, method=method, include_top=False)
    lines = plots.coverage_by_alpha(report).axes[0].lines
    curve = dict(next(x for x in lines if x.get_label() == "corrected").get_xydata())
    assert curve[0.1] == pytest.approx(report["coverage"])


@pytest.mark.parametrize("classes", [3, 40])
def test_plots_ignore_the_default_device(classes):
    report = report_for(classes)
    with torch.device("meta"):
        assert all(plot(report, Figure().subplots()).axes[0].has_data() for plot in PLOTS)
