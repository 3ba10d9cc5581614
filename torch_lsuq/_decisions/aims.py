"""What the user asks of a policy, checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.names import by_class
from .._engine.correction import Correction
from .._utils.arrays import as_tensor, is_series, is_table
from .._utils.checks import check_level

_KINDS = ("max_error", "recall", "precision", "costs")


class Aim(NamedTuple):
    kind: str
    value: Any
    abstain_cost: float | None
    confidence: float


def checked_aim(*, abstain_cost: Any = None, confidence: Any = 0.95, **aims: Any) -> Aim:
    """As far as that can be done without knowing the classes."""
    if unknown := [name for name in aims if name not in _KINDS]:
        known = ", ".join((*_KINDS, "abstain_cost", "confidence"))
        raise ValueError(f"A policy has no option {unknown[0]!r}. Its options are {known}.")
    given = [name for name, value in aims.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"A policy takes exactly one of {', '.join(_KINDS)}; got "
            f"{' and '.join(given) or 'none'}."
        )
    kind, value = given[0], aims[given[0]]
    if abstain_cost is not None:
        if kind != "costs":
            raise ValueError(f"abstain_cost goes with costs, not with {kind}. Leave it out.")
        abstain_cost = float(_checked_costs("abstain_cost", abstain_cost, "one number", 0))
    if kind == "max_error":
        value = _level(kind, value)
    elif kind == "costs":
        _checked_costs(kind, value, "a K x K matrix of numbers, as costs[label, action]", 2)
    elif not (isinstance(value, Mapping) or is_series(value)):
        raise TypeError(f"{kind} must map a class to its level, such as {{1: 0.9}}; got {value!r}.")
    elif not (value := {key: _level(f"{kind}[{key!r}]", x) for key, x in value.items()}):
        raise ValueError(f"{kind} names no class. Give one with its level, such as {{1: 0.9}}.")
    return Aim(kind, value, abstain_cost, _level("confidence", confidence))


def _level(name: str, value: Any) -> float:
    if isinstance(value, Mapping | list | tuple):
        raise TypeError(f"{name} must be one number between 0 and 1; got {value!r}.")
    return check_level(name, value)


def _checked_costs(name: str, value: Any, form: str, ndim: int) -> Tensor:
    try:
        costs = as_tensor(value).detach().cpu().double()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be {form}; got {value!r:.80}.") from None
    if costs.ndim != ndim or len(set(costs.shape)) > 1:
        raise ValueError(f"{name} must be {form}; got shape {tuple(costs.shape)}.")
    if not (costs.isfinite() & (costs >= 0)).all():
        raise ValueError(
            f"{name} must be finite and not negative. Give a forbidden action a large cost. For "
            "gains, add one number to every cost, which changes no action."
        )
    return costs


def class_levels(aim: Aim, correction: Correction) -> dict[int, float]:
    """The level of each class that a recall or a precision names, by index."""
    reading, seen, size = correction.reading, correction.seen, correction.num_classes
    levels = by_class(aim.kind, aim.value, reading, seen, size, partial=True)
    return {k: level for k, level in enumerate(levels) if level}


def cost_matrix(aim: Aim, correction: Correction) -> Tensor:
    """``(K, K)``, with one more column if abstaining has a cost."""
    value, names = aim.value, list(correction.class_names)
    if is_table(value) and hasattr(value, "loc"):  # its labels say which class is where
        value = value.rename(index=str, columns=str)
        for order in (names, list(map(str, range(len(names))))):
            if set(value.index) == set(value.columns) == set(order):
                value = value.loc[order, order]
                break
        else:
            raise ValueError("The index and the columns of costs must both be the classes.")
    costs, size = as_tensor(value).detach().cpu().double(), len(names)
    if len(costs) != size:
        raise ValueError(
            f"costs must be {size} x {size}, a row for each label and a column for each action; "
            f"got shape {tuple(costs.shape)}."
        )
    if aim.abstain_cost is None:
        return costs
    return torch.nn.functional.pad(costs, (0, 1), value=aim.abstain_cost)
