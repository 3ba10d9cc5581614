"""The contract of a check, and the runner that a pass, a stream and the callback share."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from .._data.layouts import Rows
from .._data.reader import Reader
from .._utils.messages import warn


class Guard:
    """One check of the batches of one ``loader``.

    ``role`` is what the data is for: "source", "estimation", "target", "labelled", "test" or
    "stream".
    """

    def __init__(self, role: str, loader: Any = None) -> None:
        self.role, self.loader = role, loader

    def update(self, rows: Rows, kept: Rows) -> None:
        """Take in a batch, and those of its rows that count. Rows stay on their device.

        A stream may not wait for the device. So its guards read no values here, and go by
        ``rows.counts``, since its ``kept`` is the whole batch.
        """

    def findings(self, reader: Reader) -> Iterable[str]:
        """A message for each fault so far. What later calls must know goes into ``reader.seen``."""
        return ()


class Guards:
    """Runs several checks, and warns of each fault once while it lasts."""

    def __init__(self, *guards: Guard) -> None:
        self._guards = guards
        self._told: list[str] = []

    def update(self, rows: Rows, kept: Rows) -> None:
        for guard in self._guards:
            guard.update(rows, kept)

    def report(self, reader: Reader) -> list[str]:
        """Warn of the faults that are new, and return all that stand. It waits for the device."""
        found = [message for guard in self._guards for message in guard.findings(reader)]
        new, self._told = [message for message in found if message not in self._told], found
        for message in new:
            warn(message)
        return found


def latch(flags: dict[str, Tensor], key: str, found: Tensor) -> None:
    """Keep a flag true once it has been, without reading it."""
    flags[key] = found | flags[key].to(found.device) if key in flags else found
