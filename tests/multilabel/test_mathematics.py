"""Each fit against a slow reference, and each guarantee by simulation."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.multilabel.common import SETS, THETA, draw, mix, row_recall
from torch_lsuq import MultilabelShiftUQ
from torch_lsuq._multilabel.fits import Line, _averaged, fit_lines, lowest_kept

pytestmark = pytest.mark.filterwarnings("ignore:Label shift does not explain")


def reference_line(z, y, w):
    def loss(x):
        scaled = x[0] * z + x[1]
        return w @ (np.logaddexp(0, scaled) - y * scaled) + (x[0] - 1) ** 2 + x[1] ** 2 / 4

    return minimize(loss, [1, 0], tol=1e-9).x


@pytest.mark.parametrize("scale", [0.2, 1, 8])
def test_lines_and_left_out_scores_match_an_optimiser(scale):
    (z, y), w = draw(300), torch.rand(300) + 0.5
    z = scale * z
    line, left_out = fit_lines(z, y, w, Line(torch.ones(5), torch.zeros(5)), (2, 0.5))
    for k in range(5):
        columns = [x.double().numpy() for x in (z[:, k], y[:, k], w)]
        assert [line.slope[k], line.bias[k]] == pytest.approx(
            reference_line(*columns), rel=0.02, abs=0.02
        )
        row = int((left_out - line.scaled(z))[:, k].abs().argmax())
        slope, bias = reference_line(*(np.delete(x, row) for x in columns))
        inside = float(line.scaled(z)[row, k])  # one Newton step, at the most influential row
        moved = slope * columns[0][row] + bias - inside
        assert float(left_out[row, k]) - inside == pytest.approx(moved, rel=0.25)


def test_the_cutoff_is_the_largest_that_keeps_the_bound():
    for _ in range(50):
        scores, mass = torch.randint(12, (30, 1)).double(), torch.rand(30, 1).double()
        new, alpha = 3 * torch.rand(()).double(), 0.4 * torch.rand(()).double()
        kept = [t for t in scores if mass[scores < t].sum() + new <= alpha * (mass.sum() + new)]
        assert lowest_kept(scores, mass, new, alpha) == max(kept, default=-math.inf)


@pytest.mark.parametrize("alpha", ["0.1", "0.45", "0.7"])
def test_each_label_gets_its_exact_rank(alpha):
    for positives in (9, 19, 29, 99, 100):
        z, y = torch.randn(200, 2), (torch.arange(200) < positives)[:, None].expand(-1, 2)
        found = MultilabelShiftUQ(alpha=float(alpha)).calibrate((z + 3 * y, y)).thresholds
        rank = math.floor(Fraction(alpha) * (positives + 1))
        assert found.equal((z + 3 * y)[:positives].sort(0).values[rank - 1])


def test_the_averaged_posterior_matches_dense_algebra():
    slopes, gap, root = (torch.randn(*x).double() for x in [(9, 6), (4,), (4, 4)])
    noise, (matched, counted) = root @ root.T + torch.eye(4), slopes.split([4, 2], 1)
    evidence, means = [], []
    for s in 2 ** (-torch.arange(17.0).double() / 2):
        for kappa in 2 ** (torch.arange(41.0).double() / 4):
            spread = s * matched.T @ matched + kappa * noise
            evidence.append(torch.distributions.MultivariateNormal(0 * gap, spread).log_prob(gap))
            means.append(s * matched @ spread.inverse() @ gap)
    expected, found = (
        torch.stack(evidence).softmax(0) @ torch.stack(means),
        _averaged(slopes, noise, gap, True),
    )
    torch.testing.assert_close(found.parameters, expected)
    torch.testing.assert_close(found.means, expected @ counted)


@pytest.mark.parametrize("assume", [None, "label-shift"])
def test_ample_data_give_the_prevalences_and_calibrated_probabilities(assume):
    uq = MultilabelShiftUQ(assume=assume).calibrate(draw(20_000)).adapt(draw(20_000, THETA)[0])
    torch.testing.assert_close(uq.target_prior, mix(THETA) @ SETS, atol=0.015, rtol=0)
    report = uq.evaluate(draw(20_000, THETA))
    assert report["ece"] < 0.015 < 0.04 < report["uncorrected/ece"]


def test_known_prevalences_are_matched():
    rates = mix(THETA) @ SETS
    uq = MultilabelShiftUQ(method="weighted").calibrate(source := draw(8000)).adapt(prior=rates)
    assert uq.target_prior.equal(rates)
    assert (uq._correction.weights[0].float() @ source[1].float()).allclose(rates, atol=1e-3)
    assert uq.evaluate(draw(20_000, THETA))["row_recall"] == pytest.approx(0.9, abs=0.015)


def within(values, level, slack):
    values = torch.tensor(values).double()
    error = 3 * values.std(0) / len(values) ** 0.5
    return bool(((values.mean(0) > level - error) & (values.mean(0) < level + slack + error)).all())


def test_under_any_mix_of_label_sets_recalls_hold_and_the_alarm_is_rare():
    each, rows, alarms, held = [], [], [], []
    for _ in range(40):
        chances = (mix().log() + torch.randn(32)).softmax(0)
        source, target, test = (
            draw(1000, leak=0),
            *(draw(n, chances=chances, leak=0) for n in (600, 3000)),
        )
        uq = MultilabelShiftUQ().calibrate(source).adapt(target[0])
        each.append(uq.evaluate(test).per_label["recall"].value.tolist())
        rows.append(row_recall(uq.fork(method="weighted")(test[0]).sets, test[1]))
        _, low, high = uq.forecast().per_label["prevalence"]
        held.append(((low < chances @ SETS) & (chances @ SETS < high)).float().mean())
        alarms.append(uq.alarm)
    assert within(each, 0.9, 0.01)
    assert within(rows, 0.9, 0.015)
    assert sum(alarms) <= 4
    assert np.mean(held) > 0.9


@pytest.mark.filterwarnings("ignore:The labelled rows are unlike")
@pytest.mark.parametrize("weighted", [False, True])
def test_labelled_rows_keep_the_recall_whatever_has_changed(weighted):
    def changed(rows):
        z, y = draw(rows, THETA)
        return 0.6 * z - 1.5 + torch.randn_like(z), y

    uq, (z, y), found = MultilabelShiftUQ(method="weighted").calibrate(draw(500)), changed(5000), []
    assert row_recall(uq(z).sets, y) < 0.6
    for _ in range(60):
        few, weights = changed(100 + 100 * weighted), None
        if weighted:  # rows with high outputs are labelled three times as often
            chance = torch.where(few[0].sum(1) > -10, 0.9, 0.3)
            kept = torch.rand(200) < chance
            few, weights = (few[0][kept], few[1][kept]), 1 / chance[kept]
        found.append(row_recall(uq.adapt(labelled=few, sample_weight=weights)(z).sets, y))
    assert within(found, 0.9, 0.03)
    assert uq.guarantee.startswith("finite-sample whatever has changed")
    report = uq.evaluate((z, y))
    assert report["brier"] < 0.9 * report["uncorrected/brier"]


def test_drift_rings_the_alarm_and_is_not_corrected_as_shift():
    z, y = draw(3000)
    z = z + torch.tensor([0.8, -0.6, 0.5, -0.9, 0.7])
    uq = MultilabelShiftUQ().calibrate(draw(3000)).adapt(z)
    report = uq.evaluate((z, y))
    assert uq.alarm
    assert uq.guarantee.startswith("none")
    assert report["brier"] < 1.06 * report["uncorrected/brier"]


def test_many_labels_are_corrected_in_blocks():
    def rows(count, rates):
        y = torch.rand(count, 170) < rates
        return 3 * y - 3 + torch.randn(count, 170), y

    before = torch.full((170,), 0.03)
    after = before * (0.5 * torch.randn(170)).exp()
    uq = MultilabelShiftUQ(method="weighted").calibrate(rows(2000, before))
    report = uq.adapt(rows(2000, after)[0]).evaluate(rows(2000, after))
    assert (uq.target_prior - after).abs().mean() < 0.5 * (before - after).abs().mean()
    assert report["brier"] < report["uncorrected/brier"]
    assert report["row_recall"] == pytest.approx(0.9, abs=0.02)
    assert uq.forecast()["set_size"].value == pytest.approx(report["set_size"], rel=0.1)
    assert not uq.alarm


def test_repeated_rows_in_groups_widen_the_forecast_and_ring_no_alarm():
    def repeated(rows):
        return tuple(x.repeat_interleave(10, 0) for x in (*draw(rows), torch.arange(rows)))

    source, target = repeated(400), repeated(200)
    uq = MultilabelShiftUQ(group_fn=lambda x: x[2]).calibrate(source).adapt(target)
    naive = MultilabelShiftUQ().calibrate(source[:2]).adapt(target[0])
    wide, narrow = (x.forecast()["row_recall"] for x in (uq, naive))
    assert wide.high - wide.low > 2 * (narrow.high - narrow.low)
    assert (uq.alarm, uq.guarantee[:11]) == (False, "approximate")
