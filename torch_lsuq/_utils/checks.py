"""Checks of what users pass in. Each returns the value in the one form used inside."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .tensors import as_tensor, at_least_float32, in_float64, like, may_branch_on_values

IGNORE_INDEX = -100
# Wide enough for probabilities in half precision or printed to two decimals.
SUM_TOLERANCE = 0.05

PerClass = Tensor | Sequence[float] | Any  # Any stands for NumPy arrays


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(value is choice or (type(value) is str and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def check_ignore_index(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number or None; got {value!r}.")
    return int(value)


def check_strength(name: str, value: float) -> float:
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and non-negative; got {value!r}.")
    return float(value)


def check_levels(name: str, value: Any) -> float | tuple[float, ...]:
    """One level, or one a class, strictly between 0 and 1."""
    try:
        given = as_tensor(value)
    except TypeError:
        raise TypeError(f"{name} must be a number between 0 and 1; got {value!r}.") from None
    levels = given.flatten().tolist()
    if given.dtype == torch.float32:
        # The float32 nearest 0.7 lies below it, which would move a rank by one.
        levels = [float(f"{level:.7g}") for level in levels]
    if given.ndim > 1 or not levels or not all(0 < level < 1 for level in levels):
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, as a share and not a percentage; got "
            f"{value!r}."
        )
    return tuple(levels) if given.ndim else levels[0]


def check_level(name: str, value: Any) -> float:
    level = check_levels(name, value)
    if isinstance(level, tuple):
        raise ValueError(
            f"{name} must be a single number here; got {len(level)}. "
            "Only method='label-conditional' takes one alpha a class."
        )
    return level


def check_per_class(
    name: str, value: Any, num_classes: int | None = None, *, allow_inf: bool = False
) -> Tensor:
    """A ``(K,)`` float64 copy with no negative entry."""
    if hasattr(value, "sort_index"):  # pandas' value_counts() comes in order of frequency
        if set(value.index) != set(range(len(value))):
            raise ValueError(f"The index of {name} must be the labels 0 to K - 1. Or pass a list.")
        value = value.sort_index()
    vector = in_float64(as_tensor(value).detach()).clone()
    if vector.ndim != 1 or len(vector) != (num_classes or len(vector)):
        raise ValueError(
            f"{name} must hold one value for each of the {num_classes or 'K'} classes; "
            f"got shape {tuple(vector.shape)}."
        )
    wrong = vector.isnan() | (vector < 0) | (vector.isinf() & (not allow_inf))
    if wrong.any():
        first = int(wrong.nonzero()[0])
        raise ValueError(
            f"{name} must be finite and non-negative; class {first} has {float(vector[first]):g}."
        )
    return vector


def check_weights(
    weights: PerClass, num_classes: int | None = None, *, allow_inf: bool = False
) -> Tensor:
    vector = check_per_class("weights", weights, num_classes, allow_inf=allow_inf)
    if not vector.any():
        raise ValueError("The weights are all 0. At least one class must occur in the target.")
    return vector


def check_range(
    name: str, bounds: Sequence[PerClass], num_classes: int | None = None
) -> tuple[Tensor, Tensor]:
    if len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), each with one value a class.")
    lower = check_per_class(f"The lower end of {name}", bounds[0], num_classes)
    upper = check_per_class(f"The upper end of {name}", bounds[1], len(lower), allow_inf=True)
    upper = upper.to(lower.device)
    if (lower > upper).any() or not upper.any():
        raise ValueError(f"{name} needs lower <= upper for every class, and some upper above 0.")
    return lower, upper


def check_logits(logits: Any, num_classes: int | None = None) -> Tensor:
    """``(N, K)`` logits in float32 or float64, from shapes alone. One logit means two classes."""
    return at_least_float32(as_class_columns(logits, num_classes).detach())


def as_class_columns(outputs: Any, num_classes: int | None = None) -> Tensor:
    matrix = as_tensor(outputs)
    if matrix.ndim > 2 or (matrix.ndim == 2 and matrix.shape[1] == 0):
        raise ValueError(
            f"Expected outputs of shape (N, K), or (N,) for two classes; got "
            f"{tuple(matrix.shape)}. Per-pixel outputs (N, K, ...) need layout='pixels', and "
            "per-token outputs (N, L, K) need layout='tokens'. Otherwise give one prediction for "
            "each example."
        )
    if not matrix.is_floating_point():
        raise TypeError(
            f"Expected floating-point outputs, got {matrix.dtype}. Pass the model's logits or "
            "probabilities, not its predicted classes."
        )
    if matrix.ndim == 1 and num_classes not in (None, 2):
        raise ValueError(
            f"Expected outputs of shape (N, {num_classes}); got {tuple(matrix.shape)}. "
            "For a single row, add a batch dimension with unsqueeze(0)."
        )
    if matrix.ndim < 2 or matrix.shape[1] == 1:
        # Not torch.cat: under autocast it refuses the other half type.
        matrix = torch.nn.functional.pad(matrix.reshape(-1, 1), (1, 0))
    if num_classes is not None and matrix.shape[1] != num_classes:
        raise ValueError(
            f"Expected outputs for {num_classes} classes, got {matrix.shape[1]}. "
            "If the model has changed, calibrate again."
        )
    return matrix


def check_probs(probs: Any) -> Tensor:
    """Distributions along the last dimension. The values are checked where that needs no sync."""
    given = as_tensor(probs)
    given = given if given.is_floating_point() else given.float()
    if may_branch_on_values(given) and (
        (given < 0).any() or ((given.sum(dim=-1) - 1).abs() > SUM_TOLERANCE).any()
    ):
        raise ValueError("Each row of probs must be non-negative and sum to 1. Apply a softmax.")
    return given


def usable_rows(logits: Tensor) -> Tensor:
    """``(N, 1)``: false where a row holds NaN or +inf, or nothing but -inf."""
    if torch.compiler.is_compiling():  # ONNX's maximum does not promise to pass NaN on
        logits = torch.where(logits.isnan(), torch.inf, logits)
    return logits.amax(dim=1, keepdim=True).abs() < torch.inf


def require_usable(logits: Tensor) -> None:
    broken = ~usable_rows(logits)
    if broken.any():
        raise ValueError(
            f"The outputs hold NaN or +inf, or only -inf, in {int(broken.sum())} of a batch's "
            f"{len(logits)} rows. Look for overflow in half precision or for corrupt inputs, "
            "and mend or remove those rows."
        )


OFFER_OTHER_CLASS = (
    "If such rows are of none of the classes, calibrate with other_class='out of scope' and label "
    "them with that name; skipping them would hide their wrong answers."
)


def check_labels(
    labels: Any,
    rows: int,
    num_classes: int,
    ignore_index: int | None = IGNORE_INDEX,
    offers_other_class: bool = False,
) -> Tensor:
    """``(N,)`` int64 class indices, with ``IGNORE_INDEX`` wherever ``ignore_index`` was."""
    try:
        given = as_tensor(labels).detach()
    except TypeError as error:
        raise TypeError(f"Labels must be class indices from 0 to K - 1. {error}") from None
    if given.shape not in ((rows,), (rows, 1), (rows, num_classes)):
        raise ValueError(
            f"Expected labels of shape ({rows},), ({rows}, 1) or one-hot ({rows}, {num_classes}) "
            f"to match the outputs; got {tuple(given.shape)}."
        )
    if given.is_floating_point() and not (given.frac() == 0).all():
        if given.isnan().any():
            raise missing_labels_error(ignore_index)
        raise ValueError(
            "Labels must be whole class indices or one-hot; got soft labels, such as "
            f"{float(given[given.frac() != 0][0]):.4g}. The usual causes are mixup or label "
            "smoothing (turn them off for this data), masks that were not resized by nearest "
            "neighbour, and masks that ToTensor divided by 255 (use PILToTensor)."
        )
    if given.numel() == rows and num_classes > _whole_numbers_in(given.dtype):
        raise ValueError(f"{given.dtype} cannot hold {num_classes} labels exactly. Use integers.")
    indices = given.long()
    ignored = _are_ignored(indices, ignore_index)
    if indices.shape == (rows, num_classes):
        ignored = ignored.all(dim=1)
        one_hot = (indices.amin(dim=1) == 0) & (indices.sum(dim=1) == 1)
        if not (one_hot | ignored).all():
            raise ValueError(
                "Labels of shape (N, K) must be one-hot, with exactly one 1 in each row; "
                f"{int((~(one_hot | ignored)).sum())} of {rows} rows are not. Multi-label data "
                "needs MultilabelShiftUQ, or the callback's task='multilabel'. "
                "If rows are all zero, give class indices with the "
                f"ignore_index ({ignore_index}) there, or give the background an output and a "
                "column."
            )
        indices = indices.argmax(dim=1)
        return indices.masked_fill(ignored | _are_ignored(indices, ignore_index), IGNORE_INDEX)
    indices, ignored = indices.reshape(rows), ignored.reshape(rows)
    outside = ((indices < 0) | (indices >= num_classes)) & ~ignored
    if outside.any():
        first, offer = int(indices[outside][0]), f" {OFFER_OTHER_CLASS}" * offers_other_class
        raise ValueError(
            f"Labels must lie in the range 0 to {num_classes - 1} for {num_classes} classes; got "
            f"{first}.{offer} If yours run from 1 to {num_classes}, subtract 1. For a binary mask "
            f"of 0 and 255, pass mask > 127. If {first} marks rows to skip, make it the "
            f"ignore_index, which is now {ignore_index}."
        )
    return indices if ignore_index == IGNORE_INDEX else indices.masked_fill(ignored, IGNORE_INDEX)


def missing_labels_error(ignore_index: int | None) -> ValueError:
    return ValueError(
        "Some labels are missing (NaN or None). Drop those rows, or label them with the "
        f"ignore_index, which is now {ignore_index}. The rest must still be a random sample."
    )


def _are_ignored(indices: Tensor, ignore_index: int | None) -> Tensor:
    if ignore_index is None:
        return torch.zeros_like(indices, dtype=torch.bool)
    return indices == ignore_index


def _whole_numbers_in(dtype: torch.dtype) -> float:
    return 2 / torch.finfo(dtype).eps + 1 if dtype.is_floating_point else math.inf


def labelled_rows(logits: Tensor, labels: Any, first: int | None = None) -> tuple[Tensor, Tensor]:
    """The ``first`` rows (by default all), less the ignored ones, with their checked labels."""
    logits, indices = logits[:first], check_labels(labels, *logits.shape)[:first].to(logits.device)
    kept = indices != IGNORE_INDEX
    return (logits, indices) if kept.all() else (logits[kept], indices[kept])


def check_fit_data(logits: Any, labels: Any) -> tuple[Tensor, Tensor]:
    matrix, indices = labelled_rows(check_logits(logits), labels)
    if not len(indices):
        raise ValueError("The data is empty: fit needs at least one labelled row.")
    require_usable(matrix)
    return matrix, indices


def check_draws(u: Any, logits: Tensor) -> Tensor:
    """``(N, 1)`` uniform draws beside ``logits``, from shapes alone."""
    draws, rows = as_tensor(u), logits.shape[0]
    if draws.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"u must hold one draw for each of {rows} rows; got {tuple(draws.shape)}.")
    if may_branch_on_values(draws) and not ((draws >= 0) & (draws <= 1)).all():
        raise ValueError("u must hold uniform draws from 0 to 1, as torch.rand gives.")
    return like(draws.reshape(-1, 1), logits)
