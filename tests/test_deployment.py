import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn

from tests import populations
from torch_lsuq import LabelShiftUQ

OPTIONS = [
    {"randomized": False, "calibration": "binning"},
    {"score": "adapted", "calibration": "scaling"},
    {"score": "raps", "randomized": False, "calibration": "classwise"},
    {"preset": "sharp"},
    {"randomized": False, "labelled": 100},
    {"randomized": False, "confidence": 0.9, "group_fn": lambda x: torch.arange(len(x[0])) // 2},
]
NAMES = ["binning", "adapted", "raps", "sharp", "repaired", "confident groups"]
needs_recent_torch = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="torch 2.7 cannot export any batch size, or save infinities"
)
ANY_BATCH = (({0: torch.export.Dim("rows")},),)


def calibrated(options, classes=30):
    options = dict(options)
    labelled = options.pop("labelled", None)
    uq = LabelShiftUQ(populations.identity(classes), **options)
    uq.calibrate(populations.uniform(classes, 3000, gap=2))
    labelled = labelled and populations.uniform(classes, labelled, gap=2)
    return uq.adapt(weights=torch.rand(classes) + 0.5, labelled=labelled).eval()


def awkward_rows(rows, classes=30):
    logits = populations.uniform(classes, rows, gap=2)[0]
    logits[0, 1], logits[1], logits[2] = torch.nan, logits[1].round(), 5 * logits[2]
    return logits


def assert_same(found, expected):
    torch.testing.assert_close(tuple(found), tuple(expected), equal_nan=True)


@pytest.mark.parametrize("options", [*OPTIONS, {"seed": 0}], ids=[*NAMES, "seeded"])
def test_compiles_whole_and_only_once(options):
    torch._dynamo.reset()
    uq, twin = calibrated(options), calibrated(options)
    labelled = {"labelled": populations.uniform(30, 150, gap=2)} if "labelled" in options else {}
    compiled = torch.compile(uq, fullgraph=True, backend="aot_eager")
    compiled(awkward_rows(40))
    for target in (
        {"weights": torch.rand(30)},
        {"target": populations.uniform(30, 2000, gap=2)},
        {"prior": torch.full((30,), 1 / 30)},
    ):
        twin.load_state_dict(uq.adapt(**target, **labelled).state_dict())
        logits = awkward_rows(40)
        uq.from_logits(logits, u=torch.rand(40))  # what an eager call remembers is no guard
        with torch.compiler.set_stance("fail_on_recompile"):
            assert_same(compiled(logits), twin(logits))


@needs_recent_torch
@pytest.mark.parametrize("options", OPTIONS, ids=NAMES)
def test_exports_with_a_dynamic_batch(options, tmp_path):
    uq, logits = calibrated(options), awkward_rows(70)
    program = torch.export.export(uq, (logits[:4],), dynamic_shapes=ANY_BATCH)
    torch.export.save(program, tmp_path / "uq.pt2")
    assert_same(torch.export.load(tmp_path / "uq.pt2").module()(logits), uq(logits))


class WithDraws(nn.Module):
    def __init__(self, uq):
        super().__init__()
        self.uq = uq

    def forward(self, inputs, u):
        return self.uq.from_logits(self.uq.model(inputs), u=u)


def in_onnxruntime(module, inputs, shapes, path):
    torch.onnx.export(
        module, tuple(x[:4] for x in inputs), path, dynamic_shapes=shapes, dynamo=True
    )
    session = onnxruntime.InferenceSession(path)
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), inputs, strict=True)}
    return [torch.from_numpy(x) for x in session.run(None, feed)]


@needs_recent_torch
@pytest.mark.parametrize("options", OPTIONS[:2] + OPTIONS[3:5], ids=NAMES[:2] + NAMES[3:5])
def test_onnxruntime_gives_the_same_prediction(options, tmp_path):
    uq, logits = calibrated(options), awkward_rows(200)
    assert_same(in_onnxruntime(uq, [logits], ANY_BATCH, tmp_path / "uq.onnx"), uq(logits))


@needs_recent_torch
def test_onnxruntime_gives_the_same_randomized_sets(tmp_path):
    module, inputs = WithDraws(calibrated({}, 2)).eval(), [awkward_rows(200, 2), torch.rand(200)]
    shapes = ANY_BATCH[0] * 2
    assert_same(in_onnxruntime(module, inputs, shapes, tmp_path / "uq.onnx"), module(*inputs))


def test_the_import_and_the_main_job_load_nothing_heavy():
    program = (
        "import sys, torch, torch_lsuq\n"
        "assert 'scipy' not in sys.modules\n"
        "data = torch.randn(900, 2), torch.arange(900) % 2\n"
        "torch_lsuq.LabelShiftUQ().calibrate(data).adapt(data).evaluate(data)\n"
        "heavy = {'lightning', 'pytorch_lightning', 'torchmetrics', 'matplotlib'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
