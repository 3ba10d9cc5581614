"""From users' data and model outputs, in their many layouts, to logits and labels."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data import Dataset, IterableDataset

from ._checks import SUM_TOLERANCE, as_class_columns, check_logits
from ._models import first_float_tensor
from ._options import Options
from ._tensors import as_tensor, at_least_float32

_LABEL_KEYS = ("labels", "label", "target", "y")


def as_batches(data: Any) -> Iterable[Any]:
    if isinstance(data, tuple) and _holds_batches(data):
        raise TypeError(
            "A tuple is read as one batch, (inputs, labels), but this one seems to hold several "
            "batches. Pass list(batches). (Soft labels are not supported.)"
        )
    if isinstance(data, tuple | Tensor | np.ndarray | Mapping) or _is_pandas(data):
        return [data]
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        raise TypeError("Expected batches, got a Dataset of single rows. Wrap it in a DataLoader.")
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            "Expected a DataLoader, an iterable of batches, a tuple (inputs, labels), a tensor or "
            f"an array; got {type(data).__name__}."
        )
    return data


def _is_pandas(value: Any) -> bool:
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


def _split(batch: Any) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
    """The model's positional and keyword arguments, and the labels or None."""
    if isinstance(batch, Mapping):
        found = [key for key in _LABEL_KEYS if key in batch]
        if len(found) > 1:
            raise ValueError(f"The batch has several label keys, {found}. Pick one with batch_fn.")
        inputs = {key: value for key, value in batch.items() if key not in found}
        return (), inputs, batch[found[0]] if found else None
    if isinstance(batch, tuple | list) and batch:
        return (batch[0],), {}, batch[1] if len(batch) > 1 else None
    return (batch,), {}, None


def _split_with(batch_fn: Callable[[Any], Any], batch: Any) -> Any:
    result = batch_fn(batch)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("batch_fn must return (inputs, labels), with None for missing labels.")
    inputs, labels = result
    if isinstance(inputs, Mapping):
        return (), dict(inputs), labels
    return inputs if isinstance(inputs, tuple) else (inputs,), {}, labels


def _unchanged(batch: Any) -> Any:
    return batch


@dataclass
class Reader:
    """``transfer`` and ``context`` let a trainer prepare each batch and set the precision."""

    model: Any
    options: Options
    transfer: Callable[[Any], Any] = _unchanged
    context: Callable[[], AbstractContextManager[Any]] = nullcontext

    def read(self, batch: Any, num_classes: int | None, *, labelled: bool) -> tuple[Tensor, Any]:
        """Logits, and labels as they came."""
        batch, batch_fn = self.transfer(batch), self.options.batch_fn
        args, kwargs, labels = _split(batch) if batch_fn is None else _split_with(batch_fn, batch)
        if labelled and labels is None:
            raise ValueError(
                "This data needs labels, but a batch has none. Give batches as (inputs, labels), "
                f"or as dicts with one of the keys {', '.join(_LABEL_KEYS)}; or pass batch_fn."
            )
        if self.model is not None:
            args, kwargs = self._beside_model((args, kwargs))
        try:
            with torch.no_grad(), self.context():
                outputs = self.outputs(args, kwargs)
        except TypeError as error:
            if not kwargs or "argument" not in str(error):
                raise
            raise TypeError(
                f"{error}. A dict batch goes to the model as keywords, here {', '.join(kwargs)}. "
                "To choose the inputs, pass batch_fn=lambda batch: (inputs, labels)."
            ) from error
        logits = check_logits(self.logits(outputs, num_classes))
        if self.options.outputs == "probs":
            _require_probabilities(outputs, logits)
        return logits, labels

    def _beside_model(self, inputs: Any) -> Any:
        model_tensor = first_float_tensor(self.model)

        def convert(value: Any) -> Any:
            if _is_pandas(value) and model_tensor is not None:
                value = np.asarray(value)
            if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
                value = as_tensor(value)
                if value.is_floating_point() and model_tensor is not None:
                    value = value.to(model_tensor.dtype)
            if isinstance(value, Tensor) and model_tensor is not None:
                return value.to(model_tensor.device)
            return value

        return tree_map(convert, inputs)

    def outputs(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        if self.model is not None:
            if any(isinstance(value, np.ndarray) for value in (*args, *kwargs.values())):
                args, kwargs = self._beside_model((args, kwargs))
            result = self.model(*args, **kwargs)
        elif len(args) + len(kwargs) == 1 and "logits" not in kwargs:
            (result,) = (*args, *kwargs.values())
        elif args:
            raise TypeError("With model=None, pass the outputs alone. from_logits() takes u.")
        else:
            result = kwargs
        return _tensor_in(
            result if self.options.output_fn is None else self.options.output_fn(result)
        )

    def logits(self, outputs: Any, num_classes: int | None) -> Tensor:
        """``(N, K)`` logits, without a host sync. Probabilities that are none become NaN."""
        given = _tensor_in(outputs)
        columns = as_class_columns(given, num_classes)
        if self.options.outputs == "logits":
            return columns
        probs = at_least_float32(columns)
        if given.ndim < 2 or given.shape[1] == 1:
            probs = torch.stack([1 - probs[:, 1], probs[:, 1]], dim=1)
        off = (probs.sum(dim=1, keepdim=True) - 1).abs() > SUM_TOLERANCE
        # 1 - sum(others) can come out a hair below 0.
        return (
            torch.where(probs > -1e-6, probs.clamp_min(0), probs).log().masked_fill(off, torch.nan)
        )


def _tensor_in(outputs: Any) -> Tensor:
    if isinstance(outputs, Mapping) and "logits" in outputs:
        outputs = outputs["logits"]
    elif _is_pandas(outputs):
        outputs = np.asarray(outputs)
    elif not isinstance(outputs, Tensor):
        outputs = getattr(outputs, "logits", outputs)
    if not isinstance(outputs, (Tensor, np.ndarray)):  # older compilers cannot trace a union
        raise TypeError(
            f"Expected the outputs as a tensor, or as an object or dict with 'logits'; got "
            f"{type(outputs).__name__}. Pass output_fn to pick the logits out."
        )
    return as_tensor(outputs)


def _require_probabilities(outputs: Tensor, logits: Tensor) -> None:
    if not logits.isnan().any():
        return
    finite = outputs.reshape(len(logits), -1).isfinite().all(dim=1)
    if (logits.isnan().any(dim=1) & finite).any():
        raise ValueError(
            "With outputs='probs', each row must be non-negative and sum to 1, but some do not. "
            "If they are logits or log-probabilities, use outputs='logits'."
        )


def look_like_probabilities(logits: Tensor) -> bool:
    if not ((logits >= 0) & (logits <= 1)).all():
        return False
    one_column = logits.shape[1] == 2 and not logits[:, 0].any()
    return one_column or bool(((logits.sum(dim=1) - 1).abs() <= SUM_TOLERANCE).all())
