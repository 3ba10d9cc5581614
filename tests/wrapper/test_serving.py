"""Services copy a wrapper, and with it the state of its draws."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests import populations
from torch_lsuq import ConformalPredictor, LabelShiftUQ
from torch_lsuq._utils.random import make_key, rotated_by_row, uniform_at, uniform_on_cpu

OUTPUTS = {
    "plain": lambda x: x,
    "two centred logits": lambda x: torch.stack([x[:, 0], -x[:, 0]], dim=1),
    "confident log-probabilities": lambda x: (5 * x).log_softmax(dim=1),
    "weak": lambda x: x / 10,
    "bfloat16": lambda x: x.bfloat16().float(),
    "masked": lambda x: x.index_fill(1, torch.arange(4), -torch.inf),
    "masked by a number": lambda x: x.index_fill(1, torch.arange(2), -1e30),
}


@pytest.mark.parametrize("kind", OUTPUTS)
def test_one_draw_becomes_uniform_over_the_rows(kind):
    logits = OUTPUTS[kind](populations.uniform(6, 20_000, gap=1.5)[0])
    for draw in (0.0, 0.4, 1 - 2**-24):
        u = rotated_by_row(torch.full((20_000, 1), draw), logits)[:, 0].sort().values
        assert 0 <= u[0] <= u[-1] < 1
        assert (u - torch.linspace(0, 1, 20_000)).abs().max() < 0.02


def test_rounding_barely_moves_a_draw():
    logits, u = populations.uniform(6, 2000)[0], torch.rand(2000, 1)
    moved = rotated_by_row(u, logits) - rotated_by_row(u, logits.nextafter(2 * logits))
    assert (moved - moved.round()).abs().max() < 1e-3


@pytest.mark.parametrize("rows", [0, 1, 50])
def test_the_quick_draws_are_the_plain_ones(rows):
    key, start = make_key(3, "test"), 2**32 - 7
    assert uniform_on_cpu(key, start, rows)[:, 0].equal(uniform_at(key, start + torch.arange(rows)))


@pytest.mark.parametrize("seed", range(3))
def test_a_fork_for_each_row_covers_as_one_batch_does(seed):
    predictor = ConformalPredictor(0.3, include_top=False, seed=seed)
    predictor.fit(*populations.source(20_000))
    logits, labels = populations.source(1500)
    sets = torch.cat([predictor.fork()(row) for row in logits.split(1)])
    assert populations.coverage(sets, labels) == pytest.approx(0.7, abs=4 * (0.21 / 1500) ** 0.5)


def test_seeded_sets_do_not_depend_on_the_batch_size_or_on_saving(tmp_path):
    uq, logits = LabelShiftUQ(seed=1).calibrate(populations.source()), populations.target(300)[0]
    uq.save(tmp_path / "uq.pt")
    loaded = LabelShiftUQ.load(tmp_path / "uq.pt")
    assert torch.cat([loaded(x).sets for x in logits.split([1, 99, 1, 199])]).equal(uq(logits).sets)


def test_threads_take_each_draw_once():
    uq, row = LabelShiftUQ(seed=1).calibrate(populations.source()), torch.tensor([[1.0, 0.5, 0.0]])
    expected, interval = uq.fork()(row.expand(400, 3)).sets, sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            sets = torch.cat(list(pool.map(lambda _: uq(row).sets, range(400))))
    finally:
        sys.setswitchinterval(interval)
    assert sets.sum(dim=0).equal(expected.sum(dim=0))
    assert uq.state_dict()["_correction.conformal._drawn"] == 400


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_process_without_a_seed_spreads_its_parents_draw():
    predictor = ConformalPredictor(0.3, include_top=False).fit(*populations.source(20_000))
    logits, labels = populations.source(1000)
    if not (child := os.fork()):
        percent = 0
        try:
            state, sets = torch.get_rng_state(), []
            for row in logits.split(1):
                torch.set_rng_state(state)  # as each sibling finds it
                sets.append(predictor(row))
            percent = round(100 * populations.coverage(torch.cat(sets), labels))
        finally:
            os._exit(percent)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == pytest.approx(70, abs=6)


@pytest.mark.parametrize("through", [lambda x: x, lambda x: x.data], ids=["tensor", "data"])
@pytest.mark.parametrize("calibration", ["scaling", "binning"])
def test_buffers_written_in_place_take_effect(calibration, through):
    source, logits, u = populations.source(), populations.target(300)[0], torch.rand(300)
    uq, other = (LabelShiftUQ(calibration=calibration, seed=0).calibrate(source) for _ in "ab")
    before, wanted = uq.from_logits(logits, u=u), other.adapt(prior=[0.9, 0.05, 0.05])
    for own, given in zip(uq.buffers(), wanted.buffers(), strict=True):
        if own.shape == given.shape:
            through(own).copy_(given)
    assert not uq.from_logits(logits, u=u).sets.equal(before.sets)
    torch.testing.assert_close(uq.from_logits(logits, u=u), wanted.from_logits(logits, u=u))
