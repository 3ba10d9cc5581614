"""Labels that are stale, chosen, repeated, weighted or numbered wrongly; and interrupted steps."""

import copy
from unittest import mock

import pytest
import torch

from tests import populations
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed, same_state
from torch_lsuq import LabelShiftWarning, Prediction
from torch_lsuq._stream.follower import Follower

CHOICES = {
    "one class": lambda given, labels: labels == 0,
    "all but one class": lambda given, labels: labels != 0,
    "complaints": lambda given, labels: given.probs.argmax(dim=1) != labels,
}


def give(live, given, labels, chosen, whole):
    if whole:
        return live.feedback(given, labels.masked_fill(~chosen, -100))
    return live.feedback(Prediction(*(x[chosen] for x in given)), labels[chosen])


@pytest.mark.filterwarnings("ignore:.*labels (do not fit|seem to be in another order)")
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("choice", CHOICES)
def test_chosen_labels_only_widen_the_sets_until_others_come(choice, whole):
    live = calibrated(preset="sharp", include_top=False).stream()
    blind, (logits, labels) = copy.copy(live), batches(populations.SOURCE, 12, 400)

    def label_some():
        for batch, own in zip(logits[:6], labels[:6], strict=True):
            given, _ = live(batch), blind(batch)
            give(live, given, own, CHOICES[choice](given, own), whole)

    with pytest.warns(LabelShiftWarning, match="no random draw") as caught:
        label_some()
    assert sum("no random draw" in str(x.message) for x in caught) == 1
    assert "unlike the rows around them" in live.forecast().verdict
    ours, theirs = live(logits[6]), blind(logits[6])
    torch.testing.assert_close(ours.probs, theirs.probs, atol=1e-4, rtol=0)
    assert (ours.sets >= theirs.sets).float().mean() > 0.995
    for batch, own in zip(logits[7:], labels[7:], strict=True):
        live.feedback(live(batch), own)
    assert "do not seem" not in live.forecast().verdict


@pytest.mark.parametrize("whole", [True, False])
def test_a_moving_mix_and_a_changing_share_of_labels_raise_no_doubt(whole):
    live = calibrated().stream()
    for mix, share in ((FIRST, 0.9), (SECOND, 0.05), (FIRST, 0.5), (SECOND, 0), (FIRST, 1)):
        for batch, labels in zip(*batches(mix, 3, 200), strict=True):
            give(live, live(batch), labels, torch.rand(200) < share, whole)
    assert not live._follower.has_doubted_labels


@pytest.mark.parametrize("late", [False, True])
def test_the_forecast_allows_for_rows_that_are_unlike_the_labelled_ones(late):
    live = calibrated(preset="sharp").stream()
    (logits,), (labels,) = batches(populations.SOURCE, 1, 1500, gap=3.0)
    given = live(logits)
    if not late:
        live.feedback(given, labels)
        assert "holds whatever has changed" in live.forecast().verdict
    (harder,), (truth,) = batches(populations.SOURCE, 1, 1000, gap=0.7)
    accuracy = (live(harder).probs.argmax(dim=1) == truth).float().mean()
    if late:
        live.feedback(given, labels)
    forecast = live.forecast()
    assert forecast["accuracy"].low < accuracy < 0.9 < forecast["accuracy"].high
    assert "holds whatever has changed" not in forecast.verdict
    assert "latest rows are unlike" in forecast.notes[0]
    assert (forecast["recall"].low <= forecast["recall"].high).all()


@pytest.mark.parametrize("discrete", [False, True])
def test_labels_that_come_again_are_skipped(discrete):
    live, ((logits,), (labels,)) = calibrated().stream(), batches(FIRST, 1, 100)
    given = live(2.0 * (logits > 2) if discrete else logits)
    for rows in torch.arange(100).split(10):
        live.feedback(Prediction(*(x[rows] for x in given)), labels[rows])
    before = live.forecast()
    with pytest.warns(LabelShiftWarning, match="100 of these rows.* once"):
        live.feedback(given, labels)
    assert live.forecast() == before
    live.feedback(live(given.logits), labels)  # the same outputs, but other rows
    assert live._follower.control.labels == 200


@pytest.mark.parametrize(("shuffled", "words"), [(False, "another order"), (True, "do not fit")])
def test_labels_that_do_not_fit_the_outputs_get_one_warning_and_a_note(shuffled, words):
    live, (logits, labels) = calibrated().stream(), batches((0.4, 0.3, 0.3), 8, 100)
    wrong = labels.flip(1) if shuffled else 2 - labels
    with pytest.warns(LabelShiftWarning, match=words) as caught:
        list(map(live.feedback, map(live, logits), wrong))
    assert len(caught) == 1
    assert words in live.forecast().notes[0]


def test_the_mix_is_that_of_a_period_that_was_labelled_in_full():
    live = calibrated(preset="sharp").stream()
    pairs = zip(batches(FIRST, 1, 700), batches(SECOND, 1, 300), strict=True)
    logits, labels = (torch.cat([one[0], other[0]]) for one, other in pairs)
    live.feedback(live(logits + torch.tensor([0.0, 3, 0])), labels)
    torch.testing.assert_close(live.target_prior, labels.bincount() / 1000, atol=0.02, rtol=0)


def test_starting_labels_with_sampling_weights_are_thinned_to_a_random_draw():
    uq, ((logits,), (labels,)) = calibrated(), batches(FIRST, 1, 4000)
    kept = (labels != 0) | (torch.rand(4000) < 0.1)
    uq.adapt(labelled=(logits[kept], labels[kept]), sample_weight=1 + 9.0 * (labels[kept] == 0))
    assert uq.stream().target_prior[0] == pytest.approx(FIRST[0], abs=0.08)


@pytest.mark.parametrize("method", ["_track", "_record", "_refresh"])
def test_an_interrupted_step_changes_nothing(method):
    live, logits = calibrated(score="adapted").stream(), batches(SECOND, 3, 70)[0]
    feed(live, logits[:2])
    before, usual = live.state_dict(), getattr(Follower, method)

    def interrupted(*args, **kwargs):
        usual(*args, **kwargs)
        raise KeyboardInterrupt

    with mock.patch.object(Follower, method, interrupted), pytest.raises(KeyboardInterrupt):
        live(logits[2])
    assert same_state(live.state_dict(), before)
