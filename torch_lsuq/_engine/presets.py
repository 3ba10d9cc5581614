"""Named choices of several options at once."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from .._utils.checks import check_choice

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "sharp": {"score": "adapted", "estimator": "moments", "calibration": "scaling", "folds": 5},
}

_Init = TypeVar("_Init", bound=Callable[..., None])


def with_preset(init: _Init) -> _Init:
    """Fill in the preset's options, except those that the caller gave, even at their defaults."""

    @wraps(init)
    def filled(*args: Any, preset: str = "paper", **options: Any) -> None:
        check_choice("preset", preset, list(PRESETS))
        init(*args, **PRESETS[preset] | options)

    return cast(_Init, filled)
