import pytest
import torch

from tests import populations
from torch_lsuq import TemperatureScaling


def test_it_undoes_a_known_distortion():
    logits, labels = populations.source(30_000)
    distorted = 3 * logits + torch.tensor([2.0, 0.0, -1.0])
    scaling = TemperatureScaling().fit(distorted, labels).reweight(populations.WEIGHTS)
    assert scaling.temperature.item() == pytest.approx(3, rel=0.04)
    truth = (logits + populations.WEIGHTS.log()).softmax(dim=1)
    assert (scaling(distorted) - truth).abs().mean() < 0.005


def zeros_on_the_true_label():
    logits, labels = populations.source(300)
    logits[torch.arange(20), labels[:20]] = -torch.inf
    return logits, labels


HARD_CASES = {
    "zeros": zeros_on_the_true_label,
    "separable": lambda: (5 * torch.eye(3).repeat(50, 1), torch.arange(3).repeat(50)),
    "absent class": lambda: populations.draw([0.5, 0.5, 0], 300, source=[1, 1, 1]),
    "always wrong": lambda: (-5 * torch.eye(3).repeat(50, 1), torch.arange(3).repeat(50)),
    "constant": lambda: (torch.zeros(90, 3), torch.arange(3).repeat(30)),
    "huge": lambda: (lambda logits, labels: (1000 * logits, labels))(*populations.source(300)),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_hard_cases_converge_to_a_positive_temperature(case):
    logits, labels = HARD_CASES[case]()
    with torch.inference_mode():
        scaling = TemperatureScaling().fit(logits, labels)
    assert 0 < scaling.temperature < torch.inf
    torch.testing.assert_close(scaling(logits).sum(dim=1), torch.ones(len(logits)))
