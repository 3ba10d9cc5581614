"""What is a batch, and which of its parts are the inputs and the labels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

LABEL_KEYS = ("labels", "label", "target", "y")


def as_batches(data: Any) -> Iterable[Any]:
    if isinstance(data, tuple) and _holds_batches(data):
        raise TypeError(
            "A tuple is read as one batch, (inputs, labels), but this one seems to hold several "
            "batches. Pass list(batches). (Soft labels are not supported.)"
        )
    if isinstance(data, tuple | Tensor | np.ndarray | Mapping) or is_pandas(data):
        return [data]
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        raise TypeError("Expected batches, got a Dataset of single rows. Wrap it in a DataLoader.")
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            "Expected a DataLoader, an iterable of batches, a tuple (inputs, labels), a tensor or "
            f"an array; got {type(data).__name__}."
        )
    return data


def is_pandas(value: Any) -> bool:
    return not isinstance(value, Tensor) and hasattr(value, "iloc")


def _holds_batches(parts: tuple[Any, ...]) -> bool:
    """As ``tensor.split()`` gives: taking the second for labels would drop data in silence."""
    if len(parts) < 2 or type(parts[0]) is not type(parts[1]):
        return False
    first, second = parts[:2]
    if not isinstance(first, Tensor | np.ndarray):
        return isinstance(first, tuple) and all(hasattr(item, "shape") for item in second)
    if first.dtype != second.dtype or first.shape[1:] != second.shape[1:]:
        return False
    if len(first) != len(second):
        return True
    if len(parts) > 2 and first.ndim > 1:
        return not ((second == 0) | (second == 1)).all()
    # Soft labels beside logits are one batch, and have their own error.
    first_within, second_within = (bool(((x >= 0) & (x <= 1)).all()) for x in (first, second))
    return not (second % 1 == 0).all() and (first_within or not second_within)


def split(batch: Any) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
    """The model's positional and keyword arguments, and the labels or None."""
    if isinstance(batch, Mapping):
        found = [key for key in LABEL_KEYS if key in batch]
        if len(found) > 1:
            raise ValueError(f"The batch has several label keys, {found}. Pick one with batch_fn.")
        inputs = {key: value for key, value in batch.items() if key not in found}
        return (), inputs, batch[found[0]] if found else None
    if isinstance(batch, tuple | list) and batch:
        return (batch[0],), {}, batch[1] if len(batch) > 1 else None
    return (batch,), {}, None


def split_with(batch_fn: Callable[[Any], Any], batch: Any) -> Any:
    result = batch_fn(batch)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("batch_fn must return (inputs, labels), with None for missing labels.")
    inputs, labels = result
    if isinstance(inputs, Mapping):
        return (), dict(inputs), labels
    return inputs if isinstance(inputs, tuple) else (inputs,), {}, labels
