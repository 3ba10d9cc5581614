import json
import time

import pytest
import torch

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq.metrics import TopLabelCalibrationError


@pytest.mark.parametrize("score", ["aps", "adapted"])
def test_figures_are_those_of_the_predictions(score):
    source, (logits, labels) = populations.source(), populations.target()
    uq = LabelShiftUQ(randomized=False, score=score).calibrate(source)
    before = uq.evaluate((logits, labels))
    report, (sets, probs, _) = uq.adapt(logits).evaluate((logits, labels)), uq(logits)
    expected = {
        "coverage": populations.coverage(sets, labels),
        "set_size": populations.size(sets),
        "accuracy": (probs.argmax(dim=1) == labels).float().mean().item(),
        "brier": (probs - torch.eye(3)[labels]).square().sum(dim=1).mean().item(),
        "ece": TopLabelCalibrationError()(probs, labels).item(),
        "worst_class_coverage": min(sets[labels == y, y].float().mean().item() for y in range(3)),
    }
    for key, value in expected.items():
        assert report[key] == pytest.approx(value)
        assert report[f"uncorrected/{key}"] == before[key]
    assert report["brier"] < report["uncorrected/brier"]


def test_the_text_names_classes_guarantees_and_diagnostics():
    uq = LabelShiftUQ(class_names=["cat", "dog", "emu"])
    assert "not calibrated" in repr(uq)
    report = (
        uq.calibrate(populations.source())
        .adapt(populations.target())
        .evaluate(populations.target())
    )
    assert "1,000 rows of 3 classes, adapted to target" in repr(uq)
    for words in ("uncorrected", "emu", "effective sample size", "asymptotic", "(binning)"):
        assert words in str(report)
    assert json.loads(report.to_json())["coverage"] == report["coverage"]


def test_effective_sample_size():
    logits, labels = populations.source()
    uq = LabelShiftUQ().calibrate((logits, labels), estimation=populations.source())
    rows = populations.WEIGHTS[labels]
    found = uq.adapt(weights=populations.WEIGHTS).diagnostics.effective_sample_size
    assert found == pytest.approx(float(rows.sum() ** 2 / rows.square().sum()), rel=1e-5)


def test_changed_inputs_void_the_guarantee():
    uq, blurred = LabelShiftUQ().calibrate(populations.source()), populations.target()[0] / 2
    with pytest.warns(LabelShiftWarning, match="Label shift does not explain"):
        uq.adapt(blurred)
    assert uq.diagnostics.set_guarantee.startswith("none")


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_loader_shows_a_bar(progress, capsys):
    def slow():
        time.sleep(1.1 if progress else 0)
        yield populations.source()

    LabelShiftUQ(progress=progress).calibrate(slow())
    assert ("Reading source data" in capsys.readouterr().err) == progress


def test_the_model_column_and_the_log_loss_match_their_definitions():
    uq, (logits, labels) = LabelShiftUQ().calibrate(populations.source()), populations.target()
    report, probs = uq.adapt(logits).evaluate((logits, labels)), logits.softmax(dim=1)
    expected = {
        "log_loss": torch.nn.functional.nll_loss(uq(logits).probs.log(), labels),
        "model/log_loss": torch.nn.functional.cross_entropy(logits, labels),
        "model/brier": (probs - torch.eye(3)[labels]).square().sum(dim=1).mean(),
        "model/accuracy": (probs.argmax(dim=1) == labels).float().mean(),
    }
    assert {key: report[key] for key in expected} == pytest.approx(
        {key: float(x) for key, x in expected.items()}, abs=1e-5
    )
    assert f"{report['model/ece']:.4f}" in str(report)


def test_an_infinite_log_loss_is_reported_and_stays_valid_json():
    logits, labels = populations.source()
    uq = LabelShiftUQ().calibrate((logits, labels))
    logits[0, labels[0]] = -torch.inf
    report = uq.evaluate((logits, labels))
    assert report["log_loss"] < report["model/log_loss"] == torch.inf
    assert json.loads(report.to_json())["model/log_loss"] is None


def test_a_class_that_the_average_hides_is_named():
    def patients():
        return populations.draw([0.97, 0.03], 8000, gap=0.5)

    options = {"score": "lac", "class_names": ["well", "sick"]}
    text = str(LabelShiftUQ(**options).calibrate(patients()).evaluate(patients()))
    assert "far below the level: class sick" in text.lower()
    assert "label-conditional" in text
    uq = LabelShiftUQ(method="label-conditional", **options).calibrate(patients())
    assert "far below" not in str(uq.evaluate(patients())).lower()
