import copy
import json
import os
import pickle
from fractions import Fraction
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.serialization import config

from tests import populations
from tests.stored import test_stored as stored
from torch_lsuq import (
    MLLS,
    RAPS,
    ConformalPredictor,
    HistogramBinning,
    LabelShiftUQ,
    LabelShiftWarning,
)

FIXTURES = Path(__file__).parent / "fixtures"
OPTIONS = [
    {},
    {"score": "adapted", "calibration": "scaling", "seed": np.int64(3)},
    {"score": RAPS(penalty=0.1), "estimator": MLLS(pseudo_count=1), "calibration": "classwise"},
    {"method": "label-conditional", "alpha": np.array([0.1, 0.2, 0.3]), "calibration": None},
    {"method": "robust", "estimator": "bbse-hard", "class_names": np.array(["a", "b", "c"])},
]


def calibrated(**options):
    return (
        LabelShiftUQ(populations.identity(), **options)
        .calibrate(populations.source())
        .adapt(populations.target())
    )


def assert_alike(first, second):
    logits, u = populations.target(300)[0], torch.rand(300)
    for _ in range(2):
        assert all(
            map(torch.equal, first.from_logits(logits, u=u), second.from_logits(logits, u=u))
        )
        assert first.diagnostics == second.diagnostics
        for uq in (first, second):
            uq.adapt(prior=[0.5, 0.25, 0.25])


def through_file(uq, options, folder):
    uq.save(folder / "uq.pt")
    assert torch.load(folder / "uq.pt", weights_only=True)["format_version"] == 3
    return LabelShiftUQ.load(folder / "uq.pt", populations.identity())


def through_state_dict(uq, options, folder):
    torch.save(uq.state_dict(), folder / "state.pt")
    fresh = LabelShiftUQ(nn.Linear(3, 3, bias=False), **options)
    fresh.load_state_dict(torch.load(folder / "state.pt", weights_only=True))
    return fresh


COPIES = {
    "file": through_file,
    "state dict": through_state_dict,
    "deepcopy": lambda uq, *_: copy.deepcopy(uq),
    "pickle": lambda uq, *_: pickle.loads(pickle.dumps(uq)),
}


@pytest.mark.parametrize("options", OPTIONS, ids=range(len(OPTIONS)))
@pytest.mark.parametrize("route", COPIES)
def test_a_copy_predicts_and_adapts_alike(route, options, tmp_path):
    with torch.inference_mode():
        uq = calibrated(**options)
    twin, target = COPIES[route](uq, options, tmp_path), populations.source()
    assert_alike(uq, twin)
    torch.testing.assert_close(uq.adapt(target).weights, twin.adapt(target).weights)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_casting_converts_the_model_alone(dtype):
    uq = calibrated()
    cast = copy.deepcopy(uq).to(dtype)
    assert cast(torch.zeros(2, 3, dtype=dtype)).logits.dtype == dtype
    assert_alike(uq, cast)


@pytest.mark.parametrize("kind", [ConformalPredictor, HistogramBinning])
def test_parts_load_into_new_parts(kind):
    logits, labels = populations.source()
    part, fresh = kind().fit(logits, labels), kind()
    fresh.load_state_dict(part.state_dict())
    torch.testing.assert_close(fresh.state_dict(), part.state_dict())


def test_a_state_dict_with_other_options_is_refused():
    uq = calibrated(alpha=0.2)
    before = copy.deepcopy(uq)
    with pytest.raises(ValueError, match="calibrated with alpha=0.1"):
        uq.load_state_dict(calibrated().state_dict())
    assert_alike(uq, before)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(payload, file):
        file.write(b"half")
        raise OSError("disk full")

    uq = calibrated()
    uq.save(tmp_path / "uq.pt")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        calibrated().save(tmp_path / "uq.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["uq.pt"]
    assert_alike(uq, LabelShiftUQ.load(tmp_path / "uq.pt"))


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "uq.pt"
    calibrated().save(path)
    whole, payload = path.read_bytes(), torch.load(path)
    middle = whole.index(payload["state"]["conformal._scores"].numpy().tobytes()) + 9
    for damaged in (b"", whole[:-40], whole[:middle] + b"????" + whole[middle + 4 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or corrupt"):
            LabelShiftUQ.load(path)
    for content, cause in [
        ({**payload, "format_version": 4}, "Upgrade"),
        ({"a": 1}, "not a file from"),
        ({**payload, "state": {}}, "incomplete"),
        ({**payload, "options": {}}, "incomplete"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            LabelShiftUQ.load(path)


def test_a_users_function_must_be_given_again(tmp_path):
    def score(logits, u):
        return -logits

    uq = calibrated(score=score)
    uq.save(tmp_path / "uq.pt")
    with pytest.raises(ValueError, match="Pass it again"):
        LabelShiftUQ.load(tmp_path / "uq.pt")
    assert_alike(uq, LabelShiftUQ.load(tmp_path / "uq.pt", score=score))


@pytest.mark.parametrize("name", ["default", "adapted"])
def test_files_of_format_1_still_open(name):
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    logits, u, expected = (
        torch.tensor(expected["logits"]),
        torch.tensor(expected["u"]),
        expected[name],
    )
    uq = LabelShiftUQ.load(FIXTURES / f"format-1-{name}.pt")
    sets, probs, _ = uq.from_logits(logits, u=u)
    assert sets.tolist() == expected["sets"]
    torch.testing.assert_close(probs, torch.tensor(expected["probs"]), atol=1e-5, rtol=0)
    # Each class now carries its share of the prior, which moves the thresholds by a few ranks.
    thresholds = uq.adapt(prior=[0.2, 0.3, 0.5]).thresholds
    assert thresholds.tolist() == pytest.approx(expected["thresholds after adapt"], abs=0.03)


@pytest.mark.parametrize("change", [{"extra": torch.ones(1)}, {"model.bias": torch.ones(7)}])
@pytest.mark.filterwarnings("ignore:The source labels do not fit")
def test_a_state_dict_that_does_not_fit_changes_neither_model_nor_calibration(change):
    uq, other = (LabelShiftUQ(nn.Linear(3, 3)).calibrate(populations.source()) for _ in range(2))
    before = copy.deepcopy(uq.state_dict())
    with pytest.raises(RuntimeError, match="does not fit"):
        uq.load_state_dict(other.state_dict() | change)
    torch.testing.assert_close(uq.state_dict(), before, equal_nan=True)


def test_a_state_dict_holds_the_place_of_seeded_draws():
    with torch.inference_mode():
        uq = copy.deepcopy(LabelShiftUQ(seed=0).calibrate(populations.source()))
    state, logits = uq.state_dict(), populations.target()[0]
    first, second = uq.from_logits(logits).sets, uq.from_logits(logits).sets
    uq.load_state_dict(state)
    assert not first.equal(second)
    assert uq.from_logits(logits).sets.equal(first)


def test_a_url_is_saved_to_and_loaded_from(tmp_path):
    cached = "simplecache::memory://bucket/cached.pt"
    for url in ("memory://bucket/uq.pt", cached, (tmp_path / "uq.pt").as_uri()):
        uq = calibrated()
        uq.save(url)
        assert_alike(uq, LabelShiftUQ.load(url))
    assert fsspec.filesystem("memory").find("/bucket") == ["/bucket/cached.pt", "/bucket/uq.pt"]
    assert [path.name for path in tmp_path.iterdir()] == ["uq.pt"]


def test_weights_changed_after_calibration_are_warned_of_when_data_is_read():
    uq = LabelShiftUQ(populations.identity()).calibrate(populations.source())
    uq.adapt(populations.target()).evaluate(populations.target())
    next(uq.model.parameters()).data += 0.001
    for call in (uq.adapt, uq.evaluate):
        with pytest.warns(LabelShiftWarning, match="other weights than it was calibrated with"):
            call(populations.target())


def test_loading_beside_other_weights_warns(tmp_path):
    calibrated().save(tmp_path / "uq.pt")
    for same in (populations.identity(), nn.Sequential(populations.identity()).forward, None):
        LabelShiftUQ.load(tmp_path / "uq.pt", same)
    with pytest.warns(LabelShiftWarning, match="other weights"):
        LabelShiftUQ.load(tmp_path / "uq.pt", nn.Linear(3, 3, bias=False))


def test_an_option_of_a_later_release_is_refused(tmp_path):
    calibrated().save(tmp_path / "uq.pt")
    payload = torch.load(tmp_path / "uq.pt")
    torch.save({**payload, "options": payload["options"] | {"later": 1}}, tmp_path / "uq.pt")
    with pytest.raises(ValueError, match="holds later.*Upgrade"):
        LabelShiftUQ.load(tmp_path / "uq.pt")


@pytest.mark.parametrize("options", [*OPTIONS, {"preset": "sharp"}], ids=range(len(OPTIONS) + 1))
def test_a_state_dict_goes_through_safetensors(options, tmp_path):
    safetensors = pytest.importorskip("safetensors.torch")
    uq, fresh = calibrated(**options), LabelShiftUQ(nn.Linear(3, 3, bias=False), **options)
    uq.adapt(populations.target(), labelled=populations.target(300))
    safetensors.save_file(uq.state_dict(), tmp_path / "uq.safetensors")
    fresh.load_state_dict(safetensors.load_file(tmp_path / "uq.safetensors"))
    assert_alike(uq, fresh)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (uq := calibrated()).save("~/uq.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert_alike(uq, LabelShiftUQ.load(Path("~/uq.pt")))


@pytest.mark.skipif(os.name != "posix", reason="no permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(mode, tmp_path):
    (path := tmp_path / "uq.pt").touch()
    path.chmod(mode)
    calibrated().save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}], ids=str)
def test_torchs_own_settings_do_not_matter(setting, tmp_path):
    with config.patch(setting):
        (uq := calibrated()).save(tmp_path / "uq.pt")
        assert_alike(uq, LabelShiftUQ.load(tmp_path / "uq.pt"))


def test_a_checkpoint_must_hold_one_readable_calibration(tmp_path):
    path = tmp_path / "last.ckpt"
    (uq := calibrated(alpha=0.2)).save(path)
    record = torch.load(path)

    def load(**content):
        torch.save({"pytorch-lightning_version": "2.6.0", **content}, path)
        return LabelShiftUQ.load(path, populations.identity())

    assert_alike(uq, load(callbacks={"ModelCheckpoint": {"best": 1}, "ours": record}))
    for content, cause in [
        ({}, "without a calibration"),
        ({"callbacks": {"ours": {}}}, "without a calibration"),
        ({"callbacks": {"first": record, "second": record}}, "2 calibrations, of first and second"),
        ({"callbacks": {"ours": record}, "hyper_parameters": Fraction(1)}, "safe_globals"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(**content)
    with torch.serialization.safe_globals([Fraction]):
        assert LabelShiftUQ.load(path).alpha == 0.2
    with pytest.warns(LabelShiftWarning, match="several targets"):
        load(callbacks={"ours": record | {"sites": {"north": {}}}})


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_callbacks_checkpoint_opens_with_its_own_options(release, tmp_path):
    path = stored.extract(release, "callbacks/options.ckpt", tmp_path)
    module, expected = stored.project.Classifier(), stored.expectations(release)
    module.load_state_dict(torch.load(path)["state_dict"])
    uq = LabelShiftUQ.load(path, module.net)
    assert uq.alpha == 0.2
    stored.assert_as_stored(uq, expected["data"], expected["callbacks"]["options"])
