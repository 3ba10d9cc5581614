"""The posterior of the target: against slow references, and under drift."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests import populations
from tests.populations import (
    SOURCE,
    TARGET,
    coverage,
    draw,
    mean_and_error,
    source,
    target,
    uniform,
)
from torch_lsuq import LabelShiftUQ
from torch_lsuq._report.report import details
from torch_lsuq._stats.sample import Sample
from torch_lsuq._wrapper import session_of
from torch_lsuq.shift import _constants as constants
from torch_lsuq.shift import _inference
from torch_lsuq.shift._likelihood import Likelihood, MomentEquation, SharePosterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
PRESETS = pytest.mark.parametrize("preset", ["default", "sharp"])


def draws_of(uq):
    correction = session_of(uq).correction
    return correction.posterior.draws(correction.source)


def brier(probs, labels):
    return float((probs - torch.eye(probs.shape[1])[labels]).square().sum(dim=1).mean())


@pytest.mark.parametrize("seen", [(0.2, 0.25, 0.55), (0.9, 0.13, -0.03), (0.62, 0.27, 0.11)])
def test_laplaces_method_agrees_with_importance_sampling(seen):
    generator, source_mix = np.random.default_rng(0), np.array([0.6, 0.3, 0.1])
    noise = 0.03**2 * (1.5 * np.eye(3) - 0.49)
    precision = np.linalg.inv(noise)
    likelihood = Likelihood(torch.tensor(precision), torch.tensor(precision @ seen))
    found = SharePosterior(likelihood, torch.tensor(source_mix), math.inf)

    centre = (source_mix + 1 / 3) / 2
    shares = generator.gamma(constants.PRIOR_SHAPE, centre, (600_000, 3)) + 1e-300
    shares /= shares.sum(axis=1, keepdims=True)
    weights = stats.multivariate_normal(seen, noise).pdf(shares)
    mean = np.average(shares, 0, weights)
    deviation = np.average((shares - mean) ** 2, 0, weights) ** 0.5
    assert found.mean.numpy() == pytest.approx(mean, abs=0.012)
    assert found.variance.sqrt().numpy() == pytest.approx(deviation, rel=0.3, abs=0.004)
    draws = found.draws(4000, torch.Generator().manual_seed(0)).numpy()
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.012)
    assert draws.std(axis=0) == pytest.approx(deviation, rel=0.3, abs=0.004)


@pytest.mark.parametrize("rows", [1, 100, 1e7])
def test_newtons_method_finds_the_mode_where_many_shares_are_near_zero(rows):
    size = 60
    means = (3 * torch.eye(size) + torch.randn(size, size)).double().softmax(dim=1)
    mix = torch.distributions.Dirichlet(torch.full((size,), 0.05).double()).sample()
    precision = rows * size * means @ means.T + rows
    likelihood = Likelihood(precision, precision @ mix)
    found = SharePosterior(likelihood, torch.full_like(mix, 1 / size), math.inf).mean

    shape, exact = constants.PRIOR_SHAPE, mix + 0.01
    for _ in range(300):  # short, plain Newton steps
        gradient = precision @ (mix - exact) + shape / exact - shape * size
        step = torch.linalg.solve(precision + (shape / exact**2).diag(), gradient)
        exact += step / max(1, 2 * float((step / exact).abs().max()))
    torch.testing.assert_close(found, exact / exact.sum(), rtol=0.01, atol=0)


def test_the_likelihood_has_the_variance_of_repeated_samples():
    mix, estimates, variances = torch.tensor(TARGET).double(), [], []
    for _ in range(150):
        (logits, labels), rows = source(600, gap=1.5), target(400, gap=1.5)[0]
        samples = Sample(logits.softmax(dim=1), labels), Sample(rows.softmax(dim=1))
        found = MomentEquation(*samples, torch.ones(3), torch.ones(3, dtype=torch.bool)).likelihood(
            mix
        )
        # The rows' total is known, so only the part of the Poisson noise that keeps it counts.
        covariance = found.precision.inverse() - mix.outer(mix) / 400
        estimates.append(torch.linalg.solve(found.precision, found.precision_mean))
        variances.append(covariance.diagonal())
    ratios = torch.stack(variances).mean(dim=0) / torch.stack(estimates).var(dim=0)
    assert ratios.tolist() == pytest.approx([1] * 3, abs=4 * (2 / 150) ** 0.5)


def test_a_perfect_model_leaves_only_the_noise_of_counting():
    rows, labels = (
        30 * torch.eye(3).repeat_interleave(torch.tensor([150, 50, 0]), dim=0),
        torch.arange(3000) % 3,
    )
    mixes = draws_of(
        LabelShiftUQ().calibrate((30 * torch.eye(3)[labels], labels)).adapt(rows)
    ).mixes
    assert mixes.mean(dim=0).tolist() == pytest.approx([0.75, 0.25, 0], abs=0.01)
    assert float(mixes[:, 0].std()) == pytest.approx((0.75 * 0.25 / 200) ** 0.5, rel=0.2)
    assert 0.5 / 200 < mixes[:, 2].quantile(0.975) < 5 / 200


@pytest.mark.parametrize("gap", [0.0, 1.0, 12.0])
@pytest.mark.parametrize(("rows", "target_rows"), [(4, 1), (300, 1), (300, 3000)])
def test_draws_are_mixes_whatever_the_data(gap, rows, target_rows):
    uq = LabelShiftUQ(estimator="moments").calibrate(draw(SOURCE, rows, gap=gap))
    mixes, drifts = draws_of(uq.adapt(draw((1, 0, 0), target_rows, source=SOURCE, gap=gap)[0]))
    assert ((mixes >= 0).all(), ((drifts >= 0) & (drifts < 1)).all()) == (True, True)
    assert mixes.sum(dim=1).allclose(torch.ones(()))
    if gap == 0 and rows > 4:
        assert "Next to nothing is known of the" in str(uq.forecast())


def test_the_draws_of_a_range_are_its_corners():
    uq = LabelShiftUQ(method="robust").calibrate(source())
    lower, upper = torch.tensor([[0.1, 0.0, 0.3], [0.4, 0.5, 0.6]]).double()
    mixes = draws_of(uq.adapt(prior_range=(lower, upper))).mixes
    assert mixes.amin(dim=0).allclose(lower)
    assert mixes.amax(dim=0).allclose(upper)
    mixes = draws_of(uq.adapt(weight_range=([0, 0, 0], [1, torch.inf, 0]))).mixes
    assert mixes.sum(dim=1).allclose(torch.ones(()).double())
    assert not mixes[:, 2].any()


@PRESETS
def test_covariate_shift_keeps_the_probabilities_and_moves_the_mix(preset):
    """The inputs move, and the chance of each label given the input stays."""

    def rows(centre):
        odds = centre + 1.2 * torch.randn(4000)
        return torch.stack([torch.zeros(4000), odds], dim=1), torch.bernoulli(odds.sigmoid()).long()

    uq, (logits, labels) = LabelShiftUQ(preset=preset).calibrate(rows(-1)), rows(1)
    before = brier(uq(logits).probs, labels)
    assert brier(uq.adapt(logits)(logits).probs, labels) < 1.02 * before
    assert float(uq.target_prior[1]) == pytest.approx(float(labels.float().mean()), abs=0.05)


@PRESETS
def test_a_change_of_temperature_does_not_discard_a_clear_shift(preset):
    uq = LabelShiftUQ(preset=preset).calibrate(uniform(5, 4000, gap=3.5))
    logits = draw([0.6, 0.1, 0.1, 0.1, 0.1], 2000, source=[1] * 5, gap=3.5)[0]
    assert uq.adapt(0.9 * logits).diagnostics.label_shift_p_value < 0.01
    assert float(uq.target_prior[0]) == pytest.approx(0.6, abs=0.04)
    assert uq.weights[0] > 2.5


def test_nothing_jumps_as_the_drift_grows():
    uq, logits = LabelShiftUQ(preset="sharp").calibrate(source()), target()[0]
    found = [uq.fork().adapt(logits * (1 - step / 200)) for step in range(30)]
    p_values = [x.diagnostics.label_shift_p_value for x in found]
    assert p_values[0] > 0.01 > p_values[-1]
    assert torch.stack([x.weights * x.source_prior for x in found]).diff(dim=0).abs().max() < 0.04


def test_drift_widens_the_forecast_to_what_is_known():
    uq, drifted = LabelShiftUQ(preset="sharp").calibrate(source()), target(gap=1.2)
    narrow, wide = (uq.adapt(x[0]).forecast()["accuracy"] for x in (target(), drifted))
    assert wide.high - wide.low > 3 * (narrow.high - narrow.low)
    assert wide.low < uq.evaluate(drifted)["accuracy"] < wide.high


@PRESETS
@pytest.mark.parametrize("gap", [2, 1.2])
def test_there_is_one_class_mix(preset, gap):
    rows = target(gap=gap)
    uq = LabelShiftUQ(preset=preset).calibrate(source()).adapt(rows[0])
    (value, *ends), report = uq.forecast()["class_mix"], uq.evaluate(rows)
    torch.testing.assert_close(value.float(), uq.target_prior)
    assert report.diagnostics.target_prior == pytest.approx(value.tolist())
    assert details(report).mix_intervals[1].equal(torch.stack(ends))


def test_the_interval_of_a_class_with_a_dozen_rows_holds():
    def patients(prevalence, count):
        labels = (torch.rand(count) < prevalence).long()
        return 1.5 * torch.randn(count) + 2.25 * labels - 1.125 + math.log(0.02), labels

    held = []
    for _ in range(40):
        uq = LabelShiftUQ(preset="sharp").calibrate(patients(0.02, 600))
        _, low, high = uq.adapt(patients(0.1, 2000)[0]).forecast()["class_mix"]
        held.append(float(low[1] <= 0.1 <= high[1]))
    assert sum(held) / 40 >= 0.95 - 3 * (0.95 * 0.05 / 40) ** 0.5


def test_the_intervals_of_a_tiny_target_hold_under_a_large_shift():
    uq, held = LabelShiftUQ(preset="sharp").calibrate(uniform(8, 2000)), []
    for mix in torch.distributions.Dirichlet(torch.full((8,), 0.3)).sample((25,)):
        mixes = draws_of(uq.adapt(draw(mix, 20, source=[1] * 8, gap=3)[0])).mixes
        low, high = mixes.quantile(torch.tensor([0.025, 0.975]), dim=0)
        held.append(float(((low <= mix) & (mix <= high)).float().mean()))
    mean, error = mean_and_error(held)
    assert mean > 0.95 - 3 * error


def test_an_interval_allows_for_the_error_of_a_named_estimator():
    """BBSE sees a tenth of the rows that the posterior does, so it errs far more."""
    held = []
    for _ in range(40):
        uq = LabelShiftUQ().calibrate(source(5000), estimation=source(500))
        _, low, high = uq.adapt(target(5000)[0]).forecast()["class_mix"]
        truth = torch.tensor(TARGET)
        held.append(float(((low <= truth) & (truth <= high)).float().mean()))
    assert sum(held) / 40 >= 0.95 - 3 * (0.95 * 0.05 / 40) ** 0.5


@pytest.mark.parametrize("given", ["prior", "target"])
def test_estimation_rows_may_have_another_mix(given):
    covered, (logits, labels) = [], target(8000)
    for _ in range(10):
        uq = LabelShiftUQ(include_top=False)
        uq.calibrate(source(), estimation=draw([1, 1, 1], 900, source=SOURCE))
        uq.adapt(**{given: TARGET if given == "prior" else target()[0]})
        covered.append(coverage(uq(logits).sets, labels))
    mean, error = mean_and_error(covered)
    assert mean == pytest.approx(0.9, abs=0.01 + 3 * error)


def test_bins_give_way_to_the_softmax_where_the_target_is_unlike_the_source():
    def rows(gap):
        labels = torch.randint(5, (3000,))
        return 0.9 * (gap * torch.eye(5)[labels] + torch.randn(3000, 5)), labels

    uq, (logits, labels) = LabelShiftUQ().calibrate(rows(4)), rows(1.5)
    own, before = brier(logits.softmax(dim=1), labels), brier(uq(logits).probs, labels)
    assert before > 1.2 * own
    assert brier(uq.adapt(logits)(logits).probs, labels) < 1.1 * own


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_with_tied_scores_does_not_matter(seed):
    torch.manual_seed(seed)
    estimation, rows, unlabelled = source(300), source(60), target(40)[0]
    found = []
    for _ in range(5):
        order = torch.randperm(60)
        uq = LabelShiftUQ(alpha=0.3, randomized=False)
        uq.calibrate((rows[0][order], rows[1][order]), estimation=estimation).adapt(unlabelled)
        found.append(session_of(uq).correction.conformal.weight_range.lower)
    torch.testing.assert_close(found[1:], found[:-1], rtol=1e-3, atol=0)


@pytest.mark.parametrize("preset", ["paper", "sharp"])
def test_details_wait_until_they_are_read_and_are_those_of_their_own_target(preset, monkeypatch):
    rows, new, calls = populations.source(), populations.target()[0], []
    draws = _inference._draws
    monkeypatch.setattr(_inference, "_draws", lambda *x: calls.append(1) or draws(*x))
    uq = LabelShiftUQ(preset=preset, seed=0).calibrate(rows).adapt(new)
    uq(new)
    fork, shapes = uq.fork(), [x.shape for x in uq.buffers()]
    uq.calibrate(populations.source(500, gap=3))
    assert not calls
    assert uq.diagnostics.shift_p_value is None
    uq.load_state_dict(fork.state_dict())
    assert uq.diagnostics.shift_p_value == fork.diagnostics.shift_p_value < 0.01
    assert uq.forecast()["class_mix"].high.equal(fork.forecast()["class_mix"].high)
    assert len(calls) == 1
    assert [x.shape for x in fork.buffers()] == shapes
    assert (
        fork.diagnostics
        == LabelShiftUQ(preset=preset, seed=0).calibrate(rows).adapt(new).diagnostics
    )
