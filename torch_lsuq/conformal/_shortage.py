"""Explains why a label is in every set, and how many rows would help."""

import math

import torch
from torch import Tensor

from .._messages import name_classes


def _rows_needed(alpha: float, weight_ratio: float = 1.0) -> int:
    return max(1, math.ceil(min(weight_ratio * (1 - alpha) / alpha, 1e18) - 1e-9))


def describe_shortage(
    method: str, short: Tensor, alpha: Tensor, labels: Tensor, weights: Tensor | None
) -> str:
    """``short`` marks the classes whose threshold is infinite. A range has no ``weights``."""
    effect = (
        "Every set will hold all labels"
        if short.all()
        else f"Every set will hold {name_classes(short)}"
    )
    level, rows = float(alpha[short].min()), len(labels)
    halves = "(LabelShiftUQ calibrates on half of its source, unless given estimation data.)"
    if method == "label-conditional":
        fewest = int(torch.bincount(labels, minlength=len(short))[short].min())
        return (
            f"{effect}: too few calibration rows. At alpha={level:g} a class needs at least "
            f"{_rows_needed(level)} rows of its own, and one has {fewest}. {halves}"
        )
    if weights is None:
        return (
            f"{effect}: the calibration rows are too few for so wide a range of weights. A class "
            f"that may make up the whole target needs at least {_rows_needed(level)} rows of its "
            "own. Add rows, narrow the range, or use method='label-conditional'."
        )
    mean_weight = float(weights[labels].mean())
    if mean_weight == 0:
        return (
            f"{effect}: no calibration row belongs to a class of positive weight. At least "
            f"{_rows_needed(level)} such rows are needed."
        )
    needed = _rows_needed(level, float(weights[short].max()) / mean_weight)
    return (
        f"{effect}: too few calibration rows. At alpha={level:g} and these weights, at least "
        f"{needed} rows are needed, and there are {rows}. {halves}"
    )
