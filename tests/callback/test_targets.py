"""Sites, labelled target rows, forecasts, and the wrapper's other options."""

import json
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.project import (
    Bare,
    Classifier,
    Data,
    assert_reports,
    assert_same_calibration,
    attached,
    by_hand,
    labelled_target,
    loader,
    source,
    target,
    train,
)
from tests.callback.rows import TARGET_MIX, rows
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning
from torch_lsuq.callback import _outputs

MIXES = {"north": (0.2, 0.2, 0.6), "south": (0.5, 0.3, 0.2)}


class Stepless(Bare):
    def forward(self, x):
        return self.net(x)


def each_site(seed, size=300):
    return {name: loader(size, seed, mix) for name, mix in MIXES.items()}


def unlabelled(size=100):
    return DataLoader(TensorDataset(rows(size, 5)[0]), 64)


@pytest.fixture
def without_pictures(monkeypatch):
    monkeypatch.setattr(_outputs, "find_spec", lambda name: None)


def test_batches_bring_their_sample_weights(make_trainer):
    def weighted(seed):
        (x, y), weights = rows(200, seed, TARGET_MIX), 1.0 + torch.arange(200) % 4
        items = [{"x": x[i], "labels": y[i], "sample_weight": weights[i]} for i in range(200)]
        return DataLoader(items, 64), (x, y), weights

    module, (labelled, few, weights), (test, many, _) = Stepless(), weighted(8), weighted(9)
    callback = attached(labelled=labelled)
    (result,) = make_trainer(callback).test(module, test, verbose=False)
    expected = by_hand(module).adapt(target(), labelled=few, sample_weight=weights)
    torch.testing.assert_close(callback.uq.thresholds, expected.thresholds)
    brier = expected.evaluate(many, sample_weight=weights)["brier"]
    assert result["lsuq/brier"] == pytest.approx(brier, abs=1e-5)


@pytest.mark.parametrize("form", [list, dict])
def test_each_test_loader_gets_its_own_target(make_trainer, trained, form):
    targets, tests = each_site(6), dict(reversed(each_site(7).items()))
    if form is list:
        targets, tests = [targets[name] for name in tests], list(tests.values())
    callback = attached(target=targets)
    results = make_trainer(callback).test(trained, tests, verbose=False)
    for index, name in enumerate(reversed(MIXES)):
        expected = by_hand(trained).adapt(each_site(6)[name])
        assert_same_calibration(callback.sites[index if form is list else name], expected)
        key = f"lsuq/{{}}/dataloader_idx_{index}"
        assert_reports(results[index], expected, each_site(7)[name], key)
    assert callback.uq.weights.eq(1).all()


def test_sites_survive_a_checkpoint_which_holds_the_source_once(make_trainer):
    module, callback = Classifier(), attached(target=each_site(6))
    make_trainer(callback).fit(module, train())
    stored = torch.load(callback.checkpoint_path, weights_only=True)["callbacks"]
    assert "conformal._scores" not in stored[callback.state_key]["sites"]["north"]

    reader = LabelShiftCallback(None, None, predict=True, seed=0)
    found = make_trainer(reader).predict(
        Classifier(), each_site(7), ckpt_path=callback.checkpoint_path
    )
    for name, batches in zip(MIXES, found, strict=True):
        assert_same_calibration(reader.sites[name], callback.sites[name])
        inputs = each_site(7)[name].dataset.tensors[0]
        for site in (callback.sites[name], reader.sites[name]):
            torch.testing.assert_close(torch.cat([x.probs for x in batches]), site(inputs).probs)


def test_sites_from_a_method_follow_new_weights_and_yield_to_one_target(make_trainer, trained):
    class Clinics(Data):
        def target_dataloader(self):
            return each_site(6)

        def test_dataloader(self):
            return each_site(7)

    callback = LabelShiftCallback(seed=0)
    trainer = make_trainer(callback)
    for _ in range(2):
        trained.net[0].weight.data *= 1.1
        trainer.test(trained, Clinics(), verbose=False)
        expected = by_hand(trained).adapt(each_site(6)["south"])
        assert_same_calibration(callback.sites["south"], expected)
    trainer.test(trained, Data(), verbose=False)
    assert callback.sites == {}
    assert_same_calibration(callback.uq, by_hand(trained))


@pytest.mark.parametrize(
    ("options", "tests", "message"),
    [
        ({}, labelled_target(), "one loader for each target"),
        ({}, list(each_site(7).values()), "same keys"),
        ({}, {"north": target(), "east": target()}, r"\['north', 'east'\]"),
        ({"labelled": loader(100, 8)}, each_site(7), "same sites"),
    ],
)
def test_sites_that_do_not_match_are_refused(make_trainer, trained, options, tests, message):
    with pytest.raises(ValueError, match=message):
        make_trainer(attached(target=each_site(6), **options)).test(trained, tests)


@pytest.mark.parametrize(
    "given", [{"target": target()}, {"target": None}, {"target": None, "prior": MIXES["north"]}]
)
def test_labelled_rows_beside_any_target(make_trainer, trained, given):
    few = loader(150, 8, MIXES["north"])
    callback = attached(labelled=few, **given)
    (result,) = make_trainer(callback).test(trained, labelled_target(), verbose=False)
    expected = by_hand(trained).adapt(labelled=few, **given)
    assert_same_calibration(callback.uq, expected)
    assert not callback.uq.thresholds.equal(by_hand(trained).thresholds)
    assert_reports(result, expected)


def test_labelled_rows_for_one_site_by_a_methods_name(make_trainer, trained):
    trained.few = lambda: {"north": None, "south": loader(150, 8, MIXES["south"])}
    callback = attached(target=each_site(6), labelled="few")
    make_trainer(callback).test(trained, each_site(7), verbose=False)
    for name, data in each_site(6).items():
        expected = by_hand(trained).adapt(data, labelled=trained.few()[name])
        assert_same_calibration(callback.sites[name], expected)


def test_labelled_rows_that_are_tested_on_warn(make_trainer, trained):
    test = labelled_target()
    with pytest.warns(LabelShiftWarning, match="labelled data shares rows with the test"):
        make_trainer(attached(labelled=test)).test(trained, test)


def assert_forecasts(values, uq, key="lsuq/forecast/{}"):
    forecast = uq.forecast()
    for name in ("coverage", "accuracy", "brier"):
        found = [float(values[key.format(name + end)]) for end in ("", "_low", "_high")]
        assert found == pytest.approx(list(forecast[name]))


def test_a_test_loader_without_labels_gets_a_forecast(make_trainer, trained, tmp_path):
    module, callback = Stepless(), attached()
    module.net = trained.net
    trainer = make_trainer(callback, logger=CSVLogger(tmp_path))
    (result,) = trainer.test(module, unlabelled(), verbose=False)
    assert len(result) == 9
    assert_forecasts(result, callback.uq)
    written = json.loads(Path(trainer.log_dir, "lsuq_forecast.json").read_text())
    assert written["class_mix"]["low"] == callback.uq.forecast()["class_mix"].low.tolist()
    assert Path(trainer.log_dir, "lsuq_forecast.png").stat().st_size > 10_000

    mixed = make_trainer(callback).test(module, [labelled_target(), unlabelled()], verbose=False)
    assert_reports(mixed[0], callback.uq, key="lsuq/{}/dataloader_idx_0")
    assert_forecasts(mixed[1], callback.uq, "lsuq/forecast/{}/dataloader_idx_1")
    assert callback.reports[1] is None


@pytest.mark.filterwarnings("ignore:LabelShiftCallback has no target")
def test_missing_labels_are_an_error_without_a_target_or_in_some_batches(make_trainer):
    with pytest.raises(ValueError, match="needs labels"):
        make_trainer(attached(target=None)).test(Stepless(), unlabelled())
    with pytest.raises(ValueError, match="needs labels"):
        make_trainer(attached(prior=MIXES["north"], target=None)).test(
            Stepless(), iter([*labelled_target(), *unlabelled()])
        )


@pytest.mark.usefixtures("without_pictures")
def test_a_fit_and_a_prediction_log_the_forecast(make_trainer, tmp_path):
    module, callback = Classifier(), attached(predict=True)
    for run, data in (("fit", train()), ("predict", unlabelled())):
        trainer = make_trainer(callback, logger=CSVLogger(tmp_path))
        getattr(trainer, run)(module, data)
        assert_forecasts(trainer.callback_metrics, callback.uq)
        assert "lsuq/forecast/coverage" in Path(trainer.log_dir, "metrics.csv").read_text()


def in_groups(data):
    inputs, labels = data.dataset.tensors
    return DataLoader(TensorDataset(inputs, labels, torch.arange(len(labels)) // 2), 128)


def as_positions(data):
    inputs, labels = (x[: len(x) // 2 * 2].unflatten(0, (-1, 2)) for x in data.dataset.tensors)
    labels = labels.index_put((torch.arange(5), torch.ones(5).long()), torch.tensor(255))
    return DataLoader(TensorDataset(inputs, labels), 64)


@pytest.mark.parametrize(
    ("options", "arrange"),
    [
        ({"preset": "sharp"}, lambda x: x),
        ({"folds": 3, "confidence": 0.9}, lambda x: x),
        ({"group_fn": lambda batch: batch[2]}, in_groups),
        ({"layout": "tokens", "ignore_index": 255}, as_positions),
        ({"layout": "pixels", "ignore_index": 255, "output_fn": lambda x: x.mT}, as_positions),
    ],
    ids=["preset", "confidence", "groups", "tokens", "pixels"],
)
def test_options_work_as_in_the_wrapper(make_trainer, options, arrange):
    module = Stepless()
    module.net = torch.nn.Linear(4, 3)
    module.net.weight.data = 2 * torch.eye(3, 4)
    data, deployed, test = map(arrange, (source(), target(), labelled_target()))
    callback = attached(source=data, target=deployed, predict=True, **options)
    trainer = make_trainer(callback)
    (result,) = trainer.test(module, test, verbose=False)
    expected = LabelShiftUQ(module, seed=0, **options).calibrate(data).adapt(deployed)
    assert_same_calibration(callback.uq, expected)
    assert_reports(result, expected, test)
    first = trainer.predict(module, test)[0]
    assert all(map(torch.equal, first, expected(next(iter(test))[0])))


def test_new_options_at_their_defaults_leave_the_state_key_alone():
    defaults = {"preset": "default", "folds": None, "confidence": None, "layout": "rows"}
    callback = LabelShiftCallback(alpha=0.2, ignore_index=-100, labelled="few", **defaults)
    assert callback.state_key == "LabelShiftCallback{'alpha': 0.2}"
    assert LabelShiftCallback(preset="sharp").state_key != LabelShiftCallback().state_key


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_fast_dev_run_reads_all_the_labelled_rows(make_trainer, trained):
    few = DataLoader(TensorDataset(*labelled_target().dataset[:40]), 8)
    callback = attached(labelled=few)
    make_trainer(callback, fast_dev_run=True).test(trained, labelled_target())
    assert callback.uq.diagnostics.calibration_rows == 40
