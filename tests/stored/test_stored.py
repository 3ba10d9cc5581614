"""What earlier releases stored opens, predicts as it did, and adapts again.

Later releases may smooth bins and steady estimated weights, so results after a new ``adapt`` are
compared loosely, but for thresholds under known weights.
"""

import io
import json
import os
import pickle
import zipfile
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import pytest
import torch
from matplotlib.figure import Figure
from torch.testing import assert_close

import torch_lsuq as lsuq
from tests.stored import project

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot bound")

RELEASES = sorted(path.stem for path in Path(__file__).parent.glob("*.zip"))


def read(release, name):
    with zipfile.ZipFile(Path(__file__).with_name(f"{release}.zip")) as archive:
        return archive.read(name)


def load(release, name):
    return torch.load(io.BytesIO(read(release, name)), weights_only=True)


def unpickle(release, name):
    return pickle.loads(read(release, name))


def extract(release, name, folder):
    path = folder / Path(name).name
    path.write_bytes(read(release, name))
    return path


@cache
def expectations(release):
    return load(release, "expected.pt")


def each(kind):
    cases = [
        (release, name) for release in RELEASES for name in expectations(release).get(kind, ())
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def assert_as_stored(uq, data, expected):
    sets, probs, _ = project.predict(uq, data)
    found = {"sets": sets, "probs": probs, "thresholds": uq.thresholds, "weights": uq.weights}
    assert_close(found, {key: expected[key] for key in found}, atol=1e-6, rtol=1e-5)


def assert_near(uq, data, expected):
    sets, probs, _ = project.predict(uq, data)
    assert_close(uq.weights, expected["weights"], atol=0.15, rtol=0.1)
    assert (sets != expected["sets"]).float().mean() <= 0.05
    assert (probs - expected["probs"]).abs().mean() <= 0.04


def open_wrapper(route, release, name, folder):
    stored = f"wrappers/{name}.{route}"
    if route == "pickle":
        return unpickle(release, stored)
    if route == "file":
        options = project.WRAPPERS[name][0]
        own = {key: x for key, x in options.items() if getattr(x, "__name__", "") == f"own_{key}"}
        model = project.wrapper(name).model
        return lsuq.LabelShiftUQ.load(extract(release, stored, folder), model, **own)
    holder = project.holder(name)
    (holder if route == "holder" else holder["uq"]).load_state_dict(load(release, stored))
    return holder["uq"]


@each("wrappers")
@pytest.mark.parametrize("route", ["file", "state", "holder", "pickle"])
def test_a_wrapper_predicts_as_stored_and_adapts_again(route, release, name, tmp_path):
    data = project.data_for(name, expectations(release)["data"])
    expected = expectations(release)["wrappers"][name]
    uq = open_wrapper(route, release, name, tmp_path)
    if "seeded sets" in expected:
        assert uq(data["target"][0]).sets.equal(expected["seeded sets"])
    assert_as_stored(uq, data, expected)
    assert uq.diagnostics.calibration_rows > 0
    if "forecast" in expected:
        assert uq.forecast()["coverage"] == pytest.approx(expected["forecast"], abs=0.05)
    assert uq.evaluate(data["target"])["brier"] == pytest.approx(expected["report"]["brier"])

    if "backtest" in expected:
        assert unpickle(release, f"wrappers/{name}.backtest").to_json() == expected["backtest"]
        then, now = (
            json.loads(x)["sites"] for x in (expected["backtest"], uq.backtest().to_json())
        )
        assert [x["brier"] for x in now] == pytest.approx([x["brier"] for x in then], abs=0.03)

    known = expected["with known weights"]
    assert_near(uq.adapt(weights=project.later_weights(uq)), data, known)
    assert_close(uq.thresholds, known["thresholds"], atol=1e-6, rtol=1e-5)
    assert_near(uq.adapt(data["target"]), data, expected["with target data"])


@each("wrappers")
def test_an_unpickled_wrapper_is_stored_and_calibrated_again(release, name):
    data = project.data_for(name, expectations(release)["data"])
    uq, fresh = unpickle(release, f"wrappers/{name}.pickle"), project.wrapper(name)
    fresh.load_state_dict(uq.state_dict())
    for copy in (fresh, pickle.loads(pickle.dumps(uq))):
        assert_as_stored(copy, data, expectations(release)["wrappers"][name])
    for wrapper in (uq, fresh):
        torch.manual_seed(0)
        with pytest.warns(match="history is dropped") if "sites" in name else nullcontext():
            wrapper.calibrate(data["source"]).adapt(data["target"])
    assert_close(uq.thresholds, fresh.thresholds)


@each("wrappers")
def test_a_report_keeps_its_figures_and_prints(release, name):
    report = unpickle(release, f"wrappers/{name}.report")
    expected = expectations(release)["wrappers"][name]["report"]
    assert {key: report[key] for key in expected} == expected
    assert f"{expected['coverage']:.4f}" in str(report)
    assert json.loads(report.to_json())["rows"] == report.rows == 400


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["default", "label-conditional"])
def test_a_report_plots(release, name):
    figure = lsuq.plots.sheet(unpickle(release, f"wrappers/{name}.report"), Figure())
    assert sum(ax.has_data() for ax in figure.axes) >= 5


def open_module(route, release, stored, build):
    if route == "pickle":
        return unpickle(release, f"{stored}.pickle")
    module = build()
    if hasattr(module, "persistent"):
        module.persistent(True)
    module.load_state_dict(load(release, f"{stored}.state"))
    return module


@each("parts")
@pytest.mark.parametrize("route", ["state", "pickle"])
def test_a_part_predicts_as_stored_and_is_reweighted(route, release, name):
    data, expected = expectations(release)["data"], expectations(release)["parts"][name]
    part = open_module(route, release, f"parts/{name}", project.PARTS[name])
    if "weights" in expected:
        assert_close(part(data["target"][0]), expected["weights"], atol=0.15, rtol=0.1)
        return
    assert_close(project.call_part(part, data["outputs"], data["u"]), expected["outputs"])
    part.reweight(torch.tensor(project.LATER_WEIGHTS))
    found = project.call_part(part, data["outputs"], data["u"])
    if found.dtype == torch.bool:
        assert found.equal(expected["reweighted"])
    else:
        assert (found - expected["reweighted"]).abs().mean() <= 0.04


@each("metrics")
@pytest.mark.parametrize("route", ["state", "pickle"])
def test_a_metric_goes_on_counting(route, release, name):
    expected = expectations(release)["metrics"][name]
    metric = open_module(route, release, f"metrics/{name}", project.METRICS[name])
    if route == "pickle":  # torchmetrics warns of a compute before any update
        assert_close(metric.compute(), expected["value"])
    logits, labels = expectations(release)["data"]["source"]
    probs = logits.softmax(1)
    project.update_metric(metric, {"sets": probs > 0.1, "probs": probs}, labels)
    assert_close(metric.compute(), expected["updated"])


@each("streams")
@pytest.mark.parametrize("route", ["state", "pickle", "file"])
def test_a_stream_goes_on_where_it_was(route, release, name, tmp_path):
    data, expected = expectations(release)["data"], expectations(release)["streams"][name]

    def build():
        return project.wrapper(name).calibrate(data["source"]).stream()

    if route != "file":
        live = open_module(route, release, f"streams/{name}", build)
    elif "saved" in expected:
        paths = [extract(release, f"streams/{name}.{x}", tmp_path) for x in ("wrapper", "file")]
        live = lsuq.LabelShiftUQ.load(paths[0], project.wrapper(name).model).stream(resume=paths[1])
    else:
        pytest.skip("this release's streams had no save()")
    assert_close(live.target_prior, expected["prior"])
    assert_close(live(data["outputs"]).probs, expected["probs"])
    assert "coverage" in str(unpickle(release, f"streams/{name}.forecast"))


@each("policies")
@pytest.mark.parametrize("route", ["state", "pickle"])
def test_a_policy_decides_as_stored(route, release, name):
    data, expected = expectations(release)["data"], expectations(release)["policies"][name]
    uq = project.wrapper(project.POLICIES[name][0]).calibrate(data["source"])
    policy = open_module(route, release, f"policies/{name}", lambda: uq.policy(max_error=0.5))
    assert policy(data["target"][0]).equal(expected["actions"])
    assert_close(policy.cutoffs, expected["cutoffs"])
    assert policy.forecast()["answered"].value == pytest.approx(expected["answered"], abs=0.05)
    forecast, counted = unpickle(release, f"policies/{name}.figures")
    assert forecast["answered"].value == expected["answered"]
    assert counted["error"] == pytest.approx(policy.evaluate(data["target"])["error"])
    assert "answered" in str(forecast)
    if release not in ("0.1.0", "0.2.0", "0.3.0"):
        for report in unpickle(release, f"policies/{name}.subgroups"):
            assert sum(part.rows for part in report.by.values()) == report.rows
            assert "2 subgroups" in report.verdict


@pytest.fixture
def own_environment():
    with mock.patch.dict(os.environ):  # Lightning leaves its ranks there
        yield


@each("callbacks")
@pytest.mark.usefixtures("own_environment")
def test_a_checkpoint_needs_no_source(release, name, tmp_path):
    data, expected = expectations(release)["data"], expectations(release)["callbacks"][name]
    options = {key: x for key, x in project.CALLBACKS[name].items() if key != "prior"}
    callback = lsuq.LabelShiftCallback(None, None, **options)
    assert callback.state_key == expected["key"]
    path = extract(release, f"callbacks/{name}.ckpt", tmp_path)
    project.trainer(tmp_path, callback).test(
        project.Classifier(), project.loaders_for(name, data), path, False, weights_only=True
    )
    assert callback.reports[0]["coverage"] > 0.7
    for key, site in expected.get("sites", {}).items():
        assert_as_stored(callback.sites[key], data, site)
    assert_as_stored(callback.uq, data, expected)
    assert callback.uq.adapt(data["source"]).weights.isfinite().all()


@each("callbacks")
@pytest.mark.usefixtures("own_environment")
def test_an_unpickled_callback_runs_again(release, name, tmp_path):
    data, expected = expectations(release)["data"], expectations(release)["callbacks"][name]
    callback, module = unpickle(release, f"callbacks/{name}.pickle")
    assert callback.state_key == expected["key"]
    assert_as_stored(callback.uq, data, expected)
    earlier = callback.reports[0]
    trainer = project.trainer(tmp_path, callback)
    trainer.test(module, project.loaders_for(name, data), verbose=False)
    assert callback.reports[0]["brier"] == pytest.approx(earlier["brier"])
    assert_as_stored(callback.uq, data, expected)
    assert len(trainer.predict(module, iter([data["outputs"]]))) == 1
    trainer.fit(module.train(), project.batches(data["target"]))
    assert Path(callback.checkpoint_path).exists()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.usefixtures("own_environment")
def test_other_pickles_open(release):
    data = expectations(release)["data"]
    prediction, diagnostics, calibrator, warning = unpickle(release, "values.pickle")
    assert isinstance(prediction, lsuq.Prediction)
    assert isinstance(diagnostics, lsuq.Diagnostics)
    assert "calibration_rows" in repr(diagnostics)
    assert isinstance(warning, lsuq.LabelShiftWarning)
    assert_close(calibrator(prediction.logits), prediction.probs)
    uq = unpickle(release, "uncalibrated.pickle").calibrate(data["source"]).adapt(data["target"])
    assert uq.evaluate(data["target"])["coverage"] > 0.8
    callback = unpickle(release, "unused-callback.pickle")
    assert callback.state_key == "LabelShiftCallback{'alpha': 0.2}"


@each("multilabel")
@pytest.mark.usefixtures("own_environment")
def test_a_multilabel_wrapper_predicts_as_stored(release, name, tmp_path):
    stored, data = f"multilabel/{name}", expectations(release)["data"]
    pickled, report, forecast = unpickle(release, stored)
    expected, of_callback = expectations(release)["multilabel"][name]
    fresh = lsuq.MultilabelShiftUQ(method=name)
    fresh.load_state_dict(load(release, f"{stored}.state"))
    for uq in (
        pickled,
        fresh,
        lsuq.MultilabelShiftUQ.load(extract(release, f"{stored}.file", tmp_path)),
    ):
        assert_close(uq(data["outputs"])._asdict(), expected)
        assert uq.adapt(prior=[0.4, 0.4, 0.7]).evaluate(project.tagged(data["target"])).rows == 400
    assert report.by.verdict in report.verdict
    assert "recall" in repr(forecast)
    callback = lsuq.LabelShiftCallback(None, None, task="multilabel", method=name)
    path, loader = extract(release, f"{stored}.ckpt", tmp_path), project.tagged(data["target"])
    project.trainer(tmp_path, callback).test(
        project.Classifier(), project.batches(loader), path, False, weights_only=True
    )
    for loaded in (callback, unpickle(release, f"{stored}.callback")):
        assert_close(loaded.uq.from_logits(data["outputs"])._asdict(), of_callback)
