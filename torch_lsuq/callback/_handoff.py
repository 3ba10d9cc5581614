"""Carries results from a spawned worker back to the process that started it.

Lightning returns weights and metrics from ``ddp_spawn``, but no callback state.
"""

import io
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from functools import partial
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

import torch

from .._engine.storage import write_atomically


class Handoff:
    def __init__(self) -> None:
        self._file = Path(tempfile.gettempdir(), f"torch_lsuq-{uuid.uuid4().hex}", "result.pt")
        self._last_read = 0
        weakref.finalize(self, _remove, self._file.parent, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # Only a worker's copy shares the file; any other would pick up the original's results.
        return (object.__new__, (Handoff,), vars(self)) if get_spawning_popen() else (Handoff, ())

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
