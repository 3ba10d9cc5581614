"""The small optimisation problems behind the estimators, on the tensors' own device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.messages import warn


def minimize(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, *, name: str, steps: int
) -> Tensor:
    """L-BFGS on an objective that returns its value and gradient, so it needs no autograd."""
    point = start.clone()
    optimizer = torch.optim.LBFGS(
        [point],
        max_iter=steps,
        max_eval=4 * steps,
        tolerance_grad=1e-7,
        tolerance_change=1e-14,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        value, point.grad = objective(point)
        return value

    optimizer.step(closure)
    slope = float(objective(point)[1].abs().max())
    if not slope < 1e-4:
        warn(
            f"{name} did not converge in {steps} steps (gradient {slope:.1e}), so its result is "
            "approximate. This usually means that the outputs barely tell the classes apart."
        )
    return point.detach()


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


def matrix_condition(matrix: Tensor) -> float:
    """Largest over smallest singular value; estimated by power iteration if the SVD is dear."""
    if matrix.shape[1] <= 1500:
        values = torch.linalg.svdvals(matrix)
        return float((values[0] / values[-1]).nan_to_num(torch.inf, torch.inf))
    gram = matrix.T @ matrix
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return torch.inf
    large = small = torch.arange(len(gram)).to(gram).cos()[:, None]
    for _ in range(12):
        large = gram @ (large / large.norm())
        small = torch.cholesky_solve(small / small.norm(), factor)
    return float((large.norm() * small.norm()).sqrt())
