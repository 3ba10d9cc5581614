"""Streams of tokens and pixels."""

import pytest
import torch

from tests import populations
from tests.stream.common import FIRST, SECOND, batches
from torch_lsuq import LabelShiftUQ
from torch_lsuq._stream.follower import spread_sample


class Tagger(torch.nn.Module):
    def forward(self, input_ids, attention_mask=None):
        return input_ids


def test_padding_is_not_learned_from():
    uq = LabelShiftUQ(Tagger(), layout="tokens", seed=0).calibrate(batches(populations.SOURCE, 400))
    mask = (torch.arange(200) < 10).expand(8, -1).long()
    streams = [uq.stream() for _ in range(4)]
    for real in batches(SECOND, 80, 10)[0].split(8):
        tokens = torch.cat([real, torch.tensor([50.0, 0, 0]).expand(8, 190, 3)], dim=1)
        assert streams[0](input_ids=tokens, attention_mask=mask).sets.shape == tokens.shape
        streams[1](tokens, mask)
        streams[2].from_logits(tokens, attention_mask=mask, u=torch.rand(8, 200))
        streams[3](tokens)
    for live in streams[:3]:
        assert live.target_prior.equal(streams[0].target_prior)
        assert not live.alarm
    assert streams[0].target_prior[2] > 0.7
    assert streams[3].target_prior[0] > 0.8
    assert streams[0].forecast()["class_mix"].value[2] > 0.6


def test_the_mask_beside_ready_logits_is_read():
    uq = LabelShiftUQ(layout="tokens", seed=0).calibrate(batches(populations.SOURCE, 400))
    logits, mask = batches(SECOND, 50)[0], (torch.arange(20) < 10).expand(50, -1)
    logits[~mask] = torch.tensor([50.0, 0, 0])
    live = uq.stream()
    live.from_logits({"logits": logits, "attention_mask": mask})
    assert live.target_prior[2] > 0.6


def images(mix, count):
    """16 x 16 pixels, in four bands that each repeat one row."""
    logits, labels = (x.repeat_interleave(64, dim=1) for x in batches(mix, count, 4))
    return logits.mT.reshape(count, 3, 16, 16), labels.view(count, 16, 16)


def test_dependent_pixels_are_followed_and_covered_without_a_false_alarm():
    uq = LabelShiftUQ(layout="pixels", include_top=False, seed=0)
    live, covered = uq.calibrate(images(populations.SOURCE, 1000)).stream(), []
    for mix in (FIRST, SECOND):
        for _ in range(25):
            logits, labels = images(mix, 16)
            sets, probs, _ = live(logits)
            covered.append(sets.gather(1, labels[:, None]).float().mean())
            assert sets.shape == probs.shape == logits.shape
            assert not live.alarm
        assert (live.target_prior - torch.tensor(mix)).abs().max() < 0.15
    assert torch.stack(covered).mean() == pytest.approx(0.9, abs=0.035)
    for _ in range(10):
        live(3 * images(SECOND, 16)[0])
    assert live.alarm


def test_every_real_position_is_as_likely_to_be_learned_from():
    places, real = torch.arange(100.0)[:, None], torch.arange(100) % 4 != 1
    drawn = torch.cat([spread_sample(places, real, 10, 10 * i) for i in range(300)])
    counts = drawn[:, 0].long().bincount(minlength=100)
    assert not counts[~real].any()
    assert (counts[real] - 40).abs().max() < 4 * 40**0.5
    few = spread_sample(places, real & (places[:, 0] < 5), 6, 0)[:, 0]
    assert few.nan_to_num(-1).tolist() == [0, 2, 3, 4, -1, -1]
