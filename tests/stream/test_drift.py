"""What a stream does when more than the mix has changed, or nothing has."""

import pytest
import torch

from tests import populations
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed
from torch_lsuq import LabelShiftUQ
from torch_lsuq._stream.alarm import describe
from torch_lsuq._stream.tracker import Drift


def test_every_class_of_the_source_has_residuals_of_mean_zero():
    (logits, labels), drift = populations.source(), Drift()
    outputs = logits.double().log_softmax(dim=1), logits.double().softmax(dim=1)
    drift.fit(*outputs, labels, 1.0)
    residuals = describe(*outputs) @ drift._projection
    assert residuals.std(dim=0).max() > 0.5
    assert max(residuals[labels == k].mean(dim=0).abs().max() for k in range(3)) < 1e-9


def test_the_correlation_is_near_zero_for_a_mix_that_jumps_and_is_recovered_under_drift():
    uq = calibrated(rows=20_000)
    live = uq.stream()
    for mix in (FIRST, SECOND) * 4:
        feed(live, batches(mix, 10, 50)[0])
    assert live._follower.tracker.drift.correlation < 0.002

    live, logits = uq.stream(), 0.7 * batches(FIRST, 100, 50)[0]
    feed(live, logits)
    tracker = live._follower.tracker
    residuals = describe(*tracker.read(logits.flatten(0, 1))) @ tracker.drift._projection
    exact = residuals.mean(dim=0).square().sum() / residuals.square().sum(dim=1).mean()
    assert float(tracker.drift.correlation) == pytest.approx(float(exact), rel=0.2)


@pytest.mark.parametrize("preset", ["default", "sharp"])
def test_drift_that_looks_like_a_new_mix_does_no_harm(preset):
    """A weak model, whose logits shrink and gain an offset. Plain EM gives class 0 all the mass."""
    uq = LabelShiftUQ(preset=preset, include_top=False, seed=0)
    uq.calibrate(populations.source(4000, gap=1.0))
    logits, labels = batches(populations.SOURCE, 80, 50, gap=1.0)
    logits, labels = 0.6 * logits + torch.tensor([1.0, 0, 0]), labels.flatten()
    live = uq.stream()
    ours, plain = [x.flatten(0, 1) for x in feed(live, logits)], uq(logits.flatten(0, 1))
    briers = [(x[1] - torch.eye(3)[labels]).square().sum() for x in (ours, plain)]
    assert briers[0] < 1.05 * briers[1]
    assert populations.coverage(ours[0], labels) > populations.coverage(plain[0], labels) - 0.03
    torch.testing.assert_close(live.target_prior, ours[1][-1000:].mean(dim=0), atol=0.04, rtol=0)


def test_a_rare_class_is_not_inflated_and_is_followed_when_it_surges():
    mix = (0.998, 0.002)
    live = LabelShiftUQ(seed=0).calibrate(populations.draw(mix, 30_000)).stream()
    probs = feed(live, populations.draw(mix, 10_000)[0].split(100))[1]
    assert probs[..., 1].mean() < 0.004
    feed(live, populations.draw((0.7, 0.3), 2000, source=mix)[0].split(100))
    assert live.target_prior[1] > 0.2


@pytest.mark.parametrize("options", [{"assume": "label-shift"}, {"preset": "paper"}], ids=str)
def test_under_the_assumption_drift_holds_nothing_back_and_the_alarm_still_rings(options):
    logits = 0.7 * batches(SECOND, 30, 100)[0]
    sure, cautious = calibrated(**options).stream(), calibrated().stream()
    for live in (sure, cautious):
        feed(live, logits)
    assert sure.target_prior[2] > max(0.7, cautious.target_prior[2] + 0.05)
    assert sure.alarm
    forecast, wide = sure.forecast(), cautious.forecast()["class_mix"]
    assert "WARNING" in repr(forecast)
    _, low, high = forecast["class_mix"]
    narrow = bool((high - low).max() < (wide.high - wide.low).max() / 2)
    assert narrow == ("assume" in options)  # the paper's preset alone asserts nothing
