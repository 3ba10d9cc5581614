"""The ``history`` option."""

import pickle

import pytest

from tests.callback.project import Classifier, attached, by_hand, labelled_target, loader, train
from tests.callback.rows import TARGET_MIX
from torch_lsuq import LabelShiftCallback, LabelShiftWarning

MONTHS = {f"month {s}": loader(120, 40 + s, TARGET_MIX) for s in range(4)}


def test_a_fit_learns_the_history_and_a_checkpoint_takes_a_new_month(make_trainer):
    early = dict(list(MONTHS.items())[:3])
    module, callback = Classifier(), attached(history=early, ordered=True)
    make_trainer(callback).fit(module, train())
    expected = by_hand(module).add_history(early, ordered=True)
    assert callback.uq.thresholds.allclose(expected.thresholds, atol=1e-4)
    assert "history" in callback.uq.diagnostics.set_guarantee
    later = pickle.loads(pickle.dumps(attached(history=MONTHS, ordered=True)))
    test = labelled_target()
    make_trainer(later).test(module, test, callback.checkpoint_path, verbose=False)
    assert list(later.uq.backtest().to_pandas().index) == list(MONTHS)
    assert later.uq.thresholds.allclose(expected.add_history(MONTHS).thresholds, atol=1e-4)


def sizes(callback):
    return callback.uq.backtest().to_pandas()["rows"].to_dict()


def test_a_checkpoint_s_history_gives_way_to_the_one_that_is_given(make_trainer):
    module, first = Classifier(), attached(history=MONTHS, ordered=True)
    make_trainer(first).fit(module, train())

    def resumed(history):
        callback = attached(history=history, ordered=True)
        make_trainer(callback).test(module, labelled_target(), first.checkpoint_path, verbose=False)
        return list(sizes(callback).items())

    more, stored = loader(200, 50, TARGET_MIX), list(sizes(first).items())
    assert resumed({"month 3": more}) == [*stored[:3], ("month 3", 200)]
    assert resumed({"early": more} | MONTHS) == [("early", 200), *stored]
    with pytest.warns(LabelShiftWarning, match="has lost month 3"):
        assert resumed({"early": more} | dict(list(MONTHS.items())[:3]))[0][0] == "early"


def test_a_named_history_is_asked_for_at_each_test(make_trainer):
    module, callback, months = Classifier(), attached(history="months"), dict(MONTHS)
    module.months = lambda: months
    make_trainer(callback).test(module, labelled_target(), verbose=False)
    months["new"] = loader(200, 50, TARGET_MIX)
    make_trainer(callback).test(module, labelled_target(), verbose=False)
    assert list(sizes(callback)) == list(months)


def test_a_bad_history_is_refused_before_training():
    with pytest.raises(TypeError, match="map each site's name"):
        LabelShiftCallback(history=list(MONTHS.values()))
    with pytest.raises(ValueError, match="method='standard'"):
        LabelShiftCallback(history=MONTHS, method="standard")
