"""From an option's value to a part, and to plain values that can be stored."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .._utils.checks import check_choice

CUSTOM = "custom"

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Choices(Generic[_Part]):
    """One family's table. A value of the option is a name, a part, or a function.

    Attributes:
        option: the option's name.
        base: the class of the parts; each has ``settings()``, the keywords that rebuild it.
        named: what builds the part for each name.
        from_function: what makes a part of a user's function.
    """

    option: str
    base: type[_Part]
    named: Mapping[str, Callable[[], _Part]]
    from_function: Callable[[Any], _Part]

    def resolve(self, value: Any) -> _Part:
        if isinstance(value, self.base):
            return value
        if callable(value) and not isinstance(value, type):
            return self.from_function(value)
        check_choice(f"{self.option}, unless it is a function,", value, list(self.named))
        return self.named[value]()

    def describe(self, value: Any) -> str | dict[str, Any]:
        """The value as plain values: a name, a class with its settings, or "custom"."""
        if not isinstance(value, self.base):
            return value if isinstance(value, str) else CUSTOM
        kind = type(value)
        # A user's class must not pass for ours because it has the same name.
        posing = self._classes().get(kind.__name__, kind) is not kind
        name = f"{kind.__module__}.{kind.__name__}" if posing else kind.__name__
        settings = value.settings()  # type: ignore[attr-defined]
        return {"class": name, **{key: _plain(x) for key, x in settings.items()}}

    def restore(self, plain: Any) -> Any:
        """Undo ``describe``. A user's own class or function gives "custom": no code is stored."""
        if not isinstance(plain, dict):
            return plain
        settings = dict(plain)
        kind = self._classes().get(settings.pop("class"))
        return CUSTOM if kind is None else kind(**settings)

    def _classes(self) -> dict[str, Any]:
        return {kind.__name__: kind for kind in self.named.values() if isinstance(kind, type)}


def _plain(value: Any) -> Any:
    """A setting of a user's class may be anything, but a file holds built-in values only."""
    if type(value) in (bool, int, float, str, type(None)):
        return value
    return json.loads(json.dumps(value, default=lambda x: getattr(x, "tolist", lambda: CUSTOM)()))
