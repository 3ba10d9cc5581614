"""Prediction sets from logits."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._parts.cpu import CpuBatch
from .._parts.fitted import all_or_nothing
from .._utils.checks import (
    IGNORE_INDEX,
    PerClass,
    check_choice,
    check_count,
    check_draws,
    check_fit_data,
    check_labels,
    check_level,
    check_levels,
    check_logits,
    check_range,
    check_weights,
    require_usable,
    usable_rows,
)
from .._utils.messages import name_classes
from .._utils.random import Draws, Process, make_key, rotated_by_row, uniform_at, uniform_on_cpu
from .._utils.tensors import by_chunks, contiguous, in_float64, like, may_branch_on_values, moved
from .._utils.torch_internals import is_exporting, own_buffers
from ..functional._thresholds import per_class_levels
from ._quantiles import Quantiles
from ._rules import RULES, Need, WeightRange
from ._scores import SCORES, ScoreOption, Scorer, Shortcut


class ConformalPredictor(Quantiles):
    """Sets that hold the true label with probability at least ``1 - alpha``.

    The options are those of :class:`~torch_lsuq.LabelShiftUQ`. Fit on at least ``1 / alpha`` rows
    that the model has not seen; a thousand keep the coverage within about 0.01 of its mean.
    ``score="adapted"`` takes the logits as calibrated, and keeps a copy of them.

    >>> logits = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
    >>> predictor = ConformalPredictor(alpha=0.1, score="lac").fit(logits, logits.argmax(dim=1))
    >>> predictor.reweight([2.0, 0.5, 0.5])(torch.tensor([[3.0, 0.0, 0.0]]))
    tensor([[ True, False, False]])
    """

    def __init__(
        self,
        alpha: float | Sequence[float] | Tensor = 0.1,
        *,
        method: str = "weighted",
        score: ScoreOption = "aps",
        randomized: bool | str = True,
        include_top: bool = True,
        tie_break: str = "shared",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("method", method, list(RULES))
        check_choice("include_top", include_top, (True, False))
        check = check_levels if RULES[method].per_class else check_level
        self._alpha, self._method, self._include_top = check("alpha", alpha), method, include_top
        self._scorer = Scorer(score, randomized, tie_break)
        self._score_name = SCORES.describe(score)
        self._seed = None if seed is None else check_count("seed", seed, least=0)
        self._key = make_key(self._seed or 0, "predict 0")

    def settings(self) -> dict[str, Any]:
        return {
            "alpha": self._alpha,
            "method": self._method,
            "score": self._score_name,
            "randomized": self._scorer.randomized,
            "tie_break": self._scorer.tie_break,
        }

    @property
    def thresholds(self) -> Tensor:
        """``(K,)`` thresholds on the score's published scale; ``inf`` admits a label always."""
        self._require(self._cutoffs)
        published = self._scorer.score.published(in_float64(self._cutoffs))
        return moved(published, self._cutoffs.device)

    def fit(
        self, logits: Tensor, labels: Tensor, *, u: Tensor | None = None
    ) -> "ConformalPredictor":
        """Calibrate on ``(n, K)`` logits and their labels, afresh and with all weights 1."""
        logits = check_logits(logits)
        if u is None and self._seed is not None:
            u = Draws(self._seed, "fit").draw(logits)
        draws, given = self._draws(logits, u), check_labels(labels, *logits.shape)
        labels = given.to(logits.device)
        if not len(labels) or (labels == IGNORE_INDEX).any():
            draws = draws[labels != IGNORE_INDEX]
            logits, labels = check_fit_data(logits, labels)
        scores = self._scorer.true_label(logits, labels, draws)
        # The paper's score turns any unusable row into NaN, which saves a pass over the logits.
        if not self._scorer.is_plain_aps or scores.isnan().any():
            require_usable(logits)
        with all_or_nothing(self):
            self.fit_scores(scores, labels, logits.shape[1], logits)
        return self

    def fork(self) -> "ConformalPredictor":
        twin = super().fork()
        with torch.inference_mode(False):  # compiled code counts in place
            own_buffers(twin)["_drawn"] = self._drawn.clone()
        return twin

    def reweight(self, weights: PerClass) -> "ConformalPredictor":
        """Set the thresholds for a target with these ``(K,)`` weights, ``q / p``.

        A class with no calibration row may have weight ``inf``, which puts it in every set.
        """
        self._require(self._cutoffs)
        vector = check_weights(weights, len(self._cutoffs), allow_inf=True)
        infinite = vector.isinf().to(self._labels.device)
        if infinite.any() and infinite[self._labels].any():
            raise ValueError(f"The weight of {name_classes(infinite)} must be finite.")
        return self.apply_weights(WeightRange(vector, vector))

    def reweight_within(
        self, lower: PerClass, upper: PerClass, *, delta: float = 0.0
    ) -> "ConformalPredictor":
        """With ``method="robust"``: cover for all weights between ``lower`` and ``upper``.

        ``delta``, the chance that the true weights lie outside, is taken out of alpha.
        """
        self._require(self._cutoffs)
        if self.rule.needs is not Need.BOUNDS or isinstance(self._alpha, tuple):
            raise ValueError(f"A range of weights needs method='robust', not {self._method!r}.")
        if not 0 <= delta < self._alpha:
            raise ValueError(f"delta must be at least 0 and below alpha; got {delta!r}.")
        low, high = check_range("the weight range", (lower, upper), len(self._cutoffs))
        return self.apply_weights(WeightRange(low, high, delta))

    def forward(self, logits: Tensor, *, u: Tensor | None = None) -> Tensor:
        """The ``(N, K)`` boolean sets. A row with NaN or +inf gets all labels.

        ``u`` is one uniform draw a row; by default they are drawn here.
        """
        return self.sets(self._checked(logits), u)

    def sets(self, logits: Tensor, u: Tensor | None, batch: CpuBatch | None = None) -> Tensor:
        """As ``forward``, from checked logits, and their softmax if the caller has it."""
        sets = self._sets(logits, u, batch)
        if (void := self.void_class) is None:
            return sets
        others = sets & (torch.arange(sets.shape[1], device=sets.device) != void)
        # With include_top no set is empty, so it stays where it is the top label and alone.
        return others | (sets & ~others.any(dim=1, keepdim=True)) if self._include_top else others

    def _sets(self, logits: Tensor, u: Tensor | None, batch: CpuBatch | None) -> Tensor:
        cutoffs = own_buffers(self)["_cutoffs"]
        scored = self._scored(logits, cutoffs)
        draws = self._draws(scored, u, batch if scored is logits else None)
        on_cpu = batch is not None or may_branch_on_values(scored)
        if on_cpu and (shortcut := self._shortcut(scored, cutoffs)):
            if u is not None and not self._scorer.uses_draws:
                draws = torch.zeros_like(draws)
            return shortcut(batch if batch and scored is logits else CpuBatch(scored), draws)
        limits = self._scorer.score.relaxed(like(cutoffs, scored))
        sets = partial(self._scorer.sets, limits=limits, include_top=self._include_top)
        return contiguous(by_chunks(sets, scored, draws))

    def _shortcut(self, logits: Tensor, cutoffs: Tensor) -> Shortcut | None:
        scorer, with_top = self._scorer, self._include_top
        return self._derived(
            (cutoffs, logits.dtype),
            lambda: scorer.shortcut(scorer.score.relaxed(like(cutoffs, logits)), with_top),
        )

    def p_values(self, logits: Tensor, *, u: Tensor | None = None) -> Tensor:
        """``(N, K)`` conformal p-values, with the same guarantee as the sets.

        For the same ``u``, a set is the labels with ``p > alpha``, before ``include_top``.
        """
        if self.rule.needs is Need.BOUNDS:
            raise ValueError(
                f"method={self._method!r} has no p-values. For finite-sample ones under any label "
                "shift, use method='label-conditional'."
            )
        return by_chunks(self._p_values, *self._inputs(logits, u))

    def _p_values(self, logits: Tensor, draws: Tensor) -> Tensor:
        table, relaxed = self._scores_by_label, self._scorer.score.relaxed
        scores = self._scorer.all_labels(logits, draws).nan_to_num(
            -torch.inf, torch.inf, -torch.inf
        )
        if not table.numel():
            below = torch.searchsorted(relaxed(like(self._scores, logits)), scores.contiguous())
        else:
            below = torch.searchsorted(relaxed(like(table, logits)), scores.T.contiguous()).T
        values = self.rule.p_values(self._labels, self._lower, below.to(self._labels.device))
        if self.groups is not None:
            share = like(self.companion_share(), values)
            values = (values + share) / (1 + share)
        values = like(values, logits)
        if self.confidence is not None:  # a larger p-value is still valid
            inside = scores <= self._scorer.score.relaxed(like(self._cutoffs, logits))
            least = per_class_levels(self._alpha, values.shape[1]) * (1 + 1e-6)
            values = values.maximum(inside * like(least, values))
        if (void := self.void_class) is not None:
            values[:, void] = 0
        return values.masked_fill(~usable_rows(logits), 1)

    def covered_at(self, limits: Tensor, logits: Tensor, labels: Tensor, u: Tensor) -> Tensor:
        """``(G, N)``: whether each row's set would hold its label, for ``(G, K)`` limits."""
        logits, draws = self._inputs(logits, u)
        covered = ~(self._scorer.true_label(logits, labels, draws) > limits[:, labels])
        if self._include_top:
            covered |= self._scorer.top(logits, draws).gather(1, labels[:, None]).T
        return covered

    def _inputs(self, logits: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        scored = self._scored(self._checked(logits), self._cutoffs)
        return scored, self._draws(scored, u)

    def _checked(self, logits: Tensor) -> Tensor:
        self._require(self._cutoffs)
        return check_logits(logits, self._cutoffs.shape[0])

    def _scored(self, logits: Tensor, cutoffs: Tensor) -> Tensor:
        if cutoffs.dtype == torch.float64 and logits.device.type != "mps":
            logits = logits.double()
        return self.shifted(logits)

    def _draws(self, logits: Tensor, u: Tensor | None, batch: CpuBatch | None = None) -> Tensor:
        rows = logits.shape[0]
        if u is not None:
            return check_draws(u, logits)
        if not self._scorer.uses_draws:
            return logits.new_zeros(rows, 1)
        # An exported graph cannot carry its position from one call to the next.
        if self._seed is None or is_exporting() or torch.jit.is_tracing():
            draws = torch.rand(rows, 1, dtype=torch.float32, device=logits.device)
            rotate = Process.forked and not (is_exporting() or torch.jit.is_tracing())
        else:
            draws, rotate = self._seeded_draws(logits), "rotated_draws" in self.notes
        draws = draws if logits.dtype == draws.dtype else draws.to(logits.dtype)
        return rotated_by_row(draws, logits, batch.peak if batch else None) if rotate else draws

    def _seeded_draws(self, logits: Tensor) -> Tensor:
        rows, device = logits.shape[0], logits.device
        if torch.compiler.is_compiling():
            start = self._drawn.clone()
            self._drawn.add_(rows)
        else:
            buffers = own_buffers(self)
            with Process.counting, torch.inference_mode(False):  # as _store, but quicker
                start = buffers["_drawn"]
                buffers["_drawn"] = start + rows
            if may_branch_on_values(logits) and start.is_cpu:
                return uniform_on_cpu(self._key, int(start), rows)
        return uniform_at(self._key, torch.arange(rows, device=device) + start.to(device))[:, None]
