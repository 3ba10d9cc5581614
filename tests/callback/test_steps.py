"""What the callback learns from the module's own steps: their outputs, and their preprocessing."""

import copy
from collections import UserDict

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.callback.project import (
    TARGET_MIX,
    assert_reports,
    attached,
    labelled_target,
    source,
    train,
    val,
)
from torch_lsuq import LabelShiftWarning

BATCHES = len(labelled_target())


class Module(pl.LightningModule):
    """Each step is ``step(module, inputs)``. ``passes`` counts the network's runs in a test."""

    def __init__(self, step, normalize=lambda x: x):
        super().__init__()
        self.net = nn.Linear(4, 3)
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
        return self.step(self, batch[0])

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
    return logits.clone()


SAME = {
    "self": lambda m, x: m(x),
    "child": lambda m, x: m.net(x - 1),
    "dict": lambda m, x: {"loss": x.sum(), "logits": m.forward(x)},
    "log-probabilities": lambda m, x: m(x=x).log_softmax(1),
    "spoils its inputs": spoiling,
}


@pytest.mark.parametrize("name", SAME)
@pytest.mark.parametrize("reuse", [False, True])
def test_the_callback_runs_its_own_pass_unless_it_is_handed_the_logits(make_trainer, name, reuse):
    module = Module(SAME[name], normalize=lambda x: x - 1)
    passes = passes_of_a_right_test(make_trainer(attached(reuse_outputs=reuse)), module)
    assert passes == (BATCHES if reuse else 2 * BATCHES - 1)  # not counting our first


@pytest.mark.parametrize("flags", [{"precision": "bf16-mixed"}, {"inference_mode": False}], ids=str)
def test_two_callbacks_share_the_steps_outputs(make_trainer, flags):
    module = Module(SAME["self"])
    callbacks = [attached(alpha=0.2, network="forward", reuse_outputs=True)]
    callbacks += [attached(reuse_outputs=True), attached(prefix="own")]
    make_trainer(*callbacks, **flags).test(module, labelled_target(), verbose=False)
    assert dict(callbacks[1].reports[0]) == dict(callbacks[2].reports[0])
    assert callbacks[0].reports[0]["brier"] == callbacks[2].reports[0]["brier"]
    assert len(module.passes) == 2 * BATCHES - 1


OTHER = {
    "weights": (lambda m, x: functional_call(m.net, {"weight": -m.net.weight}, x), "differ"),
    "temperature": (lambda m, x: m(x) / 1.1, "differ"),
    "softmax": (lambda m, x: m(x).softmax(1), "differ"),
    "order": (lambda m, x: m(x).flip(0), "differ"),
    "loss": (lambda m, x: m(x).sum(), "cannot be read"),
    "other key": (lambda m, x: {"preds": m(x)}, r"the keys \['preds'\]"),
    "nothing": (lambda m, x: None, "got NoneType"),
    "not every time": (lambda m, x: m(x) if len(x) == 128 else None, "got NoneType"),
}


@pytest.mark.parametrize("name", OTHER)
def test_other_outputs_are_never_scored(make_trainer, name):
    step, cause = OTHER[name]
    passes_of_a_right_test(make_trainer(attached()), Module(step))
    with pytest.raises(ValueError, match=f"(?s){cause}.*leave reuse_outputs out"):
        make_trainer(attached(reuse_outputs=True)).test(Module(step), labelled_target())


def test_the_outputs_of_each_loader_are_checked(make_trainer):
    module = Module(None)
    module.test_step = lambda batch, _, dataloader_idx: (
        module(batch[0]) + dataloader_idx * batch[0][:, 1:]
    )
    with pytest.raises(ValueError, match="differ"):
        make_trainer(attached(reuse_outputs=True)).test(module, [labelled_target(), val()])


def test_a_random_network_passes_the_check_of_its_outputs(make_trainer):
    module = Module(SAME["self"], normalize=lambda x: x + torch.randn_like(x))
    callback = attached(reuse_outputs=True)
    make_trainer(callback).test(module, labelled_target(), verbose=False)
    assert (len(module.passes), callback.reports[0].rows) == (BATCHES, 301)


@pytest.mark.parametrize("scale", [1, 2], ids=["before output_fn", "after it"])
def test_reused_outputs_keep_their_mask(make_trainer, scale):
    class Tagger(Module):
        def forward(self, x, attention_mask):
            return self.net(x)

        def test_step(self, batch):
            return scale * self(*batch[:2]) * batch[1][..., None]

    def sentences(data):
        x, y = (column[:300].unflatten(0, (-1, 3)) for column in data.dataset.tensors)
        return DataLoader(TensorDataset(x, torch.tensor([1, 1, 0]).expand(100, 3), y), 40)

    options = {"layout": "tokens", "batch_fn": lambda b: (tuple(b[:2]), b[2]), "target": None}
    options |= {"output_fn": lambda x: 2 * x, "prior": TARGET_MIX, "source": sentences(source())}
    callback, test = attached(reuse_outputs=True, **options), sentences(labelled_target())
    (result,) = make_trainer(callback).test(Tagger(None), test, verbose=False)
    assert callback.reports[0].rows == 200
    assert_reports(result, callback.uq, test)


@pytest.mark.parametrize("kind", [Module, Validated])
def test_steps_may_use_function_transforms(make_trainer, kind):
    def step(module, x):
        def energy(weights, row):
            return functional_call(module.net, weights, row).square().sum()

        if module.training:
            vmap(grad(energy), (None, 0))(dict(module.net.named_parameters()), x)
        return vmap(module)(x)

    module, trainer = kind(step), make_trainer(attached(), enable_checkpointing=False)
    trainer.fit(module, train(), val() if kind is Validated else None)
    passes_of_a_right_test(trainer, module)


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


@pytest.mark.parametrize("reuse", [False, True])
def test_labels_popped_from_an_encoding_are_still_scored(make_trainer, reuse):
    class Popping(Module):
        def test_step(self, batch, batch_idx):
            batch.pop("labels")
            return self(**batch)

    module, callback = Popping(None), attached(reuse_outputs=reuse)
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
    assert [len(x._forward_hooks) for x in (module, module.net)] == [0, 1]


PREPROCESSING = {
    "scaled": lambda m, x: m(x / 255 - 1),
    "in place": lambda m, x: m(x.mul_(0.5).sub_(1)),
    "child": lambda m, x: m.net(x - 0.5),
}


@pytest.mark.parametrize("name", PREPROCESSING)
@pytest.mark.parametrize("step", ["validation_step", "test_step"])
def test_preprocessing_in_a_step_is_pointed_out_once(make_trainer, name, step):
    module = (Validated if step == "validation_step" else Module)(PREPROCESSING[name])
    trainer = make_trainer(attached(), enable_checkpointing=False, num_sanity_val_steps=1)
    with pytest.warns(LabelShiftWarning, match=f"{step} gives.*batch_fn") as caught:  # noqa: PT031
        if step == "test_step":
            passes_of_a_right_test(trainer, module)
        else:
            trainer.fit(module, train(), val())
    assert sum("batch_fn" in str(x.message) for x in caught) == 1


def test_preprocessing_repeated_in_batch_fn_is_fine(make_trainer):
    module = Module(PREPROCESSING["child"])
    callback = attached(batch_fn=lambda batch: (batch[0] - 0.5, batch[1]))
    trainer = make_trainer(callback, enable_checkpointing=False)
    trainer.fit(module, train())
    assert passes_of_a_right_test(trainer, module)


class Segmenter(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.InstanceNorm2d(3, affine=True)

    def forward(self, x):
        return self.net(x)

    def windows(self, x):
        windows = torch.cat(x.split(2, dim=3))
        logits = torch.cat([self.net(some) for some in windows.split(40)])
        return torch.cat(logits.split(len(x)), dim=3)

    def test_step(self, batch):
        return self.windows(batch[0])


@pytest.mark.parametrize("width", [4, 20], ids=["in one call", "in many"])
def test_sliding_windows_are_pointed_out_and_the_cure_works(make_trainer, width):
    def images():
        labels = torch.randint(3, (60, 4, width))
        inputs = 2 * torch.eye(3)[labels].movedim(-1, 1) + torch.randn(60, 3, 4, width)
        return DataLoader(TensorDataset(inputs, labels), 20)

    torch.manual_seed(0)
    options = {"source": images(), "target": None, "prior": TARGET_MIX, "layout": "pixels"}
    with pytest.warns(LabelShiftWarning, match=r"shape \(3, 4, 2\).*window.*network="):
        make_trainer(attached(**options)).test(Segmenter(), images(), verbose=False)
    cured, test = attached(network="windows", reuse_outputs=True, **options), images()
    (result,) = make_trainer(cured).test(Segmenter(), test, verbose=False)
    assert_reports(result, cured.uq, test)


def test_a_callback_does_not_take_anothers_pass_for_the_steps(make_trainer):
    other = attached(alpha=0.2, batch_fn=lambda batch: (batch[0] / 2 - 1, batch[1]))
    for callbacks in ((other, attached()), (attached(), other)):
        module = Module(lambda m, x: None)
        make_trainer(*callbacks).test(module, labelled_target())  # warnings are errors
        assert len(module.passes) == 2 * (BATCHES - 1)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_network_that_takes_no_hooks(make_trainer):
    module = Module(SAME["self"])
    weights, module.net = module.net.state_dict(), torch.jit.script(nn.Linear(4, 3))
    module.net.load_state_dict(weights)
    trainer = make_trainer(attached(), enable_checkpointing=False)
    trainer.fit(module, train())
    passes_of_a_right_test(trainer, module)


HARMLESS = {
    "averaged views": lambda m, x: m(x.flip(1)) + m(x),
    "many views": lambda m, x: sum(m(x + shift) for shift in (5, 4, 3, 2, 1, 0)),
    "chunks": lambda m, x: torch.cat([m(chunk) for chunk in x.split(20)]),
    "reordered": lambda m, x: m(x.flip(0)).flip(0),
    "stacked views": lambda m, x: m(torch.cat([x.flip(1), x])),
    "reshaped": lambda m, x: m(x[None])[0],
    "rounded": lambda m, x: m(x.half().float()),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_other_uses_of_the_same_function_raise_no_alarm(make_trainer, name):
    assert passes_of_a_right_test(make_trainer(attached()), Module(HARMLESS[name])) >= BATCHES
