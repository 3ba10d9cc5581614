"""Tensors from what users hold: tensor subclasses, NumPy arrays, data frames and nested lists.

pandas, Polars and Arrow are recognised by what they offer, and never imported.
"""

from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_array(value: Any) -> bool:
    """Whether this is a tensor, or an array, table or column of some library."""
    if isinstance(value, np.generic):
        return False
    return hasattr(type(value), "__array__") or hasattr(type(value), "toarray")


def is_table(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    return is_array(value) and hasattr(type(value), "columns")


def is_series(value: Any) -> bool:
    """Whether this is a pandas Series: a column, or a row whose index names the columns."""
    return hasattr(type(value), "sort_index") and not is_table(value)


def shape_of(array: Any) -> tuple[int, ...]:
    return tuple(array.shape) if hasattr(array, "shape") else (len(array),)


def column_names(table: Any) -> list[str]:
    if isinstance(table, np.ndarray):
        return list(table.dtype.names or ())
    if is_series(table):
        return [str(name) for name in table.index]
    arrow = hasattr(type(table), "column_names")
    return [str(name) for name in (table.column_names if arrow else table.columns)]


def select_columns(table: Any, positions: list[int]) -> Any:
    if isinstance(table, np.ndarray):
        names = column_names(table)
        return table[[names[k] for k in positions]]
    if is_series(table):
        return table.iloc[positions]
    if hasattr(type(table), "column_names"):
        return table.select(positions)
    return table.iloc[:, positions] if hasattr(type(table), "iloc") else table[:, positions]


def as_array(value: Any) -> np.ndarray:
    """A NumPy array, of numbers if that is what ``value`` holds. Missing numbers become NaN."""
    if isinstance(value, Tensor):
        tensor = as_tensor(value).detach().cpu()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value.toarray() if hasattr(type(value), "toarray") else value)
    if array.dtype.names is not None:
        array = np.stack([array[name] for name in array.dtype.names], axis=-1)
    return _numbers_in(array) if array.dtype == object else array


def _numbers_in(objects: np.ndarray) -> np.ndarray:
    """Mixed and nullable columns, and columns of lists, reach NumPy as objects."""
    kinds = set(map(type, objects.flat))
    missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
    if all(issubclass(kind, Number | np.bool_) for kind in kinds - missing):
        cells = [np.nan if type(cell) in missing else cell for cell in objects.flat]
        numbers = np.array(cells).reshape(objects.shape)
        return numbers.astype(float) if numbers.dtype == object else numbers
    nested = all(issubclass(kind, list | np.ndarray) for kind in kinds)
    if nested and len({np.shape(cell) for cell in objects.flat}) == 1:
        return as_array((objects[:, 0] if objects.shape[1:] == (1,) else objects).tolist())
    return objects


def as_tensor(value: Any) -> Tensor:
    """A plain tensor from a tensor, an array, a table or nested lists, with all their digits."""
    if type(value) is Tensor:
        return value
    if isinstance(value, Tensor):
        # A subclass that only carries metadata would spread to every result, and to saved state.
        # One with a dispatch of its own, such as a compiler's stand-in, has no data beneath it.
        if torch.compiler.is_compiling() or (
            type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__
        ):
            return value
        return Tensor.as_subclass(value, Tensor)
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Expected numbers, got {type(value).__name__} holding {array.dtype}.")
    native = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    array = np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
    # NumPy calls an axis of length 1 contiguous whatever its stride.
    odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    return torch.from_numpy(array.copy() if odd else array)
