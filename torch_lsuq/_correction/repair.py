"""Thresholds and probabilities from a few labelled target rows, whatever has changed."""

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._utils.messages import name_classes, warn
from .._utils.torch_internals import own_children
from ..calibration._refit import Refit
from ..conformal._methods import WeightRange
from ..functional._sample import effective_rows
from .options import Options
from .sets import make_labelled_predictor


class Repair(Fitted):
    """Split conformal prediction on the labelled rows alone, with the score made for the target.

    The score must not have seen those rows. docs/guarantees.md has the proof.
    """

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.conformal, self.refit = make_labelled_predictor(options), Refit()

    @property
    def in_force(self) -> bool:
        return own_children(self)["conformal"].is_fitted

    def fit_sets(self, logits: Tensor, rows: dict[str, Tensor], for_score: Tensor) -> None:
        """``logits`` are those that sets are built from; ``rows`` has labels, draws and groups."""
        conformal, labels = self.conformal, rows["labels"]
        scores = conformal.scorer.true_label(logits, labels, rows["u"][:, None].to(logits))
        conformal.keep_scores(scores, labels, logits, rows.get("groups"))
        ones = torch.ones_like(for_score)
        self.check_enough(conformal.set_weights(WeightRange(ones, ones), for_score))

    def check_enough(self, ranks: Tensor) -> None:
        """Raise if every set would hold all labels, and warn if some labels would be in all."""
        conformal = self.conformal
        if (short := conformal.shortage(ranks)) is None:
            return
        groups, each = conformal.groups, conformal.rule.per_class_alpha
        unit, given = ("rows", conformal.labels) if groups is None else ("groups", groups.unique())
        need = (
            f"At least {short.fewest_rows} labelled target {unit}{' of each class' * each} are "
            f"needed at this level"
        )
        if short.classes.all():
            worth = effective_rows(torch.ones_like(conformal.labels), groups)
            uneven = f", worth {worth:.0f} of equal size" * (round(worth) < len(given))
            raise ValueError(
                f"{need}; got {len(given)} in all{uneven}. Label more, or raise alpha."
            )
        warn(f"Every set will hold {name_classes(short.classes)}. {need}.")
