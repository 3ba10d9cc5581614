"""Constants that every prediction needs, worked out once for each state of the buffers."""

from collections.abc import Callable, Iterable
from operator import is_
from typing import Any, TypeVar

from .fitted import Fitted

_Value = TypeVar("_Value")


class Deriving(Fitted):
    """A part that remembers one value. Not for compiled code, which must read the buffers."""

    # Replaced whole, so threads need no lock and a fork may start with its parent's.
    _remembered: tuple[tuple[Any, ...], Any] | None = None

    def _derived(self, sources: Iterable[Any], derive: Callable[[], _Value]) -> _Value:
        """``derive()``, called again only once one of ``sources`` is another object."""
        sources, known = tuple(sources), self._remembered
        if known is None or not all(map(is_, sources, known[0])):
            vars(self)["_remembered"] = known = sources, derive()
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_remembered", None)
        return state
