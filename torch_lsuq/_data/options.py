"""What reading depends on: the user's options, and what calibration saw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from .._utils.checks import IGNORE_INDEX


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Those of the wrapper's options that say how data is read."""

    outputs: str
    batch_fn: Callable[[Any], tuple[Any, Any]] | None
    output_fn: Callable[[Any], Any] | None
    progress: bool
    group_fn: Callable[[Any], Any] | None = None
    layout: str = "rows"
    ignore_index: int | None = IGNORE_INDEX
    class_names: Sequence[str] | None = None


class Seen(TypedDict, total=False):
    """What the source looked like, in plain values. Any key may be absent, as from older files."""

    form: str  # of the first batch's inputs, as form_of() gives it
    type: str  # their class
    row_shape: list[int]  # of one row, if they were one array
    keywords: dict[str, str]  # the form of each input that the model took by name
    spread: str  # "keywords" or "positions", if the model took the inputs' parts one by one
    conversion: str  # one of inputs.CONVERSIONS
    input_columns: list[list[str]]  # of each table among the inputs
    output_columns: list[str]
    width: int  # the outputs' values a row: 1 for one logit of two classes
    position_axes: int  # of tokens or pixels, counting that of the examples
    names: list[str]  # the classes' names, if the model or its outputs told them
    numbered: bool  # the labels were numbers that name classes, not indices
    skipped: float  # how far ignored positions that no mask marks would move the mix
    skipped_padding: bool  # those positions all lay at an end of their example
    counted: float  # the share of the unpadded positions that counted
    label_masks: list[str]  # items that look like masks, but were the labels
    grouped: bool  # there was a group_fn
    resampled: bool  # the loader repeated or reweighted rows
