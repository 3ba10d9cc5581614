"""Constants that every prediction needs, worked out once for each state of the buffers."""

from collections.abc import Callable, Iterable
from operator import is_
from typing import Any, TypeVar

from torch import Tensor

from .._utils.torch_internals import writes_to
from .fitted import Fitted

_Value = TypeVar("_Value")


class Deriving(Fitted):
    """A part that remembers one value. Not for compiled code, which must read the buffers."""

    # Replaced whole, so threads need no lock and a fork may start with its parent's.
    _remembered: tuple[tuple[Any, ...], Any, list[tuple[Tensor, Tensor | int]]] | None = None

    def _derived(self, sources: Iterable[Any], derive: Callable[[], _Value]) -> _Value:
        """``derive()``, called again only once one of ``sources`` is replaced or written into."""
        sources, known = tuple(sources), self._remembered
        if known is None or not all(map(is_, sources, known[0])) or _written(known[2]):
            marks = [(x, _mark(x)) for x in sources if isinstance(x, Tensor) and x.numel()]
            vars(self)["_remembered"] = known = sources, derive(), marks
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_remembered", None)
        return state


def _mark(tensor: Tensor) -> Tensor | int:
    """A vector is copied: it is cheap to compare, and writes through ``.data`` go uncounted."""
    return tensor.clone() if tensor.is_cpu and tensor.ndim <= 1 else writes_to(tensor)


def _written(marks: list[tuple[Tensor, Any]]) -> bool:
    for tensor, mark in marks:
        if writes_to(tensor) != mark if type(mark) is int else not tensor.equal(mark):
            return True
    return False
