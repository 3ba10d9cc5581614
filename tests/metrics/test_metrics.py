import pytest
import torch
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
