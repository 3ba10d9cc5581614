"""Ids of rows that depend on each other, as int64 values that every process agrees on."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.arrays import as_array, as_tensor, is_array


def hashed(text: str) -> int:
    """Unlike ``hash``, the same in every process. It leaves room to count upward."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 2


def group_ids(given: Any, rows: int, device: torch.device) -> Tensor:
    """``(rows,)`` int64 from one number or text a row. Whole numbers are their own ids."""
    if isinstance(given, Tensor) and not given.is_floating_point():
        ids = as_tensor(given).long()
    elif is_array(given) and (values := as_array(given)).dtype.kind in "biu":
        ids = as_tensor(values.astype(np.int64))
    else:
        # As objects, so that NumPy does not turn the numbers beside a text into texts.
        cells = as_array(given) if is_array(given) else np.array(given, dtype=object)
        flat = [_id_of(cell) for cell in cells.ravel().tolist()]
        ids = torch.tensor(flat, dtype=torch.long, device="cpu").reshape(cells.shape)
    if ids.shape not in ((rows,), (rows, 1)) and not (ids.ndim == 0 and rows == 1):
        raise ValueError(
            f"group_fn must return one id for each of the batch's {rows} examples; got shape "
            f"{tuple(ids.shape)}. Join several keys into one text, and repeat a batch's one id."
        )
    return ids.reshape(rows).to(device)


def _id_of(cell: Any) -> int:
    cell = cell.item() if isinstance(cell, Tensor | np.generic) else cell
    if cell is None or type(cell).__name__ == "NAType" or cell != cell:
        raise ValueError(
            "group_fn gave a missing id (None or NaN). Give a row that belongs to no group an id "
            "of its own."
        )
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if isinstance(cell, int) and -(2**63) <= cell < 2**64:
        return cell if cell < 2**63 else cell - 2**64
    if type(cell).__str__ is object.__str__ and type(cell).__repr__ is object.__repr__:
        raise TypeError(f"group_fn must return numbers or text; got {type(cell).__name__}.")
    return hashed(cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell))
