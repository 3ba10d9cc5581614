"""Scoring the trainer's test batches, and publishing the reports."""

import io
from importlib.util import find_spec
from typing import Any

import fsspec
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from .._checks import labelled_rows
from .._distributed import Group
from .._evaluation import Evaluation
from .._models import evaluation_mode
from .._random import preserved_generators
from .._report import Report
from .._shards import rows_before_padding
from .._wrapper import LabelShiftUQ
from ._data import as_list
from ._running import loop_reader


class TestRun:
    """Runs the network itself on each batch: what a test step computes cannot be known."""

    def __init__(self, uq: LabelShiftUQ, trainer: Trainer, group: Group) -> None:
        self._uq, self._group, self._device = uq, group, trainer.strategy.root_device
        self._reader = loop_reader(uq, trainer)
        self._remaining = [rows_before_padding(x) for x in as_list(trainer.test_dataloaders)]
        with preserved_generators():
            passes = uq._passes(self._reader, group)
        self._evaluations = [
            Evaluation(uq._correction, passes.stream("predict")) for _ in trainer.num_test_batches
        ]
        self._remaining += [None] * (len(self._evaluations) - len(self._remaining))
        self._failure: Exception | None = None

    def update(self, batch: Any, loader: int) -> None:
        if self._failure is not None:
            return
        try:
            with preserved_generators(self._device), evaluation_mode(self._uq.model):
                num_classes = self._uq._correction.num_classes
                logits, labels = self._reader.read(batch, num_classes, labelled=True)
            remaining = self._remaining[loader]
            self._evaluations[loader].update(*labelled_rows(logits, labels, first=remaining))
            self._remaining[loader] = remaining and max(0, remaining - len(logits))
        except Exception as error:
            if self._group.size == 1:
                raise
            self._failure = error  # raised once all ranks meet, so that none is left waiting

    def reports(self) -> list[Report]:
        def totals() -> list[Any]:
            if self._failure is not None:
                raise self._failure
            return [evaluation.totals() for evaluation in self._evaluations]

        ranks = self._group.gather(totals)
        return [
            evaluation.report([found[loader] for found in ranks])
            for loader, evaluation in enumerate(self._evaluations)
        ]


def publish(reports: list[Report], prefix: str, trainer: Trainer, module: LightningModule) -> None:
    suffixes = [f"/dataloader_idx_{i}" if len(reports) > 1 else "" for i in range(len(reports))]
    for report, suffix in zip(reports, suffixes, strict=True):
        # All ranks hold the same values; a mean of them could round.
        values = {f"{prefix}/{key}{suffix}": value for key, value in report.items()}
        module.log_dict(values, add_dataloader_idx=False, sync_dist=True, reduce_fx="max")
    if not trainer.loggers or trainer.fast_dev_run:
        return
    folder = trainer.log_dir or trainer.default_root_dir  # every rank must ask
    if trainer.is_global_zero:
        for report, suffix in zip(reports, suffixes, strict=True):
            _write(report, f"{prefix}/report{suffix}", folder, trainer)


def _write(report: Report, tag: str, folder: str, trainer: Trainer) -> None:
    stem = f"{folder}/{tag.replace('/', '_')}"
    filesystem, stem = fsspec.core.url_to_fs(stem)
    filesystem.makedirs(stem.rpartition("/")[0], exist_ok=True)
    filesystem.pipe_file(f"{stem}.json", report.to_json().encode())
    if find_spec("matplotlib") is None:
        rank_zero_info("Install torch_lsuq's 'plots' extra to get the report as a picture too.")
        return
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    from ..plots import sheet

    picture = io.BytesIO()
    sheet(report, Figure()).savefig(picture, format="png")
    filesystem.pipe_file(f"{stem}.png", picture.getvalue())
    for logger in trainer.loggers:
        if "TensorBoardLogger" in {kind.__name__ for kind in type(logger).__mro__}:
            pixels = imread(io.BytesIO(picture.getvalue()))[:, :, :3]
            writer = logger.experiment  # type: ignore[attr-defined]
            writer.add_image(tag, pixels, trainer.global_step, dataformats="HWC")
