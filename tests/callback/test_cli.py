"""The callback in a LightningCLI file."""

import sys
from pathlib import Path

import pytest
import yaml
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger

from tests.callback.project import (
    QUIET,
    TARGET_MIX,
    Classifier,
    Data,
    assert_same_calibration,
    by_hand,
)
from torch_lsuq import RAPS, LabelShiftCallback
from torch_lsuq.callback import _outputs

pytest.importorskip("jsonargparse")


def run(command, *more, config="config.yaml"):
    cli = LightningCLI(Classifier, Data, args=[command, "--config", str(config), *more])
    (callback,) = [x for x in cli.trainer.callbacks if isinstance(x, LabelShiftCallback)]
    return cli, callback


@pytest.fixture(autouse=True)
def _plain(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["main.py"])
    monkeypatch.setattr(_outputs, "find_spec", lambda name: None)  # pictures take a second


def write_config(init_args):
    callback = {"class_path": "torch_lsuq.LabelShiftCallback", "init_args": init_args}
    logger = {"class_path": CSVLogger.__name__, "init_args": {"save_dir": "logs"}}
    trainer = QUIET | {"callbacks": [callback], "logger": logger}
    Path("config.yaml").write_text(yaml.safe_dump({"seed_everything": 0, "trainer": trainer}))


def test_fit_then_test_with_the_saved_config():
    options = {"alpha": 0.2, "method": "standard", "score": "lac", "seed": 3, "calibration": None}
    write_config({"source": "calibration_dataloader", **options})
    cli, callback = run("fit")
    expected = by_hand(cli.model, **options)
    assert_same_calibration(callback.uq, expected)

    (saved,) = Path("logs").rglob("config.yaml")
    cli, reader = run("test", "--ckpt_path", callback.checkpoint_path, config=saved)
    assert reader.state_key == callback.state_key
    assert dict(reader.reports[0]) == dict(expected.evaluate(Data().test_dataloader()))
    assert cli.datamodule.stages == ["test"]


def test_lists_and_classes_as_options():
    options = {
        "alpha": [0.1, 0.2, 0.3],
        "method": "label-conditional",
        "randomized": "except-top",
        "class_names": ["a", "b", "c"],
        "seed": 0,
    }
    score = {"class_path": "torch_lsuq.RAPS", "init_args": {"penalty": 0.05}}
    write_config({"prior": list(TARGET_MIX), "score": score, **options})
    run("fit")
    (saved,) = Path("logs").rglob("config.yaml")
    cli, callback = run("fit", config=saved)
    expected = by_hand(cli.model, score=RAPS(penalty=0.05), **options).adapt(prior=TARGET_MIX)
    assert_same_calibration(callback.uq, expected)


def test_the_paper_and_an_assumption_from_a_file():
    write_config(options := {"preset": "paper", "assume": "label-shift"})
    assert run("fit")[1].state_key == LabelShiftCallback(**options).state_key


def test_a_misspelt_option_is_refused(capsys):
    write_config({"alhpa": 0.2})
    with pytest.raises(SystemExit):
        run("fit")
    assert "alhpa" in capsys.readouterr().err


@pytest.mark.parametrize("given", [{}, {"score": "aps", "folds": None}])
def test_a_preset_yields_only_to_options_in_the_file(given):
    write_config({"preset": "sharp", **given})
    _, callback = run("fit")
    (saved,) = Path("logs").rglob("config.yaml")
    expected = LabelShiftCallback(preset="sharp", **given).state_key
    assert callback.state_key == run("fit", config=saved)[1].state_key == expected
    assert ("adapted" in expected) == (not given)
