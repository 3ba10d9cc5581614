"""Importance weights ``w = q / p`` from source and target outputs (Appendix A)."""

import math

import torch
from torch import Tensor

from .._stats.solvers import Local, matrix_condition, newton, nonnegative_solve
from .._utils.checks import (
    PerClass,
    check_count,
    check_per_class,
    check_probs,
    check_strength,
    check_weights,
)
from .._utils.tensors import as_tensor, in_float64, like

# When the plain solution is no set of weights, a class with n rows is drawn toward weight 1 as if
# by this many more rows. It matters for classes with a handful of rows, and fades as 1 / n.
_PSEUDO_ROWS = 0.5


def bbse_weights(confusion: Tensor, target_rates: Tensor, *, rows: int | None = None) -> Tensor:
    """Black-box shift estimation (Lipton, Wang and Smola, 2018): solve ``confusion @ w = rates``.

    If the solution has a negative entry, or is not unique, the nearest non-negative fit is taken.
    A class without source rows gets weight 1. The result has ``sum(w * source_prior) == 1``.

    Args:
        confusion: ``(K, K)`` source shares; entry ``[i, j]`` is for prediction i and label j.
        target_rates: ``(K,)`` mean target prediction.
        rows: how many rows ``confusion`` came from; steadies the non-negative fit.

    >>> bbse_weights(torch.tensor([[0.4, 0.1], [0.1, 0.4]]), torch.tensor([0.35, 0.65]))
    tensor([0.5000, 1.5000], dtype=torch.float64)
    """
    columns, rates, seen = _checked_system(confusion, target_rates)
    found = solve_bbse(columns, rates, None if rows is None else check_count("rows", rows))
    return torch.ones_like(rates).masked_scatter(seen, found)


def solve_bbse(columns: Tensor, rates: Tensor, rows: int | None) -> Tensor:
    """Unchecked, for the classes that have rows. Their ``columns`` and ``rates`` each sum to 1."""
    prior = columns.sum(dim=0)
    if len(prior) == len(rates):
        factors, pivots, _ = torch.linalg.lu_factor_ex(columns / prior)
        if factors.diagonal().abs().min() > 1e-6:
            target_prior = torch.linalg.lu_solve(factors, pivots, rates[:, None])[:, 0]
            if target_prior.min() > -1e-9:
                return normalized(target_prior.clamp_min(0) / prior, prior)
    gram = columns.T @ columns
    share = 1e-9 + (0 if rows is None else _PSEUDO_ROWS / (rows * prior))
    return _ridge_weights(gram, columns.T @ rates, gram.diagonal() * share, prior)


def rlls_weights(
    confusion: Tensor, target_rates: Tensor, *, rows: int, strength: float = 0.01
) -> Tensor:
    """Regularised BBSE (Azizzadenesheli, Liu, Yang and Anandkumar, 2019).

    Minimises ``|confusion @ w - rates| + penalty * |w - 1|`` over ``w >= 0``. The penalty is
    ``strength`` times their 95% bound on the error of a confusion matrix from ``rows`` rows.
    """
    columns, rates, seen = _checked_system(confusion, target_rates)
    found = solve_rlls(columns, rates, check_count("rows", rows), strength)
    return torch.ones_like(rates).masked_scatter(seen, found)


def solve_rlls(columns: Tensor, rates: Tensor, rows: int, strength: float) -> Tensor:
    """As ``solve_bbse``."""
    from scipy.optimize import brentq

    spread, prior = 2 * math.log(2 * len(rates) / 0.05) / rows, columns.sum(dim=0)
    penalty = strength * 3 * (spread / 3 + math.sqrt(spread))
    gram, rhs = columns.T @ columns, columns.T @ rates

    # The optimum is the ridge solution whose ridge equals penalty * |residual| / |w - 1|.
    def imbalance(log_ridge: float) -> float:
        ridge = torch.full_like(rhs, math.exp(log_ridge))
        weights = nonnegative_solve(gram + ridge.diag(), rhs + ridge)
        residual = float((columns @ weights - rates).norm())
        return math.exp(log_ridge) * float((weights - 1).norm()) / (residual + 1e-300) - penalty

    least, most = (math.log(float(gram.diagonal().mean()) * share) for share in (1e-10, 1e8))
    if imbalance(least) >= 0:
        log_ridge = least
    elif imbalance(most) <= 0:
        log_ridge = most
    else:
        log_ridge = brentq(imbalance, least, most, xtol=1e-6)
    return _ridge_weights(gram, rhs, torch.full_like(rhs, math.exp(log_ridge)), prior)


def mlls_weights(
    target_probs: Tensor, source_prior: PerClass, *, pseudo_count: float = 0.5, steps: int = 1000
) -> Tensor:
    """The maximum-likelihood weights (Saerens, Latinne and Decaestecker, 2002).

    Consistent only if ``target_probs`` come from a model calibrated on the source. Warns if it
    does not converge in ``steps`` steps.

    Args:
        target_probs: ``(m, K)`` predictions on the target.
        source_prior: ``(K,)`` the same model's mean prediction on the source.
        pseudo_count: rows a class added at the source's mix, so that none is estimated at exactly
            0. They never exceed 5% of the real rows.
    """
    probs = in_float64(as_tensor(target_probs).detach())
    if probs.ndim != 2 or not len(probs) or not ((probs >= 0) & (probs <= 1 + 1e-6)).all():
        raise ValueError("target_probs must be an (m, K) matrix of probabilities, with m >= 1.")
    prior = check_weights(source_prior, probs.shape[1]).to(probs.device)
    prior = (prior / prior.sum()).clamp_min(1e-300)
    extra = prior * min(
        check_strength("pseudo_count", pseudo_count) * len(prior) / len(probs), 0.05
    )

    # With q = root ** 2 the simplex needs no constraint, and the curvature is nearly even.
    def local(root: Tensor) -> Local:
        mix = root.square().clamp_min(1e-300)
        likelihood = (probs @ (mix / prior)).clamp_min(1e-300)
        value = mix.sum() - likelihood.log().mean() - extra @ mix.log()
        pull = likelihood.reciprocal() @ probs / (len(probs) * prior) + extra / mix
        return Local(float(value), 2 * root * (1 - pull), lambda vector: vector / 4)

    start = (probs.mean(dim=0) + extra).sqrt()
    best, _ = newton(local, start, name="MLLS", steps=steps, tolerance=1e-14, memory=10)
    return normalized(best.square() / prior, prior)


def reweight_probs(probs: Tensor, weights: PerClass) -> Tensor:
    """Bayes' rule under label shift (Proposition 1), along the last dimension.

    A row whose labels all have weight 0 cannot occur on the target; it is returned unchanged.

    >>> reweight_probs(torch.tensor([[0.5, 0.5]]), [1.0, 3.0])
    tensor([[0.2500, 0.7500]])
    """
    probs = check_probs(probs)
    vector = check_weights(weights, probs.shape[-1])
    shifted = bayes_rule(probs, like(vector / vector.max(), probs))
    return torch.where(shifted.isnan(), probs, shifted)


def bayes_rule(mass: Tensor, weights: Tensor) -> Tensor:
    """Proposition 1, unchecked: ``q(y | x) = w_y p(y | x) / sum_k w_k p(k | x)``.

    ``mass`` may be probabilities or a bin's counts. A row of total weight 0 becomes NaN.
    """
    weighted = mass * weights
    return weighted / weighted.sum(dim=-1, keepdim=True)


def shifted_logits(logits: Tensor, weights: Tensor) -> Tensor:
    """Proposition 1 on the log scale: the softmax of the result is ``bayes_rule`` of theirs."""
    return logits + like(weights.log(), logits)


def normalized(weights: Tensor, source_prior: Tensor) -> Tensor:
    return weights / (weights @ source_prior)


def confusion_condition(confusion: Tensor) -> float:
    """The condition number of the class-conditional matrix, over the classes that have rows."""
    prior = confusion.sum(dim=0)
    return matrix_condition((confusion / prior)[:, prior > 0]) if prior.any() else math.inf


def _ridge_weights(gram: Tensor, rhs: Tensor, ridge: Tensor, prior: Tensor) -> Tensor:
    return normalized(nonnegative_solve(gram + ridge.diag(), rhs + ridge), prior)


def _checked_system(confusion: Tensor, target_rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    matrix = in_float64(as_tensor(confusion).detach())
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not square or not (matrix >= 0).all() or not 0 < matrix.sum() < torch.inf:
        raise ValueError("confusion must be a (K, K) matrix of non-negative shares, not all 0.")
    rates = check_per_class("target_rates", target_rates, len(matrix)).to(matrix.device)
    if not rates.any():
        raise ValueError("target_rates are all 0; pass the mean prediction on the target.")
    seen = matrix.any(dim=0)
    return matrix[:, seen] / matrix.sum(), rates / rates.sum(), seen
