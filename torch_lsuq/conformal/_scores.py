"""Non-conformity scores. Each works on an internal scale that rises as the published one does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._parts.choices import Choices
from .._parts.cpu import MassSets, OddsSets, opaque_sets_on_cpu
from .._utils.checks import check_choice, check_count, check_strength, usable_rows
from .._utils.random import permutations_from
from .._utils.tensors import at_most, compiling_for_cpu, probabilities, row_chunks, widest_float
from ..functional._scores import log_odds_against, lower_mass, lower_mass_at, ranks

ScoreFunction = Callable[[Tensor, Tensor], Tensor]

# A repeated score must pass its own threshold, whatever order or device it is summed in.
_ROUNDING = 2**-19
LEAST_MASS = 1e-30  # that float32 is trusted with


class Score:
    """How badly a label fits a row. Only ``all_labels`` is required.

    ``u`` and ``labels`` are ``(N, 1)``; ``ties`` ranks tied labels, or is None.
    """

    uses_draws = True
    highest = math.inf  # the score of a label of probability 0
    moves_with_weights = False  # so the calibration logits are kept, and scored at each adapt

    def settings(self) -> dict[str, Any]:
        """The keywords that rebuild this score."""
        return dict(vars(self))

    def offsets(self, weights: Tensor) -> Tensor:
        """``(K,)`` values to add to the logits, for a score that moves with the weights."""
        raise NotImplementedError

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        """``(N, K)`` scores on the internal scale."""
        raise NotImplementedError

    def one_label(self, logits: Tensor, labels: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        return self.all_labels(logits, u, ties).gather(1, labels)

    def accepts(self, logits: Tensor, u: Tensor, ties: Tensor | None, limits: Tensor) -> Tensor:
        return self.all_labels(logits, u, ties) <= limits

    def relaxed(self, thresholds: Tensor) -> Tensor:
        """Raise the thresholds by as much as rounding can move a score."""
        return thresholds + _ROUNDING * (thresholds.abs() + 1).nan_to_num(posinf=0)

    def published(self, scores: Tensor) -> Tensor:
        """Convert from the internal scale to the one that users read."""
        return scores


class APS(Score):
    """The paper's score less 1, which is minus the mass that lies below the label."""

    highest = 0.0

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        return -lower_mass(probabilities(logits), u, ties)

    def one_label(self, logits: Tensor, labels: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        if ties is not None:
            scores = super().one_label(logits, labels, u, ties)
        else:
            scores = -lower_mass_at(logits, labels, u)
        if logits.dtype == widest_float(logits.device) or not (scores > -LEAST_MASS).any():
            return scores
        # float32 is running out. If float64 sees more, the scores, and so the sets, move to it.
        lost = scores[:, 0] > -LEAST_MASS
        found = self.one_label(
            logits[lost].double(), labels[lost], u[lost], None if ties is None else ties[lost]
        )
        return scores.double().index_put_((lost,), found) if found.any() else scores

    def relaxed(self, thresholds: Tensor) -> Tensor:
        # Far-apart logits lose a few more bits when the softmax subtracts them.
        relaxed = thresholds * (1 - _ROUNDING)
        return torch.where(relaxed > -1e-12, relaxed * (1 - 8 * _ROUNDING), relaxed)

    def published(self, scores: Tensor) -> Tensor:
        return (1 + scores).clamp_min(0)


class LAC(Score):
    """``1 - p``, as its log-odds."""

    uses_draws = False

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        return log_odds_against(logits)

    def one_label(self, logits: Tensor, labels: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        return log_odds_against(logits, labels)

    def published(self, scores: Tensor) -> Tensor:
        return torch.where(scores < torch.inf, scores.sigmoid(), scores)


class Adapted(LAC):
    """LAC on the target's posterior. It takes the logits as calibrated for the source."""

    moves_with_weights = True

    def offsets(self, weights: Tensor) -> Tensor:
        return (weights / weights.max().clamp_min(1e-300)).clamp_min(1e-30).log()


@dataclass(frozen=True, kw_only=True)
class RAPS(Score):
    """The paper's score plus a penalty on rank (Angelopoulos, Bates, Malik and Jordan, 2021).

    Choose the values before seeing the calibration rows, or the guarantee is lost.

    Args:
        penalty: added for each rank past ``free_ranks``.
        free_ranks: how many of the likeliest labels go unpenalised.
    """

    penalty: float = 0.01
    free_ranks: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", check_strength("penalty", self.penalty))
        object.__setattr__(self, "free_ranks", check_count("free_ranks", self.free_ranks, 0))

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        probs = logits.softmax(dim=1)
        excess = (ranks(probs, ties) - self.free_ranks).clamp_min(0)
        return self.penalty * excess - lower_mass(probs, u, ties)

    def relaxed(self, thresholds: Tensor) -> Tensor:
        return thresholds + _ROUNDING * thresholds.abs()

    def published(self, scores: Tensor) -> Tensor:
        return (1 + scores).clamp_min(0)


@dataclass(frozen=True, kw_only=True)
class SAPS(Score):
    """The top probability, then rank alone (Huang, Xi, Zhang, Yao, Qiu and Wei, 2024).

    Args:
        penalty: the mass that stands in for each label after the first.
    """

    penalty: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", check_strength("penalty", self.penalty))

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        probs = logits.softmax(dim=1)
        rank, peak = ranks(probs, ties), probs.amax(dim=1, keepdim=True)
        return torch.where(rank == 1, u * peak, peak + (rank - 2 + u) * self.penalty)


@dataclass(frozen=True)
class _UsersScore(Score):
    function: ScoreFunction

    def all_labels(self, logits: Tensor, u: Tensor, ties: Tensor | None) -> Tensor:
        scores = self.function(logits, u[:, 0])
        if not isinstance(scores, Tensor) or scores.shape != logits.shape:
            raise ValueError(
                f"score(logits, u) must return a tensor of shape {tuple(logits.shape)}, one score "
                f"for each label; got {getattr(scores, 'shape', type(scores).__name__)}."
            )
        return scores.detach().to(logits.dtype)

    def accepts(self, logits: Tensor, u: Tensor, ties: Tensor | None, limits: Tensor) -> Tensor:
        return ~(self.all_labels(logits, u, ties) > limits)  # NaN rules no label out

    def relaxed(self, thresholds: Tensor) -> Tensor:
        return thresholds


ScoreOption = str | Score | ScoreFunction

SCORES = Choices[Score](
    "score",
    Score,
    {"aps": APS, "lac": LAC, "raps": RAPS, "saps": SAPS, "adapted": Adapted},
    _UsersScore,
)


# A score together with the options on how it is randomized.


Shortcut = MassSets | OddsSets


class Scorer:
    """Calibration and prediction both go through here, so that they compute the same function."""

    def __init__(self, score: ScoreOption, randomized: bool | str, tie_break: str) -> None:
        check_choice("randomized", randomized, (True, False, "except-top"))
        check_choice("tie_break", tie_break, ("shared", "random"))
        self.score, self.randomized, self.tie_break = SCORES.resolve(score), randomized, tie_break

    @property
    def uses_draws(self) -> bool:
        return (self.score.uses_draws and bool(self.randomized)) or self.tie_break == "random"

    @property
    def is_plain_aps(self) -> bool:
        return isinstance(self.score, APS) and self.tie_break == "shared"

    def true_label(self, logits: Tensor, labels: Tensor, u: Tensor) -> Tensor:
        """``(N,)`` scores of ``labels``."""
        if self.is_plain_aps and self.randomized != "except-top":  # it cuts its own chunks
            return self.score.one_label(logits, labels[:, None], self._drawn(u), None)[:, 0]
        parts = []
        for chunk in row_chunks(logits):
            rows, own, draws = logits[chunk], labels[chunk, None], u[chunk]
            ties = self._ties(rows, draws)
            if self.randomized == "except-top":
                draws = draws * ~self.top(rows, draws).gather(1, own)
            parts.append(self.score.one_label(rows, own, self._drawn(draws), ties)[:, 0])
        return torch.cat(parts)

    def all_labels(self, logits: Tensor, u: Tensor) -> Tensor:
        return self._by_scheme(self.score.all_labels, logits, u)

    def sets(self, logits: Tensor, u: Tensor, limits: Tensor, include_top: bool) -> Tensor:
        if self.is_plain_aps and compiling_for_cpu(logits):
            return opaque_sets_on_cpu(logits, self._drawn(u), -limits, self._has_top(include_top))
        sets = self._by_scheme(partial(self.score.accepts, limits=limits), logits, u)
        if include_top:
            sets = sets | self.top(logits, u)
        return sets | ~usable_rows(logits)

    def shortcut(self, limits: Tensor, include_top: bool) -> Shortcut | None:
        """A quicker ``sets`` for a CPU, if there is one. Without ``uses_draws``, give it zeros."""
        if self.is_plain_aps:
            return MassSets(-limits, self._has_top(include_top))
        plain_lac = isinstance(self.score, LAC) and self.tie_break == "shared"
        return OddsSets(limits) if plain_lac and include_top and OddsSets.can_take(limits) else None

    def _has_top(self, include_top: bool) -> bool:
        # Under scheme 2 the paper's score is 0 for the top label, so it is in every set.
        return include_top or self.randomized == "except-top"

    def _drawn(self, u: Tensor) -> Tensor:
        return u if self.randomized else torch.zeros_like(u)

    def top(self, logits: Tensor, u: Tensor) -> Tensor:
        """The labels than which none is likelier."""
        top = at_most(logits.amax(dim=1, keepdim=True), logits).bool()
        ties = self._ties(logits, u)
        if ties is None:
            return top
        return ties == torch.where(top, ties, -1).amax(dim=1, keepdim=True)

    def _ties(self, logits: Tensor, u: Tensor) -> Tensor | None:
        return permutations_from(u, logits.shape[1]) if self.tie_break == "random" else None

    def _by_scheme(self, compute: Callable[..., Tensor], logits: Tensor, u: Tensor) -> Tensor:
        ties = self._ties(logits, u)
        result = compute(logits, self._drawn(u), ties)
        if self.randomized != "except-top":
            return result
        top, plain = self.top(logits, u), compute(logits, torch.zeros_like(u), ties)
        if result.dtype == torch.bool:  # onnxruntime has no where() for booleans
            return (top & plain) | (~top & result)
        return torch.where(top, plain, result)
