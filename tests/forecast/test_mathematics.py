"""The laws behind the forecast and ``confidence``, against slow references."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score

from tests.populations import TARGET
from torch_lsuq._report.classwise import auroc
from torch_lsuq._stats.intervals import WHOLE, Strata, one_stratum
from torch_lsuq.conformal._pac import class_ranks, mix_ranks, range_ranks, rows_for_confidence
from torch_lsuq.shift._inference import PosteriorDraws

ONES = torch.ones(3, dtype=torch.float64)

known = PosteriorDraws.without_drift


def beta_rank(rows, alpha, confidence):
    enough = (r for r in range(rows) if stats.binom.cdf(r, rows, 1 - alpha) >= confidence)
    return next(enough, rows)


@pytest.mark.parametrize("rows", [1, 28, 29, 100, 777])
@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, 0.95), (0.3, 0.6), (0.02, 0.999)])
def test_equal_weights_follow_the_binomial_law(rows, alpha, confidence):
    labels, expected = torch.arange(rows) % 3, beta_rank(rows, alpha, confidence)
    for groups in (None, torch.arange(rows)):
        ranks = range_ranks(labels, groups, 2 * ONES, 2 * ONES, alpha, confidence)
        assert ranks.tolist() == [expected] * 3
    assert (expected < rows) == (rows >= rows_for_confidence(alpha, confidence))


def test_each_class_has_its_own_law():
    labels = torch.multinomial(torch.tensor([0.7, 0.27, 0.03, 0]), 400, replacement=True)
    alpha = torch.tensor([0.1, 0.2, 0.1, 0.1], dtype=torch.float64)
    for k, rank in enumerate(class_ranks(labels, None, alpha, 0.9).tolist()):
        places = [*(labels == k).nonzero()[:, 0].tolist(), 400]
        assert rank == places[beta_rank(len(places) - 1, float(alpha[k]), 0.9)]


@pytest.mark.parametrize("rows", [60, 500, 5000])
def test_the_approximate_law_nears_the_exact_one_for_one_class(rows):
    (rank,) = mix_ranks(torch.zeros(rows).long(), None, known(torch.ones(1, 1)), 0.1, 0.95).tolist()
    assert abs(rank - beta_rank(rows, 0.1, 0.95)) <= 1


def test_copies_of_a_row_count_as_one_group():
    labels = torch.arange(300) % 3
    copies, groups = labels.repeat_interleave(10), torch.arange(300).repeat_interleave(10) * 7 - 50
    mixes = known(torch.tensor([TARGET]))
    for ranks in (
        lambda *rows: range_ranks(*rows, ONES, ONES, 0.1, 0.95),
        lambda *rows: class_ranks(*rows, ONES / 10, 0.95),
        lambda *rows: mix_ranks(*rows, mixes, 0.1, 0.95),
    ):
        alone = ranks(labels, None)
        assert (ranks(copies, groups) // 10 - alone).abs().max() <= 3
        assert (ranks(copies, None) // 10 < alone - 3).all()


def test_ranks_rise_with_confidence_and_with_the_range():
    labels, weights = torch.randint(3, (900,)), torch.tensor([3.0, 0.3, 1.5]).double()
    labels[-60:] = 0
    ranks = [range_ranks(labels, None, weights, weights, 0.1, c)[0] for c in (0.6, 0.9, 0.999)]
    assert ranks[0] < ranks[1] < ranks[2]
    assert range_ranks(labels, None, weights / 2, weights * 2, 0.1, 0.9)[0] > ranks[1]


def test_a_heavy_class_with_few_rows_joins_every_set_alone():
    labels = torch.cat([torch.full((5,), 2), torch.arange(1000) % 2])
    ranks = mix_ranks(labels, None, known(torch.tensor([[0.2, 0.2, 0.3, 0.3]])), 0.1, 0.95)
    assert (ranks == 1005).tolist() == [False, False, True, True]


def test_the_variance_of_a_grouped_mean_is_that_of_repeated_samples():
    generator, mix = np.random.default_rng(0), np.array([[0.8, 0.2]])
    groups, laws = np.arange(1200) // 10, []
    for _ in range(400):  # a group has rows of both classes, which share its difficulty
        labels = generator.integers(2, size=1200)
        values = (generator.random(1200) < generator.beta(1, 2, 120)[groups]).astype(float)
        laws.append(Strata(labels, groups, 2).law(values, mix))
    means, variances, _ = np.array(laws)[..., 0].T
    assert variances.mean() / means.var() == pytest.approx(1, abs=4 * (2 / 400) ** 0.5)


def test_classes_without_rows_are_no_evidence():
    values = (np.arange(100) % 4 == 0).astype(float)
    law = Strata(np.arange(100), None, 5000).law(values, np.full((1, 5000), 1 / 5000))
    assert law.variance[0] >= 0.25 * 0.75 / 100


def test_an_interval_for_one_class_is_near_jeffreys():
    law = one_stratum(200, None).law((np.arange(200) < 12).astype(float), WHOLE)
    assert law.upper_end(0.025) == pytest.approx(stats.beta.ppf(0.975, 12.5, 188.5), abs=0.002)


def tied_scores(generator, labels):
    return (generator.normal(size=(len(labels), 3)) + np.eye(3)[labels]).round().astype("float32")


def test_the_auroc_is_that_of_the_weighted_rows_and_its_interval_is_as_wide_as_its_error():
    generator, mix = np.random.default_rng(0), np.array([0.7, 0.05, 0.25])
    labels, found = np.repeat([0, 1, 2], [200, 600, 150]), []
    for _ in range(150):
        scores = tied_scores(generator, labels)
        found.append(
            auroc(*map(torch.tensor, (scores, labels)), None, mix[None], np.zeros(1), 0.025)
        )
    masses = (mix / np.bincount(labels))[labels]
    exact = [roc_auc_score(labels == k, scores[:, k], sample_weight=masses) for k in range(3)]
    assert found[-1][0] == pytest.approx(exact)
    values, lows, highs = np.moveaxis(found, 1, 0)
    ratios = (highs - lows).mean(axis=0) / (2 * 1.96 * values.std(axis=0))
    assert ratios == pytest.approx(1.1, abs=4 / (2 * 150) ** 0.5)  # the unseen row adds a tenth
