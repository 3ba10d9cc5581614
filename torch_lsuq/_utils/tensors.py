"""Choices of dtype, device and chunk size, made in one place."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor as as_tensor
from .torch_internals import is_exporting, tree_leaves, tree_map, without_autocast

_P = ParamSpec("_P")
_T = TypeVar("_T")
_BATCH_CELLS = 2**21


def cpu_by_default(work: Callable[_P, _T]) -> Callable[_P, _T]:
    """Make the tensors that name no device on the CPU, whatever torch's default device is.

    Autocast is off meanwhile on every device, as half precision would spoil a fit. So the user's
    network must not run inside.
    """

    @wraps(work)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if torch.compiler.is_compiling():
            return work(*args, **kwargs)
        with without_autocast():
            if torch.empty(0).is_cpu:
                return work(*args, **kwargs)  # the context below slows every operator
            with torch.device("cpu"):
                return work(*args, **kwargs)

    return wrapped


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on MPS, which has none."""
    return torch.float32 if device.type == "mps" else torch.float64


def off_mps(tensor: Tensor) -> Tensor:
    """For once-only sums by index, which MPS refuses or rounds, by its version and mode."""
    return tensor.cpu() if tensor.device.type == "mps" else tensor


def in_float64(tensor: Tensor) -> Tensor:
    """For once-only mathematics: stays on its device, unless that is MPS."""
    return off_mps(tensor).double()


def sums_by_index(index: Tensor, values: Tensor, size: int) -> Tensor:
    """As ``index.bincount(values, size)``, which CUDA refuses under deterministic algorithms."""
    return values.new_zeros(size, *values.shape[1:]).index_add_(0, index, values)


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on ``device``, with every digit that the device can hold."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest_float(device))
    return tensor.to(device)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """As ``tensor.to(other)``. MPS cannot move and convert to or from float64 in one step."""
    if tensor.is_mps == other.is_mps:
        return tensor.to(other)
    return moved(tensor, other.device).to(other.dtype)


def row_chunks(matrix: Tensor, copies: int = 1) -> list[slice]:
    """Row ranges whose ``copies`` fit a CPU's cache, or bound an accelerator's temporaries."""
    cells = 2**19 if matrix.device.type == "cpu" else 2**25
    step = max(1, cells // (copies * matrix.shape[1]))
    return [slice(start, start + step) for start in range(0, max(1, len(matrix)), step)]


def by_chunks(compute: Callable[..., _T], logits: Tensor, *columns: Tensor | None) -> _T:
    """``compute(logits, *columns)``, which gives one or several tensors with a row for each row.

    Scoring needs about 16 times its input's memory, so a large batch goes in chunks. Only shapes
    are read. A recorded graph gets the whole batch, as its size may vary.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or logits.numel() <= _BATCH_CELLS:
        return compute(logits, *columns)
    whole = None
    for chunk in row_chunks(logits, copies=1 if logits.is_cpu else 16):
        part = compute(logits[chunk], *(x if x is None else x[chunk] for x in columns))
        if whole is None:
            whole = tree_map(lambda x: x.new_empty(len(logits), *x.shape[1:]), part)
        for target, rows in zip(tree_leaves(whole), tree_leaves(part), strict=True):
            target[chunk] = rows
    return cast(_T, whole)


def may_branch_on_values(tensor: Tensor) -> bool:
    """Whether reading values is free: no device to wait for, and no graph being recorded."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and type(tensor) is Tensor
        and tensor.is_cpu
    )


def compiling_for_cpu(tensor: Tensor) -> bool:
    """Such a graph may call back into Python, which an exported one cannot."""
    compiling = torch.compiler.is_compiling() and not is_exporting()
    return compiling and tensor.device.type == "cpu"


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """As ``values.kthvalue(k, 0).values``, which MPS and deterministic CUDA lack on older torch."""
    return values.kthvalue(k, 0).values if values.is_cpu else values.sort(dim=0).values[k - 1]


def sorted_with_order(values: Tensor) -> tuple[Tensor, Tensor]:
    """As ``values.sort(stable=True)``, along the last dimension, for values without NaN."""
    if not _packs(values):
        return values.sort(stable=True)
    places = torch.arange(values.shape[-1], device=values.device)
    order = sorted_integers(_ranked_bits(values).long() << 32 | places) & (2**32 - 1)
    return values.gather(-1, order), order


def sorted_in_groups(groups: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Both vectors, in order of group and then of value, which is never NaN."""
    if not _packs(values):
        values, by_value = values.sort()
        groups, by_group = groups[by_value].sort(stable=True)
        return groups, values[by_group]
    keys = sorted_integers((groups << 32).add_(_ranked_bits(values)))
    return (keys + 2**31) >> 32, _ranked_bits(keys.int()).view(torch.float32)


def sorted_integers(values: Tensor) -> Tensor:
    """On a CPU, NumPy's vectorised sort is several times faster than torch's."""
    if not may_branch_on_values(values):
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))


def _packs(values: Tensor) -> bool:
    """Whether to sort each value as one integer, together with what goes with it."""
    return values.dtype == torch.float32 and may_branch_on_values(values) and len(values) < 2**31


def _ranked_bits(values: Tensor) -> Tensor:
    """Integers that sort as these floats do; done twice, it gives the floats' bits again."""
    bits = values.view(torch.int32)
    return bits ^ ((bits >> 31) & (2**31 - 1))  # a negative float's bits run backwards


def at_most(left: Tensor, right: Tensor) -> Tensor:
    """``left <= right`` as zeros and ones of their own dtype.

    A CPU computes this several times faster than the same comparison into booleans.
    """
    if not may_branch_on_values(left):
        return (left <= right).to(left.dtype)
    return torch.le(left, right, out=left.new_empty(0))


# Softmax over the rows of a matrix, stored class by class where a CPU gains by that.


FEW_CLASSES = 32  # a CPU vectorises along the last dimension, which fewer would not fill


def is_narrow(logits: Tensor) -> bool:
    return may_branch_on_values(logits) and logits.shape[1] < FEW_CLASSES


def contiguous(matrix: Tensor) -> Tensor:
    # The third dimension avoids torch's special copy for matrices, which is slow for narrow ones.
    return matrix if matrix.is_contiguous() else matrix.unsqueeze(0).contiguous().squeeze_(0)


def probabilities(logits: Tensor) -> Tensor:
    return contiguous(logits.T).softmax(dim=0).T if is_narrow(logits) else logits.softmax(dim=1)


def log_probabilities(logits: Tensor) -> Tensor:
    if is_narrow(logits):
        return contiguous(logits.T).log_softmax(dim=0).T
    return logits.log_softmax(dim=1)
