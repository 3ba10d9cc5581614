"""Labelled rows must not leave a policy useless without a way out."""

import re

import pytest

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

AIM = {"max_error": 0.03}


def draw(rows):
    return populations.uniform(5, rows, gap=2.6)


def calibrated(preset="sharp", **options):
    return LabelShiftUQ(preset=preset, seed=0, **options).calibrate(draw(3000))


def answered(uq, rows):
    return uq.policy(**AIM).evaluate(rows)["answered"]


@pytest.mark.parametrize("preset", ["sharp", "default"])
def test_under_assumed_label_shift_labels_cost_few_answers(preset):
    uq, target = calibrated(preset, assume="label-shift"), draw(4000)
    before = answered(uq.adapt(target), target)
    assert before > 0.5
    for _ in range(3):
        policy = uq.adapt(target, labelled=draw(100)).policy(**AIM)
        found = policy.evaluate(target)
        assert found["answered"] > 0.9 * before
        assert found["error"] < 0.035
    assert "under label shift, if the labelled rows are a random draw" in repr(policy)


def test_pooled_labels_add_to_a_small_source():
    uq = LabelShiftUQ(preset="sharp", assume="label-shift").calibrate(populations.uniform(2, 100))
    with pytest.warns(LabelShiftWarning, match="only by flagging every row"):
        uq.policy(recall={1: 0.96})
    policy = uq.adapt(labelled=populations.uniform(2, 100)).policy(recall={1: 0.96})
    assert policy.cutoffs[1] > 0
    assert "finite-sample under any label shift" in repr(policy)


def test_labels_stand_alone_where_the_outputs_reject_the_assumption():
    logits, labels = draw(4000)
    logits = logits / 3
    uq = calibrated(assume="label-shift").adapt(logits, labelled=(logits[:900], labels[:900]))
    assert "whatever has changed" in repr(uq.policy(max_error=0.1))


def test_the_warning_gives_ways_out_that_work():
    uq, target = calibrated(), draw(4000)
    with pytest.warns(LabelShiftWarning, match=r"assume='label-shift'.*add_history") as caught:
        assert answered(uq.adapt(target, labelled=draw(60)), target) == 0
    assert answered(uq.fork(assume="label-shift"), target) > 0.5
    rows = int(re.search(r"about ([\d,]+) labelled", str(caught[0].message))[1].replace(",", ""))
    assert rows < 1000
    with pytest.warns(LabelShiftWarning):  # at least once, for the first
        worked = [answered(uq.adapt(labelled=draw(n)), target) > 0 for n in [60] + [rows] * 8]
    assert sum(worked) >= 6


def test_with_a_history_the_way_out_is_to_leave_the_labels():
    uq, target = calibrated().add_history({x: draw(800) for x in "abcdef"}), draw(2000)
    with pytest.warns(LabelShiftWarning, match="rest on the history: adapt.target. without"):
        assert answered(uq.adapt(target, labelled=draw(60)), target) == 0
    assert answered(uq.adapt(target), target) > 0
