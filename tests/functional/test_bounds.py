import math

import pytest
import torch

from torch_lsuq import LabelShiftWarning
from torch_lsuq import functional as F


def test_theorem_3_is_the_papers_formula():
    rows, classes, delta = [100, 2500], 4, 0.1
    expected = [2 / math.sqrt(n) * math.sqrt(math.log(2 * 2**classes / delta) / 2) for n in rows]
    found = F.source_calibration_bound(torch.tensor(rows), classes, delta)
    assert found.tolist() == pytest.approx(expected)


def test_theorem_3_does_not_overflow():
    assert F.source_calibration_bound(torch.tensor([10**6]), 5000) < 0.1


def test_theorem_4_bounds_the_error_of_reweighting():
    for _ in range(300):
        true, noise = torch.rand(2, 4).softmax(dim=1)
        estimate = 0.97 * true + 0.03 * noise
        weights = torch.rand(4) + 0.3
        used = weights + 0.05 * torch.rand(4)
        error = (F.reweight_probs(estimate, used) - F.reweight_probs(true, weights)).abs().sum()
        assert error <= F.target_calibration_bound((estimate - true).abs().sum(), weights, used) < 2


def test_theorem_4_is_trivial_with_a_zero_weight():
    assert F.target_calibration_bound(0.001, [0.0, 1.0, 2.0]) == 2


def test_weight_bounds_hold_the_truth():
    conditional = torch.tensor([[0.8, 0.1, 0.1], [0.1, 0.7, 0.2], [0.1, 0.2, 0.7]])
    source, target = torch.tensor([0.2, 0.5, 0.3]), torch.tensor([0.5, 0.1, 0.4])
    misses = 0
    for _ in range(60):
        joint = torch.distributions.Multinomial(3000, (conditional * source).flatten()).sample()
        rates = torch.distributions.Multinomial(3000, conditional @ target).sample()
        lower, upper = F.weight_bounds(joint.view(3, 3), rates, delta=0.2)
        misses += not ((lower <= target / source) & (target / source <= upper)).all()
        assert (upper - lower).max() < 1.6
    assert misses <= 0.2 * 60


def test_weight_bounds_say_when_they_cannot_help():
    with pytest.warns(LabelShiftWarning, match="cannot bound the weight of class 1"):
        _, upper = F.weight_bounds(torch.tensor([[90, 0], [10, 0]]), torch.tensor([50, 50]))
    assert upper[1] == math.inf
    with pytest.raises(ValueError, match="at most 100 classes"):
        F.weight_bounds(torch.eye(101), torch.ones(101))
