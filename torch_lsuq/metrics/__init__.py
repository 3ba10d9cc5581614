"""torchmetrics metrics of sets and probabilities, usable in any project.

Their state has a fixed size, and an update never waits for the device. Rows labelled
``ignore_index`` are skipped. Invalid values raise in ``update`` on a CPU, and in ``compute``
elsewhere.

Each takes ``layout``, as the wrapper does: "rows" for ``(N, K)``, "tokens" for ``(N, L, K)`` and
"pixels" for ``(N, K, ...)``. Every position that is not ignored counts as one row.
"""

from ._probabilities import BrierScore, ClasswiseCalibrationError, TopLabelCalibrationError
from ._sets import (
    ClassCoverage,
    Coverage,
    EmptyRate,
    SetSize,
    SizeStratifiedCoverage,
    WorstClassCoverage,
)

__all__ = [
    "BrierScore",
    "ClassCoverage",
    "ClasswiseCalibrationError",
    "Coverage",
    "EmptyRate",
    "SetSize",
    "SizeStratifiedCoverage",
    "TopLabelCalibrationError",
    "WorstClassCoverage",
]
