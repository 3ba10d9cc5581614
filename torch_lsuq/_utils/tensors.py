"""Choices of dtype, device and chunk size, made in one place."""

import torch
from torch import Tensor

from .arrays import as_tensor as as_tensor


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on MPS, which has none."""
    return torch.float32 if device.type == "mps" else torch.float64


def off_mps(tensor: Tensor) -> Tensor:
    """For once-only sums by index, which MPS refuses or rounds, by its version and mode."""
    return tensor.cpu() if tensor.device.type == "mps" else tensor


def in_float64(tensor: Tensor) -> Tensor:
    """For once-only mathematics: stays on its device, unless that is MPS."""
    return off_mps(tensor).double()


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on ``device``, with every digit that the device can hold."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest_float(device))
    return tensor.to(device)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    """As ``tensor.to(other)``. MPS cannot move and convert to or from float64 in one step."""
    if tensor.device == other.device:
        return tensor.to(other.dtype)
    return moved(tensor, other.device).to(other.dtype)


def row_chunks(matrix: Tensor, copies: int = 1) -> list[slice]:
    """Row ranges whose ``copies`` fit a CPU's cache, or bound an accelerator's temporaries."""
    cells = 2**19 if matrix.device.type == "cpu" else 2**25
    step = max(1, cells // (copies * matrix.shape[1]))
    return [slice(start, start + step) for start in range(0, max(1, len(matrix)), step)]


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
    compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return compiling and tensor.device.type == "cpu"


def sorted_with_order(values: Tensor) -> tuple[Tensor, Tensor]:
    """As ``values.sort()`` for a vector without NaN. A CPU sorts integers several times faster."""
    if values.dtype != torch.float32 or not may_branch_on_values(values):
        return values.sort()
    bits = values.view(torch.int32)
    order = (bits ^ ((bits >> 31) & (2**31 - 1))).argsort()  # a negative float's bits run backwards
    return values.index_select(0, order), order


def at_most(left: Tensor, right: Tensor) -> Tensor:
    """``left <= right`` as zeros and ones of their own dtype.

    A CPU computes this several times faster than the same comparison into booleans.
    """
    if not may_branch_on_values(left):
        return (left <= right).to(left.dtype)
    return torch.le(left, right, out=left.new_empty(0))
