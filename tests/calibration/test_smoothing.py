"""The wrapper's probabilities: never 0, no worse than a good model's, and certified as served."""

import pytest
import torch

from tests import populations
from torch_lsuq import LabelShiftUQ


@pytest.mark.parametrize("calibration", ["auto", "binning", "classwise"])
def test_no_label_gets_probability_zero(calibration):
    uq = LabelShiftUQ(calibration=calibration).calibrate(populations.uniform(10, 2000, gap=5))
    logits = populations.uniform(10, 2000, gap=5)[0]
    assert (uq(100 * logits).probs > 0).all()
    assert (uq.adapt(logits[logits.argmax(dim=1) < 3])(logits).probs > 0).all()


@pytest.mark.parametrize(("classes", "gap"), [(2, 1), (3, 2), (10, 1), (10, 3), (40, 3)])
def test_auto_bins_and_keeps_up_with_a_calibrated_model(classes, gap):
    uq = LabelShiftUQ().calibrate(populations.uniform(classes, 4400, gap))
    report = uq.evaluate(populations.uniform(classes, 8000, gap))
    assert report.diagnostics.calibration == "binning"
    assert report["brier"] < 1.05 * report["model/brier"]
    assert report["log_loss"] < 1.1 * report["model/log_loss"]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("scale", [1, 2])
def test_the_certificate_holds_for_every_row_as_served(classes, scale):
    def draw(prior, rows):
        logits, labels = populations.draw(prior, rows, source=torch.ones(classes))
        return scale * logits, labels

    weights = torch.linspace(1, 2, classes)
    uq = LabelShiftUQ().calibrate(draw(torch.ones(classes), 60_000)).adapt(weights=weights)
    logits, labels = draw(weights, 200_000)
    index, bounds = uq.calibrator.bin_index(logits), uq.calibration_certificate()
    truth = torch.zeros(len(bounds), classes).index_add_(0, index, torch.eye(classes)[labels])
    errors = (uq(logits).probs - (truth / truth.sum(dim=1, keepdim=True))[index]).abs().sum(dim=1)
    assert (errors <= bounds[index]).all()
    assert bounds.median() < 1
    assert uq.diagnostics.probability_guarantee.startswith("finite-sample")


def test_a_rare_class_that_the_model_takes_for_common_is_not_inflated():
    def draw(prior, rows):
        return populations.draw(prior, rows, source=torch.ones(4), gap=1.5)

    uq = LabelShiftUQ().calibrate(draw((0.5, 0.3, 0.19, 0.01), 6000))
    prior = (0.3, 0.3, 0.3, 0.1)
    logits, _ = draw(prior, 5000)
    assert uq.adapt(prior=prior)(logits).probs[:, 3].mean() == pytest.approx(0.1, abs=0.04)


def test_a_vacuous_certificate_is_no_guarantee():
    uq = LabelShiftUQ().calibrate(populations.source(400)).adapt(prior=[0.8, 0.1, 0.1])
    assert (uq.calibration_certificate() == 2).all()
    assert uq.diagnostics.probability_guarantee.startswith("none: the bounds")


@pytest.mark.parametrize("calibration", ["auto", "classwise"])
@pytest.mark.parametrize("offset", [100, -100, 5000])
def test_far_out_logits_keep_their_bins_apart(calibration, offset):
    def brier(offset, calibration):
        source, test = ((x.diff() + offset, y) for x, y in data)
        return (
            LabelShiftUQ(calibration=calibration, score="lac", seed=0)
            .calibrate(source)
            .evaluate(test)["brier"]
        )

    data = [populations.uniform(2, 3000) for _ in range(2)]
    assert brier(offset, calibration) < brier(0, calibration.replace("auto", "binning")) + 0.002
