"""What is a batch, an input and a label. docs/data.md states these rules for users."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset, IterableDataset

from .._utils.arrays import as_array, column_names, is_array, select_columns, shape_of
from .._utils.messages import warn
from .options import Reading, SourceProfile

# The form of a model's inputs: how they nest, whatever their sizes and values.
#
# Unlabelled data is ambiguous by itself. A list of two tensors may be two batches, inputs and
# labels, or one input. Comparing its form with that of the source's inputs settles it.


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
    return any(name.lower() not in (str(k), f"column_{k}") for k, name in enumerate(columns))


def positions_of(wanted: Sequence[str], found: Sequence[str]) -> list[int] | None:
    """Where each wanted name is found, minding spelling only if it must; None if one is not."""
    for spell in (str, lambda name: name.strip().casefold().replace(" ", "_")):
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


LABEL_KEYS = ("labels", "label", "target", "y")
HOW_TO_CHOOSE = "To choose the inputs, pass batch_fn=lambda batch: (inputs, labels)."
_ROWS_A_BATCH = 128


class Parts(NamedTuple):
    """The model's positional and keyword arguments, and the labels or None."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    labels: Any = None


def as_batches(data: Any) -> Iterable[Any]:
    """The batches of data, as far as its type alone tells."""
    if isinstance(data, tuple) and _holds_batches(data):
        raise TypeError(
            "A tuple is read as one batch, (inputs, labels), but this one seems to hold several "
            "batches. Pass list(batches). (Soft labels are not supported.)"
        )
    if isinstance(data, tuple | Mapping) or is_array(data):
        return [data]
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        raise TypeError("Expected batches, got a Dataset of single rows. Wrap it in a DataLoader.")
    if not isinstance(data, Iterable) and (is_record(data) or hasattr(data, "to")):
        return [data]
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            "Expected a DataLoader, an iterable of batches, a tuple (inputs, labels), a tensor or "
            f"an array; got {type(data).__name__}."
        )
    return data


def batched(data: Any, reading: Reading, seen: SourceProfile, *, labelled: bool) -> Any:
    """A list of batches, where data only looks like one. Any other data is returned as it is."""
    if isinstance(data, list) and _is_one_pair(data):
        return [data]
    if reading.batch_fn is not None and isinstance(data, tuple) and seen.spread:
        return [data]  # several inputs may well be alike
    if reading.batch_fn is not None or labelled:
        return data
    if isinstance(data, Dataset) and not isinstance(data, Iterable):
        texts: Any = data  # such as Hugging Face's KeyDataset
        if seen.form in ("list of text", "array1") and len(texts) and isinstance(texts[0], str):
            data = [texts[k] for k in range(len(texts))]
    if not is_sequence(data):
        return [data] if seen.form == "object" and seen.type == type_of(data) else data
    if isinstance(data, list) and are_rows(data, seen.row_shape):
        starts = range(0, len(data), _ROWS_A_BATCH)
        return [stacked(data[start : start + _ROWS_A_BATCH]) for start in starts]
    return [data] if _is_inputs(data, seen) else data


def type_of(value: Any) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def _is_inputs(items: Any, seen: SourceProfile) -> bool:
    """Whether a list or tuple is, as a whole, what the model takes."""
    form, known = form_of(items), seen.form
    if form == known:
        return True
    if known is not None and form_of(items[0] if items else None) == known:
        return False
    plain_table = isinstance(items, list) and holds_numbers(items) and form in ("array1", "array2")
    return form == "list of text" or are_images(items) or plain_table


def _is_one_pair(items: list[Any]) -> bool:
    """``[inputs, labels]``, as a loader gives one batch: two batches would be alike."""
    if len(items) < 2:
        return False
    first, second = items[:2]
    own, other = form_of(first), form_of(second)
    if own == other and is_array(first) and is_array(second):
        if shape_of(first) != shape_of(second) or _is_floating(second):
            return False
        return _is_floating(first) or _is_mask_of(first, second)
    if are_images(first):
        return other in ("array1", "list of text") and len(first) == len(second)
    if other != "array1" or not (own in ("list of text", "mapping") or own.startswith("array")):
        return False
    if own != "mapping" and (own in ("array0", "array1") or shape_of(first)[0] != len(second)):
        return False
    return not _has_fractions(second)


def _has_fractions(array: Any) -> bool:
    values = as_array(array)
    return values.dtype.kind == "f" and bool((values % 1 != 0).any())


def _is_floating(array: Any) -> bool:
    if isinstance(array, Tensor):
        return array.is_floating_point()
    return as_array(array).dtype.kind == "f"


def _is_mask_of(ids: Any, mask: Any) -> bool:
    if not all(isinstance(x, Tensor | np.ndarray) for x in (ids, mask)):
        return False
    if ids.ndim != 2 or ids.shape != mask.shape or _is_floating(ids):
        return False
    return bool(_is_binary(mask) and not _is_binary(ids) and (mask.sum(1) > 1).any())


def _is_binary(array: Any) -> bool:
    return bool(((array == 0) | (array == 1)).all())


def _holds_batches(parts: tuple[Any, ...]) -> bool:
    """As ``tensor.split()`` gives: taking the second for labels would drop data in silence."""
    if len(parts) < 2 or type(parts[0]) is not type(parts[1]):
        return False
    first, second = parts[:2]
    if not isinstance(first, Tensor | np.ndarray):
        return isinstance(first, tuple) and all(hasattr(item, "shape") for item in second)
    if isinstance(first, np.ndarray) and first.dtype.kind not in "biuf":
        return first.shape != second.shape and first.shape[1:] == second.shape[1:]
    if first.dtype != second.dtype or any(np.shape(x)[1:] != first.shape[1:] for x in parts):
        return False
    if len(first) != len(second):
        return True
    if len(parts) > 2 and first.ndim > 1:
        return not _is_binary(second)
    # Soft labels beside logits are one batch, and have their own error.
    first_within, second_within = (bool(((x >= 0) & (x <= 1)).all()) for x in (first, second))
    return not (second % 1 == 0).all() and (first_within or not second_within)


def split(batch: Any, reading: Reading, seen: SourceProfile, *, labelled: bool) -> Parts:
    """The inputs and the labels of one batch."""
    if reading.batch_fn is not None:
        return _split_with(reading.batch_fn, batch)
    if isinstance(batch, Mapping):
        return _split_mapping(batch, seen)
    if not is_sequence(batch) or not batch:
        return _with_batch_dimension(batch, seen, _labels_of(batch))
    if not labelled and are_rows(batch, seen.row_shape):
        return Parts((stacked(batch),), {})
    if not labelled and _is_inputs(batch, seen):
        return Parts((batch,), {})
    if are_images(batch):
        return Parts((batch,), {})
    if len(batch) == 1:
        return _with_batch_dimension(batch[0], seen, None)
    if form_of(batch) == "list of text" and (len(batch) > 2 or seen.form != "text"):
        return Parts((batch,), {})
    if not labelled:
        _check_is_no_list_of_rows(batch, seen)
    _check_nothing_is_dropped(batch, reading, seen, labelled)
    return _with_batch_dimension(batch[0], seen, batch[1])


def _split_with(batch_fn: Callable[[Any], Any], batch: Any) -> Parts:
    result = batch_fn(batch)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("batch_fn must return (inputs, labels), with None for missing labels.")
    inputs, labels = result
    if isinstance(inputs, Mapping):
        return Parts((), dict(inputs), labels)
    several = isinstance(inputs, tuple) and is_sequence(inputs)
    # A loader collates texts into a tuple.
    if several and (form_of(inputs) == "list of text" or are_images(inputs)):
        return Parts((inputs,), {}, labels)
    return Parts(inputs if several else (inputs,), {}, labels)


def _split_mapping(batch: Mapping[Any, Any], seen: SourceProfile) -> Parts:
    found = [key for key in LABEL_KEYS if key in batch and key not in seen.keywords]
    if seen.form == "mapping" and not seen.spread:
        return Parts((batch,), {}, batch[found[0]] if len(found) == 1 else None)
    if len(found) > 1:
        raise ValueError(f"The batch has several label keys, {found}. Pick one with batch_fn.")
    inputs = {key: value for key, value in batch.items() if key not in found}
    return Parts((), inputs, batch[found[0]] if found else None)


def _labels_of(batch: Any) -> Any:
    """A dataclass or a graph may carry its labels as an attribute."""
    if is_array(batch):
        return None
    found = [value for key in LABEL_KEYS if (value := getattr(batch, key, None)) is not None]
    return found[0] if len(found) == 1 else None


def _with_batch_dimension(inputs: Any, seen: SourceProfile, labels: Any) -> Parts:
    """One text, or one row whose label is one value or absent, becomes a batch of one."""
    if form_of(inputs) == "text" and seen.form == "list of text":
        inputs = [inputs]
    elif are_rows([inputs], seen.row_shape) and (
        labels is None or form_of(labels) in ("array0", "text")
    ):
        inputs = inputs[None]
    return Parts((inputs,), {}, labels)


def _check_is_no_list_of_rows(batch: Any, seen: SourceProfile) -> None:
    """Items that are all alike, and unlike the source's inputs, are not inputs and labels."""
    first, known = batch[0], seen.form
    if not form_of(batch).startswith("list of "):
        return
    if is_array(first) and known in (None, form_of(first)):
        return
    if len(batch) > 2 or (is_array(first) and _has_fractions(batch[1])):
        raise ValueError(
            f"A batch is a list of {len(batch)} items that are alike, of which only the first "
            "would reach the model. Collate the rows as in the source; a DataLoader splits rows "
            f"that are lists into columns, so give it arrays. {HOW_TO_CHOOSE}"
        )


def _check_nothing_is_dropped(
    batch: Any, reading: Reading, seen: SourceProfile, labelled: bool
) -> None:
    """In ``(input_ids, attention_mask, ...)``, the second item is an input and not the labels."""
    first, second = batch[:2]
    if not is_array(first) or not is_array(second) or len(shape_of(second)) < 2:
        return
    keywords = seen.keywords
    if list(keywords.values())[1:].count(form_of(second)) and shape_of(first) == shape_of(second):
        raise ValueError(
            f"Calibration passed {', '.join(keywords)} to the model, but of this tuple only the "
            f"first item would reach it. Give the batches as dicts with those keys. {HOW_TO_CHOOSE}"
        )
    if not _is_mask_of(first, second):
        return
    problem = (
        "The second item of a batch is taken for its labels and does not reach the model, but "
        f"this one looks like an attention mask. Give the batches as dicts. {HOW_TO_CHOOSE}"
    )
    if reading.layout == "rows":
        if labelled:
            raise ValueError(problem)
        warn(problem)
    elif len(batch) > 2 and is_array(batch[2]) and as_array(batch[2]).shape == shape_of(second):
        raise ValueError(problem)
