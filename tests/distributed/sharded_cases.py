"""Run by every rank, on models that FSDP2 has sharded over a CPU mesh."""

from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor

from tests.callback.project import train, val
from tests.distributed.common import (
    ESTIMATION,
    EXACT,
    SOURCE,
    TARGET,
    TEST,
    assert_close,
    assert_same_on_all_ranks,
    assert_same_report,
    in_one_process,
    part,
    whole,
)
from tests.distributed.trainer_cases import attached, make_trainer
from torch_lsuq import LabelShiftUQ
from torch_lsuq.callback import _outputs

CASES = []


def case(function):
    CASES.append(function)
    return function


class Deep(nn.Module):
    """Its second block runs only for some batches, as an expert would."""

    def __init__(self, routed=False):
        super().__init__()
        torch.manual_seed(0)
        self.blocks = nn.ModuleList(nn.Linear(4, 4) for _ in range(3))
        self.head, self.routed = nn.Linear(4, 3), routed
        self.head.weight.data = 2 * torch.eye(3, 4)

    def forward(self, x):
        x = x + 0.1 * self.blocks[0](x)
        if x.abs().max() > 100:
            raise OverflowError("halfway")
        chosen = x[:, :1] > 2 if self.routed else x[:, :1].isfinite()
        if chosen.any():
            x = x + 0.1 * self.blocks[1](x) * chosen
        return self.head(x + 0.1 * self.blocks[2](x))


def sharded(model, mesh, *, head=False, **settings):
    for block in [*model.blocks, *[model.head] * head]:
        fully_shard(block, mesh=mesh, **settings)
    return fully_shard(model, mesh=mesh, **settings)


def check(model, arrange, expected):
    uq = LabelShiftUQ(model, **EXACT)
    uq.calibrate(arrange(SOURCE), estimation=arrange(ESTIMATION)).adapt(arrange(TARGET))
    assert_same_report(uq.evaluate(arrange(TEST)), expected)
    assert_close(uq, expected)
    assert_same_on_all_ranks(uq)
    assert all(isinstance(x, DTensor) for x in model.parameters())
    return uq


def uneven(rank, size, empty=None):
    return lambda data: whole(part(data, rank, size, empty))


@case
def unequal_and_empty_ranks(rank, size):
    mesh, expected = init_device_mesh("cpu", (size,)), in_one_process(Deep())
    for arrange in (whole, *(uneven(rank, size, empty) for empty in (None, 0, size - 1))):
        uq = check(sharded(Deep(), mesh), arrange, expected)
    assert uq(TEST[0]).sets.equal(expected(TEST[0]).sets)


@case
def ways_of_sharding(rank, size):
    mesh, expected = init_device_mesh("cpu", (size,)), in_one_process(Deep())
    prefetching, joined = sharded(Deep(), mesh), Deep()
    prefetching.blocks[0].set_modules_to_forward_prefetch(list(prefetching.blocks[1:]))
    fully_shard(list(joined.blocks[1:]), mesh=mesh)
    replicated = init_device_mesh("cpu", (size, 1), mesh_dim_names=("replicate", "shard"))
    for model in (
        prefetching,
        fully_shard(joined, mesh=mesh),
        sharded(Deep(), mesh, reshard_after_forward=False),
        sharded(Deep(), mesh, reshard_after_forward=True),
        sharded(Deep(), replicated),
    ):
        check(model, uneven(rank, size), expected)
    check(sharded(Deep(routed=True), mesh), whole, in_one_process(Deep(routed=True)))
    halved = sharded(Deep(), mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    report = LabelShiftUQ(halved).calibrate(uneven(rank, size, 0)(ESTIMATION)).evaluate(whole(TEST))
    assert report.rows == 19


@case
def an_error_on_one_rank_reaches_all_and_training_goes_on(rank, size):
    mesh, expected = init_device_mesh("cpu", (size,)), in_one_process(Deep())
    model = sharded(Deep(), mesh, head=True)
    uq = check(model, whole, expected)

    def batches(fault, guilty):
        yield SOURCE[0][:5] + rank, SOURCE[1][:5]
        if rank == guilty:
            yield fault(*SOURCE)
        yield from whole(ESTIMATION)

    for guilty in (0, size - 1):
        for call, fault, message in (
            (uq.calibrate, lambda x, y: (1000 * x, y), "halfway"),
            (uq.adapt, lambda x, y: (x[:, :3], y), "cannot be multiplied"),
            (uq.evaluate, lambda x, y: (x, y + 3), "range 0 to 2"),
            (uq.evaluate, lambda x, y: 1 / 0, "division by zero"),
        ):
            with pytest.raises(Exception, match=message) as caught:
                call(batches(fault, guilty))
            assert str(caught.value).startswith("Rank ") != (rank == guilty)
    assert_same_report(uq.evaluate(uneven(rank, size, 0)(TEST)), expected)
    untouched = sharded(Deep(), mesh, head=True)  # on a CPU, torch 2.7 sums the ranks' gradients
    for network in (model, untouched):
        nn.functional.cross_entropy(network(SOURCE[0]), SOURCE[1]).backward()
    for own, other in zip(model.parameters(), untouched.parameters(), strict=True):
        torch.testing.assert_close(own.grad.full_tensor(), other.grad.full_tensor())


@case
def pixels(rank, size):
    torch.manual_seed(0)
    data, model = (torch.randn(9, 4, 3, 3), torch.randint(3, (9, 3, 3))), nn.Conv2d(4, 3, 1)
    options = EXACT | {"layout": "pixels", "method": "standard", "calibration": None}
    alone = LabelShiftUQ(model, **options, distributed=False).calibrate(data, estimation=[data])
    fully_shard(model, mesh=init_device_mesh("cpu", (size,)))
    own = uneven(rank, size)
    uq = LabelShiftUQ(model, **options).calibrate(own(data), estimation=own(data))
    torch.testing.assert_close(uq.thresholds, alone.thresholds, rtol=0, atol=1e-5)


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.is_sharded = Deep(), False
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def configure_model(self):
        if not self.is_sharded:
            sharded(self.net, self.device_mesh["data_parallel"])
        self.is_sharded = True

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch), sync_dist=True)

    def test_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def trainer_with(size, *callbacks, **flags):
    return make_trainer(size, *callbacks, strategy=ModelParallelStrategy(size, 1), **flags)


@case
def the_callback_fits_and_tests(rank, size):
    module, callback, plain = Module(), attached(uneven(rank, size)), Deep()
    trainer = trainer_with(size, callback)
    trainer.fit(module, train(), val())
    plain.load_state_dict({key: x.full_tensor() for key, x in module.net.state_dict().items()})
    expected = in_one_process(plain)
    assert_close(callback.uq, expected)
    trainer.strategy.barrier()
    assert_close(LabelShiftUQ.load(Path(callback.checkpoint_path) / "meta.pt", plain), expected)
    restored = attached(source=None, estimation=None)
    with mock.patch.object(_outputs, "find_spec", return_value=None):  # no picture, for speed
        trainer.test(module, whole(TEST))
        trainer_with(size, restored).test(Module(), whole(TEST), ckpt_path=callback.checkpoint_path)
    for each in (callback, restored):
        assert_same_report(each.reports[0], expected)


@case
def the_trainers_loops_may_be_unequal(rank, size):
    expected = in_one_process(Deep())
    for empty in (None, 0, size - 1):
        own = uneven(rank, size, empty)
        callbacks = attached(own, prefix="a", reuse_outputs=True), attached(predict=True)
        trainer, module = trainer_with(size, *callbacks, use_distributed_sampler=False), Module()
        with mock.patch.object(_outputs, "find_spec", return_value=None):
            trainer.test(module, own(TEST))
        for callback in callbacks:
            assert_same_report(callback.reports[0], expected)
        found = trainer.predict(module, own(TEST)) or []
        for (sets, *_), (x, _) in zip(found, own(TEST), strict=True):
            assert sets.equal(expected(x).sets)

    spoiled = whole((TEST[0], TEST[1] + 3 * rank))
    with pytest.raises(ValueError, match="range 0 to 2"):
        trainer_with(size, attached(), use_distributed_sampler=False).test(Module(), spoiled)
