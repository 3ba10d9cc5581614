"""Labelled rows through the wrapper: the mix, the shaped score, the forecast and the check."""

import re
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._report.report import details

OPTIONS = pytest.mark.parametrize(
    "options", [{}, {"preset": "sharp"}, {"calibration": None}, {"method": "standard"}], ids=str
)
MIX = torch.tensor([0.8, 0.1, 0.1])


def drifted(rows):
    return populations.draw(MIX, rows, source=[1.0, 1.0, 1.0], gap=1.5)


def calibrated(**options):
    uq = LabelShiftUQ(include_top=False, seed=0, **options)
    return uq.calibrate(populations.uniform(3, 2000))


def width(estimate):
    return estimate.high - estimate.low


@OPTIONS
def test_the_labels_correct_the_mix_and_the_other_rows_narrow_it(options):
    uq, few = calibrated(**options), drifted(300)
    alone = uq.fork().adapt(labelled=few).forecast()["class_mix"]
    joined = uq.adapt(drifted(2000), labelled=few).forecast()["class_mix"]
    assert_close(uq.target_prior, MIX, atol=3 * (0.8 * 0.2 / 300) ** 0.5, rtol=0)
    assert ((joined.low < MIX) & (joined.high > MIX)).all()
    assert width(joined).sum() < 0.92 * width(alone).sum()


@pytest.mark.parametrize("given", ["target", "prior", "nothing"])
def test_the_mix_is_the_same_wherever_it_is_shown(given, tmp_path):
    named = {"target": {"target": drifted(500)}, "prior": {"prior": MIX}, "nothing": {}}[given]
    uq = calibrated(preset="sharp").adapt(labelled=drifted(50), **named)
    forecast, report = uq.forecast(), uq.evaluate(drifted(100))
    mix = forecast["class_mix"]
    assert_close(mix.value.float(), uq.target_prior)
    assert report.diagnostics.target_prior == pytest.approx(mix.value.tolist())
    assert_close(details(report).mix_intervals[1], torch.stack(mix[1:]))
    uq.save(tmp_path / "uq.pt")
    assert LabelShiftUQ.load(tmp_path / "uq.pt").forecast() == forecast


def test_the_forecast_says_how_many_labels_would_halve_an_interval():
    uq, target = calibrated(), drifted(5000)
    first = uq.adapt(target, labelled=drifted(200)).forecast()
    more = re.search(r"About ([\d,]+) more labelled rows", " ".join(first.notes))[1]
    second = uq.adapt(target, labelled=drifted(200 + int(more.replace(",", "")))).forecast()
    assert width(second["accuracy"]) / width(first["accuracy"]) == pytest.approx(0.5, abs=0.1)


def test_the_shaped_score_misses_exactly_its_share_of_rows_that_are_left_out():
    uq, (logits, labels), missed = calibrated(preset="sharp"), drifted(20), 0
    for new in range(20):
        rest = torch.arange(20) != new
        uq.adapt(labelled=(logits[rest], labels[rest]))
        missed += not uq(logits[new : new + 1]).sets[0, labels[new]]
    assert missed == 2


def test_labels_shrink_the_sets_through_the_score():
    uq, few, (logits, labels) = calibrated(preset="sharp"), drifted(200), drifted(3000)
    sets = uq.fork().adapt(labelled=few)(logits).sets
    with mock.patch("torch_lsuq.conformal._counts.PSEUDO_COUNT", 1e12):
        assert populations.size(sets) < 0.85 * populations.size(uq.adapt(labelled=few)(logits).sets)
    assert populations.coverage(sets, labels) > 0.9 - 3 * (0.09 / 200) ** 0.5


@pytest.mark.parametrize("method", ["weighted", "label-conditional"])
def test_p_values_and_other_levels_agree_with_the_shaped_sets(method):
    target, few = drifted(300), drifted(400)
    base = calibrated(preset="sharp", method=method)
    uq = base.fork().adapt(target, labelled=few)
    for changed in ({"alpha": 0.2}, {"alpha": 0.3, "confidence": 0.8}):
        fresh = base.fork(**changed).adapt(target, labelled=few)
        assert_close(uq.fork(**changed).thresholds, fresh.thresholds)
    for alpha in (0.1, 0.2):
        assert (uq.p_values(target[0]) > alpha + 1e-6).equal(uq.fork(alpha=alpha)(target[0]).sets)


@pytest.mark.parametrize("score", ["lac", "adapted"])
def test_every_row_sets_the_thresholds_though_a_sample_is_kept(score):
    uq, few = calibrated(score=score), drifted(400)
    expected = uq.fork().adapt(labelled=few).thresholds
    with mock.patch("torch_lsuq._stats.sample._MOST_ROWS", 100):
        uq.adapt(labelled=few)
    assert_close(uq.thresholds, expected)
    assert uq.diagnostics.calibration_rows == 400
    assert uq.forecast().basis == "from 100 of the 400 labelled target rows"


def test_one_labelled_row_is_enough_for_a_forecast():
    uq = calibrated(preset="sharp", alpha=0.5).adapt(drifted(100), labelled=drifted(1))
    assert width(uq.forecast()["accuracy"]) > 0.8


def test_chosen_rows_get_a_warning_and_no_guarantee_and_leave_the_alarm(tmp_path):
    uq, (logits, labels) = calibrated(), drifted(1000)
    easiest = logits.softmax(dim=1).amax(dim=1).argsort()[-50:]
    with pytest.warns(LabelShiftWarning) as caught:
        uq.adapt(logits, labelled=(logits[easiest], labels[easiest]))
    first, second = (str(x.message) for x in caught)
    assert re.search("unlike the target's.*decile.*at random", first)
    assert second.startswith("Label shift does not explain")
    uq.save(tmp_path / "uq.pt")
    for kept in (uq.fork(alpha=0.2), LabelShiftUQ.load(tmp_path / "uq.pt")):
        assert kept.diagnostics.set_guarantee == "none: the labelled rows are unlike the target's"
        assert "at random" in " ".join(kept.forecast().notes)
    uq.adapt(logits, labelled=(logits[:50], labels[:50]))
    assert uq.diagnostics.set_guarantee.startswith("finite-sample")


def test_the_sources_own_rows_or_groups_are_found_but_ids_from_zero_are_not():
    source, ids = populations.uniform(3, 600), torch.arange(600)
    target, few = populations.uniform(3, 2000), populations.uniform(3, 50)
    uq = LabelShiftUQ(group_fn=lambda batch: batch[2]).calibrate((*source, ids))
    for rows in ((*few, ids[:50]), (*(x[:50] for x in source), ids[:50] - 100)):
        with pytest.warns(LabelShiftWarning, match="100% of them are also in the source"):
            uq.adapt((*target, torch.arange(2000) + 600), labelled=rows)
    uq.adapt((*target, torch.arange(2000)), labelled=(*few, ids[:50]))
    assert uq.diagnostics.set_guarantee.startswith("finite-sample")
