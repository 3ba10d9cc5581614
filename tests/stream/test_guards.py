"""A stream has the guards of adapt, and leaves the network that it shares alone."""

import copy

import pytest
import torch
from torch import nn

from tests import populations
from tests.stream.common import FIRST, batches, calibrated, feed
from tests.test_devices import Watch
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

WORDS = (torch.arange(20) % 3 != 1).expand(10, -1)


def tagger():
    x, y = batches(populations.SOURCE, 400)
    x[:, ~WORDS[0]], y[:, ~WORDS[0]] = torch.tensor([9.0, 0, 0]), -100
    return LabelShiftUQ(lambda x, **masks: x, layout="tokens", seed=0).calibrate((x, y)), x[:10]


def test_positions_that_the_source_skipped_get_one_word():
    uq, x = tagger()
    live = uq.stream()
    with pytest.warns(LabelShiftWarning, match="skipped positions"):
        live(x)
    live(x)
    assert "skipped positions" in live.forecast().notes[0]
    told, masked = uq.stream(), uq.stream()
    told(x, loss_mask=WORDS)
    masked.from_logits(x, attention_mask=WORDS)
    assert told.target_prior.equal(masked.target_prior)
    assert told.target_prior[0] < 0.2 < live.target_prior[0]


def test_an_unused_mask_gets_a_word():
    uq, x = tagger()
    with pytest.warns(LabelShiftWarning, match="not used: word_mask"):
        uq.stream()(x[:2], word_mask=WORDS[:2])


def test_rows_that_a_mask_skips_teach_nothing():
    uq, x = calibrated(), batches(FIRST, 1, 200)[0][0]
    live = uq.stream()
    live(logits=x, loss_mask=x.argmax(dim=1) == 2)
    assert live.target_prior[2] > 0.6


def test_mostly_nan_is_told_once_each_time_that_it_happens():
    live, sound = calibrated().stream(), batches(FIRST, 20)[0]
    some, most = sound.clone(), sound.clone()
    some[:, :4], most[:, :18] = torch.nan, torch.nan
    for _ in range(2):
        feed(live, some)
        feed(live, sound)
        assert "NaN" not in str(live.forecast().notes)
        with pytest.warns(LabelShiftWarning, match="NaN") as caught:
            feed(live, most)
        assert len(caught) == 1
        assert "NaN" in live.forecast().notes[0]


def test_nan_at_the_padding_is_no_fault():
    uq, x = tagger()
    real = (torch.arange(20) % 5 == 2).expand(10, -1)
    live = uq.stream()
    for _ in range(5):
        live(x.masked_fill(~real[..., None], torch.nan), attention_mask=real)
    assert "NaN" not in str(live.forecast().notes)


def test_on_an_accelerator_the_word_waits_for_a_call_that_waits(monkeypatch):
    monkeypatch.setattr("torch_lsuq._stream.stream.may_branch_on_values", lambda tensor: False)
    live = calibrated().stream()
    live(torch.full((100, 3), torch.nan))
    feed(live, batches(FIRST, 20)[0])
    with pytest.warns(LabelShiftWarning, match="NaN"):
        assert not live.alarm


def test_masks_and_guards_never_wait_for_the_device():
    uq, x = tagger()
    live, x, mask = uq.stream().to("meta"), x.to("meta"), WORDS.to("meta")
    with Watch() as watch:
        for name in ("attention_mask", "mask", "odd_mask", "loss_mask"):
            live(x, **{name: mask.float()}, lengths=mask.sum(dim=1))
    assert not watch.offenders


def test_other_weights_are_noticed(monkeypatch):
    monkeypatch.setattr("torch_lsuq._guards.weights._CHECKING_SHARE", torch.inf)
    uq, x = calibrated(populations.identity()), batches(FIRST, 1)[0][0]
    running, asked = uq.stream(), uq.stream()
    running(x)
    uq.model.weight.data.mul_(2)
    for call in (uq.stream, lambda: running(x), asked.forecast):
        with pytest.warns(LabelShiftWarning, match="other weights"):
            call()
    running(x)


@pytest.mark.parametrize("nested", [False, True])
def test_loading_leaves_the_shared_network_alone(nested):
    def holder(live):
        return nn.ModuleDict({"live": live}) if nested else live

    old, x = calibrated(populations.identity()).stream(), batches(FIRST, 1)[0][0]
    state, network = copy.deepcopy(holder(old).state_dict()), populations.identity()
    same = calibrated(network).stream()
    holder(same).load_state_dict(state)
    assert same.model is network
    network.weight.data.mul_(2)
    live = calibrated(network).stream()
    with pytest.warns(LabelShiftWarning, match="its own copy"):
        holder(live).load_state_dict(state)
    assert network.weight.equal(2 * torch.eye(3))
    assert all(map(torch.equal, live(x), old(x)))


def test_state_without_the_network_is_checked_against_it():
    state = calibrated(populations.identity()).stream().state_dict()
    del state["model.weight"]
    network = populations.identity()
    network.weight.data.mul_(2)
    live = calibrated(network).stream()
    with pytest.warns(LabelShiftWarning, match="other weights"):
        live.load_state_dict(state, strict=False)
