"""A few labelled target rows, which set the thresholds whatever has changed."""

import torch
from torch import Tensor

from .._parts import Fitted
from .._stats import Sample, effective_sample_size
from .._utils.messages import name_classes, warn
from ..conformal import ConformalPredictor
from ..conformal.internal import ScoredRows, WeightRange


class LabelledRows(Fitted):
    """The rows, and the source's scored rows that they have displaced from the predictor."""

    _logits: Tensor
    _labels: Tensor
    _groups: Tensor
    _source_scores: Tensor
    _source_labels: Tensor
    _source_groups: Tensor
    _source_logits: Tensor

    @property
    def sample(self) -> Sample | None:
        return Sample.stored(self._logits, self._labels, self._groups)

    def take_over(
        self,
        conformal: ConformalPredictor,
        rows: dict[str, Tensor],
        scored: Tensor,
        for_score: Tensor,
    ) -> None:
        """Split conformal prediction on these rows alone. docs/guarantees.md has the proof.

        Sets are built from the logits ``scored``. ``for_score`` must not have seen the rows.
        """
        displaced = {f"_source_{k}": x for k, x in conformal.rows._asdict().items()}
        kept = {f"_{name}": rows[name] for name in Sample._fields if name in rows}
        self._store(scored.device, **displaced, **kept)
        labels, nothing = rows["labels"], scored.new_empty(0)
        scores = conformal.scorer.true_label(scored, labels, rows["u"][:, None].to(scored))
        conformal.use_rows(ScoredRows(scores, labels, rows.get("groups", nothing), scored), True)
        ones = torch.ones_like(for_score)
        conformal.move_score(for_score)
        check_enough(conformal, conformal.set_thresholds(WeightRange(ones, ones)))

    def hand_back(self, conformal: ConformalPredictor) -> None:
        """Return the source's rows to the predictor, which then needs weights again."""
        if conformal.on_target:
            rows = (getattr(self, f"_source_{name}") for name in ScoredRows._fields)
            conformal.use_rows(ScoredRows(*rows), False)
            self.clear(self._logits.device)


def check_enough(conformal: ConformalPredictor, ranks: Tensor) -> None:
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
        worth = effective_sample_size(torch.ones_like(conformal.labels), groups)
        uneven = f", worth {worth:.0f} of equal size" * (round(worth) < len(given))
        raise ValueError(f"{need}; got {len(given)} in all{uneven}. Label more, or raise alpha.")
    warn(f"Every set will hold {name_classes(short.classes)}. {need}.")
