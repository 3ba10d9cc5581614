"""A sequential test that only the class mix has changed, by bets that no class mix can win.

A feature whose mean is at most 0 in every class has a mean of at most 0 under every mix, however
that mix moves. So the product of ``1 + stake * feature`` over the rows is a supermartingale, and by
Ville's inequality it ever reaches ``1 / level`` with chance at most ``level``. Ramdas, Grünwald,
Vovk and Shafer (2023), "Game-theoretic statistics and safe anytime-valid inference", review this.

Such a feature is ``f - likelihoods @ coefficients``, for a bounded ``f``. The likelihoods serve as
control variates: their coefficients bring an upper confidence limit on each class's mean down to 0.
Dividing by the feature's least possible value keeps ``1 + stake * feature`` positive.
"""

import math

import torch
from torch import Tensor

from .._parts.fitted import Running
from .._utils.messages import warn
from .._utils.random import make_key, uniform_at
from .._utils.tensors import sums_by_index

# The chance of ever raising a false alarm has two parts: a misleading source, and lucky bets.
_SOURCE_RISK, _STREAM_RISK = 0.04, 0.02
_HORIZON = 1000  # rows; beyond it the capital is spread ever more thinly
_HEADROOM = 6.0  # the log-wealth kept above the alarm's level; with a limit, the alarm can end
_FEWEST_ROWS_A_CLASS, _FEWEST_GROUPS = 10, 20
_CAUTION = 3  # with groups, the bets allow for this many times the source's design effect

_CLIP = 2.0  # in deviations; a bet needs a bounded feature
_DIRECTIONS = 8  # from each end of the logits' spectrum
_STAKES = (0.9, 0.35, 0.12)  # the share of its wealth that one row can cost a bet
_SHARE_FOR_FEATURES = 0.25
_PSEUDO_ROWS = 4  # they lend a rare class the variance of all rows
# Among many classes the rarest would blind the test, for fear of a stream that holds nothing else.
# So a class counts as having as many rows as there are classes, up to this many.
_CREDITED_ROWS = 30


class Alarm(Running):
    """Places fresh capital on every bet before each block of rows, and rings while wealth is high.

    That is a mixture of test martingales over their starting times. All the capital together is
    finite, so Ville's inequality holds the level however long the stream runs.
    """

    _projection: Tensor
    _payoffs: Tensor
    _worth: Tensor  # of one row: 1 over the design effect
    _log_wealth: Tensor  # one a bet, as a share of the alarm's level; empty if the alarm is off
    _rows: Tensor  # independent rows seen

    def fit(
        self,
        log_probs: Tensor,
        likelihoods: Tensor,
        labels: Tensor,
        groups: Tensor | None,
        group_rows: float,
    ) -> None:
        """``group_rows`` is how many of the stream's rows may depend on each other."""
        rows, classes = log_probs.shape
        ids = torch.arange(rows, device=labels.device) if groups is None else groups
        distinct, ids = ids.unique(return_inverse=True)
        if rows < _FEWEST_ROWS_A_CLASS * classes or len(distinct) < _FEWEST_GROUPS:
            kept = f"{rows:,} rows" + ("" if groups is None else f" in {len(distinct):,} groups")
            warn(
                f"This stream's alarm is off. It needs {_FEWEST_ROWS_A_CLASS} source rows a class "
                f"and {_FEWEST_GROUPS} groups, if any; there are {kept} for {classes:,} classes. "
                "Call adapt() on recent rows and read its diagnostics."
            )
            return
        projection, payoffs = fit_bets(log_probs, likelihoods, labels, ids, _SOURCE_RISK)
        dependent = 1.0
        if group_rows > 1:
            gains = log_gains(log_probs, likelihoods, projection, payoffs)
            effect = 1 + (group_rows - 1) * largest_correlation(gains, labels, ids)
            # A whole group as one row is enough for any dependence, by Hölder's inequality.
            dependent = min(group_rows, _CAUTION * effect)
        self._store(
            labels.device,
            _projection=projection,
            _payoffs=payoffs,
            _worth=payoffs.new_tensor(1 / dependent),
            _log_wealth=torch.full_like(payoffs[0], -torch.inf),
            _rows=payoffs.new_zeros(()),
        )

    @property
    def ringing(self) -> Tensor:
        return self._log_wealth.exp().sum() >= 1

    def update(self, log_probs: Tensor, likelihoods: Tensor, usable: Tensor) -> None:
        """Settle the bets on a block, of which ``usable`` rows are not NaN."""
        wealth = self._log_wealth
        if not wealth.numel():
            return
        gains = log_gains(log_probs, likelihoods, self._projection, self._payoffs).nansum(dim=0)
        count = usable * self._worth
        rows = self._rows + count
        # The density of 1 - 1 / log(e + rows / horizon). It falls, so these sum to less than 1.
        clock = rows + math.e * _HORIZON
        capital = count / (clock * (clock / _HORIZON).log().square())
        wealth = wealth.logaddexp((capital * (_STREAM_RISK / len(wealth))).log())
        wealth = wealth.addcmul(gains, self._worth).clamp_max(_HEADROOM)
        self._advance(_log_wealth=wealth, _rows=rows)


def describe(log_probs: Tensor, likelihoods: Tensor) -> Tensor:
    """``(N, 2K + 3)``: the outputs, three measures of their shape, and the class likelihoods."""
    top = log_probs.topk(2, dim=1).values
    shape = top[:, 1:], top[:, :1].exp(), log_probs.std(dim=1, keepdim=True)
    return torch.cat([log_probs, *shape, likelihoods], dim=1)


def features(described: Tensor, projection: Tensor) -> Tensor:
    """Clipped residuals, and their mean square."""
    residuals = (described @ projection).clamp(-_CLIP, _CLIP)
    return torch.cat([residuals, residuals.square().mean(dim=1, keepdim=True)], dim=1)


def log_gains(
    log_probs: Tensor, likelihoods: Tensor, projection: Tensor, payoffs: Tensor
) -> Tensor:
    """``(N, B)``: the log of the factor by which each row multiplies each bet's wealth."""
    bounded = features(describe(log_probs, likelihoods), projection)
    return (torch.cat([bounded, likelihoods], dim=1) @ payoffs).log1p()


def fit_bets(
    log_probs: Tensor, likelihoods: Tensor, labels: Tensor, groups: Tensor, risk: float
) -> tuple[Tensor, Tensor]:
    """The ``projection`` and ``payoffs`` of ``log_gains``, from labelled source rows.

    Some groups choose the features, and the others bound their means. With a chance of about
    ``risk`` a bound is wrong, so that some mix can win. A class without rows is not bounded.

    Args:
        log_probs: ``(n, K)`` finite log-probabilities.
        likelihoods: ``(n, K)`` likelihoods of the classes, each row summing to 1.
        labels: ``(n,)`` classes.
        groups: ``(n,)`` ids from 0 up; rows with one id may be dependent.
    """
    described = describe(log_probs, likelihoods)
    first = uniform_at(make_key(0, "bets"), groups) < _SHARE_FOR_FEATURES
    projection = _fit_projection(described[first], likelihoods[first], labels[first])
    bounded = features(described[~first], projection)
    size = bounded.shape[1]
    coefficients = _fit_control_variates(
        torch.cat([bounded, -bounded], dim=1),
        likelihoods[~first],
        labels[~first],
        groups[~first],
        risk,
    )
    lowest = bounded.new_full((2 * size,), -_CLIP)
    lowest[size - 1], lowest[-1] = 0, -(_CLIP**2)
    signs = torch.eye(size).to(bounded)
    payoffs = torch.cat([torch.cat([signs, -signs], dim=1), -coefficients])
    payoffs = payoffs / (coefficients.amax(dim=0) - lowest).clamp_min(0.1)
    return projection, torch.cat([stake * payoffs for stake in _STAKES], dim=1)


def largest_correlation(values: Tensor, labels: Tensor, groups: Tensor) -> float:
    """The largest correlation of a column between two rows of one group, given their classes.

    Within a group, the square of the sum less the sum of the squares adds up all pairs' products.
    """
    residuals = values - (_sums(values, labels) / labels.bincount()[:, None])[labels]
    squares, sizes = residuals.square().sum(dim=0), groups.bincount()
    products = _sums(residuals, groups).square().sum(dim=0) - squares
    pairs = (sizes * (sizes - 1)).sum()
    correlations = (products / pairs) / (squares / len(values))
    return float(correlations.nan_to_num(nan=0.0).max().clamp(0, 1)) if pairs else 1.0


def _sums(values: Tensor, index: Tensor) -> Tensor:
    return sums_by_index(index, values, int(index.max()) + 1)


def _explain(targets: Tensor, means: Tensor, ridge: float) -> Tensor:
    """Ridge regression of each class's ``targets`` on its ``means`` of the likelihoods."""
    centre = targets.mean(dim=0)
    gram = means.T @ means + ridge * torch.eye(means.shape[1]).to(means)
    return centre + torch.linalg.solve(gram, means.T @ (targets - centre))


def _fit_projection(described: Tensor, likelihoods: Tensor, labels: Tensor) -> Tensor:
    """Take out what the class explains, and scale what is left to variance 1."""
    size = likelihoods.shape[1]
    _, labels, rows = labels.unique(return_inverse=True, return_counts=True)
    means = _sums(described, labels) / rows[:, None]
    explained = _explain(means[:, :-size], means[:, -size:], ridge=0.003)
    to_residuals = torch.cat([torch.eye(size + 3).to(means), -explained])
    residuals = described @ to_residuals
    covariance = (residuals / (rows[labels, None] * len(rows))).T @ residuals

    # Changed inputs show first where the logits vary least, and changed confidence where most.
    centring = torch.eye(size).to(means) - 1 / size
    variances, axes = torch.linalg.eigh(centring @ covariance[:size, :size] @ centring)
    axes = axes[:, variances > 1e-4 * variances[-1].clamp_min(1e-6)]  # the rest is rounding
    if axes.shape[1] > 2 * _DIRECTIONS:
        axes = torch.cat([axes[:, :_DIRECTIONS], axes[:, -_DIRECTIONS:]], dim=1)
    axes = torch.block_diag(torch.cat([axes, means.new_ones(size, 1) / size], dim=1), torch.eye(3))
    deviations = ((covariance @ axes) * axes).sum(dim=0).clamp_min(1e-6).sqrt()
    return to_residuals @ axes / deviations


def _fit_control_variates(
    bounded: Tensor, likelihoods: Tensor, labels: Tensor, groups: Tensor, risk: float
) -> Tensor:
    """``(K, F)`` coefficients ``c``: no class's mean of ``bounded - likelihoods @ c`` is above 0.

    Each mean gets an upper confidence limit, at ``risk`` over their number (Bonferroni), from its
    cluster-robust variance. Through the likelihoods, the wide margin of a rare class is paid only
    while it is present.
    """
    _, labels, rows = labels.unique(return_inverse=True, return_counts=True)
    size, rows = len(rows), rows[:, None].to(bounded)
    cells, cell, cell_rows = (groups * size + labels).unique(
        return_inverse=True, return_counts=True
    )
    # Kish's effective sample size of each class, with a group as one row of its total weight.
    units = rows**2 / _sums(cell_rows[:, None].to(bounded) ** 2, cells % size)
    credited = units.clamp_min(min(size, _CREDITED_ROWS))
    means = _sums(likelihoods, labels) / rows
    quantile = -torch.special.ndtri(bounded.new_tensor(risk / (size * bounded.shape[1])))
    # Student's t, to first order in 1 / rows (Abramowitz and Stegun, 26.7.5).
    quantile = quantile * (1 + (quantile**2 + 1) / (4 * (credited + _PSEUDO_ROWS)))

    def upper_bounds(coefficients: Tensor) -> Tensor:
        values = bounded - likelihoods @ coefficients
        mean = _sums(values, labels) / rows
        residuals = values - mean[labels]
        squares = _sums(_sums(residuals, cell).square(), cells % size) * (units / rows) ** 2
        lent = _PSEUDO_ROWS * residuals.square().mean(dim=0).clamp_min(0.25)
        return mean + quantile * ((squares + lent) / (units + _PSEUDO_ROWS - 1) / credited).sqrt()

    # Control variates add variance of their own, so each feature takes the cheapest of the rounds.
    coefficients, rounds = bounded.new_zeros(likelihoods.shape[1], bounded.shape[1]), []
    for _ in range(5):
        bounds = upper_bounds(coefficients)
        # The likelihoods sum to 1, so adding a constant closes whatever gap is left.
        rounds.append(coefficients + bounds.amax(dim=0))
        coefficients = coefficients + _explain(bounds, means, ridge=0.05)
    candidates = torch.stack(rounds)
    cheapest = ((means * rows).sum(dim=0) @ candidates).argmin(dim=0)
    return candidates.take_along_dim(cheapest[None, None], dim=0)[0]
