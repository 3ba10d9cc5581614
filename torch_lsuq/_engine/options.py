"""The wrapper's options, and their form in a saved file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

from .._data.layouts import LAYOUTS
from .._data.names import by_class, check_class_names
from .._data.options import Reading, SourceProfile
from .._parts.choices import CUSTOM
from .._parts.fitted import newer_release_error
from .._utils.arrays import is_series
from .._utils.checks import (
    IGNORE_INDEX,
    check_choice,
    check_count,
    check_ignore_index,
    check_level,
    check_levels,
)
from .._utils.messages import warn
from ..calibration._base import Calibrator
from ..calibration._blend import BlendedBinning
from ..calibration._classwise import ClasswiseBinning
from ..calibration._histogram import HistogramBinning
from ..calibration._scaling import TemperatureScaling
from ..conformal._rules import RULES, Need
from ..conformal._scores import SCORES, ScoreOption
from ..shift._estimators import ESTIMATORS, EstimatorOption
from ..shift._inference import MOST_CLASSES_FOR_DRAWS

# From the ``calibration`` option to calibrators.


# The first that suits the data is fitted, or else the last.
CALIBRATORS: dict[str | None, tuple[type[Calibrator], ...]] = {
    "auto": (BlendedBinning, TemperatureScaling),
    "binning": (HistogramBinning,),
    "classwise": (ClasswiseBinning,),
    "scaling": (TemperatureScaling,),
    None: (),
}


_FAMILIES: dict[str, Any] = {"score": SCORES, "estimator": ESTIMATORS}
_HOOKS = ("batch_fn", "output_fn", "group_fn")
# These leave a stored calibration valid, so load() may change them.
_FREE = ("include_top", "seed", "class_names", *_HOOKS, "progress", "distributed")
FORKABLE = ("alpha", "confidence", "assume", *_FREE)


@dataclass(frozen=True, kw_only=True)
class Options:
    """:class:`~torch_lsuq.LabelShiftUQ` documents these. Each module checks those that it takes.

    An option added after the first release has a default here. State that does not name it means
    that default, and it is stored only when it differs.
    """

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
    folds: int | None = None
    confidence: float | None = None
    group_fn: Callable[[Any], Any] | None = None
    layout: str = "rows"
    ignore_index: int | None = IGNORE_INDEX
    assume: str | None = None
    other_class: str | None = None
    preset: str = "default"  # or "paper"; any other preset only fills in options
    # What preset="paper" filled in, if the user asked for it. It is no option, and is not stored.
    from_paper: dict[str, Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_choice("method", self.method, list(RULES))
        check_choice("calibration", self.calibration, list(CALIBRATORS))
        check_choice("outputs", self.outputs, ("logits", "probs"))
        check_choice("assume", self.assume, (None, "label-shift"))
        check_choice("layout", self.layout, LAYOUTS)
        for name in ("progress", "distributed"):
            check_choice(name, getattr(self, name), (True, False))
        for name in _HOOKS:
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function or None; got {getattr(self, name)!r}.")
        # NumPy scalars and strings would make a checkpoint unreadable with weights_only=True.
        for name, check in _CHECKS_UNLESS_NONE.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        object.__setattr__(self, "alpha", check_levels("alpha", self._alpha_in_class_order()))
        if self.delta is not None and (
            RULES[self.method].needs is not Need.BOUNDS
            or self.delta >= check_level("alpha", self.alpha)
        ):
            raise ValueError("delta is for method='robust' alone, and must be below alpha.")

    @property
    def plug_in(self) -> bool:
        """Whether the estimated weights go into the paper's equations as they are."""
        return self.preset == "paper"

    def before_paper(self) -> "Options":
        """What the same arguments meant up to release 0.3, in which "paper" named the defaults."""
        filled = {name: _BEFORE_PAPER[name] for name in self.from_paper or ()}
        return replace(self, preset="default", **filled) if self.plug_in else self

    def as_asked(self) -> "Options":
        """Undo ``before_paper``."""
        if self.from_paper is None or self.plug_in:
            return self
        return replace(self, preset="paper", **self.from_paper)

    def changed(self, **options: Any) -> "Options":
        filled = self.from_paper and {k: x for k, x in self.from_paper.items() if k not in options}
        return replace(self, from_paper=filled, **options) if options else self

    def warn_of_ignored(self) -> None:
        """Warn of options that the others leave without effect."""
        if self.bins is not None and self.calibration in ("scaling", None):
            warn(f"bins is ignored with calibration={self.calibration!r}. Leave it out.")
        if self.randomized == "except-top" and not SCORES.resolve(self.score).uses_draws:
            warn(f"randomized is ignored, as score={self.score!r} is not random. Leave it out.")

    def _alpha_in_class_order(self) -> Any:
        alpha = self.alpha
        if is_series(alpha) and not self.class_names and alpha.index.dtype.kind not in "iu":
            warn("alpha's index is not read without class_names. Pass them, or a list of levels.")
            return alpha
        by_key = is_series(alpha) or isinstance(alpha, Mapping)
        unknown = SourceProfile()
        return by_class("alpha", alpha, self.reading(), unknown, len(alpha)) if by_key else alpha

    def reading(self) -> Reading:
        return Reading(
            outputs=self.outputs,
            batch_fn=self.batch_fn,
            output_fn=self.output_fn,
            progress=self.progress,
            group_fn=self.group_fn,
            layout=self.layout,
            ignore_index=self.ignore_index,
            class_names=self.class_names,
            other_class=self.other_class,
        )

    def check_names(self, num_classes: int) -> None:
        names, other = self.class_names, self.other_class
        own, aside = num_classes - bool(other), " Leave other_class out of it." * bool(other)
        if names is not None and len(names) != own:
            raise ValueError(f"class_names has {len(names)} names for {own} classes.{aside}")
        if other and self.ignore_index == own:
            raise ValueError(f"The label {own} is other_class, so it cannot be the ignore_index.")
        if other and own > MOST_CLASSES_FOR_DRAWS:
            raise ValueError(f"other_class takes at most {MOST_CLASSES_FOR_DRAWS:,} classes.")

    def plain(self) -> dict[str, Any]:
        """Built-in values only. A user's function becomes the word "custom"."""
        values = {name: getattr(self, name) for name in NAMES}
        values |= {name: family.describe(values[name]) for name, family in _FAMILIES.items()}
        values |= {name: CUSTOM for name in _HOOKS if values[name] is not None}
        return {k: x for k, x in values.items() if x != ADDED_DEFAULTS.get(k, MISSING)}


_FIELDS = [x for x in fields(Options) if x.compare]
NAMES = [x.name for x in _FIELDS]
ADDED_DEFAULTS = {x.name: x.default for x in _FIELDS if x.default is not MISSING}


def _checked_name(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f"{name} must be a name, such as 'out of scope', or None; got {value!r}.")
    return str(value)


_CHECKS_UNLESS_NONE: dict[str, Callable[[str, Any], Any]] = {
    "bins": check_count,
    "seed": partial(check_count, least=0),
    "class_names": lambda _, names: check_class_names(names),
    "other_class": _checked_name,
    "delta": check_level,
    "folds": partial(check_count, least=2),
    "confidence": check_level,
    "ignore_index": check_ignore_index,
}


def fit_options(plain: dict[str, Any]) -> dict[str, Any]:
    """Those of the plain options that a calibration depends on."""
    return {name: value for name, value in plain.items() if name not in _FREE}


def restored_options(plain: dict[str, Any]) -> dict[str, Any]:
    """Undo ``Options.plain``, but for the user's own code, which stays "custom"."""
    if unknown := plain.keys() - set(NAMES):
        raise newer_release_error("This calibration", unknown)
    options = {name: (ADDED_DEFAULTS | plain)[name] for name in NAMES}
    return options | {name: family.restore(options[name]) for name, family in _FAMILIES.items()}


def options_from_saved(plain: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The wrapper's keyword arguments, from saved options and those given again."""
    options = restored_options(plain)
    if options["group_fn"] == CUSTOM:  # predicting needs none, and adapt() says if it is missed
        options["group_fn"] = None
    custom = [name for name in (*_FAMILIES, *_HOOKS) if options[name] == CUSTOM]
    for name in custom:
        if name not in overrides:
            raise ValueError(
                f"This calibration used your own {name}, and code is not saved. "
                f"Pass it again: load(path, model, {name}=...)."
            )
    for name in overrides:
        if name not in (*_FREE, *custom):
            raise TypeError(
                f"{name} cannot be set on loading; only {', '.join(_FREE)} can. "
                "For other options, calibrate again."
            )
    options = {k: x for k, x in options.items() if x != ADDED_DEFAULTS.get(k, MISSING)}
    return options | overrides


# Named choices of several options at once.


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"include_top": False, "calibration": "binning"},
    "sharp": {"score": "adapted", "estimator": "moments", "calibration": "scaling", "folds": 5},
}

_BEFORE_PAPER: dict[str, Any] = {"include_top": True, "calibration": "auto"}
_Init = TypeVar("_Init", bound=Callable[..., None])


def with_preset(init: _Init) -> _Init:
    """Fill in the preset's options, except those that the caller gave, even at their defaults."""

    @wraps(init)
    def filled(module: Any, *args: Any, preset: str = "default", **options: Any) -> None:
        check_choice("preset", preset, list(PRESETS))
        rest = {name: x for name, x in PRESETS[preset].items() if name not in options}
        init(module, *args, preset="paper" if preset == "paper" else "default", **rest, **options)
        if preset == "paper":
            correction = module._correction
            correction.options = replace(correction.options, from_paper=rest)

    return cast(_Init, filled)
