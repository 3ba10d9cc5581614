"""The prior on drift, and what asserting label shift gives."""

import os
import statistics

import pytest
import torch

from benchmarks.real_trial import OPTIONS, scores
from benchmarks.trial import class_mix, draw_trial, mix_error, read
from tests.populations import mean_and_error, source, target
from torch_lsuq import LabelShiftUQ
from torch_lsuq._parts.summary import Needs, Summary
from torch_lsuq._wrapper import session_of
from torch_lsuq.shift._inference import infer
from torch_lsuq.shift._prior import CAUTIOUS, NO_DRIFT

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def test_without_drift_all_of_the_shift_is_believed_and_the_alarm_still_rings():
    model = session_of(LabelShiftUQ(preset="sharp").calibrate(source())).correction.source
    rows = Summary.of(Needs(sample=True), target(gap=1.2)[0])
    cautious, asserted = (infer(model, rows, None, x) for x in (CAUTIOUS, NO_DRIFT))
    assert cautious.trust < 0.5
    assert asserted.trust == 1
    assert not asserted.draws.drifts.any()
    assert asserted.goodness == pytest.approx(cautious.goodness)
    assert asserted.goodness.alarm


@pytest.mark.parametrize("preset", ["paper", "default", "sharp"])
def test_a_weak_models_shift_is_found_without_bias_under_label_shift(preset):
    def patients(share, rows):  # at even shares the accuracy is 66%
        labels = (torch.rand(rows) < share).long()
        return 0.825 * (torch.randn(rows) + 0.825 * (labels - 0.5)), labels

    uq, shares = LabelShiftUQ(preset=preset, assume="label-shift"), []
    for _ in range(25):
        uq.calibrate(patients(0.5, 4000)).adapt(patients(0.15, 2000)[0])
        shares.append(float(uq.target_prior[1]))
    mean, error = mean_and_error(shares)
    assert error < 0.012
    assert mean == pytest.approx(0.15, abs=0.03)


@pytest.mark.skipif("LSUQ_DATA" not in os.environ, reason="LSUQ_DATA is not set")
def test_asserting_label_shift_wins_back_what_allowing_for_drift_costs():
    logits, labels = read("retinopathy")
    found = []
    for seed in range(20):
        torch.manual_seed(seed)
        trial = draw_trial(logits, labels)
        uq = LabelShiftUQ(preset="sharp", assume="label-shift", seed=seed, **OPTIONS)
        uq.calibrate(trial.source).adapt(trial.target)
        figures = scores(*uq(trial.test[0])[:2], trial.test[1])
        error = mix_error(uq.target_prior, trial.weights * class_mix(labels, 5))
        found.append((error, figures["brier"], figures["size"]))
    # Release 0.2.0 allowed for no drift. These are its figures on the same trials.
    for column, earlier in zip(zip(*found, strict=True), (0.0605, 0.2915, 1.447), strict=True):
        assert statistics.mean(column) < 1.05 * earlier
