"""The calibration always belongs to the weights being tested."""

import json
import pickletools
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.loggers import CSVLogger

from tests.callback.project import (
    SOURCE_MIX,
    TARGET_MIX,
    Bare,
    Classifier,
    Counted,
    Validated,
    assert_reports,
    assert_same_calibration,
    attached,
    by_hand,
    labelled_target,
    loader,
    source,
    train,
    val,
)
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning
from torch_lsuq.callback import _outputs


def stored(**options):
    return attached(**{"source": None, "target": None} | options)


def loaded(path):
    return Validated.load_from_checkpoint(path)


@pytest.fixture
def fitted(make_trainer):
    """A fit whose best checkpoint is not its last."""
    module, callback = Validated(), attached(seed=None)
    trainer = make_trainer(callback, stock.ModelCheckpoint(monitor="age"), max_epochs=2)
    trainer.fit(module, train(), val())
    return module, callback, trainer


@pytest.mark.parametrize("weights_only", [False, True])
def test_best_checkpoint_after_early_stopping(make_trainer, weights_only):
    module, callback = Validated(), attached()
    saver = stock.ModelCheckpoint(monitor="age", save_weights_only=weights_only)
    trainer = make_trainer(callback, saver, stock.EarlyStopping("age", patience=1), max_epochs=9)
    trainer.fit(module, train(), val())
    assert trainer.current_epoch == 2
    last, best = by_hand(loaded(callback.checkpoint_path)), by_hand(loaded(saver.best_model_path))
    assert not last.thresholds.equal(best.thresholds)
    assert_same_calibration(callback.uq, last)
    assert_reports(trainer.test(module, labelled_target(), ckpt_path="best")[0], best)
    (result,) = trainer.test(module, labelled_target(), ckpt_path=callback.checkpoint_path)
    assert_reports(result, last)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("kind", ["SWA", "EMA"])
def test_averaged_weights(make_trainer, kind, first):
    if kind == "SWA":
        averaging = stock.StochasticWeightAveraging(0.1, swa_epoch_start=2)
    else:
        averaging = stock.EMAWeightAveraging(decay=0.7)
    module, data = Classifier(), Counted(source())
    callback = attached(source=data)
    order = (callback, averaging) if first else (averaging, callback)
    make_trainer(*order, max_epochs=3).fit(module, train())
    assert data.passes == 1
    assert_same_calibration(callback.uq, by_hand(module))
    # torch 2.7's own SWA scheduler puts a method into every checkpoint.
    plain = kind == "EMA" or torch.__version__ >= "2.14"
    (result,) = make_trainer(stored()).test(
        Classifier(), labelled_target(), callback.checkpoint_path, weights_only=plain
    )
    assert_reports(result, by_hand(module))


def sharpen(module, factor):
    module.net[-1].weight.data *= factor


@pytest.mark.parametrize("hook", ["on_test_start", "on_test_epoch_start"])
def test_weights_swapped_by_the_module_for_the_test_alone(make_trainer, trained, hook):
    callback = attached()
    trainer = make_trainer(callback)
    trainer.fit(trained, train())
    setattr(trained, hook, lambda: sharpen(trained, 2))
    trained.on_test_end = lambda: sharpen(trained, 0.5)
    (result,) = trainer.test(trained, labelled_target())
    assert_same_calibration(callback.uq, by_hand(trained))
    sharpen(trained, 2)
    assert_reports(result, by_hand(trained))


def test_weights_swapped_by_the_module_when_training_ends(make_trainer, trained):
    trained.on_train_end = lambda: sharpen(trained, 2)
    callback = attached()
    make_trainer(callback).fit(trained, train())
    assert_same_calibration(callback.uq, by_hand(trained))
    (result,) = make_trainer(stored()).test(trained, labelled_target(), callback.checkpoint_path)
    assert_reports(result, by_hand(trained))


def test_weights_that_cannot_be_read_are_never_taken_for_the_same(make_trainer, monkeypatch):
    monkeypatch.setattr("torch_lsuq.callback._manager.fingerprint", lambda *_, **__: "")
    module, callback = Classifier(), attached()
    trainer = make_trainer(callback)
    trainer.fit(module, train())
    sharpen(module, 2)
    assert_reports(trainer.test(module, labelled_target())[0], by_hand(module))
    with pytest.warns(LabelShiftWarning, match="weights cannot be read"):
        make_trainer(stored()).test(module, labelled_target(), callback.checkpoint_path)


def test_weights_that_the_state_dict_leaves_out(make_trainer, trained):
    trained.state_dict = dict
    trainer = make_trainer(attached())
    trainer.test(trained, labelled_target())
    sharpen(trained, 2)
    assert_reports(trainer.test(trained, labelled_target())[0], by_hand(trained))


@pytest.mark.parametrize("call", ["validate", "predict"])
def test_the_wrapper_follows_a_checkpoint_loaded_for_another_stage(make_trainer, call):
    module, callback = Validated(), attached()
    trainer = make_trainer(callback, stock.ModelCheckpoint(monitor="age"), max_epochs=2)
    trainer.fit(module, train(), val())
    last, seen = callback.uq.thresholds.clone(), []
    step = "validation_step" if call == "validate" else "predict_step"
    setattr(module, step, lambda *batch: seen.append(callback.uq.thresholds.clone()))
    getattr(trainer, call)(module, val(), ckpt_path="best")
    assert_same_calibration(callback.uq, by_hand(module))
    assert seen[0].equal(callback.uq.thresholds)
    assert not seen[0].equal(last)


def test_buffers_that_learn_in_evaluation_mode_are_put_back(make_trainer, trained):
    def count(module, inputs):
        module.calls += 1

    trained.net.register_buffer("calls", torch.tensor(0))
    trained.net.register_forward_pre_hook(count)
    data = Counted(source())
    make_trainer(attached(source=data)).fit(trained, train())
    assert (trained.net.calls, data.passes) == (len(train()), 1)


def test_a_module_that_holds_the_callback_survives_swa(make_trainer):
    module = Bare()
    module.callback = attached(network="net")
    trainer = make_trainer(module.callback, stock.StochasticWeightAveraging(0.1, 2), max_epochs=3)
    trainer.fit(module, train())
    assert_reports(trainer.test(module, labelled_target())[0], by_hand(module.net))


def test_a_calibration_that_cannot_follow_is_dropped(make_trainer, fitted):
    module, callback, trainer = fitted
    reader = stored()
    again = make_trainer(reader)
    again.validate(module, val(), ckpt_path=callback.checkpoint_path)
    assert reader.uq.model is module
    assert_same_calibration(reader.uq, callback.uq)
    with pytest.warns(LabelShiftWarning, match="dropped its calibration"):
        again.validate(module, val(), ckpt_path=trainer.checkpoint_callback.best_model_path)
    assert reader.state_dict() == {}


@pytest.mark.parametrize("epochs", [2, 3], ids=["finished", "resumed"])
@pytest.mark.parametrize("start", ["calibrated", "ordinary"])
def test_fit_from_a_checkpoint(make_trainer, epochs, start):
    first, saver = attached(), stock.ModelCheckpoint()
    make_trainer(first, saver, max_epochs=2).fit(Classifier(), train())
    path = first.checkpoint_path if start == "calibrated" else saver.best_model_path
    module, callback = Classifier(), attached()
    trainer = make_trainer(callback, max_epochs=epochs)
    trainer.fit(module, train(), ckpt_path=path)
    assert trainer.global_step == 6 * epochs
    assert_same_calibration(callback.uq, by_hand(module))
    assert callback.checkpoint_path != first.checkpoint_path
    assert_same_calibration(callback.uq, by_hand(loaded(callback.checkpoint_path)))


def test_one_callback_for_two_fits(make_trainer):
    callback = attached()
    for _ in range(2):
        module = Classifier()
        make_trainer(callback).fit(module, train())
        assert callback.uq.model is module
        assert_same_calibration(callback.uq, by_hand(module))


@pytest.mark.parametrize("make", [stored, attached], ids=["without data", "with the same data"])
def test_a_new_trainer_uses_the_calibrated_checkpoint(make_trainer, fitted, make):
    _, callback, _ = fitted
    reader = make(seed=5)  # calibrating again would split the source otherwise
    make_trainer(reader).test(Classifier(), labelled_target(), callback.checkpoint_path)
    assert_same_calibration(reader.uq, callback.uq)


def test_new_data_displaces_that_of_the_checkpoint(make_trainer, fitted):
    module, callback, _ = fitted
    other_source, other_target = loader(400, 7), loader(300, 8, SOURCE_MIX)
    reader = attached(source=other_source)
    make_trainer(reader).test(module, labelled_target(), callback.checkpoint_path)
    expected = (
        LabelShiftUQ(module, seed=0).calibrate(other_source).adapt(loader(300, 3, TARGET_MIX))
    )
    assert_same_calibration(reader.uq, expected)

    reader = stored(target=other_target)
    make_trainer(reader).test(module, labelled_target(), callback.checkpoint_path)
    assert_same_calibration(reader.uq, callback.uq.adapt(other_target))


def test_without_a_source_other_weights_and_options_are_refused(make_trainer, fitted):
    module, callback, trainer = fitted
    path, best = callback.checkpoint_path, trainer.checkpoint_callback.best_model_path
    for reader, checkpoint in (
        (stored(), best),
        (stored(alpha=0.2), path),
        (stored(network="net"), path),
    ):
        with pytest.raises(ValueError, match="No calibration was found.*source="):
            make_trainer(reader).test(module, labelled_target(), checkpoint)
    again = make_trainer(stored())
    again.test(module, labelled_target(), path)
    with pytest.raises(ValueError, match="belongs to other weights"):
        again.test(module, labelled_target(), best)
    with pytest.warns(LabelShiftWarning, match="32-true and is used in bf16-mixed"):
        make_trainer(stored(), precision="bf16-mixed").test(module, labelled_target(), path)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_the_options_that_differ_from_a_checkpoints_are_named(make_trainer, caplog):
    writers = attached(alpha=0.2, score="lac"), attached(method="standard", folds=2, prefix="b")
    make_trainer(*writers).fit(Classifier(), train())
    arguments = Classifier(), labelled_target(), writers[0].checkpoint_path
    for options, said in (
        ({"score": "lac"}, "with alpha=0.2, but this callback has alpha=0.1. "),
        ({"method": "standard"}, "with folds=2, prefix='b', but this callback has folds=None, "),
    ):
        with pytest.raises(ValueError, match=said):
            make_trainer(stored(**options)).test(*arguments)
        caplog.clear()
        with caplog.at_level("INFO"):
            make_trainer(attached(**options)).test(*arguments)
        assert said in caplog.text
    caplog.clear()
    with caplog.at_level("INFO"):
        make_trainer(stored(alpha=0.2, score="lac")).test(*arguments)
    assert "was made with" not in caplog.text


def test_a_checkpoints_output_fn_is_missed(make_trainer):
    writer = attached(output_fn=lambda x: 2 * x)
    make_trainer(writer).fit(Classifier(), train())
    with pytest.warns(LabelShiftWarning, match="made with an output_fn"):
        make_trainer(stored()).test(Classifier(), labelled_target(), writer.checkpoint_path)


def test_a_checkpoint_keeps_the_class_names_and_the_whole_record(make_trainer):
    names = ("cat", "dog", "fox")
    writer = attached(class_names=names, target={"a": loader(300, 3, TARGET_MIX), "b": source()})
    make_trainer(writer).fit(Classifier(), train())
    writer.uq.save("saved.pt")
    state = torch.load(writer.checkpoint_path)["callbacks"][writer.state_key]
    assert torch.load("saved.pt").keys() <= state.keys()
    assert torch.load("saved.pt")["options"] == state["options"]

    def read(**options):
        reader, tests = stored(**options), {"a": val(), "b": val()}
        make_trainer(reader).test(Classifier(), tests, writer.checkpoint_path)
        return reader

    reader = read()
    reader.uq.save("again.pt")
    for uq in (reader.uq, reader.sites["b"], LabelShiftUQ.load("again.pt")):
        assert uq.class_names == names
    assert reader.reports[0].diagnostics.class_names == names
    assert read(class_names=["a", "b", "c"]).uq.class_names == ("a", "b", "c")
    with pytest.warns(LabelShiftWarning, match="to other outputs than before"):
        read(class_names=names[::-1])
    with pytest.raises(ValueError, match="2 names for 3 classes"):
        read(class_names=names[:2])


def test_every_file_says_which_weights_it_is_about(make_trainer, monkeypatch, caplog):
    captions = []
    monkeypatch.setattr(_outputs, "_picture", lambda result, caption: captions.append(caption))
    module, callback, saver = Validated(), attached(), stock.ModelCheckpoint(monitor="age")
    trainer = make_trainer(callback, saver, max_epochs=2, logger=CSVLogger("logs"))

    def written(kind):
        return json.loads(Path(trainer.log_dir, f"lsuq_{kind}.json").read_text())

    trainer.fit(module, train(), val())
    last = written("forecast")
    assert last["model_weights"]["origin"] == "the last of training, at step 12"
    with caplog.at_level("INFO"):
        trainer.test(module, labelled_target(), ckpt_path="best")
    assert f"{callback.checkpoint_path} keeps the last weights" in caplog.text
    best = written("report")["model_weights"]
    assert best["origin"] == f"loaded from {saver.best_model_path}"
    assert best["fingerprint"] != last["model_weights"]["fingerprint"]
    assert written("forecast")["model_weights"] == best
    assert written("forecast")["brier"]["value"] == callback.uq.forecast()["brier"].value
    assert [saver.best_model_path in x for x in captions] == [False, True, True]
    stamp = torch.load(callback.checkpoint_path)["callbacks"][callback.state_key]["stamp"]
    assert stamp["origin"] == last["model_weights"]["origin"]

    trainer.test(module, labelled_target())  # the module still holds the best weights
    assert (written("report")["model_weights"], len(captions)) == (best, 4)


def test_checkpoints_load_without_this_package(make_trainer, trained, tmp_path):
    callback = attached(
        alpha=np.float64(0.1), seed=np.int64(0), class_names=np.array(["a", "b", "c"]), score="raps"
    )
    trainer = make_trainer(callback, stock.ModelCheckpoint(tmp_path / "saved", save_last=True))
    trainer.fit(trained, train())
    trainer.test(trained, labelled_target())
    trainer.save_checkpoint("after_test.ckpt")
    paths = sorted(tmp_path.rglob("*.ckpt"))
    assert len(paths) == 4
    assert Path(callback.checkpoint_path) in paths
    for path in paths:
        assert not torch.serialization.get_unsafe_globals_in_checkpoint(path)
        Classifier().load_state_dict(torch.load(path, weights_only=True)["state_dict"])
        # Not even a class that someone has marked as safe.
        with zipfile.ZipFile(path) as archive:
            pickled = archive.read(next(x for x in archive.namelist() if x.endswith("data.pkl")))
        names = {name for op, name, _ in pickletools.genops(pickled) if op.name == "GLOBAL"}
        assert {name.split()[0].split(".")[0] for name in names} == {"torch", "collections"}
    with pytest.warns(UserWarning, match="Please add the following callbacks"):
        assert "loss" in make_trainer().test(trained, labelled_target(), paths[0])[0]


def test_a_failed_calibration_loses_no_training(make_trainer):
    broken = [(torch.full((8, 4), torch.nan), torch.zeros(8).long())]
    saver = stock.ModelCheckpoint(save_last=True, save_top_k=0, every_n_epochs=5)
    with pytest.raises(ValueError, match="NaN"):
        make_trainer(attached(source=broken), saver).fit(Classifier(), train())
    assert torch.load(saver.last_model_path)["global_step"] == 6


def test_a_pruned_networks_checkpoint_fits_it(make_trainer, caplog):
    callback = attached()
    pruning = ModelPruning("l1_unstructured", amount=0.1, parameter_names=["weight"])
    with caplog.at_level("INFO"):
        make_trainer(callback, pruning).fit(Classifier(), train())
    assert f"{callback.checkpoint_path}. No other checkpoint holds it" in caplog.text
    reader = LabelShiftCallback(source=None, target=None)
    make_trainer(reader).test(Classifier(), labelled_target(), ckpt_path=callback.checkpoint_path)
    assert_same_calibration(reader.uq, callback.uq)


def test_load_wraps_the_network_that_the_callback_named(make_trainer):
    class Flipping(Classifier):
        def forward(self, x):
            return self.net(x).flip(1)

        def infer(self, x):
            return self.net(x)

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self.infer(batch[0]), batch[1])

    module, callback = Flipping(), attached(network="infer")
    make_trainer(callback).fit(module, train())
    inputs = next(iter(labelled_target()))[0]
    for model in (module, module.infer):
        loaded = LabelShiftUQ.load(callback.checkpoint_path, model)
        assert loaded(inputs).probs.equal(callback.uq(inputs).probs)
