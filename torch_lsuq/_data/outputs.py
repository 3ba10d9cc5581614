"""From what a model returns to ``(N, K)`` logits."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._utils.arrays import as_tensor, column_names, is_array, is_table
from .._utils.checks import SUM_TOLERANCE, as_class_columns
from .._utils.tensors import at_least_float32
from .batches import are_named, form_of, holds_numbers, in_order, stacked
from .names import class_names_of
from .options import Reading, SourceProfile

_OUTPUT_KEYS = ("logits", "out")  # Hugging Face's, and torchvision's for segmentation


def picked(result: Any) -> Any:
    """The tensor, array or table in a model's result."""
    if isinstance(result, Tensor):
        return result
    if isinstance(result, Mapping):
        for key in _OUTPUT_KEYS:
            if key in result:
                return picked(result[key])
    elif is_array(result):
        return result
    elif hasattr(result, "logits"):
        return picked(result.logits)
    elif isinstance(result, list):
        form = form_of(result)
        if holds_numbers(result):
            return result
        if form == "list of array1" and len({len(row) for row in result}) == 1:
            return stacked(result)
        if len(result) == 1 and is_array(result[0]):  # as ONNX Runtime returns one output
            return result[0]
        if form in ("list of mapping", "list of list of mapping"):
            raise TypeError(
                "The outputs are dicts, as a Hugging Face pipeline gives them: sorted by score, "
                "not by class. Pass a text or image classification pipeline itself as the model, "
                "or an output_fn that looks each class up by its label."
            )
    raise TypeError(
        "Expected the outputs as a tensor, an array or a table, or as an object or dict with "
        f"'logits'; got {type(result).__name__}. Pass output_fn to pick the logits out."
    )


def in_class_order(outputs: Any, reading: Reading, seen: SourceProfile) -> Any:
    """A table's columns in the order of calibration's table, or else of the class names."""
    if not is_table(outputs):
        return outputs
    found, names = column_names(outputs), class_names_of(reading, seen)
    if len(found) == 1:
        if names and len(names) == 2 and found[0] == names[0] and are_named(found):
            raise ValueError(
                f"One column is read as the second class, {names[1]!r}, but this one is named "
                f"{found[0]!r}. Give both columns."
            )
        return outputs
    if are_named(wanted := seen.output_columns):
        return in_order(outputs, wanted, "calibration saw")
    if names and are_named(found) and not (wanted and set(found) == set(wanted)):
        return in_order(outputs, names, "the classes are", renamed_warns=False)
    return in_order(outputs, wanted, "calibration saw") if wanted else outputs


def tensor_of(outputs: Any) -> Tensor:
    try:
        return as_tensor(outputs)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The outputs must be an array of numbers, one a class in every row. {error} Drop any "
            "other columns, or pass the model that turns these inputs into outputs."
        ) from None


def logits_of(outputs: Tensor, kind: str, num_classes: int | None) -> Tensor:
    """``(N, K)`` logits, without a host sync. Probabilities that are none become NaN."""
    columns = as_class_columns(outputs, num_classes)
    if kind == "logits":
        return columns
    probs = at_least_float32(columns)
    if outputs.ndim < 2 or outputs.shape[1] == 1:
        probs = torch.stack([1 - probs[:, 1], probs[:, 1]], dim=1)
    off = (probs.sum(dim=1, keepdim=True) - 1).abs() > SUM_TOLERANCE
    # 1 - sum(others) can come out a hair below 0.
    return torch.where(probs > -1e-6, probs.clamp_min(0), probs).log().masked_fill(off, torch.nan)


def as_kind(logits: Tensor, kind: str) -> Tensor:
    """Logits as ``outputs=kind`` expects them, with all their digits."""
    if kind == "logits":
        return logits
    wide = at_least_float32(logits)
    return wide.sigmoid() if logits.shape[1] == 1 else wide.softmax(dim=1)


def require_probabilities(outputs: Tensor, logits: Tensor, counts: Tensor | None) -> None:
    if not logits.isnan().any():
        return
    wrong = logits.isnan().any(dim=1) & outputs.reshape(len(logits), -1).isfinite().all(dim=1)
    if (wrong if counts is None else wrong & counts).any():
        raise ValueError(
            "With outputs='probs', each row must be non-negative and sum to 1, but some do not. "
            "If they are logits or log-probabilities, use outputs='logits'."
        )
