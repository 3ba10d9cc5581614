"""What reaches the loggers and the log folder."""

import csv
import io
import json
from pathlib import Path
from unittest import mock

import pytest
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from tests.callback.project import attached, labelled_target, val
from torch_lsuq import LabelShiftWarning
from torch_lsuq.callback import _outputs


class Remote(Logger):
    """A logger with no folder of its own."""

    name, version = "remote", 0

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        self.metrics = metrics


@pytest.fixture
def without_matplotlib(monkeypatch):
    monkeypatch.setattr(_outputs, "find_spec", lambda name: None)


def test_tensorboard_gets_the_figures_and_the_sheet(make_trainer, trained, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    image = pytest.importorskip("matplotlib.image")
    callback, first, board = attached(), CSVLogger(tmp_path / "csv"), TensorBoardLogger(tmp_path)
    make_trainer(callback, logger=[first, board]).test(trained, labelled_target())
    (report,) = callback.reports

    found = events.EventAccumulator(board.log_dir).Reload()
    with Path(first.log_dir, "metrics.csv").open() as file:
        (row,) = csv.DictReader(file)
    written = json.loads(Path(first.log_dir, "lsuq_report.json").read_text())
    for key, value in report.items():
        assert found.Scalars(f"lsuq/{key}")[0].value == pytest.approx(value)
        assert float(row[f"lsuq/{key}"]) == pytest.approx(value)
        assert written[key] == value

    sheet = image.imread(Path(first.log_dir, "lsuq_report.png"))[:, :, :3]
    sent = image.imread(io.BytesIO(found.Images("lsuq/report")[0].encoded_image_string))
    assert sheet.std() > 0.05
    assert abs(sent - sheet).max() < 0.005


@pytest.mark.usefixtures("without_matplotlib")
def test_any_logger_gets_a_file_for_each_loader(make_trainer, trained, tmp_path):
    logger = Remote()
    make_trainer(attached(prefix="a/b"), logger=logger).test(trained, [labelled_target(), val()])
    assert {f"a/b/coverage/dataloader_idx_{i}" for i in (0, 1)} <= set(logger.metrics)
    assert {path.name: json.loads(path.read_text())["rows"] for path in tmp_path.glob("a_b*")} == {
        "a_b_report_dataloader_idx_0.json": 301,
        "a_b_report_dataloader_idx_1.json": 64,
    }


def test_nothing_is_written_without_a_logger(make_trainer, trained, tmp_path):
    make_trainer(attached()).test(trained, labelled_target())
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("without_matplotlib")
def test_a_file_that_cannot_be_written_costs_no_figures(make_trainer, trained, tmp_path):
    (tmp_path / "lsuq_report.json").mkdir()
    with pytest.warns(LabelShiftWarning, match="could not be written"):
        (result,) = make_trainer(attached(), logger=Remote()).test(trained, labelled_target())
    assert "lsuq/coverage" in result


@pytest.fixture
def small_sheet(monkeypatch):
    monkeypatch.setattr("torch_lsuq.plots.sheet", lambda report, figure: figure)


@pytest.mark.usefixtures("small_sheet")
@pytest.mark.parametrize("kind", ["WandbLogger", "MLFlowLogger"])
def test_runs_that_share_a_folder_keep_their_reports_and_get_the_sheet(
    make_trainer, trained, tmp_path, kind
):
    for run in ("a1", "b2"):
        client = mock.Mock()
        members = {"version": run, "run_id": run, "save_dir": "." if kind[0] == "W" else None}
        logger = type(kind, (Remote,), members | {"experiment": client})()
        logger.log_image = client.log_image
        make_trainer(attached(), logger=logger).test(trained, labelled_target())
        assert len(list(tmp_path.glob(f"remote/{run}/lsuq_report.*"))) == 2
        client.log_image.assert_called_once()
        assert "lsuq/report" in str(client.log_image.call_args)


@pytest.mark.usefixtures("small_sheet")
def test_a_logger_that_fails_costs_no_figures(make_trainer, trained):
    logger = type("WandbLogger", (Remote,), {"log_image": mock.Mock(side_effect=KeyError)})()
    with pytest.warns(LabelShiftWarning, match="could not be sent to WandbLogger"):
        (result,) = make_trainer(attached(), logger=logger).test(trained, labelled_target())
    assert "lsuq/coverage" in result
