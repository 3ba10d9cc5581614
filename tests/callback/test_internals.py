"""Each test fails if Lightning changes something that ``callback/_internals.py`` relies on."""

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities import CombinedLoader

from tests.callback.project import Bare, Classifier, attached, val
from torch_lsuq._utils.torch_internals import CALL_SLOT, is_compiled
from torch_lsuq.callback import _internals


def during(hook, probe):
    """A callback that keeps what ``probe(trainer, module)`` gives in one hook."""

    def run(self, trainer, module, *args, **kwargs):
        self.found = probe(trainer, module)

    return type("Probe", (pl.Callback,), {hook: run})()


def test_a_callback_is_handed_log_in_time_to_supply_a_step(make_trainer):
    steps = []

    class Early(pl.Callback):
        def __setattr__(self, name, value):
            if (module := _internals.module_attached_by(name, value)) is not None:
                assert _internals.trainer_of(module).testing
                context = _internals.stand_in_steps(module, test_step=lambda x: steps.append(x))
                vars(self)["context"] = context
                context.__enter__()

    module = Bare()
    assert _internals.trainer_of(module) is None
    make_trainer(Early()).test(module, val(), verbose=False)
    assert len(steps) == 1, "Lightning no longer sets callback.log before it looks for test_step"


@pytest.mark.parametrize("package", [pl, pytorch_lightning])
def test_placeholders_are_told_from_overrides(package):
    module = package.LightningModule()
    for name in ("forward", "test_step", "val_dataloader", "on_test_batch_start"):
        assert _internals.is_placeholder(getattr(module, name)), f"{name} moved to another class"
    assert _internals.is_placeholder(package.LightningDataModule().val_dataloader)
    assert not _internals.is_placeholder(Classifier().forward)


def test_callbacks_reordered_in_setup_run_in_that_order(make_trainer):
    order = []
    first = during("on_test_start", lambda *_: order.append("first"))
    second = during("on_test_start", lambda *_: order.append("second"))
    mover = during("setup", lambda trainer, _: _internals.run_last(trainer, type(first)))
    make_trainer(first, second, mover).test(Classifier(), val(), verbose=False)
    assert order == ["second", "first"]


def test_the_stage_can_be_changed_and_logging_silenced(make_trainer):
    def probe(trainer, module):
        with _internals.testing_stage(trainer), _internals.silenced_logging(module):
            module.log("refused in this hook", 1.0)
            within = trainer.testing, trainer.training
        return within, trainer.training

    callback = during("on_train_end", probe)
    make_trainer(callback, enable_checkpointing=False).fit(Classifier(), val())
    assert callback.found == ((True, False), True)


def test_a_batch_is_prepared_as_the_loop_does(make_trainer):
    class Hooks(pl.LightningDataModule):
        def test_dataloader(self):
            return val()

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] + 1, batch[1]]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] * 2, batch[1]]

    class Module(Classifier):
        def test_step(self, batch):
            self.seen = batch

    module, raw = Module(), next(iter(val()))
    callback = during("on_test_start", lambda *run: _internals.prepared_batch(*run, raw))
    make_trainer(callback, precision="64-true").test(module, Hooks(), verbose=False)
    torch.testing.assert_close(callback.found, module.seen, rtol=0, atol=0)


def test_the_loops_loaders_are_found(make_trainer):
    def probe(trainer, _):
        loaders, mode = _internals.running_loaders(trainer), _internals.loader_mode(trainer)
        return loaders, mode, _internals.skipped_its_loop(trainer)

    loaders, callback = {"b": val(), "a": val()}, during("on_test_start", probe)
    make_trainer(callback).test(Classifier(), CombinedLoader(loaders, "sequential"), verbose=False)
    assert callback.found == (list(loaders.values()), "sequential", False)
    assert _internals.takes_iterator(lambda self, dataloader_iter: None)
    assert not _internals.takes_iterator(Classifier().test_step)


@pytest.mark.filterwarnings("ignore:Total length of")
def test_a_loop_without_batches_runs_no_hooks(make_trainer):
    started = during("on_test_start", lambda *_: True)
    ended = during("teardown", lambda trainer, _: _internals.skipped_its_loop(trainer))
    make_trainer(started, ended).test(Classifier(), torch.utils.data.DataLoader([]), verbose=False)
    assert ended.found
    assert not hasattr(started, "found")


def test_the_results_are_reached_before_they_are_returned(make_trainer):
    def mark(trainer, _):
        _internals.results_in_the_making(trainer)[0]["mark"] = 1.0

    trainer = make_trainer(during("on_test_epoch_end", mark))
    assert "mark" in trainer.test(Classifier(), val(), verbose=False)[0]


@pytest.mark.parametrize(("strategy", "expected"), [("ddp_spawn", True), ("ddp", False)])
def test_spawning_strategies_are_recognized(make_trainer, strategy, expected):
    assert _internals.runs_in_workers(make_trainer(strategy=strategy, devices=2)) == expected


def test_callback_metrics_can_be_added_to_at_teardown(make_trainer):
    callback = during("teardown", lambda x, _: _internals.add_callback_metrics(x, {"late": 2.0}))
    trainer = make_trainer(callback)
    trainer.test(Classifier(), val(), verbose=False)
    assert trainer.callback_metrics["late"] == 2


def test_the_tuner_takes_the_callbacks_away(make_trainer):
    class Module(Classifier):
        batch_size = 2

        def test_dataloader(self):
            return val()

        def test_step(self, batch):
            self.trying = _internals.is_trying_batch_sizes(self.trainer)

    module, trainer = Module(), make_trainer(pl.Callback())
    Tuner(trainer).scale_batch_size(module, method="test", max_trials=1)
    assert module.trying
    trainer.test(module, verbose=False)
    assert not module.trying


def test_compiled_calls_are_recognized():
    layer = torch.nn.Linear(1, 1)
    assert not is_compiled(getattr(layer, CALL_SLOT))
    layer.compile(backend="eager")
    assert is_compiled(getattr(layer, CALL_SLOT))
    assert is_compiled(torch.compile(layer.forward, backend="eager"))
    assert not is_compiled(layer.forward)


def test_a_stand_in_gets_the_arguments_of_a_decorated_step(make_trainer):
    class Module(Classifier):
        @torch.no_grad()
        def test_step(self, batch):
            self.rows = len(batch[0])

    module = Module()
    unlabelled = torch.utils.data.DataLoader(list(zip(val().dataset.tensors[0])), 64)
    make_trainer(attached(), attached(alpha=0.2)).test(module, unlabelled, verbose=False)
    assert module.rows == 64
