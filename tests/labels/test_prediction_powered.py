"""Prediction-powered means, against their formula and by simulation."""

import numpy as np
import pytest
from scipy.stats import beta

from torch_lsuq._stats.prediction_powered import Guesses, powered_mean


def sample(generator, rows, share, flips):
    """A 0 or 1, and a confident guess that calls this share of the 0s a 1."""
    values = generator.random((rows, 1)) < share
    return values.astype(float), (values | (generator.random((rows, 1)) < flips)).astype(float)


def width(found):
    low, high = found.interval(0.95)
    return float(high[0] - low[0])


def test_the_mean_and_variance_are_those_of_the_regression_estimator():
    generator = np.random.default_rng(0)
    (values, guesses), (_, target) = (sample(generator, n, 0.3, 0.2) for n in (50, 400))
    found = powered_mean(values, guesses, Guesses.of(target))
    power = np.polyfit(guesses[:, 0], values[:, 0], 1)[0]
    variance = np.var(values - power * guesses, ddof=1) / 50 + power**2 * target.var(ddof=1) / 400
    assert found.from_labels + found.from_target == pytest.approx(variance)
    expected = values.mean() + power * (target.mean() - guesses.mean())
    assert found.mean == pytest.approx(expected)


def test_without_a_target_or_with_a_blind_guess_the_interval_is_jeffreys():
    values, blind = (np.arange(40) < 10).astype(float)[:, None], np.full((40, 1), 0.9)
    for target in (None, Guesses.of(blind)):
        ends = powered_mean(values, blind, target).interval(0.95)
        assert np.ravel(ends) == pytest.approx(beta.ppf([0.025, 0.975], 10.5, 30.5))


@pytest.mark.parametrize("rows", [20, 100])
@pytest.mark.parametrize(("share", "flips"), [(0.5, 0.03), (0.5, 0.15), (0.03, 0.03), (0.3, 0.8)])
def test_intervals_hold_and_are_no_wider_than_from_the_labels(rows, share, flips):
    generator, held, widths = np.random.default_rng(0), 0, np.zeros(2)
    for _ in range(400):
        values, guesses = sample(generator, rows, share, flips)
        found = powered_mean(values, guesses, Guesses.of(sample(generator, 1000, share, flips)[1]))
        low, high = found.interval(0.95)
        held += low[0] <= share <= high[0]
        widths += width(found), width(powered_mean(values, guesses, None))
    assert held / 400 > 0.95 - 3 * (0.95 * 0.05 / 400) ** 0.5
    assert widths[0] < widths[1] * (0.8 if share == 0.5 else 1.02)


@pytest.mark.parametrize("rows", [100, 190, 200])
def test_labelling_most_of_the_target_does_not_count_its_rows_twice(rows):
    values = (np.arange(200) % 2).astype(float)[:, None]
    found = powered_mean(values[:rows], values[:rows], Guesses.of(values))
    assert found.from_labels + found.from_target == pytest.approx(0.25 / 199)


def test_repeating_the_rows_of_groups_changes_nothing():
    generator = np.random.default_rng(0)
    (values, guesses), (_, target) = (sample(generator, n, 0.3, 0.2) for n in (30, 200))
    once = powered_mean(values, guesses, Guesses.of(target))
    ids, target_ids = (np.tile(np.arange(n), 5) for n in (30, 200))
    values, guesses, target = (np.tile(x, (5, 1)) for x in (values, guesses, target))
    often = powered_mean(values, guesses, Guesses.of(target, target_ids), ids)
    assert np.ravel(often.interval(0.95)) == pytest.approx(np.ravel(once.interval(0.95)))


@pytest.mark.parametrize(("flips", "target_rows"), [(0.05, 10_000), (0.05, 600), (0.8, 10_000)])
def test_the_labels_that_it_asks_for_halve_the_interval(flips, target_rows):
    generator, ratios = np.random.default_rng(0), []
    for _ in range(30):
        values, guesses = sample(generator, 10_000, 0.4, flips)
        first = powered_mean(values[:100], guesses[:100], Guesses.of(guesses[:target_rows]))
        rows = round(100 * first.growth_to_halve(0.95, 0))
        target = Guesses.of(guesses[: max(rows, target_rows)])
        ratios.append(width(powered_mean(values[:rows], guesses[:rows], target)) / width(first))
    assert np.mean(ratios) == pytest.approx(0.5, abs=0.05)
