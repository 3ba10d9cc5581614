"""The calibration side of ``ConformalPredictor``."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._parts.fitted import Deriving, all_or_nothing
from .._stats.design import design_effect
from .._utils.messages import name_classes, warn
from .._utils.tensors import like, row_chunks, sorted_with_order
from .._utils.torch_internals import own_buffers
from ..functional._thresholds import per_class_levels, scores_at
from ..shift._inference import PosteriorDraws
from ._counts import candidate_scores, count_weights, without_own_count
from ._pac import thinned_draws
from ._rules import RULES, STRATIFIED, PacAim, Rule, Shortage, Stratified, WeightRange
from ._scores import Scorer
from ._weighted_rows import AcrossSites, rule_on_target

_Self = TypeVar("_Self", bound="Quantiles")


class ScoredRows(NamedTuple):
    """The rows behind the thresholds. ``groups`` and ``logits`` are empty where there are none."""

    scores: Tensor
    labels: Tensor
    groups: Tensor
    logits: Tensor
    weights: Tensor | None = None  # sampling weights, of a target's or a history's rows


class Quantiles(Deriving):
    """Keeps the scored calibration rows in order, and turns weights into thresholds."""

    _scores: Tensor  # ascending, on the score's internal scale
    _labels: Tensor  # in the order of _scores
    _groups: Tensor  # likewise, if the rows are dependent
    _row_weights: Tensor  # likewise, if they have sampling weights
    _logits: Tensor  # likewise; for score="adapted" alone
    _log_weights: Tensor  # that score's own weights
    _slope: Tensor  # and its slope, if a history gave one
    _scores_by_label: Tensor  # (K, n) ascending, if they depend on the label that is tried
    _lower: Tensor  # the weights; a range of them with method="robust"
    _upper: Tensor
    _delta: Tensor  # the chance that this range is wrong
    _mixes: Tensor  # with confidence, the posterior's draws
    _drifts: Tensor
    _cutoffs: Tensor  # the thresholds, on the internal scale
    _drawn: Tensor  # how many private draws predictions have used

    _alpha: float | tuple[float, ...]
    _method: str
    _scorer: Scorer
    confidence: float | None = None  # the wrapper's options
    ignore_index: int | None = None

    @property
    def rule(self) -> Rule:
        """The part that ``method`` names."""
        rule = RULES[self._method]
        if self.on_target:
            return rule_on_target(rule, self.groups, self.row_weights)
        if self.from_history:
            plain = rule if rule.per_class or rule.averages_classes else RULES["weighted"]
            return AcrossSites(plain, None, self.row_weights)
        return STRATIFIED if self.notes.get("stratified") else rule

    @property
    def on_target(self) -> bool:
        """Whether the rows are labelled ones of the target itself."""
        return self.notes.get("on_target", False)

    @property
    def from_history(self) -> bool:
        """Whether they are those of earlier sites, each of which is then a group."""
        return self.notes.get("from_history", False)

    @property
    def row_weights(self) -> Tensor | None:
        return self._row_weights if self._row_weights.numel() else None

    @property
    def void_class(self) -> int | None:
        """The ``ignore_index``, if it has an output. It is never a label that counts."""
        index = self.ignore_index
        return index if index is not None and 0 <= index < self._cutoffs.shape[0] else None

    @property
    def rows(self) -> ScoredRows:
        return ScoredRows(self._scores, self._labels, self._groups, self._logits, self.row_weights)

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
    def cutoffs(self) -> Tensor:
        """The thresholds, on the internal scale."""
        return self._cutoffs

    @property
    def offsets(self) -> Tensor:
        """What a score that moves with the weights adds to the logits."""
        return self._log_weights

    @property
    def weight_range(self) -> WeightRange:
        """The weights behind the thresholds."""
        draws = PosteriorDraws.without_drift(self._mixes) if self._mixes.numel() else None
        if draws is not None and self._drifts.numel():
            draws = draws._replace(drifts=self._drifts)
        return WeightRange(
            self._lower, self._upper, float(self._delta), draws, self.rule is STRATIFIED
        )

    def fit_scores(
        self,
        scores: Tensor,
        labels: Tensor,
        num_classes: int,
        logits: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> None:
        """Calibrate afresh on rows that ``scorer`` has scored already."""
        self.clear(scores.device)
        self.notes = {"rotated_draws": True}  # what 0.1 and 0.2 stored keeps its seeded sets
        self._store(scores.device, _drawn=labels.new_zeros(()))
        groups, logits = (scores[:0] if x is None else x for x in (groups, logits))
        if self._scorer.score.moves_with_weights:  # set_weights scores, sorts and so copies them
            own_buffers(self).update(_scores=scores, _labels=labels, _groups=groups, _logits=logits)
            self.notes = self.notes | {"on_target": False, "from_history": False}
        else:
            self.use_rows(ScoredRows(scores, labels, groups, logits))
        ones = torch.ones(num_classes, dtype=torch.float64, device="cpu")
        self.warn_of_full_sets(self.set_weights(WeightRange(ones, ones)))

    def use_rows(
        self, rows: ScoredRows, on_target: bool = False, from_history: bool = False
    ) -> None:
        """Take these rows in place of the present ones. Their thresholds need ``set_weights``."""
        if rows.scores.isnan().any():
            raise ValueError("The score gave NaN for a calibration row. Return a number or inf.")
        if not self._scorer.score.moves_with_weights:
            rows = rows._replace(logits=rows.scores[:0])
        self._keep_sorted(rows)
        self._store(rows.scores.device, _scores_by_label=rows.scores[:0])
        self.notes = self.notes | {"on_target": on_target, "from_history": from_history}

    def move_score_on_target(self, weights: Tensor, mix: Tensor) -> None:
        """As ``move_score``, and on to the rows' own class counts where that keeps the guarantee.

        ``mix`` is what the weighted logits expect. Neither may have seen the rows' labels.
        """
        single = design_effect(self.groups) < 1 + 1e-9 and self.row_weights is None
        counted = self._scorer.score.moves_with_weights and single and self.confidence is None
        self.move_score(weights * count_weights(self._labels, mix) if counted else weights)
        table = self._scores[:0]
        # A promise for each class compares only rows of the label tried, whose scores stay.
        if counted and not self.rule.per_class:
            table = candidate_scores(self.shifted(self._logits), self._labels)
            table = table.T.contiguous().sort().values
        self._store(table.device, _scores_by_label=table)

    def left_out(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Logits of some of the rows, which the score treats as if it had not counted them."""
        if not self._scores_by_label.numel():
            return logits
        return without_own_count(logits, labels, self._labels)

    def _scores_at(self, ranks: Tensor) -> Tensor:
        if not (table := self._scores_by_label).numel():
            return scores_at(self._scores, ranks)
        classes = torch.arange(len(table), device=table.device)
        return nn.functional.pad(table, (0, 1), value=torch.inf)[classes, ranks.to(table.device)]

    def _keep_sorted(self, rows: ScoredRows) -> None:
        ascending, order = sorted_with_order(rows.scores)
        weights = rows.scores[:0] if rows.weights is None else rows.weights
        given = rows.labels, rows.groups, rows.logits, weights
        columns = (x.index_select(0, order) if x.numel() else x.clone() for x in given)
        names = "_labels", "_groups", "_logits", "_row_weights"
        self._adopt(order.device, _scores=ascending, **dict(zip(names, columns, strict=True)))

    def apply_weights(self: _Self, weights: WeightRange) -> _Self:
        """As ``set_weights``, with a warning of labels that will be in every set."""
        with all_or_nothing(self):
            self.warn_of_new_full_sets(self.set_weights(weights))
        return self

    def set_weights(self, weights: WeightRange) -> Tensor:
        """Move the score and the thresholds to these weights, and return the thresholds' ranks."""
        self.move_score(((weights.lower + weights.upper) / 2).nan_to_num(posinf=1))
        return self.set_thresholds(weights)

    def move_score(self, weights: Tensor) -> None:
        """Score the rows again, if the score moves. Their thresholds then need setting."""
        if not self._scorer.score.moves_with_weights:
            return
        self.set_offsets(self.rule.score_weights(weights, self._labels))
        parts = []
        for chunk in row_chunks(self._logits):
            logits = self.shifted(self._logits[chunk])
            unused = logits.new_zeros(len(logits), 1)
            parts.append(self._scorer.true_label(logits, self._labels[chunk], unused))
        scores = torch.cat(parts)
        self._keep_sorted(self.rows._replace(scores=scores))

    def set_offsets(self, weights: Tensor) -> None:
        """Move the score, if it moves, without scoring the rows again."""
        if (score := self._scorer.score).moves_with_weights:
            self._store(self._scores.device, _log_weights=score.offsets(weights))

    def set_slope(self, slope: Tensor | None) -> None:
        """What a score that moves multiplies the logits by, before it adds its offsets."""
        self._store(self._scores.device, _slope=self._scores[:0] if slope is None else slope)

    def set_thresholds(self, weights: WeightRange) -> Tensor:
        """As ``set_weights``, leaving the score as it is."""
        if not self.rule.corrects:
            ones = torch.ones_like(weights.lower)
            weights = WeightRange(ones, ones)
        device, (lower, upper, delta, draws, stratified) = self._scores.device, weights
        self.notes = self.notes | {"stratified": stratified}
        mixes, drifts = draws or (lower[:0], lower[:0])
        self._store(device, _mixes=mixes.float(), _drifts=drifts.float())
        self._store(device, _lower=lower, _upper=upper, _delta=lower.new_tensor(delta))
        ranks = self._ranks(per_class_levels(self._alpha, len(lower)))
        self._store(device, _cutoffs=self._scores_at(ranks))
        return ranks

    def set_cutoffs(self, cutoffs: Tensor, offsets: Tensor | None = None) -> None:
        """Predict with thresholds, and a moving score's offsets, found elsewhere. No host sync."""
        moving = {} if offsets is None else {"_log_weights": offsets}
        self._store(self._cutoffs.device, _cutoffs=cutoffs, **moving)

    def companion_share(self) -> Tensor:
        """``(K,)`` on the CPU: see ``Rule.companion_share``. It is 0 for independent rows."""
        if self.groups is None:
            return torch.zeros(len(self._lower), dtype=torch.float64, device="cpu")
        middle = torch.where(self._upper < torch.inf, (self._lower + self._upper) / 2, self._lower)
        return self.rule.companion_share(self._labels, self._groups, middle)

    def _ranks(self, alpha: Tensor) -> Tensor:
        labels, weights = self._labels, self.weight_range
        ranks = self.rule.ranks(
            labels, weights, (alpha - (1 - alpha) * self.companion_share()).clamp_min(0)
        )
        if self.confidence is None:
            return ranks
        if weights.draws is not None:  # one copy serves all the levels
            weights = weights._replace(draws=thinned_draws(weights.draws))
        levels = alpha.expand(ranks.shape).reshape(-1, ranks.shape[-1])
        aims = (PacAim(level, self.confidence, self.groups) for level in levels)
        sure = [self.rule.pac_ranks(labels, weights, aim) for aim in aims]
        return ranks.maximum(torch.stack(sure).view(ranks.shape).to(ranks.device))

    def limits_at(self, alpha: Tensor) -> Tensor:
        """``(G, K)`` limits for ``covered_at``, from a ``(G, 1)`` column of other levels."""
        return self._scorer.score.relaxed(self._scores_at(self._ranks(alpha)))

    def confidence_is_exact(self) -> bool:
        """Whether the law of order statistics gives ``confidence``, with no resampling."""
        equal = bool((self._lower == self._upper[0]).all() and self._lower.equal(self._upper))
        plain = equal and not self._mixes.numel() and not isinstance(self.rule, Stratified)
        return self.groups is None and self.row_weights is None and (self.rule.per_class or plain)

    def shortage(self, ranks: Tensor) -> Shortage | None:
        """The classes that these ranks put in every set for want of rows, if any."""
        short = (ranks.cpu() == len(self._scores)) & self._lower.cpu().isfinite()
        if (void := self.void_class) is not None:
            short[void] = False
        if not short.any():
            return None
        alpha = float(per_class_levels(self._alpha, len(short))[short].min())
        return Shortage(short, alpha - float(self._delta), self.confidence)

    def warn_of_new_full_sets(self, ranks: Tensor) -> None:
        """Fitting has already warned of thresholds that the weights do not move."""
        if self.rule.uses_weights:
            self.warn_of_full_sets(ranks)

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

    def shifted(self, logits: Tensor) -> Tensor:
        """The logits that the score reads."""
        if not self._scorer.score.moves_with_weights:
            return logits
        return self.sloped(logits) + like(self._log_weights, logits)

    def sloped(self, logits: Tensor) -> Tensor:
        slope = own_buffers(self)["_slope"]
        return logits * like(slope, logits) if slope.numel() else logits
