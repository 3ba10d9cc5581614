"""The ``history`` option."""

import pickle

import pytest

from tests.callback.project import Classifier, attached, by_hand, labelled_target, loader, train
from tests.callback.rows import TARGET_MIX
from torch_lsuq import LabelShiftCallback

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


def test_a_bad_history_is_refused_before_training():
    with pytest.raises(TypeError, match="map each site's name"):
        LabelShiftCallback(history=list(MONTHS.values()))
    with pytest.raises(ValueError, match="method='standard'"):
        LabelShiftCallback(history=MONTHS, method="standard")
