"""Seeded simulations. Each tolerance is three standard errors of the mean over trials."""

import pytest
import torch

from tests import populations
from tests.populations import mean_and_error
from torch_lsuq import ConformalPredictor, LabelShiftUQ

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def simulate(predictor, rows, trials=300):
    for _ in range(trials):
        logits, labels = populations.target(300)
        yield predictor.fit(*populations.source(rows)).reweight(populations.WEIGHTS)(logits), labels


@pytest.mark.parametrize(
    "options",
    [
        *({"score": score} for score in ("aps", "lac", "raps", "saps", "adapted")),
        {"tie_break": "random"},
    ],
    ids=str,
)
def test_theorem_2_holds_with_few_rows(options):
    trials = simulate(ConformalPredictor(0.2, include_top=False, **options), rows=60)
    mean, error = mean_and_error([populations.coverage(*trial) for trial in trials])
    own_mass = float(populations.WEIGHTS.max()) / 60
    assert 0.8 - 3 * error <= mean <= 0.8 + own_mass + 3 * error


def test_the_standard_method_fails_under_this_shift():
    trials = simulate(ConformalPredictor(0.2, method="standard", include_top=False), rows=500)
    mean, error = mean_and_error([populations.coverage(*trial) for trial in trials])
    assert mean < 0.8 - 3 * error


def test_label_conditional_sets_cover_each_class_at_its_own_level():
    alpha = [0.3, 0.05, 0.2]
    predictor = ConformalPredictor(alpha, method="label-conditional", include_top=False)
    trials = list(simulate(predictor, rows=400))
    for y, level in enumerate(alpha):
        mean, error = mean_and_error(
            [s[labels == y, y].float().mean().item() for s, labels in trials]
        )
        assert -3 * error <= mean - (1 - level) <= 1 / (400 * populations.SOURCE[y]) + 3 * error


@pytest.mark.parametrize(
    ("options", "known"),
    [
        ({}, None),
        ({"score": "adapted"}, None),
        ({"method": "robust"}, None),
        ({"method": "robust"}, {"prior_range": ([0.1, 0.1, 0.1], [0.6, 0.6, 0.6])}),
        ({"method": "robust"}, {"weight_range": ([1, 0.1, 1], [4, 1, 2])}),
    ],
    ids=str,
)
def test_the_wrapper_covers_without_the_true_weights(options, known):
    uq, found = LabelShiftUQ(include_top=False, **options), []
    for _ in range(60):
        uq.calibrate(populations.source(1500)).adapt(**known or {"target": populations.target(800)})
        logits, labels = populations.target(1000)
        found.append(populations.coverage(uq(logits).sets, labels))
    mean, error = mean_and_error(found)
    assert 0.9 - 3 * error <= mean < 0.97


def test_certificates_and_weight_bounds_hold():
    logits, labels = populations.target(400_000)
    for _ in range(5):
        uq = LabelShiftUQ(bins=2).calibrate(populations.source(100_000))
        lower, upper = uq.adapt(populations.target(50_000)).weight_bounds()
        assert ((lower < populations.WEIGHTS) & (upper > populations.WEIGHTS)).all()
        index, bounds = uq.calibrator.bin_index(logits), uq.calibration_certificate()
        gaps = torch.zeros(6, 3).index_add_(0, index, uq(logits).probs - torch.eye(3)[labels])
        assert (gaps.abs().sum(dim=1) / index.bincount() <= bounds).all()
        assert bounds.min() < 1


@pytest.mark.parametrize(("classes", "rows"), [(2, 600), (10, 600), (50, 2000)])
def test_the_shift_tests_keep_their_level(classes, rows):
    trials, even, alarms = 80, torch.ones(classes), torch.zeros(2)
    for _ in range(trials):
        uq = LabelShiftUQ(calibration=None).calibrate(populations.uniform(classes, rows, gap=2))
        prior = torch.distributions.Dirichlet(0.3 * even).sample()
        same = uq.adapt(populations.uniform(classes, rows, gap=2)).diagnostics
        shifted = uq.adapt(populations.draw(prior, 2 * rows, source=even)).diagnostics
        alarms += torch.tensor([same.shift_p_value, shifted.label_shift_p_value]) < 0.1
        assert classes == 2 or shifted.shift_p_value < 0.01
    assert (alarms / trials <= 0.1 + 3 * (0.1 * 0.9 / trials) ** 0.5).all()


def test_a_drift_in_confidence_is_noticed_among_many_classes():
    uq = LabelShiftUQ(calibration=None).calibrate(populations.uniform(100, 4000))
    sharper = 1.3 * populations.uniform(100, 2000)[0]
    assert uq.adapt(sharper).diagnostics.label_shift_p_value < 0.01
