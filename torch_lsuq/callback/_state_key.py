"""The key under which a checkpoint holds a callback's calibration. It spells out the options."""

from ast import literal_eval
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from . import _seam

_START = "LabelShiftCallback"


def _defaults() -> dict[str, Any]:
    return _seam.default_options() | {"prefix": "lsuq", "network": None}


def key_of(options: dict[str, Any]) -> str:
    """Only what differs from the defaults, so that new options will not change old keys."""
    usual = _defaults()
    return f"{_START}{ {k: options[k] for k in sorted(options) if options[k] != usual.get(k)} }"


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
