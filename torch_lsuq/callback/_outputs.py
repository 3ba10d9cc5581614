"""What the callback logs and writes."""

import io
from importlib.util import find_spec
from itertools import count
from typing import Any

import fsspec
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from .._report.report import Report
from .._utils.messages import warn
from ._running import dev_run_batches

_LOADER = "/dataloader_idx_"


def save_checkpoint(trainer: Trainer, path: str | None) -> str | None:
    """Write a checkpoint with the calibration beside ModelCheckpoint's, and give its path.

    ModelCheckpoint has already saved, so neither its best nor its last file is calibrated.
    """
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    if not folder or dev_run_batches(trainer):
        return None
    filesystem, _ = fsspec.core.url_to_fs(str(folder))
    paths = (f"{folder}/lsuq-calibrated{f'-v{n}' if n else ''}.ckpt" for n in count())
    path = path or trainer.strategy.broadcast(next(x for x in paths if not filesystem.exists(x)))
    trainer.save_checkpoint(path, weights_only=False)  # True would leave out callbacks' state
    rank_zero_info(f"LabelShiftCallback saved the calibrated checkpoint {path}")
    return path


def _with_suffixes(reports: list[Report]) -> list[tuple[Report, str]]:
    return [(x, f"{_LOADER}{i}" if len(reports) > 1 else "") for i, x in enumerate(reports)]


def log(reports: list[Report], prefix: str, module: LightningModule) -> None:
    for report, suffix in _with_suffixes(reports):
        values = {f"{prefix}/{key}{suffix}": value for key, value in report.items()}
        # The values are pooled already. This pair of flags neither syncs them nor warns.
        module.log_dict(values, add_dataloader_idx=False, sync_dist=True, rank_zero_only=True)


def keep_own_loader(results: list[dict[str, Any]], prefix: str) -> None:
    """Lightning copies what is logged at an epoch's end into every loader's results.

    Its table drops the suffixes, and would show the last loader's figures in every column.
    """
    for index, result in enumerate(results if len(results) > 1 else []):
        for key in [x for x in result if x.startswith(f"{prefix}/") and _LOADER in x]:
            if not key.endswith(f"{_LOADER}{index}"):
                del result[key]


def write(reports: list[Report], prefix: str, trainer: Trainer) -> None:
    if not trainer.loggers or dev_run_batches(trainer):
        return
    folder = trainer.log_dir or trainer.default_root_dir  # every rank must ask
    for report, suffix in _with_suffixes(reports) if trainer.is_global_zero else []:
        try:
            _write(report, f"{prefix}/report{suffix}", folder, trainer)
        except OSError as error:  # no reason to lose the figures too
            warn(f"The report could not be written to {folder}: {error}")


def _write(report: Report, tag: str, folder: str, trainer: Trainer) -> None:
    filesystem, stem = fsspec.core.url_to_fs(f"{folder}/{tag.replace('/', '_')}")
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
