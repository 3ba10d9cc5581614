import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls

from tests import populations
from torch_lsuq import LabelShiftWarning
from torch_lsuq import functional as F


def random_system(classes):
    confusion = (torch.rand(classes, classes) + 2 * torch.eye(classes)).double()
    rates = torch.rand(classes).double() ** 4
    return confusion / confusion.sum(), rates / rates.sum()


def test_bbse_recovers_exact_weights():
    confusion, mix = random_system(7)
    weights = mix / confusion.sum(dim=0)
    torch.testing.assert_close(F.bbse_weights(confusion, confusion @ weights), weights)


def test_bbse_falls_back_on_non_negative_least_squares():
    for classes in range(2, 30):
        confusion, rates = random_system(classes)
        expected = torch.from_numpy(nnls(confusion.numpy(), rates.numpy())[0])
        expected /= expected @ confusion.sum(dim=0)
        torch.testing.assert_close(F.bbse_weights(confusion, rates), expected, atol=1e-5, rtol=0)


def test_a_singular_matrix_gives_no_shift():
    found = F.bbse_weights(torch.full((3, 3), 1 / 9), torch.full((3,), 1 / 3), rows=100)
    torch.testing.assert_close(found, torch.ones(3).double())


@pytest.mark.parametrize("strength", [0.01, 0.05])
def test_rlls_minimises_its_objective(strength):
    confusion, rates = random_system(4)
    spread = 2 * math.log(2 * 4 / 0.05) / 500
    penalty = strength * 3 * (spread / 3 + math.sqrt(spread))

    def loss(w):
        return np.linalg.norm(confusion.numpy() @ w - rates.numpy()) + penalty * np.linalg.norm(
            w - 1
        )

    best = minimize(loss, np.full(4, 0.7), bounds=[(0, None)] * 4, method="SLSQP", tol=1e-14).x
    expected = torch.from_numpy(best) / (torch.from_numpy(best) @ confusion.sum(dim=0))
    found = F.rlls_weights(confusion, rates, rows=500, strength=strength)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


def test_mlls_is_the_fixed_point_of_em():
    probs = populations.target(500)[0].double().softmax(dim=1)
    prior = mix = torch.tensor(populations.SOURCE, dtype=torch.float64)
    for _ in range(500):
        posterior = probs * mix / prior
        mix = (posterior / posterior.sum(dim=1, keepdim=True)).mean(dim=0)
    found = F.mlls_weights(probs, prior, pseudo_count=0)
    torch.testing.assert_close(found, mix / prior, atol=1e-5, rtol=0)


def test_mlls_warns_when_it_stops_early():
    probs = populations.target(500, gap=0.5)[0].softmax(dim=1)
    with pytest.warns(LabelShiftWarning, match="did not converge"):
        F.mlls_weights(probs, populations.SOURCE, steps=1)


def test_reweighting_gives_the_target_posterior():
    logits, _ = populations.source(20)
    expected = (logits + populations.WEIGHTS.log()).softmax(dim=1)
    found = F.reweight_probs(logits.softmax(dim=1), populations.WEIGHTS)
    torch.testing.assert_close(found, expected)


def test_mlls_pseudo_rows_pull_toward_no_shift_and_never_outweigh_the_data():
    prior, rows = torch.full((1000,), 1e-3), torch.eye(1000)[:10].requires_grad_()
    assert (F.mlls_weights(rows, prior) * prior)[:10].sum() > 0.95
    tail = torch.tensor([0.99, 0.009, 0.001])
    assert F.mlls_weights(tail.expand(20, 3), tail).tolist() == pytest.approx([1] * 3, abs=1e-3)
