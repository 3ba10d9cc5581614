"""Seeded simulations. Each policy's true figures are counted on a large population."""

import math

import pytest
import torch

from tests import populations
from tests.decisions.common import COSTS, adapted
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def assert_rare(breaks, chance=0.05):
    assert sum(breaks) <= len(breaks) * chance + 2.5 * math.sqrt(len(breaks) * chance)


def figures(policy, logits, labels, k=0):
    actions = policy(logits)
    right, answered = actions == labels, actions >= 0
    return {
        "answered": float(answered.float().mean()),
        "error": float((answered & ~right).sum() / answered.sum().clamp_min(1)),
        "recall": float(right[labels == k].float().mean()),
        "precision": float(right[actions == k].float().mean().nan_to_num(1)),
    }


def run_trials(make, population, trials):
    aims = {"max_error": 0.1, "recall": {0: 0.8}, "precision": {0: 0.8}}
    found = {kind: [] for kind in aims}
    for _ in range(trials):
        uq = make()
        for kind, aim in aims.items():
            found[kind].append(figures(uq.policy(**{kind: aim}), *population))
    assert_rare([x["error"] > 0.1 for x in found["max_error"]])
    assert_rare([x["recall"] < 0.8 for x in found["recall"]])
    assert_rare([x["precision"] < 0.8 for x in found["precision"]])

    def mean(kind, key):
        return sum(x[key] for x in found[kind]) / trials

    return mean("max_error", "answered"), mean("recall", "recall"), mean("precision", "recall")


@pytest.mark.parametrize("preset", ["default", "sharp"])
def test_the_bounds_hold_under_label_shift_and_are_not_idle(preset):
    population = populations.target(20_000)
    answered, recall, found = run_trials(lambda: adapted(preset=preset), population, 12)
    assert answered > 0.75
    assert recall < 0.88
    assert found > 0.7


def drifted(rows):
    logits, labels = populations.target(rows, gap=1.7)
    return 2 * logits + torch.tensor([1.5, 0, 0]), labels


def test_with_labelled_rows_they_hold_whatever_has_changed():
    uq, population = LabelShiftUQ(seed=0).calibrate(populations.source()), drifted(20_000)
    assert figures(uq.policy(max_error=0.1), *population)["error"] > 0.12
    answered, recall, found = run_trials(lambda: uq.adapt(labelled=drifted(300)), population, 12)
    assert answered > 0.35
    assert recall < 0.92
    assert found > 0.3
    assert "approximate whatever has changed" in repr(uq.policy(max_error=0.1))


def test_an_error_just_above_the_bound_at_every_cutoff_seldom_passes_by_luck():
    def flat(rows):
        labels = torch.randint(2, (rows,))
        sign = (2 * labels - 1) * torch.where(torch.rand(rows) < 0.102, -1, 1)
        return sign * (1.5 + torch.rand(rows)), labels

    uq = LabelShiftUQ(calibration=None).calibrate(flat(200))
    cutoffs = [uq.adapt(labelled=flat(1000)).policy(max_error=0.1).cutoffs for _ in range(25)]
    assert_rare([x.isfinite().any() for x in cutoffs])


def test_rows_of_one_group_count_as_one():
    rows = populations.source(300)
    copies = (*(x.repeat_interleave(10, 0) for x in rows), torch.arange(3000) // 10)
    plain = LabelShiftUQ(calibration=None)
    grouped = LabelShiftUQ(calibration=None, group_fn=lambda batch: batch[2]).calibrate(copies)
    for aim in ({"max_error": 0.08}, {"recall": {1: 0.9}}):
        once, naive = (plain.calibrate(x).policy(**aim).cutoffs[1] for x in (rows, copies[:2]))
        assert abs(grouped.policy(**aim).cutoffs[1] - once) < abs(naive - once) / 2


def test_under_drift_it_is_more_careful_and_names_no_guarantee():
    uq = LabelShiftUQ(seed=0, calibration=None).calibrate(populations.source())
    usual = uq.policy(recall={0: 0.8})
    with pytest.warns(LabelShiftWarning, match="does not explain"):
        uq.adapt(drifted(2000))
    assert uq.policy(recall={0: 0.8}).cutoffs[0] < usual.cutoffs[0]
    for aim in ({"max_error": 0.2}, {"recall": {0: 0.8}}, {"precision": {0: 0.5}}):
        assert "guarantee: none: label shift does not explain" in repr(uq.policy(**aim))


def test_allowing_for_drift_promises_no_error_that_the_rows_cannot_show():
    uq = adapted(calibration="scaling").adapt(0.6 * populations.target(4000)[0])
    assert uq.policy(max_error=0.004).cutoffs.isinf().all()  # a wide Beta has much mass near 0


def test_several_recalls_hold_together():
    population, breaks = populations.target(20_000), []
    for _ in range(15):
        uq = LabelShiftUQ(calibration="scaling").calibrate(populations.source())
        found = uq.policy(recall={0: 0.8, 2: 0.8}).evaluate(population)["recall"]
        breaks.append(found[[0, 2]].min() < 0.8)
    assert_rare(breaks)


def test_costs_on_the_target_beat_those_that_ignore_the_shift():
    uq, population = LabelShiftUQ(preset="sharp", seed=0), populations.target(20_000)
    blind = uq.calibrate(populations.source()).policy(costs=COSTS)
    policy = uq.adapt(population[0]).policy(costs=COSTS)
    probs = population[0].softmax(dim=1) * populations.WEIGHTS
    costs = torch.tensor(COSTS).float()
    bayes = costs[population[1], (probs @ costs).argmin(dim=1)].mean()
    assert policy.evaluate(population)["cost"] < 1.03 * bayes
    assert blind.evaluate(population)["cost"] > 1.15 * bayes


def test_the_forecasts_intervals_hold():
    population, missed, widths = populations.target(40_000), [], []
    for _ in range(8):
        policy = adapted().policy(costs=COSTS, abstain_cost=0.5)
        truth = policy.evaluate(population)
        for key, (_, low, high) in policy.forecast().items():
            missed += torch.as_tensor((truth[key] < low) | (truth[key] > high)).flatten().tolist()
            widths.append(torch.as_tensor(high - low).max())
    assert_rare(missed)
    assert torch.tensor(widths).mean() < 0.12


def test_one_label_sets_err_more_often_than_alpha():
    logits, labels = populations.target(20_000, gap=1.0)
    uq = LabelShiftUQ(alpha=0.05, score="lac").calibrate(populations.target(4000, gap=1.0))
    sets = uq(logits).sets
    alone = sets.sum(dim=1) == 1
    assert populations.coverage(sets[alone], labels[alone]) < 0.93
