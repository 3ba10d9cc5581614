"""The wrapper's options, and their form in a saved file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ._checks import check_choice, check_count, check_level, check_levels
from .conformal import RAPS, SAPS
from .conformal._scores import ScoreOption, describe_score
from .shift import BBSE, MLLS, RLLS
from .shift._choice import EstimatorOption, describe_estimator

_CLASSES = {kind.__name__: kind for kind in (RAPS, SAPS, BBSE, RLLS, MLLS)}
_FUNCTIONS = ("score", "estimator", "batch_fn", "output_fn")
# These leave a stored calibration valid, so load() may change them.
_FREE = ("include_top", "seed", "class_names", "batch_fn", "output_fn", "progress", "distributed")


@dataclass(kw_only=True)
class Options:
    """:class:`~torch_lsuq.LabelShiftUQ` documents these. Each module checks those that it takes."""

    alpha: Any
    method: str
    score: ScoreOption
    randomized: bool | str
    include_top: bool
    tie_break: str
    estimator: EstimatorOption
    calibration: str | None
    bins: int | None
    delta: float | None
    outputs: str
    seed: int | None
    class_names: Sequence[str] | None
    batch_fn: Callable[[Any], tuple[Any, Any]] | None
    output_fn: Callable[[Any], Any] | None
    progress: bool
    distributed: bool

    def __post_init__(self) -> None:
        check_choice(
            "calibration", self.calibration, ("auto", "binning", "classwise", "scaling", None)
        )
        check_choice("outputs", self.outputs, ("logits", "probs"))
        for name in ("progress", "distributed"):
            check_choice(name, getattr(self, name), (True, False))
        for name in ("batch_fn", "output_fn"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function or None; got {getattr(self, name)!r}.")
        # NumPy scalars and strings would make a checkpoint unreadable with weights_only=True.
        self.alpha = check_levels("alpha", self.alpha)
        self.bins = None if self.bins is None else check_count("bins", self.bins)
        self.seed = None if self.seed is None else check_count("seed", self.seed, least=0)
        if isinstance(self.class_names, str | dict):
            raise TypeError("class_names must be a list of names, in the order of the labels.")
        if self.class_names is not None:
            self.class_names = tuple(str(name) for name in self.class_names)
        if self.delta is not None:
            self.delta = check_level("delta", self.delta)
            if self.method != "robust" or self.delta >= check_level("alpha", self.alpha):
                raise ValueError("delta is for method='robust' alone, and must be below alpha.")

    def plain(self) -> dict[str, Any]:
        """Built-in values only. A user's function becomes the word "custom"."""
        return {
            **vars(self),
            "score": describe_score(self.score),
            "estimator": describe_estimator(self.estimator),
            "batch_fn": None if self.batch_fn is None else "custom",
            "output_fn": None if self.output_fn is None else "custom",
        }


def binding(plain: dict[str, Any]) -> dict[str, Any]:
    """Those of the plain options that a calibration depends on."""
    return {name: value for name, value in plain.items() if name not in _FREE}


def revive(plain: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The wrapper's keyword arguments, from saved options and those given again."""
    custom = [name for name in _FUNCTIONS if plain[name] == "custom"]
    for name in custom:
        if name not in overrides:
            raise ValueError(
                f"This calibration used your own {name}, and functions are not saved. "
                f"Pass it again: LabelShiftUQ.load(path, model, {name}=...)."
            )
    for name in overrides:
        if name not in (*_FREE, *custom):
            raise TypeError(
                f"{name} cannot be set on loading; only {', '.join(_FREE)} can. "
                "For other options, calibrate again."
            )
    options = dict(plain)
    for name in ("score", "estimator"):
        if isinstance(options[name], dict):
            settings = dict(options[name])
            options[name] = _CLASSES[settings.pop("class")](**settings)
    return options | overrides
