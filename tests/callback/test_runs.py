"""Fitting, testing and predicting, under the trainer's many flags."""

import copy
import pickle
import random

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.tuner import Tuner

from tests.callback.project import (
    QUIET,
    TARGET_MIX,
    Bare,
    Classifier,
    Counted,
    Steps,
    Validated,
    assert_reports,
    assert_same_calibration,
    attached,
    by_hand,
    labelled_target,
    loader,
    source,
    target,
    train,
    val,
)
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning, Prediction


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "label-conditional", "alpha": [0.1, 0.2, 0.3], "calibration": "classwise"},
        {"score": "adapted", "estimator": "mlls", "calibration": "scaling"},
        {"method": "robust", "score": "lac"},
    ],
)
@pytest.mark.parametrize("fit", [True, False])
def test_gives_the_result_of_the_wrapper_by_hand(make_trainer, trained, fit, options):
    callback = attached(**options)
    trainer = make_trainer(callback)
    if fit:
        trainer.fit(trained, train())
        assert_same_calibration(callback.uq, by_hand(trained, **options))
    (result,) = trainer.test(trained, labelled_target())
    expected = by_hand(trained, **options)
    assert_same_calibration(callback.uq, expected)
    assert_reports(result, expected)
    assert_reports({key: float(x) for key, x in trainer.callback_metrics.items()}, expected)
    assert dict(callback.reports[0]) == dict(expected.evaluate(labelled_target()))
    assert "loss" in result
    # Nothing made in the test's inference mode is left to break later use.
    callback.uq.load_state_dict(expected.state_dict())
    assert callback.uq(torch.zeros(2, 4)).sets.shape == (2, 3)


def test_unchanged_weights_are_not_calibrated_again(make_trainer, trained):
    data = {"source": Counted(source()), "target": Counted(target())}
    trainer = make_trainer(attached(**data, seed=None))
    trainer.fit(trained, train())
    trainer.test(trained, labelled_target())
    trainer.test(trained, labelled_target(), ckpt_path="best")
    assert [x.passes for x in data.values()] == [1, 1]


def test_attaching_leaves_no_mark(make_trainer):
    def run(*callbacks):
        pl.seed_everything(1)
        module = Classifier()
        module.net[1].eval()
        trainer, marks = make_trainer(*callbacks), []
        for call, data in (
            (trainer.fit, loader(192, 0, shuffle=True)),
            (trainer.test, labelled_target()),
            (trainer.predict, torch.utils.data.DataLoader(torch.zeros(4, 4), 2)),
        ):
            call(module, data)
            marks.append([part.training for part in module.modules()])
            marks.append((torch.rand(1).item(), np.random.rand(), random.random()))
        return module.state_dict(), marks, sorted(vars(module))

    plain = run()
    marked = run(attached(source=loader(400, 2, shuffle=True), seed=None, predict=True))
    torch.testing.assert_close(marked[0], plain[0], rtol=0, atol=0)
    assert marked[1:] == plain[1:]


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_only_the_network_runs_in_the_trainers_precision(make_trainer, precision):
    module, callback = Classifier(), attached(alpha=0.02, predict=True, calibration="scaling")
    trainer = make_trainer(callback, precision=precision)
    trainer.fit(module, train())
    (result,) = trainer.test(module, labelled_target())
    predictions = trainer.predict(module, target())

    def network(x):
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16-mixed"):
            return module.eval()(x.to(module.net[0].weight.dtype))

    expected = by_hand(network, alpha=0.02, calibration="scaling")
    assert_same_calibration(callback.uq, expected)
    assert_reports(result, expected)
    wanted = [expected(x) for x, _ in target()]
    torch.testing.assert_close(predictions, wanted, rtol=0, atol=0, check_dtype=False)

    stored = attached(alpha=0.02, calibration="scaling", source=None, target=None)
    again = make_trainer(stored, precision=precision)
    again.test(Classifier(), labelled_target(), ckpt_path=callback.checkpoint_path)
    assert_same_calibration(stored.uq, expected)


def test_another_precision_is_calibrated_again(make_trainer, trained):
    data = Counted(source())
    callback = attached(source=data)
    make_trainer(callback).test(trained, labelled_target())
    make_trainer(callback, precision="bf16-mixed").test(trained, labelled_target())
    assert data.passes == 2


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_fast_dev_run_reads_one_batch_and_its_calibration_is_not_kept(
    make_trainer, trained, tmp_path
):
    callback = attached()
    trainer = make_trainer(callback, fast_dev_run=True, logger=True)
    trainer.fit(trained, train())
    assert "lsuq/coverage" in trainer.test(trained, labelled_target())[0]
    assert callback.uq.diagnostics.calibration_rows == 64
    assert not list(tmp_path.iterdir())
    make_trainer(callback).test(trained, labelled_target())
    assert_same_calibration(callback.uq, by_hand(trained))


def test_lr_find_calibrates_nothing(make_trainer):
    module, data = Classifier(), Counted(source())
    callback = attached(source=data)
    trainer = make_trainer(callback)
    Tuner(trainer).lr_find(module, train(), num_training=3, update_attr=False)
    assert data.passes == 0
    trainer.fit(module, train())
    assert_same_calibration(callback.uq, by_hand(module))


@pytest.mark.parametrize(
    "flags",
    [
        {"overfit_batches": 2},
        {"enable_checkpointing": False},
        {"inference_mode": False},
        {"barebones": True},
        {"enable_progress_bar": True, "enable_model_summary": True, "num_sanity_val_steps": 2},
        {"profiler": "simple", "max_steps": 3, "accumulate_grad_batches": 2},
    ],
    ids=lambda flags: next(iter(flags)),
)
def test_trainer_flags(make_trainer, flags):
    module, callback = Validated(), attached()
    trainer = make_trainer(callback, **flags)
    trainer.fit(module, train(), val())
    trainer.validate(module, val())
    trainer.test(module, labelled_target())
    assert dict(callback.reports[0]) == dict(by_hand(module).evaluate(labelled_target()))
    assert (callback.checkpoint_path is None) == (trainer.checkpoint_callback is None)


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("preset", ["default", "sharp"])
def test_a_deterministic_trainer_with_many_classes(make_trainer, preset):
    def rows(size):
        labels = torch.randint(50, (size,))
        data = torch.utils.data.TensorDataset(
            4 * torch.eye(50)[labels] + torch.randn(size, 50), labels
        )
        return torch.utils.data.DataLoader(data, 500)

    module, test = Classifier(), rows(1000)
    module.net = torch.nn.Linear(50, 50)
    module.net.weight.data = 2 * torch.eye(50)
    callback = attached(source=rows(2000), target=rows(1000), preset=preset, predict=True)
    torch.use_deterministic_algorithms(False)
    trainer = make_trainer(callback, deterministic=True)
    trainer.fit(module, rows(500))
    assert trainer.test(module, test)[0]["lsuq/coverage"] > 0.85
    assert trainer.predict(module, test)[0].sets.shape == (500, 50)
    assert torch.are_deterministic_algorithms_enabled()


def test_limit_test_batches_limits_the_test_alone(make_trainer, trained):
    callback = attached()
    make_trainer(callback, limit_test_batches=1).test(trained, labelled_target())
    assert callback.reports[0].rows == 128
    assert_same_calibration(callback.uq, by_hand(trained))
    assert make_trainer(callback, limit_test_batches=0).test(trained, labelled_target()) == []
    assert callback.reports == []


@pytest.mark.parametrize("part", ["module", "network"])
def test_compiled_model(make_trainer, part):
    module, callback = Classifier(), attached()
    network = module.net
    if part == "network":
        module.net = torch.compile(network, backend="eager")
    compiled = torch.compile(module, backend="eager") if part == "module" else module
    trainer = make_trainer(callback)
    trainer.fit(compiled, train())
    assert_reports(trainer.test(compiled, labelled_target())[0], by_hand(network))


def test_the_older_package_name():
    old = pytest.importorskip("pytorch_lightning")

    class Module(Steps, old.LightningModule):
        def forward(self, x):
            return self.net(x)

    module, callback = Module(), attached(predict=True)
    trainer = old.Trainer(callbacks=callback, **QUIET)
    trainer.fit(module, train())
    (result,) = trainer.test(module, labelled_target(), ckpt_path=callback.checkpoint_path)
    assert_reports(result, by_hand(module))
    assert isinstance(trainer.predict(module, target())[0], Prediction)


@pytest.mark.parametrize("network", ["net", "net.forward"])
def test_module_without_forward_or_test_step(make_trainer, network):
    module, callback = Bare(), attached(network=network, predict=True)
    trainer = make_trainer(callback)
    trainer.fit(module, train())
    assert_reports(trainer.test(module, labelled_target())[0], by_hand(module.net))
    assert isinstance(trainer.predict(module, target())[0], Prediction)
    assert not {"test_step", "predict_step", "log"} & set(vars(module))


@pytest.mark.parametrize(
    ("network", "message"), [(None, "no forward.*network=.*'net'"), ("nett", "no submodule")]
)
def test_a_missing_network_is_refused_before_training(make_trainer, network, message):
    trainer = make_trainer(attached(network=network))
    with pytest.raises(ValueError, match=message):
        trainer.fit(Bare(), train())
    assert trainer.global_step == 0


def test_a_failed_run_gives_the_steps_back(make_trainer):
    module = Bare()
    trainer = make_trainer(attached(network="net", source=None, predict=True))
    for call in (trainer.test, trainer.predict):
        with pytest.raises(ValueError, match="no source data"):
            call(module, labelled_target())
    assert not {"test_step", "predict_step", "log"} & set(vars(module))


def test_a_forward_that_logs(make_trainer):
    class Logging(Classifier):
        def forward(self, x):
            self.log("rows", float(len(x)), reduce_fx="sum")
            return self.net(x)

        def test_step(self, batch):
            self(batch[0])

    module, trainer = Logging(), make_trainer(attached())
    trainer.fit(module, train())
    assert trainer.test(module, labelled_target())[0]["rows"] == 301


def test_predict_goes_on_drawing_like_the_wrapper(make_trainer, trained):
    trainer, expected = make_trainer(attached(predict=True)), by_hand(trained)
    for _ in range(2):
        first, second = trainer.predict(trained, [target(), val()])
        wanted = [expected(x) for x, _ in [*target(), *val()]]
        torch.testing.assert_close(first + second, wanted, rtol=0, atol=0)


def test_predict_is_left_alone_by_default(make_trainer, trained):
    inputs = torch.utils.data.DataLoader(torch.zeros(4, 4), 4)
    assert type(make_trainer(attached()).predict(trained, inputs)[0]) is torch.Tensor


def test_two_callbacks(make_trainer, trained):
    callbacks = attached(), attached(alpha=0.3), attached(target=None, prior=TARGET_MIX, prefix="p")
    trainer = make_trainer(*callbacks)
    trainer.fit(trained, train())
    (result,) = trainer.test(trained, labelled_target())
    assert_reports(result, by_hand(trained))
    assert_reports(result, by_hand(trained, alpha=0.3), key="lsuq_2/{}")
    assert_reports(result, by_hand(trained).adapt(prior=TARGET_MIX), key="p/{}")
    (path,) = {callback.checkpoint_path for callback in callbacks}
    assert {x.state_key for x in callbacks} <= set(torch.load(path)["callbacks"])

    with pytest.raises(ValueError, match="Only one"):
        make_trainer(attached(predict=True), attached(predict=True, alpha=0.3)).predict(
            trained, target()
        )


def test_callback_from_configure_callbacks(make_trainer):
    class Configured(Classifier):
        def __init__(self, alpha):
            super().__init__()
            self.save_hyperparameters()

        def configure_callbacks(self):
            return attached(alpha=self.hparams.alpha)

    module, trainer = Configured(0.2), make_trainer()
    trainer.fit(module, train())
    assert_reports(trainer.test(module, labelled_target())[0], by_hand(module, alpha=0.2))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_independent(make_trainer, trained, clone):
    callback = clone(attached(predict=True))
    make_trainer(callback).test(trained, labelled_target())
    twin, expected = clone(callback), by_hand(trained)
    assert twin._handoff._file != callback._handoff._file
    make_trainer(callback).fit(trained, train())
    assert_same_calibration(twin.uq, expected)
    assert_same_calibration(twin.uq, by_hand(twin.uq.model))


def test_the_wrapper_can_be_saved_for_deployment(make_trainer, trained):
    callback = attached()
    with pytest.raises(RuntimeError, match="not calibrated"):
        callback.uq.save("uq.pt")
    make_trainer(callback).fit(trained, train())
    callback.uq.save("uq.pt")
    assert_same_calibration(LabelShiftUQ.load("uq.pt", trained), by_hand(trained))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"alpha": 2}, ValueError, "alpha"),
        ({"alhpa": 0.1}, TypeError, "alhpa"),
        ({"network": torch.nn.Identity()}, TypeError, "name of a submodule"),
        ({"target": target(), "prior": TARGET_MIX}, ValueError, "exactly one"),
        ({"source": source().dataset}, TypeError, "DataLoader"),
        ({"source": [source(), val()]}, TypeError, "one loader"),
        ({"estimation": "calibration_dataloader"}, ValueError, "other rows"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        LabelShiftCallback(**options)


@pytest.mark.parametrize("method", ["fit", "validate", "test", "predict"])
def test_the_tuner_tries_batch_sizes_on_the_network(make_trainer, method):
    class Tuned(Bare):
        batch_size, largest = 2, 0

        def forward(self, x):
            self.largest = max(self.largest, len(x))
            return self.net(x)

        def loss(self, batch):
            return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

        def validation_step(self, batch):
            self.loss(batch)

        def train_dataloader(self):
            return torch.utils.data.DataLoader(val().dataset, batch_size=self.batch_size)

        val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    module, callback = Tuned(), attached(predict=True)
    trainer = make_trainer(callback)
    Tuner(trainer).scale_batch_size(module, method=method, max_trials=2, init_val=4)
    assert (module.largest, callback.state_dict()) == (8, {})
    getattr(trainer, method)(module)
    trainer.test(module)
    assert_same_calibration(callback.uq, by_hand(module))


def test_ranks_without_a_process_group_are_pointed_out(make_trainer, trained):
    class LikeXLA(pl.strategies.SingleDeviceStrategy):
        def __init__(self):
            super().__init__()
            self.world_size = 4

    with pytest.warns(LabelShiftWarning, match="4 ranks without.*process group"):
        make_trainer(attached(), strategy=LikeXLA()).test(trained, labelled_target())
    make_trainer(attached(distributed=False), strategy=LikeXLA()).test(trained, labelled_target())
