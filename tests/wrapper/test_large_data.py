"""Sources that outgrow the sample, and more classes than rows."""

import pickle
import warnings

import pytest
import torch

from tests import populations
from tests.simulated_cuda import SimulatedCuda, SimulatedMps
from torch_lsuq import BBSE, RLLS, HistogramBinning, LabelShiftUQ
from torch_lsuq._stats import sample
from torch_lsuq._stats.sample import Picked, Reservoir
from torch_lsuq._utils.random import Draws
from torch_lsuq.functional import bbse_weights, rlls_weights

PRIOR = (0.9, 0.097, 0.003)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_ROWS", 3000)


def filled(labels, batch, seed=0, start=0):
    reservoir, ids = Reservoir(Draws(seed, "test"), lambda _: 120, True), torch.arange(len(labels))
    for part in ids.split(batch):
        reservoir.add(Picked((part + start).float()[:, None].expand(-1, 3)), labels=labels[part])
    return reservoir


def kept_by_sorting(priority, labels):
    """The uniform rows, and all rows."""
    order = priority.argsort().tolist()
    reserved = {i for k in range(3) for i in [i for i in order if labels[i] == k][:20]}
    rest = [i for i in order if i not in reserved][: 120 - len(reserved)]
    return set(order[: order.index(rest[-1]) + 1]), reserved | set(rest)


def ids_in(reservoir):
    both = reservoir.columns(), reservoir.all_columns()
    return tuple(set(x["logits"][:, 0].long().tolist()) for x in both)


@pytest.mark.parametrize("batch", [7, 100, 3000])
@pytest.mark.parametrize("in_order", [False, True])
def test_the_sample_is_what_sorting_all_rows_would_keep(batch, in_order):
    labels = torch.multinomial(torch.tensor(PRIOR), 3000, True)
    labels = labels.sort().values if in_order else labels
    priority = torch.cat([Draws(seed, "test").draw(labels) for seed in (0, 1)])
    first, second = filled(labels, batch), filled(labels, batch, 1, 3000)
    both = kept_by_sorting(priority, labels.tolist() * 2)
    assert ids_in(first.pooled(second)) == both
    assert ids_in(first) == kept_by_sorting(priority[:3000], labels.tolist())
    first.merge(filled(labels, batch, 1, 3000))
    assert ids_in(first) == both


@pytest.mark.parametrize("preset", ["default", "sharp", "paper"])
def test_a_rare_class_is_kept_whole_and_biases_nothing(small_sample, preset):
    logits, labels = populations.draw(PRIOR, 60_000, gap=2.5)
    uq = LabelShiftUQ(preset=preset, seed=0).calibrate((logits, labels))
    source = pickle.loads(pickle.dumps(uq))._correction.source
    rows, counts = source.stratified, labels.bincount()
    assert len(rows.labels) == 3000
    assert (rows.labels == 2).sum() == counts[2]
    assert torch.allclose(rows.labels.bincount(rows.weights), counts.float(), rtol=1e-4)
    assert source.sample.labels.bincount()[0] / len(source.sample.labels) > 0.88

    target, truth = populations.draw(PRIOR, 5000, gap=2.5)
    found = uq.adapt(target)
    assert found.diagnostics.label_shift_p_value > 0.01
    assert found.diagnostics.shift_p_value > 0.001
    assert torch.allclose(found.target_prior, torch.tensor(PRIOR), atol=0.015)
    probs = found(target).probs
    assert torch.allclose(probs.mean(dim=0), torch.tensor(PRIOR), atol=0.015)
    accuracy = (probs.argmax(dim=1) == truth).float().mean()
    assert abs(found.forecast()["accuracy"].value - accuracy) < 0.015
    lower, upper = found.weight_bounds()
    assert ((lower <= 1) & (upper >= 1)).all()
    stream = found.stream()
    for batch in target.split(500):
        stream(batch)
    assert torch.allclose(stream.target_prior, torch.tensor(PRIOR), atol=0.03)


def test_more_common_rows_leave_a_recall_policy_as_good(small_sample):
    uq = LabelShiftUQ(preset="sharp", seed=0).calibrate(populations.draw((0.997, 0.003), 60_000))
    policy = uq.policy(recall={1: 0.9})
    common, rare = (populations.draw(x, 3000, source=(0.997, 0.003))[0] for x in ((1, 0), (0, 1)))
    assert (policy(common) == 1).float().mean() < 0.3
    assert (policy(rare) == 1).float().mean() > 0.88


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("stand_in", [SimulatedCuda, SimulatedMps])
@pytest.mark.parametrize("preset", ["sharp", "paper"])
def test_an_accelerator_keeps_the_same_rows(small_sample, stand_in, preset):
    def job(device):
        found = []
        for logits, labels in problems:
            rows = logits.to(device), labels.to(device)
            uq = LabelShiftUQ(preset=preset, seed=0).to(device)
            uq.calibrate(zip(*(x.split(2500) for x in rows), strict=True)).adapt(rows[0][:500])
            found += [uq(rows[0][:5]).probs.cpu(), uq.forecast()["accuracy"].value]
        return found

    problems = populations.draw(PRIOR, 10_000), few_rows(30, 50)
    expected = job("cpu")
    with stand_in() as accelerator:
        found = job(accelerator.device)
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)


def few_rows(rows, classes):
    labels = torch.randint(classes, (rows,))
    return torch.randn(rows, classes).scatter_(1, labels[:, None], 5.0), labels


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preset": "sharp"},
        {"preset": "paper"},
        {"estimator": "bbse-hard", "calibration": "binning"},
        {"estimator": "rlls", "calibration": "classwise"},
    ],
)
def test_few_rows_of_many_classes_store_little(options):
    (logits, labels), target = few_rows(60, 2500), few_rows(60, 2500)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        uq = LabelShiftUQ(seed=0, **options).calibrate((logits, labels)).adapt(target)
    assert sum(x.nbytes for x in uq.state_dict().values()) < 8 * logits.nbytes
    assert torch.allclose(uq(target).probs.sum(dim=1), torch.ones(60))


def test_bins_that_share_a_row_give_the_plain_frequencies():
    (logits, labels), new = few_rows(30, 50), few_rows(200, 50)[0]
    weights = torch.rand(50) + 0.1
    binning = HistogramBinning().fit(logits, labels).reweight(weights)
    assert len(binning._table) < len(binning.table) == len(binning.counts)
    mass = binning.counts * weights
    mass = mass.where(mass.any(dim=1, keepdim=True), mass.sum(dim=0))
    expected = (mass / mass.sum(dim=1, keepdim=True))[binning.bin_index(new)]
    assert torch.allclose(binning(new), expected)


@pytest.mark.parametrize("hard", [False, True])
def test_estimators_without_the_absent_classes_solve_the_whole_system(hard):
    (logits, labels), target = few_rows(30, 20), few_rows(100, 20)[0]
    source, rates = (torch.eye(20)[x.argmax(1)] if hard else x.softmax(1) for x in (logits, target))
    confusion = source.T @ torch.eye(20)[labels]
    for kind, solve in ((BBSE, bbse_weights), (RLLS, rlls_weights)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = kind(hard=hard).fit(logits, labels)(target)
        assert torch.allclose(found, solve(confusion, rates.mean(0), rows=30).float(), atol=1e-3)
