"""The form of a model's inputs: how they nest, whatever their sizes and values.

Unlabelled data is ambiguous by itself. A list of two tensors may be two batches, inputs and
labels, or one input. Comparing its form with that of the source's inputs settles it.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .._utils.arrays import column_names, is_array, select_columns, shape_of
from .._utils.messages import warn

_MOST_FIELDS = 8


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) and not isinstance(value, PackedSequence)


def is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def is_image(value: Any) -> bool:
    """Whether this is one of Pillow's."""
    return hasattr(type(value), "getbands")


def are_images(value: Any) -> bool:
    return is_sequence(value) and bool(value) and all(map(is_image, value))


def holds_numbers(value: Any) -> bool:
    """Whether this is a list of plain numbers, or of such lists."""
    if not is_sequence(value) or not value:
        return False
    return all(isinstance(x, Number | np.bool_) or holds_numbers(x) for x in (value[0], value[-1]))


def form_of(value: Any) -> str:
    """For example "array2", "list of text" or "(array3, mapping)"."""
    if is_array(value):
        return f"array{len(shape_of(value))}"
    if isinstance(value, Number | np.bool_):
        return "array0"
    if isinstance(value, str | bytes | os.PathLike):
        return "text"
    if isinstance(value, Mapping):
        return "mapping"
    if not is_sequence(value) or not value:
        return "object"
    parts = [form_of(part) for part in (value if len(value) <= _MOST_FIELDS else value[:1])]
    if len(set(parts)) > 1:
        return f"({', '.join(parts)})"
    if holds_numbers(value) and parts[0].startswith("array"):
        return f"array{int(parts[0].removeprefix('array')) + 1}"
    return f"list of {parts[0]}"


def are_rows(items: Any, row_shape: list[int] | None) -> bool:
    """Whether these are single rows of one dtype, each lacking the batch dimension."""
    if not row_shape or not is_sequence(items) or not items:
        return False
    return all(
        isinstance(x, Tensor | np.ndarray)
        and list(x.shape) == row_shape
        and x.dtype == items[0].dtype
        for x in items
    )


def stacked(rows: Any) -> Any:
    return torch.stack(list(rows)) if isinstance(rows[0], Tensor) else np.stack(rows)


# Keeping a table's named columns in the order that calibration saw.


def are_named(columns: Sequence[str]) -> bool:
    """False for the numbers that libraries give to columns without names."""
    return any(name not in (str(k), f"column_{k}") for k, name in enumerate(columns))


def positions_of(wanted: Sequence[str], found: Sequence[str]) -> list[int] | None:
    """Where each wanted name is found, minding case only if it must; None if one is not."""
    for spell in (str, lambda name: name.strip().casefold()):
        where = {spell(name): k for k, name in enumerate(found)}
        positions = [where.get(spell(name), -1) for name in wanted]
        if len(where) == len(found) and -1 not in positions and len(set(positions)) == len(wanted):
            return positions
    return None


def in_order(table: Any, wanted: Sequence[str], source: str, *, renamed_warns: bool = True) -> Any:
    """The ``wanted`` columns, by name. A table with other names throughout is left as it is."""
    found = column_names(table)
    if found == list(wanted):
        return table
    if (positions := positions_of(wanted, found)) is not None:
        return select_columns(table, positions)
    if not are_named(found) or not are_named(wanted):
        return table
    problem = f"The table has the columns {listed(found)}, but {source} {listed(wanted)}."
    own = {name: k for k, name in enumerate(found)}
    if any(own.get(name, k) != k for k, name in enumerate(wanted)):
        raise ValueError(f"{problem} Give the columns the same names.")
    if renamed_warns and len(found) == len(wanted):
        warn(f"{problem} They are read by position. If that is right, rename them to match.")
    return table


def listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more
