"""Prediction sets from logits."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._parts.deriving import Deriving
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
from .._utils.messages import name_classes, warn
from .._utils.random import Stream, make_key, uniform_at
from .._utils.tensors import in_float64, may_branch_on_values, moved, sorted_with_order
from .._utils.torch_internals import own_buffers
from ..functional import _thresholds as quantiles
from ..functional._softmax import Softmax
from ._methods import METHODS, Method, WeightRange
from ._scorer import Scorer, Shortcut
from ._scores import SCORES, ScoreOption
from ._shortage import Shortage


class ConformalPredictor(Deriving):
    """Sets that hold the true label with probability at least ``1 - alpha``.

    The options are those of :class:`~torch_lsuq.LabelShiftUQ`. Fit on at least ``1 / alpha`` rows
    that the model has not seen; a thousand keep the coverage within about 0.01 of its mean.
    ``score="adapted"`` takes the logits as calibrated, and keeps a copy of them.

    >>> logits = torch.randn(1000, 3, generator=torch.Generator().manual_seed(0))
    >>> predictor = ConformalPredictor(alpha=0.1, score="lac").fit(logits, logits.argmax(dim=1))
    >>> predictor.reweight([2.0, 0.5, 0.5])(torch.tensor([[3.0, 0.0, 0.0]]))
    tensor([[ True, False, False]])
    """

    _scores: Tensor  # ascending, on the score's internal scale
    _labels: Tensor  # in the order of _scores
    _groups: Tensor  # likewise, if the rows are dependent
    _logits: Tensor  # likewise; for score="adapted" alone
    _log_weights: Tensor  # that score's own weights
    _lower: Tensor  # the weights; a range of them with method="robust"
    _upper: Tensor
    _delta: Tensor  # the chance that this range is wrong
    _mixes: Tensor  # with confidence, what else the target's mix may be
    _cutoffs: Tensor  # the thresholds, on the internal scale
    _drawn: Tensor  # how many private draws predictions have used

    confidence: float | None = None  # the wrapper's option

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
        check_choice("method", method, list(METHODS))
        check_choice("include_top", include_top, (True, False))
        check = check_levels if METHODS[method].per_class_alpha else check_level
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
    def rule(self) -> Method:
        """The part that ``method`` names."""
        return METHODS[self._method]

    @property
    def is_fitted(self) -> bool:
        return own_buffers(self)["_labels"].numel() > 0

    @property
    def scorer(self) -> Scorer:
        return self._scorer

    @property
    def labels(self) -> Tensor:
        """The calibration rows' labels, in order of ascending score."""
        return self._labels

    @property
    def groups(self) -> Tensor | None:
        """Those rows' groups, if they have any."""
        return self._groups if self._groups.numel() else None

    @property
    def scores(self) -> Tensor:
        """Those rows' scores, on the internal scale."""
        return self._scores

    @property
    def logits(self) -> Tensor:
        """Those rows' logits, if the score moves with the weights."""
        return self._logits

    @property
    def weight_range(self) -> WeightRange:
        """The weights behind the thresholds."""
        mixes = self._mixes if self._mixes.numel() else None
        return WeightRange(self._lower, self._upper, float(self._delta), mixes)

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
            u = Stream(self._seed, "fit").draw(logits)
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

    def fit_scores(
        self,
        scores: Tensor,
        labels: Tensor,
        num_classes: int,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """Calibrate on rows that ``scorer`` has scored already."""
        self.keep_scores(scores, labels, logits, groups)
        ones = torch.ones(num_classes, dtype=torch.float64, device="cpu")
        self.warn_of_full_sets(self.set_weights(WeightRange(ones, ones)))

    def keep_scores(
        self, scores: Tensor, labels: Tensor, logits: Tensor | None, groups: Tensor | None
    ) -> None:
        """Start afresh from scored rows. There are no thresholds until ``set_weights``."""
        if scores.isnan().any():
            raise ValueError("The score gave NaN for a calibration row. Return a number or inf.")
        self.clear(scores.device)
        logits = logits if self._scorer.score.moves_with_weights else None
        self._keep_sorted(scores, _labels=labels, _logits=logits, _groups=groups)
        self._store(scores.device, _drawn=labels.new_zeros(()))

    def _keep_sorted(self, scores: Tensor, **columns: Tensor | None) -> None:
        ascending, order = sorted_with_order(scores)
        columns = {k: x.index_select(0, order) for k, x in columns.items() if x is not None}
        self._store(scores.device, _scores=ascending, **columns)  # type: ignore[arg-type]

    def fork(self) -> "ConformalPredictor":
        twin = super().fork()
        twin._store(self._drawn.device, _drawn=self._drawn)  # compiled code counts in place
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
        if not self.rule.takes_range or isinstance(self._alpha, tuple):
            raise ValueError(f"A range of weights needs method='robust', not {self._method!r}.")
        if not 0 <= delta < self._alpha:
            raise ValueError(f"delta must be at least 0 and below alpha; got {delta!r}.")
        low, high = check_range("the weight range", (lower, upper), len(self._cutoffs))
        return self.apply_weights(WeightRange(low, high, delta))

    def apply_weights(
        self, weights: WeightRange, score_weights: Tensor | None = None
    ) -> "ConformalPredictor":
        """As ``set_weights``, with a warning of labels that will be in every set."""
        with all_or_nothing(self):
            ranks = self.set_weights(weights, score_weights)
            # Fitting has already warned of thresholds that the weights do not move.
            if self.rule.uses_weights:
                self.warn_of_full_sets(ranks)
        return self

    def set_weights(self, weights: WeightRange, score_weights: Tensor | None = None) -> Tensor:
        """Set the thresholds, and return their ranks.

        ``score_weights`` serve a score that moves; they must not depend on calibration rows.
        """
        device = self._scores.device
        if not self.rule.corrects:
            score_weights = torch.ones_like(weights.lower)
            weights = WeightRange(score_weights, score_weights)
        if self._scorer.score.moves_with_weights:
            if score_weights is None:
                score_weights = ((weights.lower + weights.upper) / 2).nan_to_num(posinf=1)
            self._store(device, _log_weights=self._scorer.score.offsets(score_weights))
            unused = self._logits.new_zeros(len(self._logits), 1)
            scores = self._scorer.true_label(self._shifted(self._logits), self._labels, unused)
            self._keep_sorted(
                scores, _labels=self._labels, _logits=self._logits, _groups=self.groups
            )
        return self.set_thresholds(weights)

    def set_thresholds(self, weights: WeightRange) -> Tensor:
        """As ``set_weights``, leaving the score as it is."""
        device, (lower, upper, delta, mixes) = self._scores.device, weights
        self._store(device, _mixes=torch.empty(0) if mixes is None else mixes)
        self._store(device, _lower=lower, _upper=upper, _delta=lower.new_tensor(delta))
        ranks = self._ranks(quantiles.per_class_levels(self._alpha, len(lower)))
        self._store(device, _cutoffs=quantiles.scores_at(self._scores, ranks))
        return ranks

    def widest(self, candidates: Sequence[Tensor], score_weights: Tensor | None) -> Tensor:
        """Those of several ``(K,)`` weights that would give the highest thresholds."""
        twin = self.fork()
        twin.confidence = None
        twin.set_weights(WeightRange(candidates[0], candidates[0]), score_weights)
        return max(candidates, key=lambda x: int(twin.set_thresholds(WeightRange(x, x)).sum()))

    def set_cutoffs(self, cutoffs: Tensor, offsets: Tensor | None = None) -> None:
        """Predict with thresholds, and a moving score's offsets, found elsewhere. No host sync."""
        moving = {} if offsets is None else {"_log_weights": offsets}
        self._store(self._cutoffs.device, _cutoffs=cutoffs, **moving)

    def group_share(self) -> Tensor:
        """``(K,)`` on the CPU: see ``Method.group_share``. It is 0 for independent rows."""
        if self.groups is None:
            return torch.zeros(len(self._lower), dtype=torch.float64, device="cpu")
        middle = torch.where(self._upper < torch.inf, (self._lower + self._upper) / 2, self._lower)
        return self.rule.group_share(self._labels, self._groups, middle)

    def _ranks(self, alpha: Tensor) -> Tensor:
        labels, weights = self._labels, self.weight_range
        ranks = self.rule.ranks(
            labels, weights, (alpha - (1 - alpha) * self.group_share()).clamp_min(0)
        )
        if self.confidence is None:
            return ranks
        levels = alpha.expand(ranks.shape).reshape(-1, ranks.shape[-1])
        sure = [
            self.rule.sure_ranks(labels, self.groups, weights, x, self.confidence) for x in levels
        ]
        return ranks.maximum(torch.stack(sure).view_as(ranks).to(ranks.device))

    def limits_at(self, alpha: Tensor) -> Tensor:
        """``(G, K)`` limits for ``covered_at``, from a ``(G, 1)`` column of other levels."""
        return self._scorer.score.relaxed(quantiles.scores_at(self._scores, self._ranks(alpha)))

    def confidence_is_exact(self) -> bool:
        """Whether the law of order statistics gives ``confidence``, with no resampling."""
        equal = bool((self._lower == self._upper[0]).all() and self._lower.equal(self._upper))
        return self.groups is None and (
            not self.rule.uses_weights or (equal and not self._mixes.numel())
        )

    def shortage(self, ranks: Tensor) -> Shortage | None:
        """The classes that these ranks put in every set for want of rows, if any."""
        short = (ranks.cpu() == len(self._scores)) & self._lower.cpu().isfinite()
        if not short.any():
            return None
        alpha = float(quantiles.per_class_levels(self._alpha, len(short))[short].min())
        return Shortage(short, alpha - float(self._delta), self.confidence)

    def warn_of_full_sets(self, ranks: Tensor) -> None:
        if short := self.shortage(ranks):
            held = "all labels" if short.classes.all() else name_classes(short.classes)
            cause = short.cause(self.rule, self._labels, self.groups, self.weight_range)
            warn(f"Every set will hold {held}: {cause}")
        at_own_mass = ranks.cpu() == len(self._scores)
        blind = ~at_own_mass & (self._cutoffs.cpu() >= self._scorer.score.highest)
        if blind.any():
            warn(
                f"Every set will hold {name_classes(blind)}: the model gives the true label "
                "probability 0 in more than alpha of the rows. Pass logits rather than rounded "
                "probabilities, or raise alpha."
            )

    def forward(self, logits: Tensor, *, u: Tensor | None = None) -> Tensor:
        """The ``(N, K)`` boolean sets. A row with NaN or +inf gets all labels.

        ``u`` is one uniform draw a row; by default they are drawn here.
        """
        return self.sets(self._checked(logits), u)

    def sets(self, logits: Tensor, u: Tensor | None, softmax: Softmax | None = None) -> Tensor:
        """As ``forward``, from checked logits, and their softmax if the caller has it."""
        cutoffs = own_buffers(self)["_cutoffs"]
        scored = self._scored(logits, cutoffs)
        draws = self._draws(scored, u)
        on_cpu = softmax is not None or may_branch_on_values(scored)
        if on_cpu and (shortcut := self._shortcut(scored, cutoffs)):
            if u is not None and not self._scorer.uses_draws:
                draws = torch.zeros_like(draws)
            return shortcut(softmax if softmax and scored is logits else Softmax(scored), draws)
        limits = self._scorer.score.relaxed(cutoffs.to(scored))
        return self._scorer.sets(scored, draws, limits, self._include_top)

    def _shortcut(self, logits: Tensor, cutoffs: Tensor) -> Shortcut | None:
        scorer, with_top = self._scorer, self._include_top
        return self._derived(
            (cutoffs, logits.dtype),
            lambda: scorer.shortcut(scorer.score.relaxed(cutoffs.to(logits)), with_top),
        )

    def p_values(self, logits: Tensor, *, u: Tensor | None = None) -> Tensor:
        """``(N, K)`` conformal p-values, with the same guarantee as the sets.

        For the same ``u``, a set is the labels with ``p > alpha``, before ``include_top``.
        """
        if not self.rule.has_p_values:
            raise ValueError(
                f"method={self._method!r} has no p-values. For finite-sample ones under any label "
                "shift, use method='label-conditional'."
            )
        logits, draws = self._inputs(logits, u)
        calibration = self._scorer.score.relaxed(self._scores.to(logits))
        scores = self._scorer.all_labels(logits, draws).nan_to_num(
            -torch.inf, torch.inf, -torch.inf
        )
        below = torch.searchsorted(calibration, scores.contiguous()).to(self._labels.device)
        values = self.rule.p_values(self._labels, self._lower, below)
        if self.groups is not None:
            share = moved(self.group_share(), values.device).to(values.dtype)
            values = (values + share) / (1 + share)
        return values.to(logits).masked_fill(~usable_rows(logits), 1)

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
        return self._shifted(logits)

    def _shifted(self, logits: Tensor) -> Tensor:
        return (
            logits + self._log_weights.to(logits)
            if self._scorer.score.moves_with_weights
            else logits
        )

    def _draws(self, logits: Tensor, u: Tensor | None) -> Tensor:
        rows = logits.shape[0]
        if u is not None:
            return check_draws(u, logits)
        if not self._scorer.uses_draws:
            return logits.new_zeros(rows, 1)
        # An exported graph cannot carry its position from one call to the next.
        if self._seed is None or torch.compiler.is_exporting() or torch.jit.is_tracing():
            draws = torch.rand(rows, 1, dtype=torch.float32, device=logits.device)
            return draws if logits.dtype == draws.dtype else draws.to(logits.dtype)
        positions = torch.arange(rows, device=logits.device) + self._drawn.to(logits.device)
        if torch.compiler.is_compiling():
            self._drawn.add_(rows)
        else:
            self._store(self._drawn.device, _drawn=self._drawn + rows)
        return uniform_at(self._key, positions)[:, None].to(logits.dtype)
