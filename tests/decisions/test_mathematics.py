"""Against slow references, which share no code with the package."""

import math

import pytest
import torch
from scipy import stats

from tests import populations
from tests.decisions.common import AIMS, COSTS, adapted
from torch_lsuq import ABSTAIN, LabelShiftUQ
from torch_lsuq._stats.sample import Sample


def slow_action(kind, probs, cutoffs):
    if kind == "costs":
        costs = [sum(p * row[a] for p, row in zip(probs, COSTS, strict=True)) for a in range(3)]
        return ABSTAIN if min(costs) > 0.5 else costs.index(min(costs))
    named = {"max_error": [0, 1, 2], "recall": [0], "precision": [0, 2]}[kind]
    if reached := [k for k in named if probs[k] >= cutoffs[k]]:
        return max(reached, key=lambda k: probs[k] / cutoffs[k])
    return max((k for k in range(3) if k not in named), key=probs.__getitem__, default=ABSTAIN)


@pytest.mark.parametrize("kind", AIMS)
def test_actions_and_their_figures(kind):
    uq, (logits, labels) = adapted(), populations.target(500)
    policy = uq.policy(**AIMS[kind])
    actions = [slow_action(kind, x, policy.cutoffs.tolist()) for x in uq(logits).probs.tolist()]
    assert policy(logits).dtype == torch.int64
    assert policy(logits).tolist() == actions
    assert len(set(actions)) == 3 + (kind in ("max_error", "costs"))

    pairs = list(zip(labels.tolist(), actions, strict=True))
    answered = [(y, a) for y, a in pairs if a != ABSTAIN]
    expected = {
        "answered": len(answered) / 500,
        "error": sum(y != a for y, a in answered) / len(answered),
        "precision": [pairs.count((k, k)) / actions.count(k) for k in range(3)],
        "recall": [pairs.count((k, k)) / labels.tolist().count(k) for k in range(3)],
        "flagged": [actions.count(k) / 500 for k in range(3)],
    }
    if kind == "costs":
        expected["cost"] = sum(0.5 if a == ABSTAIN else COSTS[y][a] for y, a in pairs) / 500
    found = policy.evaluate(list(zip(logits.split(64), labels.split(64), strict=True)))
    assert found.keys() == expected.keys() == policy.forecast().keys()
    for key, value in expected.items():
        assert torch.as_tensor(found[key]).tolist() == pytest.approx(value)


@pytest.mark.parametrize(("rows", "level"), [(59, 0.95), (200, 0.9), (1000, 0.8)])
def test_a_recalls_cutoff_is_wilkss_order_statistic(rows, level):
    own = torch.randn(rows) + 1
    logits, labels = torch.cat([own, torch.randn(500) - 1]), (torch.arange(rows + 500) < rows)
    policy = LabelShiftUQ(calibration="scaling").calibrate((logits, labels.long()))
    policy = policy.policy(recall={1: level})
    misses = max(r for r in range(rows) if stats.binom.cdf(r, rows, 1 - level) <= 0.05)
    assert (policy(own) != 1).sum() == misses
    assert "finite-sample under any label shift" in repr(policy)


@pytest.mark.parametrize("seed", range(3))
def test_on_labelled_rows_the_bound_is_close_to_clopper_and_pearsons(seed):
    torch.manual_seed(seed)
    logits, labels = populations.target(1000)
    uq = LabelShiftUQ(calibration=None).calibrate(populations.source())
    answered = (uq.adapt(labelled=(logits, labels)).policy(max_error=0.1)(logits) >= 0).sum()
    sureness, top = logits.softmax(dim=1).max(dim=1)
    wrong = (top != labels)[sureness.argsort(descending=True)].cumsum(0).numpy()
    most = (stats.binom.cdf(wrong, range(1, 1001), 0.1) <= 0.05).nonzero()[0].max() + 1
    assert most - 25 <= answered <= most + 2


def test_the_cutoffs_of_two_costs_are_elkans():
    uq = LabelShiftUQ().calibrate(populations.uniform(2, 500))
    assert uq.policy(costs=[[0, 1], [9, 0]]).cutoffs.tolist() == pytest.approx([0.9, 0.1])
    chow = uq.policy(costs=[[0, 1], [1, 0]], abstain_cost=0.2)
    assert chow.cutoffs.tolist() == pytest.approx([0.8, 0.8])
    assert uq.policy(costs=[[0, 1], [1, 2]]).cutoffs.tolist() == [0, math.inf]


@pytest.mark.parametrize("options", [{}, {"bins": 4}], ids=["blended", "bins alone"])
def test_rows_are_left_out_of_their_bins_with_their_groups(options):
    logits, labels = populations.source()
    uq = LabelShiftUQ(**options).calibrate((3 * logits, labels)).adapt(weights=populations.WEIGHTS)
    groups = torch.arange(2000) // 4
    source, binning = uq._correction.source, uq.calibrator
    logits, labels = (x[source.calibrates] for x in source.sample[:2])
    rows = Sample(logits, labels, groups[: len(labels)])
    found, bins = binning.left_out(rows), binning.bin_index(logits)
    for row in range(0, len(labels), 97):
        twin = binning.fork()
        pairs = twin._pairs.clone()
        for other in (rows.groups == rows.groups[row]).nonzero()[:, 0]:
            pairs[2] -= ((pairs[0] == bins[other]) & (pairs[1] == labels[other])).long()
        twin._pairs = pairs
        twin._refresh()
        torch.testing.assert_close(found[row], twin(logits[[row]])[0], atol=2e-4, rtol=0)
    assert (found - binning(logits)).abs().max() > 0.01
