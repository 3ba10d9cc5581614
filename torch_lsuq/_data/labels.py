"""A batch's labels: which rows count, and as what."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import as_array, as_tensor, is_array, is_series, is_table
from .._utils.checks import IGNORE_INDEX, check_labels
from .._utils.messages import warn
from .batches import HOW_TO_CHOOSE, Parts, is_sequence
from .layouts import Rows, flatten_labels, labels_do_not_fit
from .masks import is_binary
from .names import label_indices
from .options import Reading, SourceProfile


def with_labels(rows: Rows, batch: Any, labels: Any, reading: Reading, seen: SourceProfile) -> Rows:
    """Add the checked labels, and mark the ignored rows."""
    try:
        indices = _checked(rows, label_indices(labels, reading, seen), reading.ignore_index)
    except (TypeError, ValueError) as error:
        # Outputs (N, H, W) pass for H classes, and their masks for one-hot labels.
        as_read = (rows.examples, rows.logits.shape[1], *rows.positions[1:])
        if (
            len(rows.positions) == 2
            and rows.layout == "pixels"
            and getattr(labels, "shape", None) == as_read
        ):
            raise ValueError(
                f"Outputs and labels of shape {as_read} are read as {as_read[1]} classes along one "
                "axis. If they are images with one logit a pixel, keep the outputs' channel "
                f"dimension, with unsqueeze(1) in output_fn. Otherwise: {error}"
            ) from None
        if reading.batch_fn is not None or not is_sequence(batch) or len(batch) < 3:
            raise
        hint = f"The second of the batch's {len(batch)} items is taken for the labels."
        raise type(error)(f"{error} {hint} {HOW_TO_CHOOSE}") from None
    # A segmentation mask is often called just that.
    unused = tuple(x for x in rows.unused if not _are_the_labels(x[1], indices))
    return rows.only(indices != IGNORE_INDEX)._replace(labels=indices, unused=unused)


def _are_the_labels(mask: Tensor, labels: Tensor) -> bool:
    """As they are, as 0 and 255, or as classes that are numbered anew."""
    if not mask.ndim:
        return False
    return any(((x == labels) | (labels < 0)).all() for x in (mask, mask != 0)) or not is_binary(
        mask
    )


def _checked(rows: Rows, labels: Tensor, ignore_index: int | None) -> Tensor:
    size, classes = rows.logits.shape
    how = classes, ignore_index, not rows.appended
    if rows.positions:
        if (flat := flatten_labels(labels, rows)) is None:
            raise labels_do_not_fit(labels, rows)
        labels = flat
    elif size == 1 and labels.ndim < 2:
        labels = labels.reshape(1, -1)  # they were squeezed with the batch's one row
    if rows.counts is None or labels.shape[:1] != (size,):
        return check_labels(labels, size, *how).to(rows.logits.device)
    # Whatever stands at the padding is not checked.
    labels = labels[rows.counts.to(labels.device)]
    indices = check_labels(labels, len(labels), *how).to(rows.logits.device)
    return indices.new_full((size,), IGNORE_INDEX).masked_scatter(rows.counts, indices)


def without_ignored(rows: Rows, labels: Any, ignore_index: int | None) -> Rows:
    """A target's labels only tell which tokens or pixels to skip.

    A batch in which they skip all is marked blank: it may be void, or the target may lack labels.
    """
    if not rows.positions or ignore_index is None or not (is_array(labels) or is_sequence(labels)):
        return rows
    try:
        flat = flatten_labels(as_tensor(labels), rows)
    except (TypeError, ValueError):
        return rows
    if flat is None or flat.numel() != len(rows.logits):
        return rows
    kept = rows.only(flat.reshape(-1).long().to(rows.logits.device) != ignore_index)
    assert kept.counts is not None
    return kept if kept.counts.any() else rows._replace(blank=True)


def _index_of(value: Any) -> Any:
    is_pandas = (is_table(value) or is_series(value)) and hasattr(value, "iloc")
    return value.index if is_pandas else None


def _table_index(parts: Parts) -> Any:
    return _index_of(next(iter((*parts.args, *parts.kwargs.values())), None))


def _places(values: Any, rows: Any) -> Any:
    """Where each row of a pandas index finds its value by name, if that is not by position."""
    index = _index_of(values)
    if rows is None or index is None or rows.equals(index) or not index.is_unique:
        return None
    order = index.get_indexer(rows)
    return order if (order >= 0).all() else None


def _may_be_reset(index: Any) -> bool:
    return set(index) == set(range(len(index)))


def index_order(parts: Parts) -> Tensor | None:
    order = _places(parts.labels, _table_index(parts))
    return None if order is None else as_tensor(order)


def aligned(parts: Parts) -> Parts:
    """With pandas labels in the order of their table, if both have one index of true row names.

    An index that holds 0 to N - 1 may have been reset, so there the outputs must tell.
    """
    order = _places(labels := parts.labels, _table_index(parts))
    if order is None or len(set(order)) != len(labels) or _may_be_reset(labels.index):
        return parts
    return parts._replace(labels=labels.iloc[order])


def in_row_order(name: str, values: Any, batches: Iterable[Parts]) -> Any:
    """Likewise for other values of these batches' rows, of which the outputs cannot tell."""
    if _index_of(values) is None:
        return values
    found = [_index_of(x.labels) if (own := _table_index(x)) is None else own for x in batches]
    if not found or any(index is None for index in found):
        return values
    order = _places(values, found[0].append(found[1:]))
    if order is None or not len(set(order)) == len(order) == len(values):
        return values
    if not _may_be_reset(values.index):
        return values.iloc[order]
    warn(
        f"The index of {name} is the rows' in another order, but 0 to N - 1 may have been reset, "
        "so it is matched by position. Pass .loc[table.index] to match by index, or .to_numpy()."
    )
    return values


# Ids of rows that depend on each other, as int64 values that every process agrees on.


def hashed(text: str) -> int:
    """Unlike ``hash``, the same in every process. It leaves room to count upward."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 2


def group_ids(given: Any, rows: int, device: torch.device) -> Tensor:
    """``(rows,)`` int64 from one number or text a row. Whole numbers are their own ids."""
    if isinstance(given, Tensor) and not given.is_floating_point():
        ids = as_tensor(given).long()
    elif is_array(given) and (values := as_array(given)).dtype.kind in "biu":
        ids = as_tensor(values.astype(np.int64))
    else:
        # As objects, so that NumPy does not turn the numbers beside a text into texts.
        cells = as_array(given) if is_array(given) else np.array(given, dtype=object)
        flat = [_id_of(cell) for cell in cells.ravel().tolist()]
        ids = torch.tensor(flat, dtype=torch.long, device="cpu").reshape(cells.shape)
    if ids.shape not in ((rows,), (rows, 1)) and not (ids.ndim == 0 and rows == 1):
        raise ValueError(
            f"group_fn must return one id for each of the batch's {rows} examples; got shape "
            f"{tuple(ids.shape)}. Join several keys into one text, and repeat a batch's one id."
        )
    return ids.reshape(rows).to(device)


def _id_of(cell: Any) -> int:
    cell = cell.item() if isinstance(cell, Tensor | np.generic) else cell
    if cell is None or type(cell).__name__ == "NAType" or cell != cell:
        raise ValueError(
            "group_fn gave a missing id (None or NaN). Give a row that belongs to no group an id "
            "of its own."
        )
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if isinstance(cell, int) and -(2**63) <= cell < 2**64:
        return cell if cell < 2**63 else cell - 2**64
    if type(cell).__str__ is object.__str__ and type(cell).__repr__ is object.__repr__:
        raise TypeError(f"group_fn must return numbers or text; got {type(cell).__name__}.")
    return hashed(cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell))
