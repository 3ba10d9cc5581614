import json
import pickle

import pytest
import torch

from tests.history.common import calibrated, site, sites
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
