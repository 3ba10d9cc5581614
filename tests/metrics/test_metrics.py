import pytest
import torch
from matplotlib.figure import Figure
from torchmetrics import MetricCollection

from tests import populations, reference
from torch_lsuq import metrics as M


def of_sets():
    kinds = [M.Coverage(), M.SetSize(), M.EmptyRate(), M.ClassCoverage(3), M.WorstClassCoverage(3)]
    return MetricCollection([*kinds, M.SizeStratifiedCoverage([1, 2])])


def of_probs():
    return MetricCollection(
        [M.TopLabelCalibrationError(), M.ClasswiseCalibrationError(3), M.BrierScore()]
    )


def streamed(collection, values, labels):
    """The first batch is one ignored row, after which every state is equal."""
    collection.update(values[:1], torch.tensor([-100]))
    for batch in zip(values.split(37), labels.split(37), strict=True):
        collection(*batch)
    return {name: value.tolist() for name, value in collection.compute().items()}


def test_metrics_of_sets():
    sets, labels = torch.rand(500, 3) < 0.6, torch.randint(3, (500,))
    hits, sizes = sets[torch.arange(500), labels].float(), sets.sum(dim=1).float()
    by_class = [hits[labels == y].mean().item() for y in range(3)]
    expected = {
        "Coverage": hits.mean().item(),
        "SetSize": sizes.mean().item(),
        "EmptyRate": (sizes == 0).float().mean().item(),
        "ClassCoverage": by_class,
        "WorstClassCoverage": min(by_class),
        "SizeStratifiedCoverage": [hits[sizes.clamp_min(1) == n].mean().item() for n in (1, 2, 3)],
    }
    for name, value in streamed(of_sets(), sets, labels).items():
        assert value == pytest.approx(expected[name]), name


def test_metrics_of_probabilities_with_exact_zeros_and_ones():
    logits, labels = populations.target(500)
    probs, one_hot = logits.softmax(dim=1), torch.eye(3)[labels]
    probs[:50] = torch.tensor([1.0, 0.0, 0.0])
    confidence, top = probs.max(dim=1)
    columns = zip(probs.T.tolist(), one_hot.T.tolist(), strict=True)
    assert streamed(of_probs(), probs, labels) == pytest.approx(
        {
            "TopLabelCalibrationError": reference.calibration_error(
                confidence.tolist(), (top == labels).tolist(), 15
            ),
            "ClasswiseCalibrationError": sum(reference.calibration_error(*c, 15) for c in columns)
            / 3,
            "BrierScore": (probs - one_hot).square().sum(dim=1).mean().item(),
        },
        abs=1e-6,
    )


def test_state_keeps_its_size_and_its_digits():
    metric = M.ClasswiseCalibrationError(3).half().set_dtype(torch.float16)
    shapes = [x.shape for x in metric.metric_state.values()]
    for _ in range(3):
        metric.update(torch.full((5000, 3), 1 / 3), torch.zeros(5000, dtype=torch.long))
    assert [x.shape for x in metric.metric_state.values()] == shapes
    assert metric.compute().item() == pytest.approx(4 / 9)


@pytest.mark.parametrize(
    ("probs", "label", "cause"),
    [([2.0, -1.0], 0, "not logits"), ([torch.nan, 0.5], 0, "NaN"), ([0.5, 0.5], 2, "range")],
)
def test_a_refused_batch_leaves_the_state(probs, label, cause):
    metric = M.BrierScore()
    before = metric(torch.tensor([[0.5, 0.5]]), torch.tensor([0]))
    for call in (metric, metric.update):
        with pytest.raises(ValueError, match=cause):
            call(torch.tensor([probs]), torch.tensor([label]))
    assert metric.compute() == before


def test_off_the_cpu_the_refusal_waits_for_compute(monkeypatch):
    monkeypatch.setattr("torch_lsuq.metrics._base.may_branch_on_values", lambda _: False)
    metric = M.Coverage()
    metric(torch.ones(2, 2, dtype=torch.bool), torch.tensor([0, 7]))
    with pytest.raises(ValueError, match="1 invalid rows"):
        metric.compute()


def every_metric(**options):
    sized = (M.ClassCoverage, M.WorstClassCoverage, M.ClasswiseCalibrationError)
    kinds = [getattr(M, name) for name in M.__all__]
    return [kind(3, **options) if kind in sized else kind(**options) for kind in kinds]


def inputs_of(metric, probs):
    return probs if "Calibration" in str(metric) or "Brier" in str(metric) else probs > 0.3


@pytest.mark.parametrize(
    ("layout", "positions", "axis"),
    [("tokens", (4, 3), 2), ("pixels", (4, 3), 1), ("pixels", (2, 3, 5), 1)],
)
def test_each_position_counts_as_a_row(layout, positions, axis):
    probs, labels = torch.randn(*positions, 3).softmax(-1), torch.randint(3, positions)
    labels[0, :2] = 255
    kept = labels != 255
    for metric, plain in zip(
        every_metric(layout=layout, ignore_index=255), every_metric(), strict=True
    ):
        expected = plain(inputs_of(plain, probs[kept]), labels[kept])
        for given in (labels, labels.unsqueeze(axis)):
            found = metric(inputs_of(metric, probs).movedim(-1, axis), given)
            torch.testing.assert_close(found, expected, equal_nan=True)


def test_the_layout_is_never_guessed():
    sets, labels = torch.ones(2, 5, 3, dtype=torch.bool), torch.zeros(2, 5)
    for layout, given in (("rows", sets), ("pixels", sets), ("tokens", sets[0])):
        with pytest.raises(ValueError, match=f"layout='{layout}'"):
            M.Coverage(layout=layout)(given, labels)
    with pytest.raises(ValueError, match="layout"):
        M.Coverage(layout="words")
    assert M.SetSize(layout="tokens")(sets) == 3


def test_every_metric_plots_one_value_or_a_series():
    probs, labels = torch.randn(50, 3).softmax(-1), torch.randint(3, (50,))
    for metric in every_metric():
        values = [metric(inputs_of(metric, probs), labels) for _ in range(2)]
        for val in (None, values):
            ax = Figure().subplots()
            assert metric.plot(val, ax)[1] is ax
            assert ax.has_data()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_module_that_holds_metrics_can_be_scripted():
    class Holder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.metrics = torch.nn.ModuleList(every_metric())

        def forward(self, x):
            return x + 1

    assert torch.jit.script(Holder())(torch.ones(1)) == 2
