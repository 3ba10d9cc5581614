"""A batch's labels and attention mask: which rows count, and as what."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._utils.arrays import as_tensor, is_array
from .._utils.checks import IGNORE_INDEX, check_labels
from .batches import HOW_TO_CHOOSE, Parts
from .forms import is_sequence
from .layouts import Rows, flatten_labels, labels_do_not_fit
from .models import parameter_names
from .names import label_indices
from .options import Reading, Seen

MASK_KEYS = ("decoder_attention_mask", "attention_mask")


def with_mask(rows: Rows, model: Any, batch: Any, given: Parts) -> Rows:
    """Mark the padding of tokens or pixels, by a mask among the inputs or in the batch."""
    if not rows.positions:
        return rows
    named = dict(zip(parameter_names(model), given.args, strict=False)) if given.args[1:] else {}
    for key in MASK_KEYS:
        for holder in (given.kwargs, named, *given.args[:1], batch):
            found = holder.get(key) if isinstance(holder, Mapping) else getattr(holder, key, None)
            if found is not None and (mask := as_tensor(found)).shape == rows.positions:
                unpadded = mask.reshape(-1).to(rows.logits.device) != 0
                return rows._replace(counts=unpadded, unpadded=unpadded)
    return rows


def with_labels(rows: Rows, batch: Any, labels: Any, reading: Reading, seen: Seen) -> Rows:
    """Add the checked labels, and mark the ignored rows."""
    try:
        indices = _checked(rows, label_indices(labels, reading, seen), reading.ignore_index)
    except (TypeError, ValueError) as error:
        if reading.batch_fn is not None or not is_sequence(batch) or len(batch) < 3:
            raise
        hint = f"The second of the batch's {len(batch)} items is taken for the labels."
        raise type(error)(f"{error} {hint} {HOW_TO_CHOOSE}") from None
    return rows._replace(labels=indices, counts=_both(rows.counts, indices != IGNORE_INDEX))


def _checked(rows: Rows, labels: Tensor, ignore_index: int | None) -> Tensor:
    size, classes = rows.logits.shape
    if rows.positions:
        if (flat := flatten_labels(labels, rows)) is None:
            raise labels_do_not_fit(labels, rows)
        labels = flat
    elif size == 1 and labels.ndim < 2:
        labels = labels.reshape(1, -1)  # they were squeezed with the batch's one row
    if rows.unpadded is None:
        return check_labels(labels, size, classes, ignore_index).to(rows.logits.device)
    # Whatever stands at the padding is not checked.
    labels = labels[rows.unpadded.to(labels.device)]
    indices = check_labels(labels, len(labels), classes, ignore_index).to(rows.logits.device)
    return indices.new_full((size,), IGNORE_INDEX).masked_scatter(rows.unpadded, indices)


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
    counts = flat.reshape(-1).long().to(rows.logits.device) != ignore_index
    counts = _both(rows.counts, counts)
    return rows._replace(counts=counts) if counts.any() else rows._replace(blank=True)


def _both(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first & second
