"""Thresholds and probabilities from a few labelled target rows, whatever has changed."""

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._utils.messages import name_classes, warn
from ..calibration._refit import Refit
from ..conformal._methods import METHODS, WeightRange
from .options import Options
from .sets import make_predictor


class Repair(Fitted):
    """Split conformal prediction on the labelled rows alone, with the score made for the target.

    The score must not have seen those rows. docs/guarantees.md has the proof.
    """

    def __init__(self, options: Options) -> None:
        super().__init__()
        # The rows are from the target, so all weights are 1. Each class's own promise is kept.
        method = None if METHODS[options.method].per_class_alpha else "weighted"
        self.conformal, self.refit = make_predictor(options, method), Refit()

    @property
    def in_force(self) -> bool:
        return self.conformal.labels.numel() > 0

    def fit_sets(self, logits: Tensor, rows: dict[str, Tensor], for_score: Tensor) -> None:
        """``logits`` are those that sets are built from; ``rows`` has labels, draws and groups."""
        conformal, labels = self.conformal, rows["labels"]
        scores = conformal.scorer.true_label(logits, labels, rows["u"][:, None].to(logits))
        conformal.keep_scores(scores, labels, logits, rows.get("groups"))
        ones = torch.ones_like(for_score)
        conformal.set_weights(WeightRange(ones, ones), for_score)
        self.check_enough()

    def check_enough(self) -> None:
        """Raise if every set would hold all labels, and warn if some labels would be in all."""
        conformal = self.conformal
        short = conformal.thresholds.isinf().cpu() & conformal.scores.isfinite().all().cpu()
        if not short.any():
            return
        groups, each = conformal.groups, conformal.rule.per_class_alpha
        unit, count = ("rows", conformal.labels) if groups is None else ("groups", groups.unique())
        need = (
            f"At least {conformal.fewest_rows(short)} labelled target {unit}"
            f"{' of each class' * each} are needed at this level"
            f"{', and more if they differ in size' * (groups is not None)}"
        )
        if short.all():
            raise ValueError(
                f"{need}; got {len(count)}{' in all' * each}. Label more, or raise alpha."
            )
        warn(f"Every set will hold {name_classes(short)}. {need}.")
