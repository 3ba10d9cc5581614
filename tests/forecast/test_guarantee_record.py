"""Every result reads one record of what holds, so they agree."""

import dataclasses
import pickle
import re

import pytest
import torch

from tests.populations import TARGET, WEIGHTS, source, target
from torch_lsuq import Diagnostics, LabelShiftUQ
from torch_lsuq._report.diagnostics import guarantees_of

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")

STATES = {
    "source": lambda uq: uq,
    "prior": lambda uq: uq.adapt(prior=TARGET),
    "target": lambda uq: uq.adapt(target()[0]),
    "alarm": lambda uq: uq.adapt(target()[0] / 2),
    "labels": lambda uq: uq.adapt(labelled=target(300)),
    "repeats": lambda uq: uq.calibrate([source(200)] * 10).adapt(prior=TARGET),
}


def in_state(state, **options):
    return STATES[state](LabelShiftUQ(seed=0, **options).calibrate(source()))


@pytest.mark.parametrize("assume", [None, "label-shift"])
@pytest.mark.parametrize("state", STATES)
def test_sets_policies_and_verdicts_agree_on_whether_anything_holds(state, assume):
    uq, void = in_state(state, assume=assume), state in ("alarm", "repeats")
    found = uq.diagnostics
    assert found.set_guarantee.startswith("none: ") == void
    assert found.verdict.startswith("Nothing is promised") == void
    assert ("may be far off" in uq.forecast().verdict) == void
    for aim in ({"max_error": 0.2}, {"recall": {0: 0.7}}):
        promise = repr(uq.policy(**aim)).splitlines()[1].split("guarantee: ")[1]
        assert promise == found.set_guarantee if void else not promise.startswith("none: ")
    assert ("is assumed" in found.set_guarantee) == bool(assume and state == "target")


@pytest.mark.parametrize(
    ("state", "options"),
    [
        *((state, {}) for state in STATES),
        ("target", {"method": "standard"}),
        ("target", {"confidence": 0.9}),
        ("source", {"method": "macro"}),
        ("labels", {"method": "label-conditional", "confidence": 0.8}),
    ],
)
def test_diagnostics_that_have_only_their_texts_say_the_same(state, options):
    found = in_state(state, **options).diagnostics
    texts = Diagnostics(**dataclasses.asdict(found))  # as a release up to 0.3 stored them
    assert [str(x) for x in guarantees_of(texts)] == [
        found.set_guarantee,
        found.probability_guarantee,
    ]
    assert str(texts) == str(found)


def test_the_record_is_pickled_without_private_names_and_its_text_is_never_read():
    found = in_state("alarm", method="macro").diagnostics
    assert b"torch_lsuq._" not in pickle.dumps(found)
    twin = pickle.loads(pickle.dumps(found))
    vars(twin)["set_guarantee"] = "finite-sample"
    assert guarantees_of(twin) == guarantees_of(found)
    assert re.match("Nothing is promised.*rows of each class", twin.verdict)


def test_the_papers_thresholds_are_exact_for_known_weights_but_not_for_a_known_mix():
    uq = in_state("source", preset="paper")
    assert uq.adapt(weights=WEIGHTS).diagnostics.set_guarantee.startswith("finite-sample")
    assert uq.adapt(prior=TARGET).diagnostics.set_guarantee.startswith("asymptotic")


def test_a_forecast_that_assumes_label_shift_allows_for_no_drift_and_says_so():
    uq = in_state("alarm", calibration=None)
    usual, assumed = uq.forecast(), uq.fork(assume="label-shift").forecast()
    widths = [torch.mean(x["recall"].high - x["recall"].low) for x in (usual, assumed)]
    assert widths[1] < widths[0] / 2
    assert "drift" not in assumed.basis
    assert "may be far too narrow" in assumed.notes[0]
