import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests import populations
from torch_lsuq._stats.scaling import apply_scaling, fit_scaling


def reference(logits, labels):
    log_probs = logits.double().log_softmax(dim=1)

    def loss(values):
        point = torch.from_numpy(values).requires_grad_()
        scaled = log_probs * point[0].exp() + point[1:]
        total = torch.nn.functional.cross_entropy(scaled, labels, reduction="sum")
        total = total + (point[1:].square().sum() + 0.1 * point[0] ** 2) / 2
        return total.item(), torch.autograd.grad(total, point)[0].numpy()

    start = np.zeros(logits.shape[1] + 1)
    best = torch.from_numpy(minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-11).x)
    return (-best[0]).exp(), best[1:]


@pytest.mark.parametrize(
    ("classes", "rows", "tolerance"), [(3, 500, 1e-3), (40, 500, 1e-3), (200, 2700, 2e-2)]
)
def test_it_finds_the_optimum_from_any_start(classes, rows, tolerance):
    logits, labels = populations.uniform(classes, rows)
    logits = 2 * logits + torch.randn(classes)
    expected = reference(logits, labels)
    for start in (None, fit_scaling(logits[:100], labels[:100])):
        found = fit_scaling(logits, labels, start=start)[:2]
        torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("offset", [30, -100, 1000])
@pytest.mark.parametrize("prior", [(0.5, 0.5), (0.9, 0.07, 0.03)])
def test_a_large_offset_on_one_logit_does_no_harm(prior, offset):
    logits, labels = populations.draw(prior, 2000)
    moved = logits + offset * torch.eye(len(prior))[1]
    found = apply_scaling(moved, fit_scaling(moved, labels)).softmax(dim=1)
    assert (found - logits.softmax(dim=1)).abs().mean() < 0.012


def test_a_rare_class_is_not_taken_for_an_offset():
    logits, labels = populations.draw((0.99, 0.01), 3000, gap=1.0)
    found = fit_scaling(logits, labels)[:2]
    torch.testing.assert_close(found, reference(logits, labels), atol=1e-3, rtol=0)
