"""The small optimisation problems behind the estimators, on the tensors' own device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.messages import warn

_LONGEST_STEP = 3.0
_BLOCK = 64


class Local(NamedTuple):
    """An objective near a point."""

    value: float
    gradient: Tensor
    solve: Callable[[Tensor], Tensor]  # applies the inverse of a positive definite curvature


def newton(
    local: Callable[[Tensor], Local],
    start: Tensor,
    *,
    name: str,
    steps: int,
    tolerance: float,
    memory: int = 0,
) -> tuple[Tensor, Local]:
    """Damped Newton steps, until one promises to gain less than ``tolerance``.

    Returns the point, and the objective within a last step of it, with the value that is expected
    there. Where the curvature is only rough, the last ``memory`` steps correct it, as in L-BFGS.
    """
    point, here = start, local(start)
    history: list[tuple[Tensor, Tensor]] = []
    for _ in range(steps):
        step = -_corrected(here, history)
        gain = -float(step @ here.gradient)
        length = min(1.0, _LONGEST_STEP / max(float(step.abs().max()), 1e-300))
        if gain < 2 * tolerance:
            return point + length * step, here._replace(value=here.value - length * gain / 2)
        while True:
            there = local(moved := point.add(step, alpha=length))
            if there.value <= here.value - length * gain / 10:
                break
            length /= 3
            if not length * gain > tolerance / 10:  # what is left is rounding
                return point, here
        if memory and (change := there.gradient - here.gradient) @ step > 0:
            history = [*history, (length * step, change)][-memory:]
        point, here = moved, there
    warn(
        f"{name} did not converge in {steps} steps, so its result is approximate. This usually "
        "means that the outputs barely tell the classes apart."
    )
    return point, here


def _corrected(here: Local, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    vector, shares = here.gradient, []
    for step, change in reversed(history):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    vector = here.solve(vector)
    if history:
        step, change = history[-1]
        vector = vector * (step @ change) / (change @ here.solve(change))
    for (step, change), share in zip(history, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (step @ change)) * step
    return vector


def nonnegative_solve(gram: Tensor, rhs: Tensor) -> Tensor:
    """Minimise ``x' gram x / 2 - rhs' x`` over ``x >= 0``, for a positive definite ``gram``.

    Block principal pivoting (Judice and Pires, 1994): a few dense solves, where an active-set
    method would need one for each class that it sets to zero.
    """
    free = torch.ones_like(rhs, dtype=torch.bool)
    tolerance = 1e-11 * float(rhs.abs().max())
    fewest, patience = len(rhs) + 1, 3
    for _ in range(100 + 3 * len(rhs)):
        index = free.nonzero().flatten()
        solution = torch.zeros_like(rhs)
        solution[index] = torch.linalg.solve(gram[index[:, None], index], rhs[index])
        wrong = torch.where(free, solution < 0, gram @ solution - rhs < -tolerance).nonzero()
        if not len(wrong):
            return solution
        patience = 3 if len(wrong) < fewest else patience - 1
        fewest = min(fewest, len(wrong))
        # Swapping every offender is fast but can cycle; swapping the last one alone cannot.
        swap = wrong if patience >= 0 else wrong[-1:]
        free[swap] = ~free[swap]
    warn("The weights' least-squares problem did not converge, so they are approximate.")
    return solution.clamp_min(0)


def gram(rows: Tensor, scales: Tensor, *, rough: bool = False) -> Tensor:
    """``X' diag(scales)**2 X`` in float64, without a copy of X.

    Only one side of the diagonal is multiplied. Wide rows are multiplied in their own dtype, and so
    are any rows if the result may be ``rough``.
    """
    size = rows.shape[1]
    dtype = rows.dtype if rough or size > _BLOCK * 4 else torch.float64
    total, scaled = (rows.new_zeros(n, size, dtype=dtype) for n in (size, min(len(rows), 2048)))
    blocks = [(slice(start, start + _BLOCK), start) for start in range(0, size, _BLOCK)]
    for part, scale in zip(rows.split(2048), scales.to(dtype)[:, None].split(2048), strict=True):
        part = torch.mul(part, scale, out=scaled[: len(part)])
        for block, start in blocks:
            total[block, start:].addmm_(part[:, block].T, part[:, start:])
    for block, start in blocks:
        total[start + _BLOCK :, block] = total[block, start + _BLOCK :].T
    return total.double()


def cholesky_root(covariance: Tensor) -> Tensor:
    """The lower factor, with the least ridge that makes up for rounding."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    ridge = 1e-12 * covariance.diagonal().abs().max() + 1e-300
    for _ in range(7):
        if not failed:
            break
        ridge = 100 * ridge
        root, failed = torch.linalg.cholesky_ex(covariance + ridge.expand(len(root)).diag())
    return root


def solve_with_root(root: Tensor, vector: Tensor) -> Tensor:
    """As ``cholesky_solve``, which would copy the factor."""
    half = torch.linalg.solve_triangular(root, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]


def matrix_condition(matrix: Tensor) -> float:
    """Largest over smallest singular value; estimated by power iteration if the SVD is dear."""
    if matrix.shape[1] <= 500:
        values = torch.linalg.svdvals(matrix)
        return float((values[0] / values[-1]).nan_to_num(torch.inf, torch.inf))
    square = gram(matrix, torch.ones_like(matrix[:, 0]))
    root, failed = torch.linalg.cholesky_ex(square)
    if failed:
        return torch.inf
    large = small = torch.arange(len(square)).to(square).cos()
    for _ in range(12):
        large, small = square @ (large / large.norm()), solve_with_root(root, small / small.norm())
    return float((large.norm() * small.norm()).sqrt())
