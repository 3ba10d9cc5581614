"""The ``policy`` option. Policies follow from the calibration, so no checkpoint holds them."""

import re
from collections.abc import Mapping
from typing import Any

from .._decisions.aims import checked_aim
from .._decisions.figures import BY_CLASS
from .._decisions.policy import Policy, named_classes
from .._utils.messages import warn
from .._utils.random import preserved_generators
from .._wrapper import LabelShiftUQ
from . import _seam


class Policies:
    """Gives each wrapper's policy, which is made again whenever its calibration has changed."""

    def __init__(self, aim: Any) -> None:
        if not isinstance(aim, Mapping):
            raise TypeError(
                "policy must be a dict of the arguments of LabelShiftUQ.policy(), such as "
                f"{{'max_error': 0.05}}; got {aim!r}."
            )
        checked_aim(**aim)
        self._aim = dict(aim)
        self._made: list[tuple[list[Any], Policy]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": []}

    def of(self, wrappers: list[LabelShiftUQ]) -> list[Policy]:
        made: list[tuple[list[Any], Policy]] = []
        for uq in wrappers:
            parts = _seam.parts_of(uq)
            kept = (x for then, x in made + self._made if [*map(id, then)] == [*map(id, parts)])
            with preserved_generators():
                made.append((parts, next(kept, None) or uq.policy(**self._aim)))
        self._made = made
        return [policy for _, policy in made]

    def forecasts(self, wrappers: list[LabelShiftUQ]) -> list[dict[str, float]]:
        try:
            return [policy_figures(policy, None) for policy in self.of(wrappers)]
        except (RuntimeError, ValueError) as error:  # no reason to fail a fit at its very end
            warn(f"LabelShiftCallback can make no policy. {error}")
            return []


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
