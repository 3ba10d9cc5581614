"""Where the callback's data comes from, and what it may look like."""

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset, random_split

from tests.callback.project import (
    SOURCE_MIX,
    TARGET_MIX,
    Classifier,
    Data,
    Validated,
    assert_reports,
    assert_same_calibration,
    attached,
    by_hand,
    labelled_target,
    loader,
    rows,
    source,
    target,
    train,
    val,
)
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning


@pytest.mark.parametrize("fit", [True, False])
def test_data_module_is_set_up_only_as_far_as_needed(make_trainer, trained, fit):
    data, trainer = Data(), make_trainer(LabelShiftCallback(seed=0))
    if fit:
        trainer.fit(trained, data)
    assert_reports(trainer.test(trained, data)[0], by_hand(trained))
    assert data.stages == (["fit", "test", "test"] if fit else ["test", "fit"])


def test_a_calibrated_checkpoint_needs_no_training_data(make_trainer, trained):
    callback, data = LabelShiftCallback(seed=0), Data()
    make_trainer(callback).fit(trained, Data())
    (result,) = make_trainer(LabelShiftCallback(seed=0)).test(
        trained, data, callback.checkpoint_path
    )
    assert_reports(result, by_hand(trained))
    assert data.stages == ["test"]


def test_another_data_module_brings_its_own_target(make_trainer, trained):
    callback = LabelShiftCallback(seed=0)
    trainer = make_trainer(callback)
    trainer.test(trained, Data())
    trainer.test(trained, Data(SOURCE_MIX))
    assert_same_calibration(callback.uq, by_hand(trained).adapt(loader(300, 3, SOURCE_MIX)))


@pytest.mark.parametrize("named", [True, False])
def test_adapting_by_hand_holds_for_the_next_test(make_trainer, trained, named):
    callback = LabelShiftCallback(seed=0) if named else attached()
    trainer = make_trainer(callback)
    trainer.fit(trained, Data())
    callback.uq.adapt(prior=[0.2, 0.6, 0.2])
    assert_reports(trainer.test(trained, Data())[0], by_hand(trained).adapt(prior=[0.2, 0.6, 0.2]))


def test_a_split_that_changes_at_each_setup_is_noticed(make_trainer, trained):
    class Resplit(Data):
        def setup(self, stage):
            self.held_out = DataLoader(random_split(loader(800, 2).dataset, [400, 400])[0], 128)
            self.deployed = target()

    callback, data = LabelShiftCallback(seed=0), Resplit()
    trainer = make_trainer(callback)
    trainer.fit(trained, data)
    thresholds = callback.uq.thresholds.clone()
    with pytest.warns(LabelShiftWarning, match="other rows.*seed the split.*is kept"):
        trainer.test(trained, data)
    assert callback.uq.thresholds.equal(thresholds)
    trained.net[-1].weight.data *= 2
    with pytest.warns(LabelShiftWarning, match="other rows.*no guarantee"):
        trainer.test(trained, data)


def test_methods_of_the_module(make_trainer):
    class WithData(Classifier):
        def held_out(self):
            return [source()]

        def extra(self):
            return loader(200, 9)

        def test_dataloader(self):
            return labelled_target()

    module = WithData()
    callback = LabelShiftCallback("held_out", "test_dataloader", estimation="extra", seed=0)
    trainer = make_trainer(callback)
    trainer.fit(module, train())
    expected = LabelShiftUQ(module, seed=0).calibrate(source(), estimation=module.extra())
    assert_reports(trainer.test(module)[0], expected.adapt(labelled_target()))


def test_the_modules_own_setup_is_never_run_again(make_trainer):
    class Building(Classifier):
        def setup(self, stage):
            self.stages = [*getattr(self, "stages", []), stage]  # it might build the layers here

        def target_dataloader(self):
            return self.deployed

    module, trainer = Building(), make_trainer(LabelShiftCallback(source()))
    with pytest.raises(ValueError, match=r"target_dataloader\(\) failed.*in every stage"):
        trainer.fit(module, train())
    assert (module.stages, trainer.global_step) == (["fit"], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no source data.*'calibration_dataloader'"),
        ({"source": None}, "no source data. Pass source="),
        ({"source": "val_dataloader"}, "no source data.*'val_dataloader'"),
        ({"source": source(), "target": "deployed"}, "no target data.*'deployed'"),
        ({"source": source(), "estimation": "extra"}, "no estimation data"),
    ],
)
def test_missing_data_is_refused_before_training(make_trainer, options, message):
    trainer = make_trainer(LabelShiftCallback(**options))
    with pytest.raises(ValueError, match=message):
        trainer.fit(Classifier(), train())
    assert trainer.global_step == 0


def test_no_target(make_trainer, trained):
    trainer = make_trainer(LabelShiftCallback(source(), seed=0))
    with pytest.warns(LabelShiftWarning, match="no target data"):
        trainer.fit(trained, train())
    (result,) = trainer.test(trained, labelled_target())
    assert_reports(result, LabelShiftUQ(trained, seed=0).calibrate(source()))
    assert result["lsuq/coverage"] == result["lsuq/uncorrected/coverage"]


@pytest.mark.parametrize(
    "known",
    [
        {"prior": torch.tensor(TARGET_MIX)},
        {"weights": [0.5, 1, 3]},
        {"prior_range": [[0.1, 0.1, 0.4], [0.3, 0.3, 0.7]]},
    ],
)
def test_known_target(make_trainer, trained, known):
    callback = LabelShiftCallback(source(), method="robust", seed=0, **known)
    (result,) = make_trainer(callback).test(trained, labelled_target())
    assert_reports(result, by_hand(trained, method="robust").adapt(**known))


def test_a_source_that_is_not_held_out_warns(make_trainer):
    whole = loader(800, 2).dataset
    training = DataLoader(Subset(whole, range(200)), 32)
    validation = DataLoader(whole, 128, sampler=range(200, 500))

    def fit(rows):
        make_trainer(attached(source=rows)).fit(Validated(), training, validation)

    with pytest.warns(LabelShiftWarning, match="validation data, which early stopping"):
        fit(validation)
    with pytest.warns(LabelShiftWarning, match="training data"):
        fit(DataLoader(whole, 128))
    fit(DataLoader(whole, 128, sampler=SubsetRandomSampler(range(500, 800))))  # no warning


def test_the_validation_loader_by_name_and_the_test_loader_warn(make_trainer, trained):
    data = Data()
    data.val_dataloader = source
    with pytest.warns(LabelShiftWarning, match="early stopping"):
        make_trainer(LabelShiftCallback("val_dataloader", seed=0)).test(trained, data)
    shared = source()
    with pytest.warns(LabelShiftWarning, match="test data"):
        make_trainer(attached(source=shared)).test(trained, shared)


def test_generators_serve_once(make_trainer, trained):
    trainer = make_trainer(attached(source=(x for x in source()), target=(x for x in target())))
    trainer.fit(trained, train())
    assert_reports(trainer.test(trained, (x for x in labelled_target()))[0], by_hand(trained))
    trained.net[-1].weight.data *= 2
    with pytest.raises(ValueError, match="generator that has been read.*DataLoader"):
        trainer.test(trained, labelled_target())


def test_an_iterator_shared_with_the_trainer_is_refused(make_trainer, trained):
    shared = iter(labelled_target())
    with pytest.raises(ValueError, match="iterator that the trainer is reading"):
        make_trainer(attached(target=shared)).test(trained, shared)


def test_the_test_loader_as_target_with_persistent_workers(make_trainer, trained):
    shared = loader(301, 4, TARGET_MIX, num_workers=1, persistent_workers=True)
    (result,) = make_trainer(attached(target=shared)).test(trained, shared)
    assert_reports(result, by_hand(trained).adapt(labelled_target()))


def as_dicts(batches, label="labels"):
    return DataLoader([{"x": x, label: y} for x, y in batches], batch_size=None)


def test_dict_batches_whose_labels_the_step_pops(make_trainer, trained):
    trained.test_step = lambda batch, batch_idx: batch.pop("labels")
    callback = attached(source=as_dicts(source()), target=[{"x": x} for x, _ in target()])
    (result,) = make_trainer(callback).test(trained, as_dicts(labelled_target()))
    assert_reports(result, by_hand(trained))


def test_batch_fn_and_output_fn(make_trainer, trained):
    expected = by_hand(trained.net)
    trained.forward = lambda x: (x, trained.net(x))
    trained.test_step = lambda batch, batch_idx: None
    callback = attached(
        source=as_dicts(source(), "kind"),
        target=as_dicts(target(), "kind"),
        batch_fn=lambda batch: (batch["x"], batch["kind"]),
        output_fn=lambda outputs: outputs[1],
    )
    (result,) = make_trainer(callback).test(trained, as_dicts(labelled_target(), "kind"))
    assert_reports(result, expected)


def test_batch_hooks_run_as_in_a_test_and_spoil_no_batch(make_trainer):
    class Hooked(Classifier):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            batch[0] *= 4
            return batch

        def on_after_batch_transfer(self, batch, dataloader_idx):
            noisy = self.trainer.training or self.training
            return batch[0] + noisy * torch.randn_like(batch[0]) / 4, batch[1]

        def forward(self, x):
            return self.net(x.div_(2))

        def test_step(self, batch):
            self.seen.append(batch[0].clone())

    module, batches = Hooked(), list(source())
    module.seen = []
    callback = attached(source=batches)
    trainer = make_trainer(callback)
    trainer.fit(module, train())
    (result,) = trainer.test(module, labelled_target())
    assert_reports(result, by_hand(lambda x: module.net.eval()(2 * x)))
    torch.testing.assert_close(batches, list(source()))
    assert torch.cat(module.seen).equal(4 * labelled_target().dataset.tensors[0])


@pytest.mark.parametrize(
    "combine", [list, lambda x: CombinedLoader({"a": x[0], "b": [x[1]]}, "sequential")]
)
def test_several_test_loaders(make_trainer, trained, capsys, combine):
    results = make_trainer(attached()).test(trained, combine([labelled_target(), val()]))
    for index, data in enumerate([labelled_target(), val()]):
        suffix = f"/dataloader_idx_{index}"
        assert_reports(results[index], by_hand(trained), data, "lsuq/{}" + suffix)
        assert all(key.endswith(suffix) for key in results[index])
    # Without the rich package, a narrow terminal gets one table for each loader.
    line = "".join(x for x in capsys.readouterr().out.splitlines() if " lsuq/brier " in x)
    assert all(str(x[f"lsuq/brier/dataloader_idx_{i}"]) in line for i, x in enumerate(results))


def test_tests_whose_batches_cannot_be_told_apart_are_refused(make_trainer, trained):
    with pytest.raises(ValueError, match="mode='sequential'"):
        make_trainer(attached()).test(trained, CombinedLoader([val(), val()], "max_size_cycle"))

    class Fetching(Classifier):
        def test_step(self, dataloader_iter):
            next(dataloader_iter)

    with pytest.raises(ValueError, match="dataloader_iter.*evaluate"):
        make_trainer(attached()).test(Fetching(), val())


def test_ignored_rows_and_unlabelled_tests(make_trainer, trained):
    inputs, labels = rows(100, 5)
    labels[::2] = -100
    callback = attached()
    trainer = make_trainer(callback)
    trainer.test(trained, DataLoader(TensorDataset(inputs, labels), 32))
    assert callback.reports[0].rows == 50
    with pytest.raises(ValueError, match="needs labels"):
        trainer.test(trained, DataLoader(TensorDataset(inputs), 32))
