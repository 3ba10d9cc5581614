"""The stream's way to its guards."""

from typing import Any

from torch import Tensor

from .._guards import suites
from .._utils.tensors import may_branch_on_values
from .layouts import Rows
from .options import Reading, SourceProfile
from .reader import Reader


class StreamGuards:
    def __init__(self) -> None:
        self._guards = suites.StreamGuards()

    def add(self, rows: Rows, logits: Tensor) -> bool:
        self._guards.update(rows, Rows(logits))
        return may_branch_on_values(logits)

    def check_weights(self, model: Any, calibrated: str, *, always: bool = False) -> None:
        self._guards.weights.compare(model, calibrated, always=always)

    def report(self, reading: Reading, seen: SourceProfile) -> list[str]:
        return self._guards.report(Reader(None, reading, seen))
