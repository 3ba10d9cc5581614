import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torch_lsuq.functional._posterior import (
    Likelihood,
    _log_evidence,
    confusion_likelihood,
    expected_mixes,
    moment_likelihood,
    penalised_mix,
)


def random_system(classes, scale=0.03):
    means = (torch.rand(classes, classes) + torch.eye(classes)).double()
    root = scale * torch.randn(classes, 2 * classes).double()
    mix = torch.rand(classes).double() ** 4
    return means, means @ (mix / mix.sum()) + root[:, 0], root @ root.T


@pytest.mark.parametrize("classes", [2, 3, 7])
def test_the_penalised_mix_is_the_optimum(classes):
    means, observed, noise = random_system(classes)
    rows = 0.05 + torch.rand(classes).double()

    def loss(logits):
        mix = torch.from_numpy(logits).softmax(dim=0)
        residual = observed - means @ mix
        return float(residual @ noise.inverse() @ residual / 2 - rows @ mix.log())

    best = torch.from_numpy(minimize(loss, np.zeros(classes), tol=1e-10).x).softmax(dim=0)
    found = penalised_mix(moment_likelihood(means, observed, noise), rows)
    torch.testing.assert_close(found, best, atol=1e-4, rtol=0)


def test_the_evidence_is_the_gaussian_marginal_likelihood():
    means, observed, noise = random_system(5)
    centre, strengths = torch.rand(5).double().softmax(dim=0), torch.tensor([1.0, 30.0]).double()
    normal = torch.distributions.MultivariateNormal
    spread = means @ (centre.diag() - centre.outer(centre)) @ means.T
    expected = [
        normal(means @ centre, noise + spread / (x + 1)).log_prob(observed) for x in strengths
    ]
    at_zero = normal(0 * observed, noise).log_prob(observed)
    found = _log_evidence(moment_likelihood(means, observed, noise), centre, strengths)
    torch.testing.assert_close(found, torch.stack(expected) - at_zero, rtol=1e-3, atol=1e-2)


def test_the_noise_of_hard_predictions_is_what_sampling_gives():
    means = torch.tensor([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]]).double()
    mix, rows = torch.tensor([0.2, 0.3, 0.5]).double(), torch.tensor([300.0, 200, 100]).double()

    def shares(chances, size):
        return torch.distributions.Multinomial(int(size), chances).sample((4000,)) / size

    sampled = torch.stack([shares(means[:, k], rows[k]) for k in range(3)], dim=2)
    estimates = torch.linalg.solve(sampled, shares(means @ mix, 400))
    precision = confusion_likelihood(means, mix**0, means @ mix, mix, rows, 400).precision
    covariance = precision.inverse()
    variances = covariance.diagonal() - covariance.sum(dim=0) ** 2 / covariance.sum()
    torch.testing.assert_close(variances, estimates.var(dim=0), rtol=0.12, atol=0)


def test_a_vector_stands_for_a_diagonal_precision():
    precision, rows = 100 * torch.rand(6).double(), torch.rand(6).double()
    pull = precision * torch.rand(6).double()
    found, expected = (
        penalised_mix(Likelihood(x, pull), rows) for x in (precision, precision.diag())
    )
    torch.testing.assert_close(found, expected)


def test_strong_evidence_wins_and_the_cautious_mix_leans():
    prior, mix = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]).double()
    lean = torch.tensor([0.0, 1.0, 0.0]).double()
    precision = 1e6 * torch.eye(3).double()
    mean, cautious = expected_mixes(Likelihood(precision, precision @ mix), prior, lean, 2.0)
    torch.testing.assert_close(mean, mix, atol=1e-4, rtol=0)
    assert float(cautious[1] - mean[1]) == pytest.approx(2 * (2 / 3 / 1e6) ** 0.5, rel=0.01)
