"""Each shortcut for a CPU gives what its plain definition gives."""

import copy
import pickle
from contextlib import contextmanager
from unittest import mock

import pytest
import torch

from tests import populations
from tests.conformal.test_predictor import LOGITS, labelled
from torch_lsuq import LabelShiftUQ
from torch_lsuq._parts.cpu import CpuBatch
from torch_lsuq._parts.summary import Needs, Summary
from torch_lsuq._stats.bins import top_and_margin, uniform_mass_edges
from torch_lsuq._stats.sample import Picked
from torch_lsuq._utils.random import Draws
from torch_lsuq._utils.tensors import sorted_in_groups, sorted_with_order

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")

OPTIONS = [
    {},
    {"calibration": "binning", "include_top": False, "alpha": 0.4},
    {"calibration": "scaling", "method": "label-conditional", "randomized": False},
    {"calibration": None, "score": "lac"},
    {"score": "adapted", "calibration": "scaling"},
]


@contextmanager
def no_shortcuts():
    """Whatever is being traced may not branch on values."""
    with mock.patch("torch.jit.is_tracing", return_value=True):
        yield


def assert_plain(uq, logits, u):
    """In one batch, in a small one, and row by row."""
    with no_shortcuts():
        expected = uq.from_logits(logits, u=u)
    for rows in (slice(None), slice(3), slice(0), *(slice(k, k + 1) for k in range(12))):
        given = logits[rows].clone()
        sets, probs, _ = uq.from_logits(given, u=u[rows])
        assert sets.equal(expected.sets[rows])
        torch.testing.assert_close(probs, expected.probs[rows], equal_nan=True)
        torch.testing.assert_close(given, logits[rows], rtol=0, atol=0, equal_nan=True)
        assert sets.is_contiguous()
        assert probs.is_contiguous()
        probs.zero_()  # it is the caller's own


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", LOGITS)
def test_predictions_are_those_of_the_plain_path(kind, options):
    for classes in (3, 36, 45):
        source = labelled(kind, 600 if options else 101 * classes, classes)
        uq = LabelShiftUQ(**options).calibrate(source).adapt(weights=torch.rand(classes) ** 2)
        logits, u = LOGITS[kind](130, classes), torch.rand(130)
        u[0], u[1] = 0, 1
        assert_plain(uq, logits, u)
    logits[0, 0], logits[1, 0], logits[2] = torch.nan, torch.inf, -torch.inf
    assert_plain(uq, logits, u)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("classes", "rows"), [(2, 3000), (8, 3000), (300, 900)])
@pytest.mark.parametrize("calibration", ["auto", "binning"])
def test_with_any_dtype_strides_and_width(calibration, classes, rows, dtype):
    logits, labels = populations.uniform(classes, rows, gap=2)
    logits = logits.to(dtype).T.contiguous().T
    uq = LabelShiftUQ(calibration=calibration).calibrate((logits, labels))
    assert_plain(uq.adapt(weights=torch.rand(classes) + 0.2), logits[:600], torch.rand(600))


@pytest.mark.parametrize("kind", LOGITS)
def test_the_shared_softmax_gives_the_top_and_its_margin(kind):
    for classes in (2, 5, 70):
        logits = LOGITS[kind](900, classes).float()
        top, margin = top_and_margin(logits)
        found = CpuBatch(logits).top_and_margin()
        assert found[0][:, 0].equal(top)
        torch.testing.assert_close(found[1][:, 0], margin)
        for row in range(20):
            alone = CpuBatch(logits[row, None]).listed_top_and_margin()
            assert alone == pytest.approx((int(top[row]), float(margin[row])), 1e-6, 2e-6)


def test_no_edge_parts_values_that_only_rounding_tells_apart():
    values = torch.tensor([1.0, 1.0 + 2**-23, 3.0]).repeat(50)
    edges = uniform_mass_edges(torch.zeros(150, dtype=torch.long), values, torch.tensor([3]))
    assert edges.tolist() == [[2.0, torch.inf]]


@pytest.mark.parametrize("options", [{}, {"preset": "sharp"}], ids=str)
def test_what_is_remembered_follows_the_state_and_is_not_stored(options):
    uq, u = LabelShiftUQ(**options).calibrate(populations.source()), torch.rand(200)
    logits, size = populations.target(200)[0], len(pickle.dumps(uq))
    first, state = uq.from_logits(logits, u=u), copy.deepcopy(uq.state_dict())
    assert len(pickle.dumps(uq)) == size
    for other in (uq.fork(alpha=0.3), uq.fork(include_top=False), uq.fork().adapt(logits)):
        assert_plain(other, logits, u)
    assert uq.from_logits(logits, u=u).probs.equal(first.probs)
    assert_plain(uq.adapt(labelled=populations.target(100)), logits, u)
    assert_plain(uq.calibrate(populations.source(100)), logits.double(), u)
    uq.load_state_dict(state)
    assert all(map(torch.equal, uq.from_logits(logits, u=u), first))


def test_autocast_and_inference_mode_change_nothing():
    uq, u = LabelShiftUQ().calibrate(populations.source()), torch.rand(2000)
    logits = populations.target()[0]
    with torch.inference_mode(), torch.autocast("cpu"):
        inside = uq.from_logits(logits, u=u)
    assert all(map(torch.equal, uq.from_logits(logits, u=u), inside))


def test_a_users_score_may_take_gradients():
    def score(logits, u):
        with torch.enable_grad():
            inputs = logits.detach().requires_grad_()
            return -torch.autograd.grad(inputs.logsumexp(dim=1).sum(), inputs)[0]

    source, logits = populations.source(), populations.target()[0]
    own, lac = (LabelShiftUQ(score=x, seed=0).calibrate(source) for x in (score, "lac"))
    assert own(logits).sets.equal(lac(logits).sets)


def test_the_sorts_by_integers():
    values = torch.cat([torch.randn(500).round(decimals=1) + 0.01, torch.tensor([-1, 1]) / 0])
    groups = torch.randint(7, values.shape)
    assert all(map(torch.equal, sorted_with_order(values), values.sort(stable=True)))
    found = zip(*(x.tolist() for x in sorted_in_groups(groups, values)), strict=True)
    assert list(found) == sorted(zip(groups.tolist(), values.tolist(), strict=True))


@pytest.mark.parametrize("size", [1, 7, 130, 1000])
def test_the_sample_is_the_rows_of_lowest_priority_in_any_batches(size, monkeypatch):
    monkeypatch.setattr("torch_lsuq._stats.sample._MOST_ROWS", 100)
    (logits, labels), index = populations.source(900), torch.randperm(900)[:500]
    summary = Summary(Needs(sample=True, sums=True), Draws(0, "sample"))
    for rows in index.split(size):
        summary.add(Picked(logits, rows), labels[rows])
    lowest = index[Draws(0, "sample").draw(index).argsort(stable=True)[:100].sort().values]
    assert summary.sample["logits"].equal(logits[lowest])
    assert summary.sample["labels"].equal(labels[lowest])
    sums = torch.eye(3)[labels[index]].T @ logits[index].softmax(dim=1)
    torch.testing.assert_close(summary.sums.float(), sums)


@pytest.mark.parametrize("size", [1, 3, 64])
def test_the_split_does_not_depend_on_the_batches(size):
    logits, labels = populations.source(201)
    batches = list(zip(logits.split(size), labels.split(size), strict=True))
    whole, cut = (LabelShiftUQ(seed=0).calibrate(x) for x in ((logits, labels), batches))
    assert whole.source_prior.equal(cut.source_prior)
    torch.testing.assert_close(whole.thresholds, cut.thresholds)
