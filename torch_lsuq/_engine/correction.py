"""Sets, probabilities and weights held in step: the wrapper's state, on logits alone."""

from typing import Any

import torch
from torch import Tensor

from .._data.names import names_or_numbers
from .._data.options import Reading, SourceProfile
from .._parts.cpu import CpuBatch, cpu_batch
from .._parts.fitted import Deriving, Fitted
from .._parts.summary import Needs, Split
from .._stats.sample import Sample
from .._stats.scaling import leave_one_out_bias
from .._utils.checks import check_draws, usable_rows
from .._utils.messages import name_classes, warn
from .._utils.tensors import by_chunks, cpu_by_default, may_branch_on_values, row_chunks
from .._utils.torch_internals import own_buffers, own_children, without_autograd
from ..calibration import HistogramBinning, TemperatureScaling
from ..calibration._base import Calibrator
from ..conformal import ConformalPredictor
from ..conformal._rules import RULES, WeightRange
from ..functional._thresholds import per_class_levels
from ..shift._constants import FULL_CLASS
from ..shift._estimators import make_estimator
from ..shift._history import History
from ..shift._other_class import OtherClass
from ..shift._posterior import TargetPosterior
from ..shift._prior import CAUTIOUS, NO_DRIFT, DriftPrior
from ..shift._source import SourceModel
from .labelled import LabelledRows
from .limits import require
from .options import ADDED_DEFAULTS, CALIBRATORS, Options, fit_options


def make_predictor(options: Options) -> ConformalPredictor:
    predictor = ConformalPredictor(
        options.alpha,
        method=options.method,
        score=options.score,
        randomized=options.randomized,
        include_top=options.include_top,
        tie_break=options.tie_break,
        seed=options.seed,
    )
    predictor.confidence, predictor.ignore_index = options.confidence, options.ignore_index
    return predictor


class Correction(Deriving):
    """Holds the parts, fits them on a source, and predicts. ``adapting.py`` moves it to a target.

    That only replaces buffers, so no method or target can break compiling or exporting.
    """

    conformal: ConformalPredictor
    posterior: TargetPosterior

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.build(options)

    def build(self, options: Options) -> None:
        """Take these options, with new parts that are not yet fitted."""
        self.options: Options = options
        self.conformal = make_predictor(options)
        # Stored state always has these two slots.
        self.binning, self.scaling = HistogramBinning(options.bins), TemperatureScaling()
        plain = options.plug_in and options.calibration != "auto"
        for kind in CALIBRATORS[options.calibration]:
            self.add_module(kind.slot, kind.from_options(options.bins, smoothed=not plain))
        self.estimator, self.labelled = make_estimator(options.estimator), LabelledRows()
        self.source, self.posterior, self.history = SourceModel(), TargetPosterior(), History()
        if options.other_class:
            self.column = OtherClass()

    def use_options(self, options: Options) -> None:
        """As ``build``, on the same device, unless these are the options already."""
        if options is not self.options:
            device = self.device
            self.build(options)
            self.to(device).train(self.training)

    def _accept_settings(self, saved: dict[str, Any], notes: dict[str, Any]) -> None:
        """A calibration from when "paper" named the defaults is taken as what it was."""
        if "task" in saved:
            raise ValueError(
                "This state is of several labels a row. Load it into MultilabelShiftUQ."
            )
        old = notes.get("before_paper")
        options = self.options.before_paper() if old else self.options.as_asked()
        Fitted._accept_settings(
            self if options is self.options else Correction(options), saved, notes
        )
        self.use_options(options)

    def settings(self) -> dict[str, Any]:
        return fit_options(self.options.plain())

    def _default_settings(self) -> dict[str, Any]:
        return ADDED_DEFAULTS

    @property
    def num_classes(self) -> int:
        """0 before calibration."""
        return own_buffers(own_children(self)["posterior"])["weights"].shape[0]

    @property
    def device(self) -> torch.device:
        return self.posterior.weights.device

    @property
    def other(self) -> OtherClass | None:
        """What appends the other class's column, with ``other_class``."""
        return own_children(self)["column"] if self.options.other_class else None

    @property
    def lacks_other_rows(self) -> bool:
        """Whether there is an other class, and the user's source had no row of it."""
        return self.other is not None and not self.other.notes.get("seen")

    @property
    def has_target(self) -> bool:
        return bool(self.num_classes) and self.posterior.origin.shifted

    @property
    def alarm(self) -> bool:
        """Whether label shift fails to explain the target."""
        return self.posterior.goodness_of_fit.alarm

    @property
    def uses_history(self) -> bool:
        """Whether earlier sites correct the present target. What the user states outranks them."""
        if not self.history.names or self.options.assume:
            return False
        return self.posterior.origin.name in ("target", "labelled")

    @property
    def drift_prior(self) -> DriftPrior:
        """How much besides the class mix may have changed, before the target is seen."""
        return NO_DRIFT if self.options.assume else CAUTIOUS

    @property
    def class_names(self) -> tuple[str, ...]:
        return names_or_numbers(self.reading, self.seen, self.num_classes)

    @property
    def seen(self) -> SourceProfile:
        """What the reader noted of the source."""
        return SourceProfile(**self.notes.get("seen", {}))

    @property
    def reading(self) -> Reading:
        if torch.compiler.is_compiling():
            return self.options.reading()
        return self._derived((self.options,), self.options.reading)

    @property
    def crossed(self) -> bool:
        """Whether every source row served both the scaling and the scores."""
        return self.notes.get("crossed", False)

    @property
    def score_moves(self) -> bool:
        """Whether the score is of the target's probabilities, and so reads scaled logits."""
        return own_children(self)["conformal"].scorer.score.moves_with_weights

    @property
    def calibrator(self) -> Calibrator | None:
        for kind in CALIBRATORS[self.options.calibration]:
            if (calibrator := own_children(self)[kind.slot]).is_fitted:
                return calibrator
        return None

    def _candidates(self) -> list[Calibrator]:
        return [getattr(self, kind.slot) for kind in CALIBRATORS[self.options.calibration]]

    def needs(self) -> tuple[Needs, Needs, Needs]:
        """What to keep of the estimation part, the calibration part and the target."""
        estimation = target = Needs(sample=True) | self.estimator.needs
        calibration = Needs(sample=True, logits=self.score_moves)
        for calibrator in self._candidates():
            estimation |= calibrator.estimation_needs
            calibration |= calibrator.calibration_needs
        return estimation, calibration, target

    def check_classes(self, num_classes: int) -> None:
        """Refuse options that do not fit the model, on the first batch of a long pass."""
        per_class_levels(self.options.alpha, num_classes)
        self.options.check_names(num_classes)
        for last_resort in self._candidates()[-1:]:
            last_resort.check_classes(num_classes)
        try:
            if RULES[self.options.method].uses_weights:
                self.require_estimable(num_classes)
        except ValueError as limit:
            warn(f"adapt() will refuse target data. {limit}")

    def require_estimable(self, num_classes: int) -> None:
        require(self, "adapt(target)", num_classes)
        self.estimator.check_classes(num_classes)

    def early_scores(self, logits: Tensor, labels: Tensor, u: Tensor) -> dict[str, Tensor]:
        """The columns to keep of calibration rows as they arrive, in place of their logits."""
        if self.score_moves:
            return {}
        draws = u[:, None].to(logits)
        return {"scores": self.conformal.scorer.true_label(logits, labels, draws)}

    def fit(self, source: Split, notes: dict[str, Any]) -> None:
        """Fit every part afresh, with all weights 1."""
        if self.history.names:
            warn("Calibrating starts afresh, so the history is dropped. Call add_history() again.")
        self.clear(source.calibration.device)
        self.notes = notes | {"crossed": source.crossed}
        self.source.fit(source)
        self.estimator.learn(source.for_weights)
        self._fit_probabilities(source)
        self._fit_sets(source)
        self.posterior.take_source(self.source)
        rows = self.source.class_rows.cpu()
        expected = self.other is not None and not rows[-1]  # adapt() finds rows to stand in
        _warn_of_rare_classes(rows[:-1] if expected else rows, self.conformal.void_class)

    def _fit_probabilities(self, source: Split) -> None:
        apart, shared = (
            (source.estimation, source.calibration),
            (source.for_weights, source.for_scores),
        )
        candidates = self._candidates()
        for calibrator in candidates:
            if calibrator is candidates[-1] or calibrator.suits(source.calibration):
                calibrator.fit_summary(*(apart if calibrator.needs_parts_apart else shared))
                break
        if self.options.bins is not None and len(candidates) > 1 and not self.binning.is_fitted:
            warn(
                "bins is ignored: with so few rows a class, calibration='auto' scales. Pass "
                "calibration='binning' to bin anyway, or leave bins out."
            )
        if self.score_moves and not self.scaling.is_fitted:
            self.scaling.fit_summary(*shared)

    def _fit_sets(self, source: Split) -> None:
        rows, size = source.for_scores.rows.columns(), source.for_scores.num_classes
        labels, groups, logits = rows["labels"], rows.get("groups"), None
        if self.score_moves:
            logits = rows["logits"]  # no other part reads them any more
            for chunk in row_chunks(logits, copies=2):
                logits[chunk] = self.scaling.scaled(logits[chunk])
            if source.crossed:
                seen = len(source.for_weights.sample["labels"])
                logits -= leave_one_out_bias(Sample(logits, labels, groups), seen)
            rows["scores"] = logits.new_zeros(len(logits))  # setting the weights scores them
        self.conformal.fit_scores(rows["scores"], labels, size, logits, groups)

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities, from checked logits."""
        u = None if u is None else check_draws(u, logits)
        if not may_branch_on_values(logits) or callable(self.options.score):
            return by_chunks(self._predict, logits, u)  # a user's score may want gradients
        with without_autograd():
            return by_chunks(self._predict, logits, u)

    def _predict(self, logits: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
        parts, calibrator = own_children(self), self.calibrator
        conformal, scaling = parts["conformal"], parts["scaling"]
        if not conformal.scorer.score.moves_with_weights:
            batch = cpu_batch(logits)
            return conformal.sets(logits, u, batch), _probs(calibrator, logits, batch)
        scaled = self.scored(logits)
        if calibrator is parts["scaling"]:
            return conformal.sets(scaled, u), scaling.refitted(scaling.of_scaled(scaled))
        return conformal.sets(scaled, u), _probs(calibrator, logits, cpu_batch(logits))

    def probs(self, logits: Tensor) -> Tensor:
        """The probabilities alone, which takes no random draw."""
        return by_chunks(lambda x: _probs(self.calibrator, x, cpu_batch(x)), logits)

    def scored(self, logits: Tensor) -> Tensor:
        """The logits that the sets are built from."""
        if not self.score_moves:
            return logits
        scaled = own_children(self)["scaling"].scaled(logits)
        if may_branch_on_values(logits):  # there an unusable row's log-softmax is NaN throughout
            return scaled
        return scaled.masked_fill(~usable_rows(logits), torch.nan)

    @cpu_by_default
    def uncorrected(self) -> "Correction":
        """Return a copy with all weights 1."""
        twin, ones = self.fork(), torch.ones_like(self.source.prior)
        twin.labelled.hand_back(twin.conformal)
        twin.history.clear(self.device)
        twin.conformal.set_weights(WeightRange(ones, ones))
        if twin.calibrator is not None:
            twin.calibrator.reweight(ones)
        return twin


def _warn_of_rare_classes(rows: Tensor, void: int | None) -> None:
    absent = rows == 0
    rare = ~absent & (rows < FULL_CLASS) & (rows.clamp_min(10) * 10 * len(rows) < rows.sum())
    if void is not None:
        absent[void] = False
    if absent.any():
        warn(
            f"Absent from the source: {name_classes(absent)}. The weight of such a class "
            "cannot be estimated. It is covered only by joining every set, which it does with "
            "method='macro', or with a known prior that gives it mass."
        )
    if rare.any():
        warn(
            f"Rare in the source: {name_classes(rare)}, with as few as {int(rows[rare].min())} "
            f"rows. If such a class grows common, its share and its coverage will be rough. It "
            f"needs at least {FULL_CLASS} rows; add source rows of it."
        )


def _probs(calibrator: Calibrator | None, logits: Tensor, batch: CpuBatch | None) -> Tensor:
    if batch is not None and batch.usable:
        return calibrator.of_batch(batch) if calibrator else batch.probs.contiguous()
    if calibrator is None:
        return logits.softmax(dim=1).masked_fill(~usable_rows(logits), torch.nan)
    return calibrator.forward(logits)
