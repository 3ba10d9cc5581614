"""Sets, probabilities and weights held in step: the wrapper's state, on logits alone."""

from typing import Any

import torch
from torch import Tensor

from .._data.names import names_or_numbers
from .._data.options import Reading
from .._parts.deriving import Deriving
from .._parts.summary import Needs, Split, Summary
from .._utils.checks import usable_rows
from .._utils.messages import name_classes, warn
from .._utils.tensors import cpu_by_default, in_float64, may_branch_on_values
from .._utils.torch_internals import own_buffers, own_children, without_autograd
from ..calibration import HistogramBinning, TemperatureScaling
from ..calibration._base import Calibrator
from ..calibration._choice import CALIBRATORS
from ..calibration._refit import Refit
from ..conformal import ConformalPredictor
from ..conformal._methods import WeightRange
from ..functional._softmax import Softmax
from ..functional._thresholds import per_class_levels
from ..functional._weight_bounds import require_boundable
from ..functional._weights import normalized
from ..shift._choice import make_estimator
from ..shift._evidence import Evidence, Findings
from ..shift._mix_draws import require_drawable
from ..shift._targets import ORIGINS, Known, Source, Target, Weights
from .kept import Kept
from .options import ADDED_DEFAULTS, Options, fit_options
from .repair import Repair
from .sets import make_predictor


class Correction(Deriving):
    """Holds the parts, fits them on a source, and predicts. ``adapting.py`` moves it to a target.

    That only replaces buffers, so no method or target can break compiling or exporting.
    """

    source_prior: Tensor
    weights: Tensor
    target_prior: Tensor
    _origin: Tensor  # position in ORIGINS
    _given: Tensor  # (2, K): the ends of a known prior or of known weights
    _findings: Tensor  # the condition number, then the Findings; NaN where unknown

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options
        self.conformal = make_predictor(options)
        # Stored state always has these two slots.
        self.binning, self.scaling = HistogramBinning(options.bins), TemperatureScaling()
        for kind in CALIBRATORS[options.calibration]:
            self.add_module(kind.slot, kind.from_options(options.bins))
        self.estimator, self.evidence = make_estimator(options.estimator), Evidence()
        self.kept, self.repair = Kept(), Repair(options)

    def settings(self) -> dict[str, Any]:
        return fit_options(self.options.plain())

    def _default_settings(self) -> dict[str, Any]:
        return ADDED_DEFAULTS

    @property
    def num_classes(self) -> int:
        """0 before calibration."""
        return own_buffers(self)["weights"].shape[0]

    @property
    def target(self) -> Target:
        origin = list(ORIGINS)[int(self._origin)]
        return ORIGINS[origin](origin, self._given)

    @property
    def findings(self) -> tuple[float, Findings]:
        """The confusion matrix's condition number, and what the tests said."""
        condition, *tests = self._findings.tolist()
        return condition, Findings(*tests)

    @property
    def alarm(self) -> bool:
        """Whether label shift fails to explain the target."""
        return self.findings[1].alarm

    @property
    def class_names(self) -> tuple[str, ...]:
        return names_or_numbers(self.reading, self.seen, self.num_classes)

    @property
    def seen(self) -> Any:
        """What the reader noted of the source."""
        return self.notes.get("seen", {})

    @property
    def reading(self) -> Reading:
        if torch.compiler.is_compiling():
            return self.options.reading()
        return self._derived((self.options,), self.options.reading)

    @property
    def predictor(self) -> ConformalPredictor:
        """The one whose thresholds are in force."""
        return self.repair.conformal if self.repair.in_force else self.conformal

    @property
    def crossed(self) -> bool:
        """Whether every source row served both the weights and the scores."""
        return self.notes.get("crossed", False)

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
        calibration = Needs(kept=True)
        estimation = calibration | self.estimator.wrapper_needs()
        target = estimation | Needs(sample=True)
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
            if self.conformal.rule.uses_weights:
                self.require_estimable(num_classes)
        except ValueError as limit:
            warn(f"adapt() will refuse target data. {limit}")

    def require_estimable(self, num_classes: int) -> None:
        if self.conformal.rule.takes_range:
            require_boundable(num_classes)
        elif self.conformal.rule.uses_weights and self.options.confidence:
            require_drawable(num_classes)
        self.estimator.check_classes(num_classes)

    def early_scores(
        self, logits: Tensor, labels: Tensor, u: Tensor, batch: Softmax | None
    ) -> dict[str, Tensor]:
        """The columns to keep of calibration rows as they arrive, in place of their logits."""
        draws = u[:, None].to(logits)
        return {"scores": self.conformal.scorer.true_label(logits, labels, draws, batch)}

    def fit(self, source: Split, notes: dict[str, Any]) -> None:
        """Fit every part afresh, with all weights 1."""
        device, apart = source.calibration.device, (source.estimation, source.calibration)
        self.clear(device)
        self.notes = notes | {"crossed": source.crossed}
        self.evidence.fit(*apart)
        self.kept.keep_source(*apart)
        self.estimator.learn(source.for_weights)
        candidates = self._candidates()
        for calibrator in candidates:
            if calibrator is candidates[-1] or calibrator.suits(source.calibration):
                shared = source.for_weights, source.for_scores
                calibrator.fit_summary(*(apart if calibrator.needs_parts_apart else shared))
                break
        self._fit_sets(source)

        estimation = source.for_weights
        counts, pooled = in_float64(estimation.counts()), in_float64(self.evidence.class_rows)
        prior = torch.where(counts > 0, counts / len(estimation), pooled / pooled.sum())
        self._store(device, source_prior=prior / prior.sum())
        self.record(Source("source"), Weights.all(torch.ones_like(prior)), Findings())
        absent = pooled == 0
        if (void := self._void_class()) is not None:
            absent[void] = False
        if absent.any():
            warn(
                f"Absent from the source: {name_classes(absent)}. The weight of such a class "
                "cannot be estimated. It is covered only by joining every set, which it does with "
                "method='label-conditional', or with a known prior that gives it mass."
            )

    def _void_class(self) -> int | None:
        """The ``ignore_index``, if it has an output. It is never a label that counts."""
        index = self.options.ignore_index
        return index if index is not None and 0 <= index < self.num_classes else None

    def _fit_sets(self, source: Split) -> None:
        rows, size = source.for_scores.rows.columns(), source.for_scores.num_classes
        self.conformal.fit_scores(rows["scores"], rows["labels"], size, None, rows.get("groups"))

    def estimate(self, target: Summary) -> Weights:
        """The weights that explain unlabelled target rows."""
        weights, prior = self.estimator.estimate(target), in_float64(self.source_prior)
        shown, for_probs = normalized(weights.shown, prior), normalized(weights.for_probs, prior)
        return weights._replace(shown=shown, for_probs=for_probs)

    def known_weights(self, target: Known) -> Weights:
        """The weights that a given prior, or given weights, stand for."""
        return target.weights(in_float64(self.source_prior), int(self.evidence.class_rows.sum()))

    def drop_repair(self) -> None:
        if self.repair.in_force:
            self.repair.clear(self.weights.device)
            self.kept.keep_labelled({})

    def record(self, target: Target, weights: Weights, findings: Findings) -> None:
        """Store what the target is, without touching the sets or the probabilities."""
        prior, shown = weights.prior, weights.shown
        if prior is None:
            prior = shown * in_float64(self.source_prior)
            prior = prior if prior.any() else shown
        condition = self.estimator.condition() if target.estimated else torch.nan
        condition = self.evidence.condition() if condition is None else condition
        self._store(
            self.source_prior.device,
            weights=shown,
            target_prior=prior / prior.sum(),
            _origin=torch.tensor(list(ORIGINS).index(target.origin)),
            _given=shown[:0] if target.given is None else target.given,
            _findings=shown.new_tensor([condition, *findings]),
        )

    @cpu_by_default
    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor]:
        return self.target.bounds(self.evidence, delta)

    @property
    def consistent(self) -> bool:
        """Whether the sets' estimated weights are right in the limit for any model."""
        return self.estimator.consistent

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities, from checked logits."""
        on_cpu = may_branch_on_values(logits)
        if not on_cpu or callable(self.options.score):  # a user's score may want gradients
            sets, probs = self._predict(logits, u, on_cpu)
        else:
            with without_autograd():
                sets, probs = self._predict(logits, u, on_cpu)
        if (void := self._void_class()) is None:
            return sets, probs
        others = sets & (torch.arange(sets.shape[1], device=sets.device) != void)
        # With include_top no set is empty, so it stays where it is the top label and alone.
        alone = sets & ~others.any(dim=1, keepdim=True)
        return others | alone if self.options.include_top else others, probs

    def _predict(self, logits: Tensor, u: Tensor | None, on_cpu: bool) -> tuple[Tensor, Tensor]:
        predictor, calibrator, refit = self._in_force()
        batch = Softmax(logits) if on_cpu else None
        sets = predictor.sets(logits, u, batch)
        probs = self._probs(calibrator, logits, batch)
        return sets, probs if refit is None else refit.forward(probs)

    def _in_force(self) -> tuple[ConformalPredictor, Calibrator | None, Refit | None]:
        parts, calibrator = own_children(self), self.calibrator
        if not (repair := parts["repair"]).in_force:
            return parts["conformal"], calibrator, None
        return repair.conformal, calibrator, None if calibrator is None else repair.refit

    @staticmethod
    def _probs(calibrator: Calibrator | None, logits: Tensor, batch: Softmax | None) -> Tensor:
        if batch is not None and batch.usable:
            return calibrator.of_softmax(batch) if calibrator else batch.probs.contiguous()
        if calibrator is None:
            return logits.softmax(dim=1).masked_fill(~usable_rows(logits), torch.nan)
        return calibrator.forward(logits)

    def scored(self, logits: Tensor) -> Tensor:
        """The logits that the sets are built from."""
        return logits

    @cpu_by_default
    def uncorrected(self) -> "Correction":
        """Return a copy with all weights 1."""
        twin, ones = self.fork(), torch.ones_like(self.source_prior)
        twin.drop_repair()
        twin.conformal.set_weights(WeightRange(ones, ones))
        if twin.calibrator is not None:
            twin.calibrator.reweight(ones)
        return twin
