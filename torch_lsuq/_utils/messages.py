"""The package's warning class, and the wording that its messages share."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch
from torch import Tensor

_LIBRARY_FOLDERS = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
_ROWS_FOR_OWN_THRESHOLD = 20  # twice the fewest that give one at alpha = 0.1
_quiet = ContextVar("quiet", default=False)


class LabelShiftWarning(UserWarning):
    """A result was produced, but it is weaker than you may expect. The message says why."""


def printable(words: str) -> str:
    """With line breaks and a terminal's control codes spelled out."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in words)


def warn(message: str) -> None:
    """Warn, pointing at the caller's line rather than at ours. Names in it cannot forge a line."""
    if _quiet.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), LabelShiftWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the package's warnings, in this thread alone, for work that the user did not ask for."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def name_classes(mask: Tensor) -> str:
    """Spell out the classes that a ``(K,)`` mask marks: "class 3", "classes 0, 2"."""
    marked = mask.nonzero().flatten().tolist()
    shown = ", ".join(map(str, marked[:8]))
    if len(marked) == 1:
        return f"class {shown}"
    return f"classes {shown}" + (f" and {len(marked) - 8} more" if len(marked) > 8 else "")


def method_without_weights(class_rows: Tensor) -> str:
    """The one to advise. Label-conditional sets are huge unless every class has enough rows."""
    return (
        "method='label-conditional'"
        if class_rows.min() >= _ROWS_FOR_OWN_THRESHOLD
        else "method='macro'"
    )
