"""Bad aims, and aims that cannot be met."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from tests import populations
from tests.decisions.common import COSTS, NAMES, adapted
from torch_lsuq import ABSTAIN, LabelShiftUQ, LabelShiftWarning


@pytest.fixture(scope="module")
def uq():
    torch.manual_seed(0)
    return adapted()


@pytest.mark.parametrize(
    ("aim", "words"),
    [
        ({}, "exactly one of"),
        ({"max_error": 0.1, "recall": {0: 0.9}}, "got max_error and recall"),
        ({"max_error": 5}, "max_error"),
        ({"max_error": 0}, "max_error"),
        ({"max_error": math.nan}, "max_error"),
        ({"max_error": "0.1"}, "max_error"),
        ({"max_error": {0: 0.1}}, "one number"),
        ({"max_error": 0.1, "confidence": 95}, "confidence"),
        ({"max_error": 0.1, "abstain_cost": 1}, "goes with costs"),
        ({"recall": 0.9}, "map a class to its level"),
        ({"recall": {}}, "names no class"),
        ({"recall": {"ill": 1}}, r"recall\['ill'\]"),
        ({"recall": {"sick": 0.9}}, "sick"),
        ({"recall": {3: 0.9}}, "3"),
        ({"recall": {"ill": 0.9, 0: 0.8}}, "recall"),
        ({"precision": {-1: 0.9}}, "-1"),
        ({"costs": [[0, 1], [1, 0]]}, "must be 3 x 3"),
        ({"costs": [0, 1, 2]}, "K x K"),
        ({"costs": [[0, 1], [1]]}, "K x K"),
        ({"costs": "high"}, "K x K"),
        ({"costs": torch.full((3, 3), math.inf)}, "finite"),
        ({"costs": -torch.eye(3)}, "add one number"),
        ({"costs": COSTS, "abstain_cost": [1, 2]}, "one number"),
        ({"costs": pd.DataFrame(COSTS, list("abc"), NAMES)}, "must both be the classes"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_bad_aim_is_refused(uq, aim, words):
    with pytest.raises((TypeError, ValueError), match=words):
        uq.policy(**aim)


def test_it_needs_a_calibration():
    with pytest.raises(RuntimeError, match="not calibrated"):
        LabelShiftUQ().policy(max_error=0.1)


def test_aims_come_in_many_forms(uq):
    table = pd.DataFrame(COSTS, NAMES, NAMES).iloc[::-1, [1, 2, 0]]
    for costs in (np.array(COSTS), torch.tensor(COSTS).half(), table):
        assert uq.policy(costs=costs).cutoffs.equal(uq.policy(costs=COSTS).cutoffs)
    for recall in ({0: 0.9}, {np.int64(0): np.float64(0.9)}, pd.Series({"ill": 0.9})):
        assert uq.policy(recall=recall).cutoffs.equal(uq.policy(recall={"ill": 0.9}).cutoffs)


def offer(uq, words, **aim):
    with pytest.warns(LabelShiftWarning, match=words) as caught:
        policy = uq.policy(**aim)
    message = str(caught[0].message)
    assert message in repr(policy)
    return policy, float(re.search(r"promised is \D*([\d.]+\d)", message)[1])


def test_an_aim_out_of_reach_takes_the_safe_side_and_offers_one_that_works(uq):
    logits = populations.target()[0]
    policy, best = offer(uq, "at least 29,956 independent", max_error=0.0001)
    assert (policy(logits) == ABSTAIN).all()
    assert (
        policy.evaluate(populations.target())["error"] == policy.forecast()["answered"].value == 0
    )
    assert (uq.policy(max_error=best)(logits) != ABSTAIN).any()

    policy, best = offer(uq, "no row is flagged", precision={"ill": 0.9999})
    assert (policy(logits) > 0).all()
    assert (uq.policy(precision={"ill": best})(logits) == 0).any()

    policy, best = offer(uq, "at least 2,995 independent rows of the class", recall={"ill": 0.999})
    assert (policy(logits) == 0).all()
    assert (uq.policy(recall={"ill": best})(logits) != 0).any()


def test_recalls_that_exclude_each_other_are_refused(uq):
    with pytest.raises(ValueError, match="cannot be promised together"):
        uq.policy(recall=dict.fromkeys(NAMES, 0.95))


def test_a_class_without_source_rows():
    with pytest.warns(LabelShiftWarning, match="Absent"):
        uq = LabelShiftUQ().calibrate(populations.draw((0.5, 0.5, 0), 1000, source=(0.4, 0.4, 0.2)))
    with pytest.warns(LabelShiftWarning, match="has 0 to go by"):
        uq.policy(recall={2: 0.5})
    with pytest.warns(LabelShiftWarning):
        uq.adapt(prior=[0.3, 0.3, 0.4])
    with pytest.warns(LabelShiftWarning, match="every row abstains"):
        uq.policy(max_error=0.1)


def test_costs_on_the_models_own_probabilities_get_a_warning():
    with pytest.warns(LabelShiftWarning, match="ignore the target"):
        adapted(calibration=None).policy(costs=COSTS)


def test_names(uq):
    policy = uq.policy(max_error=0.1)
    assert policy.names(torch.tensor([[0, -1], [2, 1]])) == [["ill", None], ["unclear", "well"]]
    assert policy.names(torch.tensor(1)) == "well"
    for bad in (torch.tensor([3]), torch.tensor([-2]), torch.ones(2), torch.ones(2, 3) > 0):
        with pytest.raises(ValueError, match="whole numbers from -1 to 2"):
            policy.names(bad)


def test_the_rows_that_an_aim_would_take_are_about_enough():
    def with_rows(count):
        return LabelShiftUQ(preset="sharp").calibrate(populations.source(count))

    with pytest.warns(LabelShiftWarning, match="labelled rows of the target's mix") as caught:
        with_rows(200).policy(max_error=0.01)
    rows = int(re.search(r"about ([\d,]+) labelled", str(caught[0].message))[1].replace(",", ""))
    assert 200 < rows < 5000
    assert with_rows(4 * rows).policy(max_error=0.01).cutoffs.isfinite().all()


def test_more_rows_are_not_advised_for_a_model_that_is_never_sure():
    uq = LabelShiftUQ(preset="sharp").calibrate(populations.uniform(3, 2000, gap=0.2))
    with pytest.warns(LabelShiftWarning, match="sure of none. Ask for less"):
        uq.policy(max_error=0.05)


def test_a_recall_needs_a_share_above_zero(uq):
    with pytest.raises(ValueError, match="ill was given a share of 0"):
        uq.fork().adapt(prior=[0, 0.5, 0.5]).policy(recall={"ill": 0.8})
    policy = uq.fork().adapt(prior=[1e-4, 0.5, 0.4999]).policy(recall={"ill": 0.8})
    assert policy.evaluate(populations.target())["flagged"][0] < 0.5


def test_bins_that_rank_a_class_poorly_get_advice_that_works():
    rows = populations.draw((0.6, 0.38, 0.02), 6000, source=(0.6, 0.38, 0.02), gap=1.5)
    with pytest.warns(LabelShiftWarning, match="calibration='scaling'"):
        binned = LabelShiftUQ(calibration="binning", bins=1).calibrate(rows).policy(recall={2: 0.8})
    scaled = LabelShiftUQ(calibration="scaling").calibrate(rows).policy(recall={2: 0.8})
    assert scaled.evaluate(rows)["flagged"][2] < binned.evaluate(rows)["flagged"][2] / 2


@pytest.mark.parametrize("aim", [{"recall": {"ill": 0.95}}, {"max_error": 0.02}], ids=str)
def test_a_policy_that_drift_makes_useless_offers_to_assume_label_shift(aim):
    logits, labels = populations.target(4000)
    with pytest.warns(LabelShiftWarning, match="does not explain"):
        uq = adapted(calibration="scaling").adapt(0.8 * logits)
    with pytest.warns(LabelShiftWarning, match="assume='label-shift'") as caught:
        cautious = uq.policy(**aim).evaluate((0.8 * logits, labels))
    assert len(str(caught[0].message).split()) <= 45
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Label shift does not explain")
        policy = uq.fork(assume="label-shift").policy(**aim)
    assert "WARNING" not in repr(policy)
    assert "guarantee: none" in repr(policy)  # the alarm still rings
    found = policy.evaluate((0.8 * logits, labels))
    if "recall" in aim:
        assert found["recall"][0] > 0.94
        assert found["flagged"][0] < cautious["flagged"][0] - 0.3
    else:
        assert found["error"] < 0.025
        assert found["answered"] > cautious["answered"] + 0.3


def test_assuming_is_not_offered_where_it_would_not_help():
    with pytest.warns(LabelShiftWarning, match="does not explain"):
        uq = adapted().adapt(0.8 * populations.target(4000)[0])
    for aim in ({"recall": {"ill": 0.999}}, {"max_error": 0.0001}):
        with pytest.warns(LabelShiftWarning, match="promised") as caught:
            uq.policy(**aim)
        assert "assume" not in str(caught[0].message)
