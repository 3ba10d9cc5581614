"""Which checks run where. A new check is a ``Guard`` and an entry here."""

from functools import singledispatch
from typing import Any

from .._data.reader import Reader
from .base import Guard, Guards
from .labels import LabelFit, TrainingRows
from .loaders import Resampling, WorkerRepeats
from .rows import Masks, ProbabilitiesAsLogits, SkippedPositions, UnusableRows, WholeColumn
from .weights import ChangedWeights


@singledispatch
def output_guards(reader: Reader, role: str, loader: Any) -> list[Guard]:
    """The checks that depend on what outputs and labels mean. Another reader registers its own."""
    fit = LabelFit(role, loader)
    return [ProbabilitiesAsLogits(role, loader), WholeColumn(role, loader), fit, TrainingRows(fit)]


class PassGuards(Guards):
    """For one pass over a loader: the wrapper's, a policy's, or the trainer's test loop.

    Whoever reads the loader for us should read ``batches``, which notes what its sampler draws.
    """

    def __init__(self, reader: Reader, role: str, loader: Any, whole: Any = None) -> None:
        """``whole`` is the user's loader, if ``loader`` is this rank's part of it."""
        resampling = Resampling(role, loader, whole)
        others = (kind(role, loader) for kind in (Masks, WorkerRepeats, SkippedPositions))
        super().__init__(resampling, *others, *output_guards(reader, role, loader))
        self.batches = resampling.batches


class StreamGuards(Guards):
    """For batches that never end. A stream reports whenever it may wait for the device."""

    def __init__(self) -> None:
        self.weights = ChangedWeights("stream")
        kinds = Masks, SkippedPositions, UnusableRows
        super().__init__(self.weights, *(kind("stream") for kind in kinds))
