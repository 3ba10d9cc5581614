"""A few labelled target rows, which set the thresholds whatever has changed."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._parts.fitted import KeepsSample
from .._stats.design import design_effect, relative_weights
from .._stats.sample import Sample
from .._utils.messages import name_classes, warn
from .._utils.tensors import in_float64
from ..conformal import ConformalPredictor
from ..conformal._quantiles import ScoredRows
from ..conformal._rules import WeightRange

_DISPLACED = ("scores", "labels", "groups", "logits")


class LabelledTarget(NamedTuple):
    """Labelled target rows as they are read.

    Attributes:
        rows: all of them, scored; with the scaled logits in place of a score that moves.
        sample: a bounded sample, with the model's logits.
        resampled: whether their loader repeated or reweighted them.
    """

    rows: ScoredRows
    sample: Sample
    resampled: bool


class LabelledRows(KeepsSample):
    """A sample of the rows, and the source's scored rows that they displace in the predictor."""

    _for_score: Tensor
    _expected_mix: Tensor  # of the target, under those weights
    _source_scores: Tensor
    _source_labels: Tensor
    _source_groups: Tensor
    _source_logits: Tensor

    @property
    def for_score(self) -> Tensor:
        """The score's weights, before the labels' counts move them."""
        return in_float64(self._for_score)

    @property
    def doubt(self) -> str | None:
        """Why the rows may not be a random draw from the target."""
        if self.notes.get("resampled"):
            return "the labelled rows' loader repeated or reweighted them"
        return "the labelled rows are unlike the target's" if self.notes.get("unlike") else None

    def take_over(
        self,
        conformal: ConformalPredictor,
        labelled: LabelledTarget,
        for_score: Tensor,
        expected_mix: Tensor,
    ) -> None:
        """Conformal prediction on all of these rows alone. docs/theory.md has the proof.

        The last two arguments must not have seen the labels.
        """
        device = labelled.rows.scores.device
        self._store_sample(device, labelled.sample)
        self._store(device, _for_score=for_score, _expected_mix=expected_mix)
        self.displace(conformal, labelled.rows, on_target=True)
        self.set_thresholds(conformal)

    def displace(self, conformal: ConformalPredictor, rows: ScoredRows, on_target: bool) -> None:
        """Give the predictor the target's labelled rows, or else a history's."""
        displaced = {f"_source_{name}": getattr(conformal.rows, name) for name in _DISPLACED}
        self._adopt(rows.scores.device, **displaced)
        conformal.use_rows(rows, on_target=on_target, from_history=not on_target)

    def set_thresholds(self, conformal: ConformalPredictor) -> None:
        """For the predictor's present ``alpha`` and ``confidence``."""
        if self._for_score.numel():  # release 0.2 kept only the score that they gave
            conformal.move_score_on_target(self.for_score, in_float64(self._expected_mix))
        ones = torch.ones_like(conformal.weight_range.lower)
        _check_enough(conformal, conformal.set_thresholds(WeightRange(ones, ones)))

    def hand_back(self, conformal: ConformalPredictor) -> None:
        """Return the source's rows to the predictor, which then needs weights again."""
        if conformal.on_target or conformal.from_history:
            conformal.use_rows(ScoredRows(*(getattr(self, f"_source_{x}") for x in _DISPLACED)))
            conformal.set_slope(None)
            self.clear(self._logits.device)


def _check_enough(conformal: ConformalPredictor, ranks: Tensor) -> None:
    """Raise if every set would hold all labels, and warn if some labels would be in all."""
    if (short := conformal.shortage(ranks)) is None:
        return
    groups, each = conformal.groups, conformal.rule.per_class
    unit, given = ("rows", conformal.labels) if groups is None else ("groups", groups.unique())
    need = (
        f"At least {short.fewest_rows} labelled target {unit}{' of each class' * each} are "
        f"needed at this level"
    )
    if short.classes.all():
        weights = conformal.row_weights
        worth = float(relative_weights(weights, conformal.labels).sum()) / design_effect(groups)
        alike = "equal size" if weights is None else "the largest weight"
        uneven = f", worth {worth:.0f} of {alike}" * (round(worth) < len(given))
        raise ValueError(f"{need}; got {len(given)} in all{uneven}. Label more, or raise alpha.")
    warn(f"Every set will hold {name_classes(short.classes)}. {need}.")
