"""Run by every rank, each with a Lightning trainer under DDP."""

import json
from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import Subset

from tests.callback.project import QUIET, Classifier, Data, Validated, train, val
from tests.distributed.common import (
    ESTIMATION,
    EXACT,
    SOURCE,
    TARGET,
    TEST,
    assert_close,
    assert_same_on_all_ranks,
    assert_same_report,
    everyones,
    in_one_process,
    part,
    whole,
)
from torch_lsuq import LabelShiftCallback
from torch_lsuq.callback import _outputs

CASES = []


def case(function):
    CASES.append(function)
    return function


class Watched(Validated):
    rows_run = 0

    def forward(self, x):
        self.rows_run += len(x)
        return self.net(x)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        pass  # a synced log would itself hang beside an empty rank


def attached(arrange=whole, **options):
    data = {"source": arrange(SOURCE), "target": arrange(TARGET), "estimation": arrange(ESTIMATION)}
    return LabelShiftCallback(**data | EXACT | options)


def make_trainer(size, *callbacks, **flags):
    flags = QUIET | {"strategy": "ddp", "devices": size} | flags
    return pl.Trainer(callbacks=list(callbacks), **flags)


def sensible():
    """Ranks' modules are equal, and better than chance without training."""
    module = Watched()
    module.net = torch.nn.Linear(4, 3)
    module.net.weight.data, module.net.bias.data = 2 * torch.eye(3, 4), torch.zeros(3)
    module.allow_zero_length_dataloader_with_multiple_devices = True
    return module


@case
def fit_then_test(rank, size):
    module, callback, saver = Watched(), attached(), ModelCheckpoint(monitor="age")
    trainer = make_trainer(size, callback, saver, max_epochs=3, logger=CSVLogger("logs"))
    trainer.fit(module, train(), val())
    counts = everyones(module.rows_run)
    assert sum(counts) == 21 + 61 + 23
    assert max(counts) - min(counts) <= 3
    assert_same_on_all_ranks(callback.uq)
    assert len(set(everyones(callback.checkpoint_path))) == 1
    last = in_one_process(Classifier.load_from_checkpoint(callback.checkpoint_path))
    assert_close(callback.uq, last)
    best = in_one_process(Classifier.load_from_checkpoint(saver.best_model_path))

    with mock.patch.object(_outputs, "find_spec", return_value=None):  # no picture, for speed
        for path, expected in ((None, last), ("best", best), (callback.checkpoint_path, last)):
            (result,) = trainer.test(module, whole(TEST), ckpt_path=path)
            (report,) = callback.reports
            assert_close(callback.uq, expected)
            assert_same_report(report, expected)
            assert result == pytest.approx({f"lsuq/{key}": x for key, x in report.items()})
    if rank == 0:
        assert (
            json.loads(Path(trainer.logger.log_dir, "lsuq_report.json").read_text())["rows"] == 19
        )


@case
def batch_norm_is_that_of_the_checkpoint(rank, size):
    module, callback = Classifier(), attached()
    make_trainer(size, callback).fit(module, train())
    assert len({str(x) for x in everyones(module.net[1].running_mean)}) == size
    saved = Classifier.load_from_checkpoint(callback.checkpoint_path)
    assert_close(callback.uq, in_one_process(saved))


@case
def data_module_and_a_random_split(rank, size):
    torch.manual_seed(rank)
    module, callback, data = Classifier(), LabelShiftCallback(), Data()
    trainer = make_trainer(size, callback)
    trainer.fit(module, data)
    thresholds = callback.uq.thresholds.clone()
    results = everyones(trainer.test(module, data))
    assert results == results[:1] * size
    assert callback.uq.thresholds.equal(thresholds)
    assert callback.reports[0].rows == 301
    assert_same_on_all_ranks(callback.uq)


@case
def several_loaders_and_fewer_rows_than_ranks(rank, size):
    module, callback = sensible(), attached()
    one_row = torch.utils.data.DataLoader(Subset(whole(TEST).dataset, [0]))
    make_trainer(size, callback).test(module, [whole(TEST), one_row])
    assert_same_report(callback.reports[0], in_one_process(module))
    assert callback.reports[1].rows == 1


@case
def uneven_and_empty_shards_in_a_test(rank, size):
    def stream(data):
        return (batch for batch in whole(data))

    for empty, form in ((0, whole), (size - 1, stream)):

        def arrange(data, empty=empty, form=form):
            return form(part(data, rank, size, empty))

        module, callbacks = sensible(), [attached(arrange), attached(arrange, alpha=0.4)]
        trainer = make_trainer(size, *callbacks, use_distributed_sampler=False)
        trainer.test(module, arrange(TEST))
        assert (module.rows_run == 0) == (rank == empty)
        for callback, alpha in zip(callbacks, (0.3, 0.4), strict=True):
            expected = in_one_process(module, alpha=alpha)
            assert_close(callback.uq, expected)
            assert_same_report(callback.reports[0], expected)


@case
def predict(rank, size):
    module = sensible()
    wanted = in_one_process(module)(TEST[0]).sets
    found = make_trainer(size, attached(predict=True)).predict(module, whole(TEST))
    assert torch.cat([x.sets for x in found]).equal(wanted[rank::size])

    callbacks = attached(predict=True), attached(alpha=0.4)
    trainer = make_trainer(size, *callbacks, use_distributed_sampler=False)
    trainer.test(module, whole(TEST))  # so that both hold a calibration
    shard = whole(part(TEST, rank, size, empty=0))
    for data in (shard, (batch for batch in shard)):
        module.net.weight.data *= 1.5
        found = trainer.predict(module, data)
        assert sum(everyones(sum(len(x.sets) for x in found or []))) == 19
    module.net.weight.data *= 0.5
    module.validation_step = lambda *batch: None
    trainer.validate(module, shard)
    for callback, alpha in zip(callbacks, (0.3, 0.4), strict=True):
        assert_close(callback.uq, in_one_process(module, alpha=alpha))


@case
def sites_labelled_rows_and_a_forecast(rank, size):
    module, few = sensible(), whole(ESTIMATION)
    callback = attached(target=[whole(TARGET), whole(SOURCE)], labelled=[None, few], score="lac")
    trainer = make_trainer(size, callback, use_distributed_sampler=False)
    tests = [whole(part(data, rank, size, empty=0)) for data in (TEST, TEST[:1])]
    results = trainer.test(module, tests)
    assert_same_report(callback.reports[0], in_one_process(module, score="lac"))
    expected = in_one_process(module, score="lac").adapt(whole(SOURCE), labelled=few)
    torch.testing.assert_close(callback.sites[1].thresholds, expected.thresholds)
    assert_same_on_all_ranks(callback.sites[1])
    assert callback.reports[1] is None
    if rank:  # Lightning gives a rank without batches no results
        value = callback.sites[1].forecast()["coverage"].value
        assert results[1]["lsuq/forecast/coverage/dataloader_idx_1"] == pytest.approx(value)


@case
def steps_are_watched_under_ddp(rank, size):
    class Scaling(Watched):
        def validation_step(self, batch):
            self(batch[0] / 255)

        def test_step(self, batch):
            return self(batch[0])

    module, callback = Scaling(), attached(reuse_outputs=True)
    trainer = make_trainer(size, callback, enable_checkpointing=False)
    with pytest.warns(UserWarning, match="validation_step gives the network other inputs"):
        trainer.fit(module, train(), val())
    trainer.test(module, whole(TEST))  # which may calibrate again, for rank 0's BatchNorm
    module.rows_run = 0
    trainer.test(module, whole(TEST))
    assert module.rows_run == -(-19 // size) + 4  # the first batch runs twice


@case
def reused_outputs_are_checked_on_every_rank(rank, size):
    module, callback = sensible(), attached(reuse_outputs=True)
    module.test_step = lambda batch: {"logits": module(batch[0])}
    make_trainer(size, callback).test(module, whole(TEST))
    assert_same_report(callback.reports[0], in_one_process(module))
    module.test_step = lambda batch: module(batch[0]) * (2 if rank == 1 else 1)
    trainer = make_trainer(size, callback, use_distributed_sampler=False)
    with pytest.raises(ValueError, match="leave reuse_outputs out"):
        trainer.test(module, whole(part(TEST, rank, size, empty=0)))


@case
def an_error_on_one_rank_reaches_every_trainer(rank, size):
    def spoiled(data):
        inputs, labels = part(data, rank, size)
        return whole((inputs, labels + 3 * (rank == 1)))

    class Missing(Data):
        def calibration_dataloader(self):
            if rank == 1:
                raise FileNotFoundError("no such file")
            return whole(SOURCE)

    with pytest.raises(ValueError, match="range 0 to 2"):
        make_trainer(size, attached(source=spoiled(SOURCE))).fit(sensible(), train())
    with pytest.raises(ValueError, match="range 0 to 2"):
        make_trainer(size, attached(), use_distributed_sampler=False).test(
            sensible(), spoiled(TEST)
        )
    with pytest.raises(ValueError, match="no such file"):
        make_trainer(size, LabelShiftCallback()).test(sensible(), Missing())


@case
def tensor_parallelism_is_refused(rank, size):
    strategy = pl.strategies.ModelParallelStrategy(1, size)
    module = sensible()
    module.configure_model = lambda: None
    with pytest.raises(RuntimeError, match="tensor_parallel_size.*not supported"):
        make_trainer(size, attached(), strategy=strategy).fit(module, train())


@case
def a_policy_is_that_of_one_process(rank, size):
    aim, module = {"costs": 1 - torch.eye(3), "abstain_cost": 0.3}, sensible()
    callback, expected = attached(policy=aim), in_one_process(module).policy(**aim)
    (result,) = make_trainer(size, callback).test(module, whole(TEST))
    counted = expected.evaluate(whole(TEST))
    for key in ("answered", "error", "cost"):
        assert result[f"lsuq/policy/{key}"] == pytest.approx(counted[key])
    pooled = callback.policy.evaluate(part(TEST, rank, size, empty=1))
    torch.testing.assert_close(pooled, counted, equal_nan=True)
    assert len({str(x) for x in everyones(callback.uq.policy(recall={0: 0.5}).cutoffs)}) == 1
