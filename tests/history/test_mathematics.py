import math

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from tests.history.common import calibrated, site
from torch_lsuq._stats.across_sites import Student, Tail
from torch_lsuq.conformal._rules import RULES, WeightRange
from torch_lsuq.conformal._weighted_rows import WeightedRows
from torch_lsuq.shift import _site_model


def slow_fit(sites, kept):
    """The posterior mode, by a general optimiser over the loss as the docstring states it."""

    def loss(point):
        a, c, b = point[0], point[1:3], point[3:]
        total = (a**2 + c @ c) / (2 * 0.5**2) + b @ b / 2
        for s in kept:
            rows = int((sites.shares[s] > 0).sum())
            z, labels = sites.log_probs[s].T.numpy()[:rows], sites.labels[s].numpy()[:rows]
            logs = special.log_softmax(
                (1 + a) * z.astype(float) + b + c @ sites.shifts[s].numpy(), 1
            )
            age = (len(sites.rows) - 1 - s) * sites.ordered
            total -= 0.5 ** (age / 2) / (1 / rows + 1 / 50) * logs[range(rows), labels].mean()
        return total

    return torch.tensor(optimize.minimize(loss, np.zeros(6)).x).float()


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("full", [128, 0])
def test_the_fit_and_its_left_out_fits_are_those_of_a_slow_optimiser(ordered, full, monkeypatch):
    monkeypatch.setattr(_site_model, "_MOST_CLASSES_FOR_FULL_CURVATURE", full)
    uq = calibrated().add_history({s: site(60 + 40 * s) for s in range(6)}, ordered=ordered)
    sites = uq._correction.history.sites
    found, left_out, credibility = _site_model.fit_sites(sites)
    assert credibility > 0
    for point, kept in ((found, range(6)), (left_out[4], [0, 1, 2, 3, 5])):
        gaps = sites.probs(point / credibility) - sites.probs(slow_fit(sites, kept))
        assert gaps.abs().mean() < (0.003 if full else 0.015)


def test_the_prediction_interval_is_students_with_two_more_sites():
    angles = 0.7 + 0.1 * torch.randn(8).double()
    found = Student.of(angles, torch.full((8,), 1e9), torch.ones(8)).shares(0.05)
    variance = (7 * angles.var() + 2 * 0.05**2) / 9 * (1 + 1 / 8)
    high = angles.mean() + stats.t.ppf(0.95, 9) * variance.sqrt()
    assert float(found[2]) == pytest.approx(math.sin(high) ** 2, rel=1e-6)


def test_a_tail_counts_ties_half_and_has_an_inverse():
    values, masses = torch.randint(6, (3, 40)).float(), torch.rand(3, 40)
    tail, pairs = Tail(values, masses), values[:, None] - values[..., None]
    expected = (((pairs > 0) + (pairs == 0) / 2) * masses[:, None]).sum(dim=2)
    assert tail.above(values).allclose(expected, atol=1e-5)
    assert tail.value_at(expected).equal(values)


def test_weighted_rows_give_the_new_row_the_largest_weight():
    weights, ones = torch.rand(50).double(), torch.ones(2).double()
    rule, labels = WeightedRows(RULES["weighted"], None, weights), torch.randint(2, (50,))
    rank = int(rule.ranks(labels, WeightRange(ones, ones), 0.2 * ones)[0])
    reached = weights.cumsum(0) / (weights.sum() + weights.max()) >= 0.8
    assert rank == int(reached.nonzero()[0])
