"""What the callback learns from the module's own steps: their outputs, and their preprocessing."""

import copy
from collections import UserDict
from contextlib import contextmanager
from types import SimpleNamespace

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, WeightedRandomSampler
from torchmetrics.classification import MulticlassAccuracy

from tests.callback.project import assert_reports, attached, labelled_target, train, val
from torch_lsuq import LabelShiftWarning

BATCHES = len(labelled_target())


class Network(nn.Linear):
    gain = 1.0

    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.config, self.signs = SimpleNamespace(head={"sign": 1}), torch.ones(3)

    def forward(self, x):
        return self.gain * self.config.head["sign"] * self.signs * super().forward(x)


class Module(pl.LightningModule):
    """Each step is ``step(module, inputs)``. ``passes`` counts the network's runs in a test."""

    def __init__(self, step, normalize=lambda x: x):
        super().__init__()
        self.net, self.accuracy = Network(4, 3), MulticlassAccuracy(3)
        self.net.weight.data = 2 * torch.eye(3, 4) + 0.1 * torch.rand(3, 4)
        self.step, self.normalize, self.passes = step, normalize, []
        self.net.register_forward_hook(lambda *_: self.passes.append(1))

    def forward(self, x):
        return self.net(self.normalize(x))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.step(self, batch[0]), batch[1])

    def test_step(self, batch, batch_idx):
        if batch_idx == 0:
            self.passes.clear()
        self.accuracy(self.step(self, batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


class Validated(Module):
    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.step(self, batch[0])


def passes_of_a_right_test(trainer, module):
    (result,) = trainer.test(module, labelled_target(), verbose=False)
    passes = len(module.passes)
    assert_reports(result, trainer.callbacks[-1].uq)
    return passes


def spoiling(module, x):
    logits = module(x)
    x.zero_()
    return logits.neg_()


SAME = {
    "self": lambda m, x: m(x),
    "forward": lambda m, x: m.forward(x),
    "child": lambda m, x: m.net(x - 1),
    "keyword": lambda m, x: m(x=x.clone()),
    "spoils its inputs and outputs": spoiling,
}


@pytest.mark.parametrize("name", SAME)
def test_a_plain_step_costs_one_pass(make_trainer, name):
    module = Module(SAME[name], normalize=lambda x: x - 1)
    assert passes_of_a_right_test(make_trainer(attached()), module) == BATCHES


@pytest.mark.parametrize("flags", [{"precision": "bf16-mixed"}, {"inference_mode": False}], ids=str)
def test_two_callbacks_share_the_steps_pass(make_trainer, flags):
    module = Module(SAME["self"])
    callbacks = attached(), attached(alpha=0.2, network="forward")
    make_trainer(*callbacks, **flags).test(module, labelled_target(), verbose=False)
    assert callbacks[0].reports[0]["brier"] == callbacks[1].reports[0]["brier"]
    assert not any("_compiled_call_impl" in vars(part) for part in module.modules())
    assert len(module.passes) == BATCHES


@contextmanager
def other_setting(module):
    module.net.gain = -1.0
    yield
    del module.net.gain


def twice(change):
    """A change that undoes itself."""

    @contextmanager
    def changed(module):
        change(module.net)
        yield
        change(module.net)

    return changed


@contextmanager
def training_mode(module):
    module.net.train()
    yield
    module.net.eval()


CHANGES = {
    # torch counts no change through .data.
    "weights": twice(lambda net: net.weight.data.copy_(net.weight.flip(0))),
    "columns": twice(lambda net: net.weight.data[1:].copy_(net.weight[1:].flip(1))),
    "nested setting": twice(lambda net: net.config.head.update(sign=-net.config.head["sign"])),
    "plain tensor": twice(lambda net: net.signs.neg_()),
    "setting": other_setting,
    "mode": training_mode,
    "hook": lambda m: m.net.register_forward_hook(lambda _, x, y: -y),
    "precision": lambda m: torch.autocast("cpu"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("first", [0, 1])
def test_a_step_that_runs_another_function_is_not_reused(make_trainer, change, first):
    def step(module, x):
        if len(module.passes) < first:
            return module(x)
        with CHANGES[change](module):
            return module(x).float()

    assert passes_of_a_right_test(make_trainer(attached()), Module(step)) == 2 * BATCHES - first


@pytest.mark.filterwarnings("ignore:test_step gives")
@pytest.mark.parametrize(
    "step",
    [lambda m, x: m.net(x) + m.net(x.flip(1)), lambda m, x: m.net(x) + m.kept.pop("features")],
    ids=["overwritten", "taken"],
)
def test_a_forward_that_reads_a_hooks_features_gets_the_right_ones(make_trainer, step):
    class Hooked(Module):
        def forward(self, x):
            self.net(x)
            return self.kept.pop("features")

    module = Hooked(step)
    module.kept = {}
    module.net.register_forward_hook(lambda _, x, y: module.kept.update(features=y))
    passes_of_a_right_test(make_trainer(attached()), module)


def test_a_network_that_fails_on_raw_inputs_names_the_cure(make_trainer):
    callback = attached(batch_fn=lambda batch: (batch[0][:, :, None], batch[1]))
    with pytest.raises(RuntimeError, match="(?s)cannot be multiplied.*move that into forward"):
        make_trainer(callback).test(Module(SAME["self"]), labelled_target())


def test_a_test_loader_that_favours_rows_is_pointed_out(make_trainer):
    data = labelled_target().dataset
    sampler = WeightedRandomSampler(torch.arange(1.0, len(data) + 1), 100)
    with pytest.warns(LabelShiftWarning, match="test data is not each row once"):
        make_trainer(attached()).test(Module(SAME["self"]), DataLoader(data, 50, sampler=sampler))


def test_weights_swapped_by_the_modules_batch_hooks_are_not_scored(make_trainer):
    class Swapping(Module):
        def on_test_batch_start(self, *_):
            self.net.weight.data.neg_()

        on_test_batch_end = on_test_batch_start

    passes_of_a_right_test(make_trainer(attached()), Swapping(SAME["self"]))


def test_labels_popped_from_an_encoding_are_still_scored(make_trainer):
    class Popping(Module):
        def test_step(self, batch, batch_idx):
            batch.pop("labels")
            self(**batch)

    module, callback = Popping(None), attached()
    batches = (UserDict(x=x, labels=y) for x, y in labelled_target())
    (result,) = make_trainer(callback).test(module, batches, verbose=False)
    assert_reports(result, callback.uq)


def test_a_copy_made_during_a_step_and_a_failed_step_leave_ordinary_modules(make_trainer):
    copies = []

    def step(module, x):
        copies.append(copy.deepcopy(module.net))
        raise KeyError("in the step")

    module = Module(step)
    with pytest.raises(KeyError, match="in the step"):
        make_trainer(attached(), inference_mode=False).test(module, labelled_target())
    copies[0].weight.data = torch.zeros(3, 4)
    assert copies[0](torch.ones(4)).equal(copies[0].bias)
    assert "_compiled_call_impl" not in vars(module.net)


PREPROCESSING = {
    "scaled": lambda m, x: m(x / 255 - 1),
    "in place": lambda m, x: m(x.mul_(0.5).sub_(1)),
    "child": lambda m, x: m.net(x - 0.5),
}


@pytest.mark.parametrize("name", PREPROCESSING)
@pytest.mark.parametrize("step", ["training_step", "validation_step", "test_step"])
def test_preprocessing_in_a_step_is_pointed_out_once(make_trainer, name, step):
    module = (Validated if step == "validation_step" else Module)(PREPROCESSING[name])
    trainer = make_trainer(attached(), enable_checkpointing=False, num_sanity_val_steps=1)
    with pytest.warns(LabelShiftWarning, match=f"{step} gives.*batch_fn") as caught:  # noqa: PT031
        if step == "test_step":
            passes_of_a_right_test(trainer, module)
        else:
            trainer.fit(module, train(), val() if step == "validation_step" else None)
    assert sum("batch_fn" in str(x.message) for x in caught) == 1


def test_preprocessing_repeated_in_batch_fn_is_fine(make_trainer):
    module = Module(PREPROCESSING["child"])
    callback = attached(batch_fn=lambda batch: (batch[0] - 0.5, batch[1]))
    trainer = make_trainer(callback, enable_checkpointing=False)
    trainer.fit(module, train())
    assert passes_of_a_right_test(trainer, module) == BATCHES


AUGMENTATIONS = {
    "noise": lambda x: x + torch.randn_like(x),
    "flip": lambda x: x.flip(1),
    "mixup": lambda x: 0.5 * x + 0.5 * x.roll(1, 0),
    "jitter": lambda x: x * (0.6 + 0.8 * torch.rand(())) + 0.2 * torch.randn(()),
    "erasing": lambda x: x * (torch.rand_like(x) < 0.5),
}


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_augmentation_in_training_raises_no_alarm(make_trainer, name):
    module = Module(lambda m, x: m(AUGMENTATIONS[name](x)), normalize=lambda x: x / 2)
    callback = attached()
    make_trainer(callback, enable_checkpointing=False).fit(module, train())  # warnings are errors
    assert callback.uq.thresholds.isfinite().all()


HARMLESS = {
    "averaged views": lambda m, x: m(x.flip(1)) + m(x),
    "many views": lambda m, x: sum(m(x + shift) for shift in (5, 4, 3, 2, 1, 0)),
    "chunks": lambda m, x: torch.cat([m(chunk) for chunk in x.split(20)]),
    "reordered": lambda m, x: m(x.flip(0)).flip(0),
    "rounded": lambda m, x: m(x.half().float()),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_other_uses_of_the_same_function_raise_no_alarm(make_trainer, name):
    assert passes_of_a_right_test(make_trainer(attached()), Module(HARMLESS[name])) >= BATCHES
