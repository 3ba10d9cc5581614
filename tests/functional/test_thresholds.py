import itertools
import math
import random
from fractions import Fraction

import pytest
import torch

from tests import reference
from torch_lsuq import functional as F

ALPHAS = [Fraction(1, 10), Fraction(1, 100), Fraction(45, 100), Fraction(7, 10), Fraction(1, 3)]


@pytest.mark.parametrize("alpha", ALPHAS, ids=str)
def test_ranks_are_exact_for_every_size(alpha):
    for rows in range(1, 401):
        scores, labels = torch.arange(1.0, rows + 1), torch.zeros(rows, dtype=torch.long)
        place = math.ceil((rows + 1) * (1 - alpha))
        expected = place if place <= rows else math.inf
        assert F.standard_threshold(scores, float(alpha)) == expected
        assert F.weighted_thresholds(scores, labels, [0.1, 0.1], float(alpha))[0] == expected
        assert F.label_conditional_thresholds(scores, labels, float(alpha), 2)[0] == expected


def random_case(seed):
    rng = random.Random(seed)
    classes, rows = rng.randint(2, 4), rng.randint(1, 120)
    scores = [float(rng.randint(-20, 20)) for _ in range(rows)]
    labels = [rng.randrange(classes) for _ in range(rows)]
    weights = [Fraction(rng.randint(k == 0, 30), 10) for k in range(classes)]
    return scores, labels, weights, rng.choice(ALPHAS), rng


def test_weighted_and_label_conditional_match_fractions():
    for seed in range(400):
        scores, labels, weights, alpha, _ = random_case(seed)
        data, classes = (torch.tensor(scores), torch.tensor(labels)), range(len(weights))
        assert F.weighted_thresholds(*data, [*map(float, weights)], float(alpha)).tolist() == [
            reference.weighted_threshold(scores, labels, weights, alpha, y) for y in classes
        ]
        assert F.label_conditional_thresholds(*data, float(alpha), len(weights)).tolist() == [
            reference.label_conditional_threshold(scores, labels, alpha, y) for y in classes
        ]


def test_robust_is_the_worst_corner_of_the_box():
    for seed in range(120):
        scores, labels, lower, alpha, rng = random_case(seed)
        lower = [end + Fraction(1, 10) for end in lower]
        upper = [end + Fraction(rng.randint(0, 20), 10) for end in lower]
        corners = list(itertools.product(*zip(lower, upper, strict=True)))
        expected = [
            max(reference.weighted_threshold(scores, labels, w, alpha, y) for w in corners)
            for y in range(len(lower))
        ]
        box = [[*map(float, ends)] for ends in (lower, upper)]
        found = F.robust_thresholds(torch.tensor(scores), torch.tensor(labels), *box, float(alpha))
        assert found.tolist() == expected


def test_robust_without_bounds_is_at_least_label_conditional():
    scores, labels = torch.rand(300), torch.randint(3, (300,))
    robust = F.robust_thresholds(scores, labels, [0, 0, 0], [math.inf] * 3, 0.1)
    assert (robust >= F.label_conditional_thresholds(scores, labels, 0.1, 3)).all()
    assert robust.isfinite().all()


def test_seventeen_million_scores():
    rows = 17_000_000
    scores, labels = torch.arange(rows, dtype=torch.float64), torch.zeros(rows, dtype=torch.long)
    found = F.weighted_thresholds(scores, labels, [0.3, 0.3], 0.1)
    assert found.tolist() == [math.ceil((rows + 1) * Fraction(9, 10)) - 1] * 2


@pytest.mark.parametrize(
    ("scores", "weights", "alpha", "cause"),
    [
        ([1.0, math.nan], [1, 1], 0.1, "NaN"),
        ([1.0, 2.0], [1, -1], 0.1, "non-negative"),
        ([1.0, 2.0], [0, 0], 0.1, "all 0"),
        ([1.0, 2.0], [1], 0.1, "range"),
        ([1.0, 2.0], [1, 1], 1.0, "between 0 and 1"),
    ],
)
def test_refusals(scores, weights, alpha, cause):
    with pytest.raises(ValueError, match=cause):
        F.weighted_thresholds(torch.tensor(scores), torch.tensor([0, 1]), weights, alpha)
