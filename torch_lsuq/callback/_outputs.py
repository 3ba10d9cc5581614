"""What the callback logs and writes."""

import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import count
from typing import Any

import fsspec
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from .._data.distributed import Ranks
from .._decisions.policy import Policy, named_classes
from .._decisions.results import BY_CLASS, PolicyForecast
from .._engine.storage import write_atomically
from .._guards.weights import same_weights
from .._multilabel.results import MultilabelForecast, MultilabelReport
from .._parts.pages import wrapped
from .._report.forecast import OVERALL, Forecast
from .._report.report import Report
from .._report.subgroups import Counted
from .._utils.messages import warn
from .._utils.random import preserved_generators
from .._wrapper import LabelShiftUQ
from ._internals import add_callback_metrics, print_last
from ._running import correction_of, dev_run_batches

Results = Sequence[Report | Forecast | None]  # one for each loader or site

_LOADER = "/dataloader_idx_"
_HEADLINE = re.compile(
    r"(policy/)?(forecast/)?"
    r"(coverage|set_size|accuracy|brier|answered|error|cost|\w*recall|precision|flagged)(/.*)?"
)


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
    rank_zero_info(
        f"LabelShiftCallback saved the last weights with their calibration in {path}. No other "
        "checkpoint holds it, not even the best: testing from one calibrates again on the source."
    )
    return path


def forecast_of(uq: LabelShiftUQ, ranks: Ranks) -> Forecast | None:
    """The wrapper's forecast, the same on all ranks; ``None``, with the reason, if it has none."""

    def attempt() -> Forecast | None:
        try:
            with preserved_generators():
                return uq.forecast()
        except (RuntimeError, ValueError) as error:  # no reason to fail a fit at its very end
            rank_zero_info(f"LabelShiftCallback logs no forecast. {error}")
            return None

    return ranks.from_first(attempt)


def _named(results: Results, prefix: str) -> Iterator[tuple[Report | Forecast, str, str]]:
    """Each result that there is, the start of its keys, and their end."""
    for index, result in enumerate(results):
        if result is not None:
            start = prefix if isinstance(result, Counted) else f"{prefix}/forecast"
            yield result, start, _suffix(index, results)


def _suffix(index: int, loaders: Sequence[Any]) -> str:
    return f"{_LOADER}{index}" if len(loaders) > 1 else ""


def _figures(result: Report | Forecast) -> dict[str, float]:
    if isinstance(result, Counted):
        return dict(result)
    ends, keys = ("", "_low", "_high"), OVERALL if isinstance(result, Forecast) else result
    return {key + end: x for key in keys for end, x in zip(ends, result[key], strict=True)}


def keyed_figures(
    results: Results, of_policy: list[dict[str, float]], prefix: str
) -> dict[str, float]:
    """What is logged. Both lists have an entry for each loader or site, or none at all."""
    found = {
        f"{start}/{key}{suffix}": value
        for result, start, suffix in _named(results, prefix)
        for key, value in _figures(result).items()
    }
    for index, figures in enumerate(of_policy):
        found |= {f"{prefix}/{key}{_suffix(index, of_policy)}": x for key, x in figures.items()}
    return found


def log(values: dict[str, float], module: LightningModule) -> None:
    """Add the figures to what the running test logs and returns."""
    # The values are pooled already. This pair of flags neither syncs them nor warns.
    module.log_dict(values, add_dataloader_idx=False, sync_dist=True, rank_zero_only=True)


def log_afterwards(values: dict[str, float], trainer: Trainer) -> None:
    """Send the figures to the loggers and ``callback_metrics``, once a run's loops have ended."""
    add_callback_metrics(trainer, values)
    for logger in trainer.loggers if values and trainer.is_global_zero else []:
        logger.log_metrics(values, step=trainer.global_step)
        logger.save()


def keep_own_loader(results: list[dict[str, Any]], prefix: str) -> None:
    """Lightning copies what is logged at an epoch's end into every loader's results.

    Its table drops the suffixes, and would show the last loader's figures in every column.
    """
    for index, result in enumerate(results if len(results) > 1 else []):
        for key in [x for x in result if x.startswith(f"{prefix}/") and _LOADER in x]:
            if not key.endswith(f"{_LOADER}{index}"):
                del result[key]


def headline_first(trainer: Trainer, prefix: str) -> None:
    """The test prints the module's own figures and our main ones, and then the rest of ours."""

    def is_detail(key: str) -> bool:
        name = key.removeprefix(f"{prefix}/").partition(_LOADER)[0]
        is_end = name.endswith(("_low", "_high"))
        return key.startswith(f"{prefix}/") and (is_end or not _HEADLINE.fullmatch(name))

    print_last(trainer, is_detail)


def write(results: Results, prefix: str, trainer: Trainer, weights: dict[str, str]) -> None:
    """Put each result into the run's folder, as JSON and as a picture, and send that to loggers.

    One folder may get results for several ``weights``, so each file says which it is about.
    """
    for report, start, suffix in _named(results, prefix) if _writes(trainer) else ():
        tag = f"{start}/report{suffix}" if isinstance(report, Counted) else f"{start}{suffix}"
        _write(report, tag, trainer, weights)


def _write(result: Any, tag: str, trainer: Trainer, weights: dict[str, str]) -> None:
    folder, picture = _run_folder(trainer), None
    with _only_warning("drawn"):
        picture = _picture(result, f"Model weights: {weights['origin']}")
    with _only_warning(f"written to {folder}"):
        content = json.loads(result.to_json()) | {"model_weights": weights}
        _write_file(f"{_stem(folder, tag)}.json", json.dumps(content, indent=2).encode())
        if picture is not None:
            _write_file(f"{_stem(folder, tag)}.png", picture)
    for logger in trainer.loggers if picture is not None else []:
        with _only_warning(f"sent to {type(logger).__name__}"):
            _send(logger, tag, picture, trainer.global_step)


def forecast_is_stale(prefix: str, trainer: Trainer, weights: dict[str, str]) -> bool:
    """Whether this rank writes, and the run's folder holds a forecast for other weights."""
    for suffix in ("", f"{_LOADER}0") if _writes(trainer) else ():
        path = _stem(_run_folder(trainer), f"{prefix}/forecast{suffix}") + ".json"
        filesystem, name = fsspec.core.url_to_fs(path)
        with suppress(OSError, ValueError):
            earlier = json.loads(filesystem.cat_file(name)).get("model_weights", {})
            return not same_weights(earlier.get("fingerprint", ""), weights["fingerprint"])
    return False


def _writes(trainer: Trainer) -> bool:
    return bool(trainer.loggers) and not dev_run_batches(trainer) and trainer.is_global_zero


def _stem(folder: str, tag: str) -> str:
    return f"{folder}/{tag.replace('/', '_')}"


@contextmanager
def _only_warning(action: str) -> Iterator[None]:
    """A failure here is no reason to lose the test's figures too."""
    try:
        yield
    except Exception as error:
        warn(f"The report could not be {action}: {error}")


def _run_folder(trainer: Trainer) -> str:
    """The folder of this run alone. For W&B and MLflow, ``trainer.log_dir`` is that of all runs."""
    logger = trainer.loggers[0]
    if logger.log_dir:
        return str(logger.log_dir)
    root, version = logger.save_dir or trainer.default_root_dir, logger.version
    if version is None or not (logger.save_dir or version):  # it tells of no separate runs
        return str(root)
    # Where ModelCheckpoint puts the run's checkpoints.
    return f"{root}/{logger.name}/{version if isinstance(version, str) else f'version_{version}'}"


def _write_file(path: str, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))


def _picture(report: Any, caption: str) -> bytes | None:
    if find_spec("matplotlib") is None:
        rank_zero_info("Install torch_lsuq's 'plots' extra to get the report as a picture too.")
        return None
    from matplotlib.figure import Figure

    from ..plots import sheet
    from ..plots._forecast import forecast_sheet

    png = io.BytesIO()
    if isinstance(report, PolicyForecast):
        figure = report.plot(Figure((7, 5.6), layout="constrained").subplots())
    elif isinstance(report, MultilabelReport | MultilabelForecast):
        figure = report.plot(Figure())
    else:
        draw: Any = sheet if isinstance(report, Report) else forecast_sheet
        figure = draw(report, Figure())
    notes = [text.get_text() for text in figure.texts[1:]]  # any that follow the verdict
    look: dict[str, Any] = {"x": 0.01, "ha": "left", "size": 11, "parse_math": False}
    figure.supxlabel("\n".join([*notes, wrapped(caption, int(11 * figure.get_figwidth()))]), **look)
    figure.savefig(png, format="png")
    return png.getvalue()


def _send(logger: Any, tag: str, picture: Any, step: int) -> None:
    from matplotlib.image import imread

    pixels = (imread(io.BytesIO(picture))[:, :, :3] * 255).round().astype("uint8")
    kinds = {kind.__name__ for kind in type(logger).__mro__}  # under either package name
    if "TensorBoardLogger" in kinds:
        logger.experiment.add_image(tag, pixels, step, dataformats="HWC")
    elif "WandbLogger" in kinds:
        logger.log_image(key=tag, images=[pixels], step=step)
    elif "MLFlowLogger" in kinds:
        logger.experiment.log_image(logger.run_id, pixels, artifact_file=f"{tag}.png")


class Policies:
    """Gives each wrapper's policy, which follows from its calibration and is never stored."""

    def __init__(self, aim: dict[str, Any]) -> None:
        self.aim = aim
        self._made: list[tuple[list[Any], Policy]] = []

    def of(self, wrappers: list[LabelShiftUQ]) -> list[Policy]:
        made: list[tuple[list[Any], Policy]] = []
        for uq in wrappers:
            parts = [uq.model, *correction_of(uq).buffers()]  # fitting replaces buffers
            kept = (x for then, x in made + self._made if [*map(id, then)] == [*map(id, parts)])
            with preserved_generators():
                made.append((parts, next(kept, None) or uq.policy(**self.aim)))
        self._made = made
        return [policy for _, policy in made]

    def forecasts(self, wrappers: list[LabelShiftUQ]) -> list[dict[str, float]]:
        try:
            return [policy_figures(policy, None) for policy in self.of(wrappers)]
        except (RuntimeError, ValueError) as error:  # no reason to fail a fit at its very end
            warn(f"LabelShiftCallback can make no policy. {error}")
            return []

    def write(self, prefix: str, trainer: Trainer, weights: dict[str, str]) -> None:
        """The forecast and the picture of each policy that was last asked for."""
        for index, (_, policy) in enumerate(self._made if _writes(trainer) else ()):
            tag = f"{prefix}/policy/forecast{_suffix(index, self._made)}"
            with _only_warning("made of the policy"), preserved_generators():
                _write(policy.forecast(), tag, trainer, weights)


def policy_figures(policy: Policy, counted: dict[str, Any] | None) -> dict[str, float]:
    """What was ``counted`` on a test loader, or else the forecast, by the key to log it under."""
    if counted is not None:
        return _flat(policy, counted, "policy/{}")
    forecast = policy.forecast()
    found: dict[str, float] = {}
    for place, end in enumerate(("", "_low", "_high")):
        ends = {key: estimate[place] for key, estimate in forecast.items()}
        found |= _flat(policy, ends, "policy/forecast/{}" + end)
    return found


def _flat(policy: Policy, figures: dict[str, Any], form: str) -> dict[str, float]:
    """Of the figures by class, only those of the classes that the aim names."""
    found = {key: x for key, x in figures.items() if isinstance(x, float)}
    for k, name in named_classes(policy).items():
        shown = name if re.fullmatch(r"[\w -]+", name) else k  # MLflow refuses other characters
        found |= {f"{key}/{shown}": float(figures[key][k]) for key in BY_CLASS}
    return {form.format(key): x for key, x in found.items()}
