"""Noting what the source's first batch looks like, so that later data is read the same way."""

from typing import Any

from torch import Tensor

from .._utils.arrays import column_names, is_array, is_table, shape_of
from .batches import Parts, type_of
from .forms import form_of
from .inputs import Way, tables_in
from .layouts import Rows
from .names import are_class_numbers, names_told_by
from .options import Reading, Seen
from .outputs import in_class_order, picked
from .tables import are_named, listed


def note_inputs(seen: Seen, model: Any, parts: Parts, given: Parts, way: Way) -> None:
    """``parts`` is what the batch held, and ``given`` what the model took."""
    inputs = parts.args[0] if len(parts.args) == 1 else parts.args or parts.kwargs
    seen["form"], seen["type"] = form_of(inputs), type_of(inputs)
    if is_array(inputs):
        seen["row_shape"] = [int(size) for size in shape_of(inputs)[1:]]
    if given.kwargs:
        seen["keywords"] = {str(key): form_of(value) for key, value in given.kwargs.items()}
    if given.kwargs or len(given.args) > 1 or way.spread:
        seen["spread"] = "keywords" if given.kwargs else "positions"
    if model is None:
        return
    if tables := tables_in(parts):
        seen["input_columns"] = [column_names(table) for table in tables]
    # A function that took tensors here is given tensors first, whatever comes later.
    tensors = any(isinstance(x, Tensor) for x in (*given.args, *given.kwargs.values()))
    seen["conversion"] = "arrays" if way.conversion == "none" and tensors else way.conversion


def note_outputs(
    seen: Seen, model: Any, reading: Reading, outputs: Any, width: int, rows: Rows, labels: Any
) -> None:
    logits, size = rows.logits, rows.logits.shape[1]
    if rows.positions:
        seen["position_axes"] = len(rows.positions)
    names = names_told_by(model) if reading.output_fn is None else None
    table = in_class_order(picked(outputs), reading, seen)
    if is_table(table) and len(columns := column_names(table)) == size:
        seen["output_columns"] = columns
        # Columns numbered in another order may be positions or labels, so they name nothing.
        if are_named(columns) and set(columns) != set(map(str, range(size))):
            names = tuple(columns)
    seen["width"], seen["grouped"] = width, reading.group_fn is not None
    if names is not None and len(names) == size:
        own = tuple(reading.class_names or names)
        if own != names and sorted(own) == sorted(names):
            raise ValueError(
                f"class_names is {listed(own)}, but the model's outputs are in the order "
                f"{listed(names)}. Give the names in that order, or leave class_names out."
            )
        seen["names"] = list(names)
    skip = reading.ignore_index
    for known in (seen.get("names", ()), reading.class_names or ()):
        if len(known) == size and are_class_numbers(labels, known, logits, skip, model):
            seen["numbered"], seen["names"] = True, list(known)
            break
