"""A sequential test that only the class mix has changed."""

import math

import torch
from torch import Tensor

from .._utils.messages import warn
from .bets import fit_bets, largest_correlation, log_gains
from .running import Running

# The chance of ever raising a false alarm has two parts: a misleading source, and lucky bets.
_SOURCE_RISK, _STREAM_RISK = 0.04, 0.02
_HORIZON = 1000  # rows; beyond it the capital is spread ever more thinly
_HEADROOM = 6.0  # the log-wealth kept above the alarm's level; with a limit, the alarm can end
_FEWEST_ROWS_A_CLASS, _FEWEST_GROUPS = 10, 20
_CAUTION = 3  # with groups, the bets allow for this many times the source's design effect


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
                f"and {_FEWEST_GROUPS} groups, if there are groups; the calibration keeps {kept} "
                f"for {classes:,} classes. Call adapt() on recent rows and read its diagnostics."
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
