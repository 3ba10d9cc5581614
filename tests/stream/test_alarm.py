import pytest
import torch

from tests import populations
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._stream.alarm import fit_bets, largest_correlation, log_gains
from torch_lsuq._stream.tracker import Tracker


def alarms(live, logits):
    return [(live(batch), live.alarm)[1] for batch in logits]


def noisy(logits):
    return logits + 3 * torch.randn_like(logits)


def test_no_class_wins_a_bet_on_average():
    """Then no mix does, and Ville's inequality bounds false alarms in a stream of any length."""
    fresh, labels = populations.draw((1, 1, 1), 30_000, source=populations.SOURCE)
    winning = 0
    for _ in range(20):
        source, tracker = populations.source(1000), Tracker()
        tracker.fit(*source)
        bets = fit_bets(*tracker.read(source[0]), source[1], torch.arange(1000), risk=0.04)
        factors = log_gains(*tracker.read(fresh), *bets).exp()
        assert factors.min() >= 0.1 - 1e-9
        winning += any(factors[labels == k].mean(dim=0).max() > 1 for k in range(3))
    assert winning <= 3  # 4 or more has chance 0.007 at this risk


def test_a_mix_that_only_moves_stays_quiet_long_after_the_source_is_outnumbered():
    for _ in range(4):
        live = calibrated(rows=500).stream()
        for mix in (FIRST, (1, 0, 0), SECOND, (0, 1, 0)):
            assert not any(alarms(live, batches(mix, 10, 1000)[0]))


@pytest.mark.parametrize("rows", [1, 20])
def test_it_rings_soon_after_a_change_and_ends_after_it(rows):
    live = calibrated(rows=4000).stream()
    assert not any(alarms(live, batches(FIRST, 20, 100)[0]))
    assert alarms(live, noisy(batches(FIRST, 240 // rows, rows)[0]))[-1]
    assert all(alarms(live, noisy(batches(SECOND, 10, 100)[0])))
    assert "WARNING" in repr(live.forecast())
    assert not alarms(live, batches(FIRST, 15, 100)[0])[-1]


def test_dependent_rows_ring_only_if_the_source_did_not_have_groups():
    def repeated(logits):
        return logits.repeat_interleave(50, dim=0)

    logits, labels = map(repeated, populations.source(600))
    source = logits, labels, torch.arange(len(labels)) // 50
    target = repeated(batches(FIRST, 1, 600)[0][0])
    unaware = LabelShiftUQ().calibrate(source[:2]).stream()
    aware = LabelShiftUQ(group_fn=lambda batch: batch[2]).calibrate(source).stream()
    assert any(alarms(unaware, target.split(200)))
    assert not any(alarms(aware, target.split(500)))
    assert any(alarms(aware, (3 * target).split(500)))


def test_the_correlation_within_groups_is_recovered():
    groups, labels = torch.arange(20_000) // 10, torch.arange(20_000) // 10_000
    values = torch.randn(2000, 1)[groups] + 3**0.5 * torch.randn(20_000, 1) + 9 * labels[:, None]
    assert largest_correlation(values, labels, groups) == pytest.approx(0.25, abs=0.03)


def test_too_small_a_source_turns_it_off_with_a_warning():
    uq = LabelShiftUQ(alpha=0.4).calibrate(populations.uniform(10, 90))
    with pytest.warns(LabelShiftWarning, match="alarm is off"):
        live = uq.stream()
    feed(live, 50 * torch.randn(3, 100, 10))
    assert live.alarm is False


def test_a_stream_from_a_wrapper_whose_alarm_fired_says_so():
    with pytest.warns(LabelShiftWarning, match="does not explain the target"):
        uq = calibrated().adapt(noisy(populations.target()[0]))
    with pytest.warns(LabelShiftWarning, match="Its own alarm starts afresh"):
        uq.stream()
