"""Readiness for accelerators: checks that need none, and a run on any that is present."""

import copy
import weakref

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests import populations
from tests.simulated_cuda import SimulatedCuda, SimulatedMps, refused_on_cuda, tensors_in
from torch_lsuq import ConformalPredictor, LabelShiftUQ
from torch_lsuq import metrics as M
from torch_lsuq._stats.sample import Sample
from torch_lsuq._utils import tensors
from torch_lsuq.calibration import HistogramBinning, TemperatureScaling
from torch_lsuq.shift import BBSE, MLLS

CLASSES = 50
OPTIONS = [
    {"calibration": "binning"},
    {"seed": 1, "randomized": "except-top", "tie_break": "random", "calibration": "classwise"},
    {"score": "adapted", "calibration": "scaling"},
    {"score": "raps", "method": "label-conditional", "calibration": None},
    {"score": "saps", "outputs": "probs", "output_fn": lambda x: x.softmax(dim=1)},
    {"preset": "sharp"},
    {"source": 5100},  # enough rows for bins, which are blended with the softmax
    {"labelled": 100},
    {"confidence": 0.9, "group_fn": lambda batch: torch.arange(len(batch[0])) // 2},
]


class Watch(TorchDispatchMode):
    """Records operators that would wait for the device, be refused, or touch a CPU tensor."""

    def __init__(self):
        super().__init__()
        self.calls, self.offenders = 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.calls += 1
        syncs = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if func is torch.ops.aten.index.Tensor:  # tagged for the sake of boolean masks alone
            syncs = any(x.dtype == torch.bool for x in tensors[1:-1])
        refused = refused_on_cuda(func.overloadpacket.__name__, args, kwargs or {})
        if syncs or refused or any(x.device.type == "cpu" for x in tensors):
            self.offenders.append(func)
        return result


def calibrated(options):
    options = dict(options)
    source, labelled = options.pop("source", 2000), options.pop("labelled", None)
    uq = LabelShiftUQ(torch.nn.Identity(), **options)
    uq.calibrate(populations.uniform(CLASSES, source))
    labelled = labelled and populations.uniform(CLASSES, labelled)
    return uq.adapt(weights=torch.rand(CLASSES) + 0.5, labelled=labelled)


def all_metrics():
    of_sets = [M.Coverage(), M.SetSize(), M.EmptyRate(), M.SizeStratifiedCoverage()]
    of_sets += [M.ClassCoverage(CLASSES), M.WorstClassCoverage(CLASSES)]
    return of_sets, [
        M.TopLabelCalibrationError(),
        M.ClasswiseCalibrationError(CLASSES),
        M.BrierScore(),
    ]


def check_batch_path(uq, metrics, device):
    logits = torch.empty(8, CLASSES, device=device)
    labels, u = torch.zeros(8, dtype=torch.long, device=device), torch.zeros(8, device=device)
    with Watch() as watch:
        outputs = [*uq(logits), *uq.from_logits(logits.half(), u=u)]
        for group, values in zip(metrics, outputs[:2], strict=True):
            for metric in group:
                metric.update(values, labels)
    assert watch.calls > 50
    assert not watch.offenders
    assert all(x.device == logits.device and x.shape == logits.shape for x in outputs)


@pytest.mark.parametrize("options", OPTIONS, ids=range(len(OPTIONS)))
def test_on_the_meta_device(options):
    metrics = [[metric.to("meta") for metric in group] for group in all_metrics()]
    check_batch_path(calibrated(options).to("meta"), metrics, "meta")


@pytest.mark.parametrize("options", OPTIONS, ids=range(len(OPTIONS)))
@pytest.mark.skipif(torch.__version__ < "2.14", reason="fake tensors ask torch 2.7 for a driver")
def test_on_a_fake_cuda_device(options):
    # Built for real and then converted: torchmetrics deep-copies its state, and a deep copy of a
    # fake tensor makes torch free memory twice.
    uq, metrics = calibrated(options), all_metrics()
    with FakeTensorMode():
        for module in (uq, *metrics[0], *metrics[1]):
            module._apply(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"))
        check_batch_path(uq, metrics, "cuda")


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("options", [{}, {"preset": "sharp"}, {"method": "robust"}], ids=str)
def test_the_default_device_changes_nothing(options):
    def work(uq):
        uq.calibrate(source).adapt(target)
        texts = [str(uq.evaluate(target)), str(uq.forecast()), uq.names(uq(target[0]).sets)]
        return texts, uq.fork(confidence=0.9).adapt(target, labelled=target).thresholds.tolist()

    source, target = populations.source(600), populations.target(300)
    first, second = (LabelShiftUQ(seed=0, **options) for _ in range(2))
    with torch.device("meta"):
        found = work(first)
    assert found == work(second)


@pytest.mark.parametrize("kind", [ConformalPredictor, HistogramBinning, TemperatureScaling, BBSE])
def test_a_part_on_its_own_ignores_the_default_device(kind):
    (logits, labels), part = populations.source(600), kind()
    with torch.device("meta"):
        assert part.fit(logits, labels)(logits).is_cpu


def test_the_sums_for_mps_are_the_same_and_use_no_index(monkeypatch):
    data = populations.source(600)
    uq = LabelShiftUQ(seed=0).calibrate(data)
    sets, probs, _ = uq(data[0])

    def figures():
        return M.ClassCoverage(3)(sets, data[1]), M.ClasswiseCalibrationError(3)(probs, data[1])

    expected = figures()
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    for name in ("index_add_", "scatter_add_"):
        monkeypatch.setattr(torch.Tensor, name, None)
    torch.testing.assert_close(figures(), expected, rtol=0, atol=0)


class Peak(TorchDispatchMode):
    """The most bytes that the tensors made inside held at one time."""

    def __init__(self):
        super().__init__()
        self.held, self.most = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if not func.is_view:
            made = [x.untyped_storage() for x in tensors_in(result)]
            self.held |= {storage: storage.nbytes() for storage in made}
        self.most = max(self.most, sum(self.held.values()))
        return result


@pytest.mark.parametrize("options", [{}, {"preset": "sharp"}, OPTIONS[1]], ids=range(3))
def test_large_images_need_at_most_four_times_their_logits(options):
    logits, labels = populations.uniform(19, 4000)
    source = logits.view(400, 10, 1, 19).movedim(-1, 1), labels.view(400, 10, 1)
    uq = LabelShiftUQ(layout="pixels", **options).calibrate(source)
    modules = [uq.to("meta")] if options else [uq.policy(max_error=0.3).to("meta"), uq.to("meta")]
    images = torch.empty(4, 19, 1024, 1024, device="meta")
    for module in modules:
        with Peak() as peak:
            module.from_logits(images)
        assert images.nbytes < peak.most <= 4 * images.nbytes


@pytest.mark.parametrize("options", [*OPTIONS[:4], OPTIONS[5]], ids=range(5))
def test_chunks_change_no_prediction(options, monkeypatch):
    def predictions():
        twin, u = uq.fork(), torch.linspace(0, 1, 50).to("cuda")
        return twin.from_logits(logits), twin.from_logits(logits, u=u), twin.p_values(logits)

    uq = calibrated({"seed": 0} | options)
    with SimulatedCuda():
        uq, logits = uq.to("cuda"), populations.uniform(CLASSES, 50)[0].to("cuda")
        whole = predictions()
        monkeypatch.setattr(tensors, "row_chunks", lambda *_, **__: [slice(0, 7), slice(7, 64)])
        parts = predictions()
    torch.testing.assert_close(parts, whole)


@pytest.mark.parametrize(
    "fit",
    [
        lambda *rows: LabelShiftUQ(preset="sharp", seed=0).calibrate(rows).calibrator(rows[0]),
        lambda *rows: TemperatureScaling().fit(*rows)(rows[0]),
        lambda *rows: MLLS().fit(*rows)(rows[0]),
    ],
    ids=["wrapper", "calibrator", "estimator"],
)
def test_autocast_does_not_reach_a_fit_that_is_large_enough_for_float32(fit):
    with SimulatedCuda() as cuda:
        rows = [x.to("cuda") for x in populations.uniform(CLASSES, 12_000)]
        with cuda.autocast():
            assert fit(*rows).dtype == torch.float32
            assert torch.is_autocast_enabled("cuda")
    assert not cuda.lowered


def test_deterministic_cuda_thins_a_sample_as_the_cpu_does():
    sample = Sample(*populations.source(600))
    with SimulatedCuda():
        found = Sample(*(x.to("cuda") for x in sample[:2])).thinned(100).cpu()
    assert found.logits.equal(sample.thinned(100).logits)


@pytest.mark.parametrize(
    ("kind", "fault", "words"),
    [
        (SimulatedCuda, lambda x: x.long().bincount(x), "bincount"),
        (SimulatedCuda, lambda x: x.kthvalue(1), "kthvalue"),
        (SimulatedCuda, lambda x: x + x.cpu(), "mixes"),
        (SimulatedCuda, lambda x: x.cpu()[x.long()], "mixes"),
        (SimulatedCuda, lambda x: torch.stack([x[0], x.cpu()[0]]), "mixes"),
        (SimulatedMps, lambda x: x.double(), "float64"),
        (SimulatedMps, lambda x: x.to("cpu", torch.float64), "at once"),
        (SimulatedMps, lambda x: x.index_add(0, x.long(), x), "index_add"),
    ],
)
def test_the_stand_ins_refuse_what_their_devices_do(kind, fault, words):
    with pytest.raises(AssertionError, match=words), kind() as simulated:
        fault(torch.ones(3, device=simulated.device))


def test_the_stand_in_counts_copies_and_waits():
    with SimulatedCuda() as cuda:
        values = torch.ones(100).to("cuda")
        assert (values[torch.arange(5)] * torch.tensor(2.0)).is_cuda
        values.cpu().numpy(), float(values.sum()), values[values > 0]
        with cuda.autocast():
            assert (values[None] @ values).dtype == torch.bfloat16
    assert (cuda.copied.total(), cuda.waits.total(), cuda.lowered.total()) == (404, 3, 1)


def test_the_watch_notices_syncs_and_cpu_tensors():
    with Watch() as watch:
        torch.zeros(1).item()
    assert len(watch.offenders) == 2


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="no accelerator")
@pytest.mark.parametrize("options", OPTIONS[:6], ids=range(6))
def test_an_accelerator_agrees_with_the_cpu(options):
    device = torch.accelerator.current_accelerator()
    source, (logits, labels) = (
        populations.uniform(CLASSES, 4000),
        populations.uniform(CLASSES, 2000),
    )
    here = LabelShiftUQ(**{"seed": 0, **options})
    there = (
        copy.deepcopy(here).calibrate((source[0].to(device), source[1])).adapt(logits.to(device))
    )
    expected = dict(here.calibrate(source).adapt(logits).evaluate((logits, labels)))
    assert dict(there.evaluate((logits.to(device), labels))) == pytest.approx(expected, abs=0.03)
