"""How a callback's state is found in a checkpoint, and how it leaves a spawned worker."""

import io
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from ast import literal_eval
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._engine.options import ADDED_DEFAULTS, Options, fit_options
from .._engine.storage import write_atomically
from .._wrapper import LabelShiftUQ
from ._running import correction_of

_START = "LabelShiftCallback"


def _defaults() -> dict[str, Any]:
    usual = fit_options(correction_of(LabelShiftUQ()).options.plain())
    return ADDED_DEFAULTS | usual | {"prefix": "lsuq", "network": None}


def key_of(options: Options, prefix: str, network: str | None) -> str:
    """It spells out only what differs from the defaults, so new options leave old keys alone."""
    own, usual = fit_options(options.plain()) | {"prefix": prefix, "network": network}, _defaults()
    return f"{_START}{ {k: own[k] for k in sorted(own) if own[k] != usual.get(k)} }"


def differences(own: str, keys: Iterable[Any]) -> str:
    """In words, how the nearest of a checkpoint's keys differs from ``own``; empty if none does."""
    found, usual = [], _defaults()
    for key in [x for x in map(str, keys) if x.startswith(_START + "{")]:
        with suppress(ValueError, SyntaxError):  # a user's own setting, such as inf
            then, now = (usual | literal_eval(x.removeprefix(_START)) for x in (key, own))
            names = [name for name in sorted(then | now) if then.get(name) != now.get(name)]
            found.append([[f"{name}={x.get(name)!r}" for name in names] for x in (then, now)])
    theirs, ours = map(", ".join, min(found, key=lambda x: len(x[0]), default=([], [])))
    return theirs and (
        f"The checkpoint's calibration was made with {theirs}, but this callback has {ours}. To "
        "use that calibration, give the callback the checkpoint's options."
    )


class Handoff:
    """A file for a worker's results: ``ddp_spawn`` returns weights, but no callback's state."""

    def __init__(self, file: str | None = None, last_read: int = 0) -> None:
        """A worker's copy is given the ``address`` of the original, which owns the file."""
        folder = Path(tempfile.gettempdir(), f"torch_lsuq-{uuid.uuid4().hex}")
        self._file, self._last_read = Path(file or folder / "result.pt"), last_read
        if file is None:
            weakref.finalize(self, _remove, folder, os.getpid())

    def address(self) -> tuple[str, int]:
        return str(self._file), self._last_read

    def send(self, result: dict[str, Any], model: Any) -> None:
        pickled = io.BytesIO()
        try:
            torch.save(model, pickled)
        except (pickle.PicklingError, AttributeError, TypeError):  # forked workers allow these
            pickled = io.BytesIO()
            torch.save(_model_left_behind, pickled)
        # The file is a full pickle, so its folder has a name nobody can guess and is ours alone.
        self._file.parent.mkdir(mode=0o700, exist_ok=True)
        write_atomically(self._file, partial(torch.save, {**result, "model": pickled.getvalue()}))

    def receive(self) -> dict[str, Any] | None:
        """What was sent since the last call, if anything."""
        if not self._file.exists() or self._file.stat().st_mtime_ns == self._last_read:
            return None
        self._last_read = self._file.stat().st_mtime_ns
        load = partial(torch.load, map_location="cpu", weights_only=False)
        result = load(self._file)
        return {**result, "model": load(io.BytesIO(result["model"]))}


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _model_left_behind(*args: Any, **kwargs: Any) -> Any:
    raise RuntimeError(
        "The model could not be pickled back from the worker. Set callback.uq.model = your network."
    )
