"""Reads a prediction that comes back with its labels."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.labels import with_labels
from .._data.layouts import Rows, flatten
from .._data.options import Reading, Seen
from .._utils.arrays import as_tensor
from .._utils.checks import IGNORE_INDEX, check_logits
from .._utils.tensors import cpu_by_default, moved

_HOW = (
    "Pass the Prediction that the stream returned, or some of its rows as "
    "Prediction(*(part[rows] for part in prediction))."
)


class Feedback(NamedTuple):
    """The rows that have a label, with what the stream gave them."""

    sets: Tensor
    probs: Tensor
    logits: Tensor
    labels: Tensor
    examples: int | None  # how many the rows come from, if they are tokens or pixels


@cpu_by_default
def read_feedback(
    prediction: Any, labels: Any, reading: Reading, seen: Seen, size: int, device: torch.device
) -> Feedback:
    """Check everything before anything is learned. ``size`` is the number of classes."""
    if not isinstance(prediction, tuple | list) or len(prediction) != 3:
        raise TypeError(f"Expected sets, probs and logits; got {type(prediction).__name__}. {_HOW}")
    if isinstance(prediction[0], tuple):
        raise TypeError(f"Got several predictions. Call feedback() once for each. {_HOW}")
    if labels is None:
        mark = f", or mark the others as {reading.ignore_index}" * (
            reading.ignore_index is not None
        )
        raise TypeError(f"labels is None. Give only rows that have a label{mark}.")
    parts, positions = [as_tensor(part).detach() for part in prediction], tuple[int, ...]()
    shapes = ", ".join(str(tuple(part.shape)) for part in parts)
    alike = len({part.shape for part in parts}) == 1
    if alike and parts[0].ndim == 1:
        parts = [part[None] for part in parts]
    elif alike and reading.layout == "pixels" and parts[0].ndim == seen.get("position_axes", 2):
        raise ValueError(
            f"Got one image, of shape {shapes}. Keep its batch axis, as part[:1] does."
        )
    elif alike and parts[0].ndim > 2 and reading.layout != "rows":
        positions = flatten(parts[0], reading.layout)[1]
        parts = [flatten(part, reading.layout)[0] for part in parts]
    sets, probs, logits = parts
    if not alike or sets.shape[1:] != (size,) or sets.dtype != torch.bool:
        raise ValueError(
            f"Expected boolean sets, probs and logits of one shape, over {size} classes; got "
            f"{sets.dtype} sets, and shapes {shapes}. {_HOW}"
        )
    if ((probs.float().sum(dim=1) - 1).abs() > 0.05).any():  # NaN passes
        raise ValueError(f"The second of sets, probs and logits does not sum to 1. {_HOW}")
    layout = reading.layout if positions else "rows"
    rows = Rows(check_logits(logits), positions=positions, layout=layout)
    indices = with_labels(rows, None, labels, reading, seen).labels
    assert indices is not None
    known = indices != IGNORE_INDEX
    sets, probs, logits, indices = (
        moved(x[known.to(x.device)], device) for x in (sets, probs, rows.logits, indices)
    )
    return Feedback(sets, probs, logits, indices, positions[0] if positions else None)
