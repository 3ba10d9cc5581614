"""Published outputs of real models, from the folder that LSUQ_DATA names."""

import os

import pytest
import torch

from benchmarks.trial import draw_trial, exact_coverage, read
from tests import populations
from torch_lsuq import LabelShiftUQ

pytestmark = [
    pytest.mark.skipif(not os.environ.get("LSUQ_DATA"), reason="LSUQ_DATA is not set"),
    pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning"),
]


@pytest.mark.parametrize("name", ["imdb", "retinopathy", "pathmnist", "cifar10", "cifar100"])
def test_the_shift_trial(name):
    population, found = read(name), {"aps": [], "adapted": []}
    for _ in range(15):
        trial = draw_trial(*population)
        estimation, calibration, target, (logits, labels), _ = trial
        for score, coverages in found.items():
            uq = LabelShiftUQ(score=score, include_top=False, calibration=None)
            uq.calibrate(calibration, estimation=estimation).adapt(target)
            coverages.append(populations.coverage(uq(logits).sets, labels))
    for mean, error in map(populations.mean_and_error, found.values()):
        assert 0.9 - 3 * error <= mean <= 0.915 + 3 * error


@pytest.mark.parametrize("options", [{}, {"score": "adapted"}, {"preset": "sharp"}], ids=str)
def test_a_weak_model_is_covered_with_few_target_rows(options):
    population, coverages = read("weak"), []
    uq = LabelShiftUQ(include_top=False, calibration=None, **options)
    for _ in range(15):
        trial = draw_trial(*population, target_rows=500)
        uq.calibrate(trial.source).adapt(trial.target)
        coverages.append(exact_coverage(lambda x: uq(x).sets, *population, trial.weights))
    mean, error = populations.mean_and_error(coverages)
    assert mean > 0.89 - 2 * error


@pytest.mark.parametrize("scale", [1, 4])
def test_a_saturated_softmax_keeps_its_sets_small(scale):
    logits, labels = read("pathmnist")
    first, second = torch.randperm(len(labels)).chunk(2)
    halves = [(scale * logits[rows], labels[rows]) for rows in (first, second)]
    uq = LabelShiftUQ(alpha=0.01, include_top=False).calibrate(halves[0], estimation=halves[1])
    report = uq.evaluate(halves[1])
    assert report["coverage"] > 0.98
    assert report["set_size"] < 2.8
