import io
import itertools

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
    texts = figure.axes[5].texts
    assert set(str(report).split("\n\n")[2].split()) <= {text.get_text() for text in texts}
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for text in (*texts, *figure.texts):
        assert text.get_fontsize() >= 11
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


def test_no_legend_or_text_covers_a_plot():
    classes = 3
    uq = LabelShiftUQ(score="lac", method="macro").calibrate(populations.uniform(classes, 1500))
    rows = populations.draw([20] + [1] * (classes - 1), 500, source=[1.0] * classes, gap=1.5)
    for result in (uq.adapt(rows).evaluate(rows), uq.forecast()):
        figure = result.plot()
        figure.draw_without_rendering()
        assert " ".join(figure.get_suptitle().split()) == result.verdict
        plotted = [ax for ax in figure.axes if ax.has_data()]
        words = [ax.get_legend() for ax in plotted if ax.get_legend()]
        words += [text for ax in figure.axes if not ax.axison for text in ax.texts]
        for box in (x.get_window_extent() for x in words):
            assert not any(box.padded(-1).overlaps(ax.bbox) for ax in plotted)
            assert all(figure.bbox.contains(*corner) for corner in box.corners())


@pytest.mark.parametrize("given", ["nothing", "target", "drift", "prior_range", "labelled"])
def test_one_class_mix_is_shown_everywhere(given):
    uq = LabelShiftUQ(method="robust" if "range" in given else "weighted")
    uq, (logits, labels) = uq.calibrate(populations.source()), populations.target(500)
    ways = {
        "target": {"target": logits},
        "labelled": {"target": logits, "labelled": populations.target(100)},
        "drift": {"target": logits / 2},
        "prior_range": {"prior_range": ([0.2, 0.1, 0.4], [0.4, 0.3, 0.6])},
    }
    if given in ways:
        uq.adapt(**ways[given])
    report, (value, low, high) = uq.evaluate((logits, labels)), uq.forecast()["class_mix"]
    ax = plots.class_mix(report).axes[0]
    drawn = [bar.get_height() for bar in ax.containers[1]]
    for shares in (uq.target_prior.tolist(), report.diagnostics.target_prior, drawn):
        assert shares == pytest.approx(value.tolist(), abs=1e-6)
    ends = [y for segment in ax.collections[1].get_segments() for _, y in segment]
    assert ends == pytest.approx(torch.stack([low, high], dim=1).flatten().tolist())
    assert f" ({low[0]:.3f} to {high[0]:.3f})" in str(report)
    assert ax.lines[0].get_ydata() == pytest.approx((labels.bincount() / 500).numpy())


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
