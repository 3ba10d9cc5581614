"""Runs the model on one batch, and turns its outputs into logits."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import SUM_TOLERANCE, as_class_columns, check_logits
from .._utils.tensors import as_tensor, at_least_float32
from .._utils.torch_internals import tree_map
from .batches import LABEL_KEYS, is_pandas, split, split_with
from .models import evaluation_mode, first_float_tensor


def _unchanged(batch: Any) -> Any:
    return batch


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Those of the wrapper's options that say how data is read."""

    outputs: str
    batch_fn: Callable[[Any], tuple[Any, Any]] | None
    output_fn: Callable[[Any], Any] | None
    progress: bool


class Rows(NamedTuple):
    """One batch's ``(N, K)`` logits, and its labels if they were asked for."""

    logits: Tensor
    labels: Any = None


@dataclass
class Reader:
    """``transfer`` and ``context`` let a trainer prepare each batch and set the precision."""

    model: Any
    reading: Reading
    transfer: Callable[[Any], Any] = _unchanged
    context: Callable[[], AbstractContextManager[Any]] = nullcontext

    def read(self, batch: Any, num_classes: int | None, *, labelled: bool) -> Rows:
        """Run the model on a batch of a pass. The labels are left as they came."""
        batch, batch_fn = self.transfer(batch), self.reading.batch_fn
        args, kwargs, labels = split(batch) if batch_fn is None else split_with(batch_fn, batch)
        if labelled and labels is None:
            raise ValueError(
                "This data needs labels, but a batch has none. Give batches as (inputs, labels), "
                f"or as dicts with one of the keys {', '.join(LABEL_KEYS)}; or pass batch_fn."
            )
        if self.model is not None:
            args, kwargs = self._beside_model((args, kwargs))
        try:
            with torch.no_grad(), self.context():
                outputs = self._outputs(args, kwargs)
        except TypeError as error:
            if not kwargs or "argument" not in str(error):
                raise
            raise TypeError(
                f"{error}. A dict batch goes to the model as keywords, here {', '.join(kwargs)}. "
                "To choose the inputs, pass batch_fn=lambda batch: (inputs, labels)."
            ) from error
        logits = check_logits(self._logits(outputs, num_classes))
        if self.reading.outputs == "probs":
            _require_probabilities(outputs, logits)
        return Rows(logits, labels if labelled else None)

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any], num_classes: int) -> Rows:
        """Run the model as the wrapper's ``forward`` does, without a host sync."""
        with evaluation_mode(self.model):
            outputs = self._outputs(args, kwargs)
        return self.from_outputs(outputs, num_classes)

    def from_outputs(self, outputs: Any, num_classes: int) -> Rows:
        return Rows(self._logits(outputs, num_classes))

    def _beside_model(self, inputs: Any) -> Any:
        model_tensor = first_float_tensor(self.model)

        def convert(value: Any) -> Any:
            if is_pandas(value) and model_tensor is not None:
                value = np.asarray(value)
            if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
                value = as_tensor(value)
                if value.is_floating_point() and model_tensor is not None:
                    value = value.to(model_tensor.dtype)
            if isinstance(value, Tensor) and model_tensor is not None:
                return value.to(model_tensor.device)
            return value

        return tree_map(convert, inputs)

    def _outputs(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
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
            result if self.reading.output_fn is None else self.reading.output_fn(result)
        )

    def _logits(self, outputs: Any, num_classes: int | None) -> Tensor:
        """``(N, K)`` logits, without a host sync. Probabilities that are none become NaN."""
        given = _tensor_in(outputs)
        columns = as_class_columns(given, num_classes)
        if self.reading.outputs == "logits":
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
    elif is_pandas(outputs):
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
