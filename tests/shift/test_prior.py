"""The prior on drift, and what asserting label shift gives."""

import pytest

from tests.populations import source, target
from torch_lsuq import LabelShiftUQ
from torch_lsuq._parts.summary import Needs, Summary
from torch_lsuq._wrapper import session_of
from torch_lsuq.shift._inference import infer
from torch_lsuq.shift._prior import CAUTIOUS, NO_DRIFT


def test_without_drift_all_of_the_shift_is_believed_and_the_alarm_still_rings():
    model = session_of(LabelShiftUQ(preset="sharp").calibrate(source())).correction.source
    rows = Summary.of(Needs(sample=True), target(gap=1.2)[0])
    cautious, asserted = (infer(model, rows, None, x) for x in (CAUTIOUS, NO_DRIFT))
    assert cautious.trust < 0.5
    assert asserted.trust == 1
    assert not asserted.draws.drifts.any()
    assert asserted.goodness == pytest.approx(cautious.goodness)
    assert asserted.goodness.alarm
