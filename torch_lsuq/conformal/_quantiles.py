"""The calibration side of ``ConformalPredictor``."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._parts.deriving import Deriving
from .._parts.fitted import all_or_nothing
from .._utils.messages import name_classes, warn
from .._utils.tensors import sorted_with_order
from .._utils.torch_internals import own_buffers
from ..functional import _thresholds as quantiles
from ._methods import METHODS, Method, WeightRange
from ._scorer import Scorer
from ._shortage import Shortage

_Self = TypeVar("_Self", bound="Quantiles")


class Quantiles(Deriving):
    """Keeps the scored calibration rows in order, and turns weights into thresholds."""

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

    _alpha: float | tuple[float, ...]
    _method: str
    _scorer: Scorer
    confidence: float | None = None  # the wrapper's option

    @property
    def rule(self) -> Method:
        """The part that ``method`` names."""
        return METHODS[self._method]

    @property
    def is_fitted(self) -> bool:
        return own_buffers(self)["_cutoffs"].numel() > 0  # compiled code guards on this size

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
        self.notes = {"rotated_draws": True}  # what 0.1 and 0.2 stored keeps its seeded sets

    def _keep_sorted(self, scores: Tensor, **columns: Tensor | None) -> None:
        ascending, order = sorted_with_order(scores)
        columns = {k: x.index_select(0, order) for k, x in columns.items() if x is not None}
        self._store(scores.device, _scores=ascending, **columns)  # type: ignore[arg-type]

    def apply_weights(
        self: _Self, weights: WeightRange, score_weights: Tensor | None = None
    ) -> _Self:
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
        self._store(device, _mixes=lower[:0].float() if mixes is None else mixes)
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
        return ranks.maximum(torch.stack(sure).view(ranks.shape).to(ranks.device))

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

    def _shifted(self, logits: Tensor) -> Tensor:
        return (
            logits + self._log_weights.to(logits)
            if self._scorer.score.moves_with_weights
            else logits
        )
