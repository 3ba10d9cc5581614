import json
import pickle

import pytest
import torch

from tests import populations
from tests.history.common import calibrated, site, sites
from torch_lsuq import LabelShiftWarning
from torch_lsuq._utils.messages import quietly


@pytest.mark.parametrize("ordered", [False, True])
def test_a_row_is_what_the_user_would_have_got(ordered):
    uq, history = calibrated(), sites(6)
    row = uq.fork().add_history(history, ordered=ordered).backtest(max_error=0.2).to_pandas()
    row, target = row.loc["site 4"], history.pop("site 4")
    if ordered:
        del history["site 5"]
    learnt = uq.fork().add_history(history, ordered=ordered).adapt(target[0])
    with quietly():
        ways = {"": learnt, "without_history/": uq.fork().adapt(target[0]), "uncorrected/": uq}
        for prefix, twin in ways.items():
            found = dict(twin.evaluate(target)) | twin.policy(max_error=0.2).evaluate(target)
            for key in ("coverage", "set_size", "brier", "accuracy", "answered", "error"):
                assert row[prefix + key] == pytest.approx(found[key], abs=1e-4), prefix + key
    assert row["forecast_low"] == pytest.approx(learnt.forecast()["accuracy"].low, abs=1e-4)
    assert row["history_sites"] == len(history)


def test_the_verdict_tells_steady_periods_from_a_trend():
    uq = calibrated()
    assert uq.fork().add_history(sites(10), ordered=True).backtest().verdict.startswith("You can")
    months = {s: site(600, gap=3.2 - 0.4 * s, spread=0) for s in range(8)}
    with quietly():
        verdict = uq.add_history(months, ordered=True).backtest().verdict
    assert verdict.startswith("Do not rely")
    assert "trend" in verdict


def test_an_aim_that_is_met_by_deciding_nothing_is_no_success():
    uq = calibrated().add_history(sites(6))
    idle, greedy = uq.backtest(max_error=0.001), uq.backtest(recall={1: 0.999})
    assert idle.to_pandas()["error"].isna().all()
    assert "with care, as the policy mostly answered no row" in idle.verdict
    assert "with care, as the policy mostly flagged every row" in greedy.verdict
    assert "flagged 100% of the rows as 1." in greedy.verdict


def test_the_verdict_says_what_it_is_about():
    uq = calibrated().add_history(sites(7), ordered=True)
    assert "the 4 periods with enough history" in uq.backtest().verdict
    assert "does not use the history" in uq.fork(assume="label-shift").backtest().verdict


def test_a_site_that_is_a_review_queue_is_judged_by_its_weights():
    def queue():
        logits, labels = site(3000, gap=2, spread=0)
        chance = torch.where(logits.softmax(dim=1).amax(dim=1) < 0.7, 1, 0.1)
        seen = torch.rand(3000) < chance
        return {"logits": logits[seen], "y": labels[seen], "sample_weight": 1 / chance[seen]}

    found = calibrated().add_history({s: queue() for s in range(6)}).backtest().to_pandas()
    assert not found["alarm"].any()
    assert (found["forecast"] - found["accuracy"]).mean() == pytest.approx(0, abs=0.02)


def test_an_earlier_target_s_stand_ins_do_not_move_it():
    uq = calibrated(other_class="other").add_history(sites(4))
    before = uq.backtest().to_pandas()
    with quietly():
        uq.adapt(torch.cat([populations.target(500)[0], torch.randn(300, 3) - 4]))
    assert (uq.backtest().to_pandas()["brier"] - before["brier"]).abs().max() < 1e-4


def test_a_history_that_comes_after_the_target_warns_as_adapting_would():
    uq, odd = calibrated(confidence=0.99), site(2000, gap=0.2)[0] / 4
    with quietly():
        uq.adapt(site(2000, gap=2, spread=0)[0])
    with pytest.warns(LabelShiftWarning, match="needs at least 99 sites"):
        uq.add_history(sites(3, gap=2))
    assert "with confidence 0.75" in uq.diagnostics.set_guarantee
    uq = calibrated().add_history({s: (x / 4, y) for s, (x, y) in sites(6, gap=0.2).items()})
    with pytest.warns(LabelShiftWarning, match="unusual among the history's sites"):
        uq.adapt(odd).add_history(sites(6, gap=2))


@pytest.mark.parametrize("aim", [{}, {"recall": {"$b$": 0.8}}, {"costs": 1 - torch.eye(3)}])
def test_it_exports_with_names_as_text_and_changes_nothing(aim):
    name, uq = "<script>$x^$", calibrated(class_names=["a", "$b$", "c"])
    uq.add_history({name: site(), **sites(3)}, ordered=True)
    before, state = uq.state_dict(), torch.get_rng_state()
    found = pickle.loads(pickle.dumps(uq.backtest(**aim)))
    assert state.equal(torch.get_rng_state())
    assert all(x.equal(before[key]) for key, x in uq.state_dict().items())
    assert json.loads(found.to_json())["sites"][0]["site"] == name
    assert len(found.to_pandas()) == 4
    assert all(x.kind in "bif" for x in found.to_pandas().dtypes)
    page = found.to_html()
    assert "<script>" not in page
    assert "data:image/png" in page
    assert name in repr(found)
