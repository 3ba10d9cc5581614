"""A score together with the options on how it is randomized."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._parts.cpu import MassSets, OddsSets, opaque_sets_on_cpu
from .._utils.checks import check_choice, usable_rows
from .._utils.random import permutations_from
from .._utils.tensors import at_most, compiling_for_cpu, row_chunks
from ._scores import APS, LAC, SCORES, ScoreOption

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
