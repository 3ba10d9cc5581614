"""What reading depends on: the user's options, and what calibration saw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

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
    other_class: str | None = None


@dataclass
class SourceProfile:
    """What the source looked like, so that later data is read and checked against it.

    A field keeps its default where that is unknown, as in older files.
    """

    form: str | None = None  # of the first batch's inputs, as form_of() gives it
    type: str | None = None  # their class
    row_shape: list[int] | None = None  # of one row, if they were one array
    keywords: dict[str, str] = field(default_factory=dict)  # the form of each input taken by name
    spread: str | None = None  # "keywords" or "positions", if the model took the parts one by one
    conversion: str | None = None  # one of inputs.CONVERSIONS
    input_columns: Sequence[list[str]] = ()  # of each table among the inputs
    features: Sequence[str] = ()  # the columns that the model declared
    floating: bool = False  # the inputs were cast to floats, but held no integers
    output_columns: Sequence[str] = ()
    distributions: bool = False  # the outputs looked like probabilities, and were read as logits
    least_margin: float | None = None  # of nearly all rows, if the model got nearly all right
    width: int | None = None  # the outputs' values a row: 1 for one logit of two classes
    position_axes: int = 0  # of tokens or pixels, counting that of the examples
    names: Sequence[str] = ()  # the classes' names, if the model or its outputs told them
    numbered: bool = False  # the labels were numbers that name classes, not indices
    skipped: float = 0.0  # how far ignored positions that no mask marks would move the mix
    skipped_padding: bool = False  # those positions all lay at an end of their example
    counted: float = 1.0  # the share of the unpadded positions that counted
    label_masks: Sequence[str] = ()  # items that look like masks, but were the labels
    grouped: bool = False  # there was a group_fn
    resampled: bool = False  # the loader repeated or reweighted rows

    def plain(self) -> dict[str, Any]:
        """The known fields, as a calibration's notes store them."""
        unknown = vars(SourceProfile())
        return {name: x for name, x in vars(self).items() if x != unknown[name]}
