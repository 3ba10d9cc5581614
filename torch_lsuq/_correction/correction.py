"""Sets, probabilities and weights held in step: the wrapper's state, on logits alone."""

from typing import Any

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._parts.summary import Needs, Summary
from .._utils.checks import usable_rows
from .._utils.messages import name_classes, warn
from .._utils.tensors import in_float64
from ..calibration import HistogramBinning, TemperatureScaling
from ..calibration._base import Calibrator
from ..calibration._choice import CALIBRATORS
from ..conformal import ConformalPredictor
from ..conformal._methods import WeightRange
from ..functional._thresholds import per_class_levels
from ..functional._weight_bounds import require_boundable
from ..functional._weights import normalized
from ..shift._choice import make_estimator
from ..shift._evidence import Evidence, Findings
from ..shift._targets import ORIGINS, Known, Observed, Source, Target, Weights
from .options import ADDED_DEFAULTS, Options, fit_options


class Correction(Fitted):
    """Fits the parts on a source, and then moves them together from one target to the next.

    Adapting has three steps, which can be taken apart: ``estimate``, ``evidence.observe`` and
    ``move_to``. Each only replaces buffers, so none can break compiling or exporting ``forward``.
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
        self.conformal = ConformalPredictor(
            options.alpha,
            method=options.method,
            score=options.score,
            randomized=options.randomized,
            include_top=options.include_top,
            tie_break=options.tie_break,
            seed=options.seed,
        )
        # Stored state always has these two slots.
        self.binning, self.scaling = HistogramBinning(options.bins), TemperatureScaling()
        for kind in CALIBRATORS[options.calibration]:
            self.add_module(kind.slot, kind.from_options(options.bins))
        self.estimator, self.evidence = make_estimator(options.estimator), Evidence()

    def settings(self) -> dict[str, Any]:
        return fit_options(self.options.plain())

    def _default_settings(self) -> dict[str, Any]:
        return ADDED_DEFAULTS

    @property
    def num_classes(self) -> int:
        """0 before calibration."""
        return self.weights.shape[0]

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
    def calibrator(self) -> Calibrator | None:
        for calibrator in self._candidates():
            if calibrator.is_fitted:
                return calibrator
        return None

    def _candidates(self) -> list[Calibrator]:
        return [getattr(self, kind.slot) for kind in CALIBRATORS[self.options.calibration]]

    def needs(self) -> tuple[Needs, Needs, Needs]:
        """What to keep of the estimation part, the calibration part and the target."""
        estimation = target = self.estimator.wrapper_needs()
        calibration = Needs()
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
        self.estimator.check_classes(num_classes)

    def early_scores(self, logits: Tensor, labels: Tensor, u: Tensor) -> dict[str, Tensor]:
        """The columns to keep of calibration rows as they arrive, in place of their logits."""
        return {"scores": self.conformal.scorer.true_label(logits, labels, u[:, None].to(logits))}

    def fit(self, estimation: Summary, calibration: Summary) -> None:
        """Fit every part afresh, with all weights 1."""
        self.clear(calibration.device)
        self.evidence.fit(estimation, calibration)
        self.estimator.learn(estimation)
        candidates = self._candidates()
        for calibrator in candidates:
            if calibrator is candidates[-1] or calibrator.suits(calibration):
                calibrator.fit_summary(estimation, calibration)
                break
        self._fit_sets(estimation, calibration)

        counts, pooled = in_float64(estimation.counts()), in_float64(self.evidence.class_rows)
        prior = torch.where(counts > 0, counts / len(estimation), pooled / pooled.sum())
        self._store(calibration.device, source_prior=prior / prior.sum())
        self._record(Source("source"), Weights.all(torch.ones_like(prior)), Findings())
        if not pooled.all():
            warn(
                f"Absent from the source: {name_classes(pooled == 0)}. The weight of such a class "
                "cannot be estimated. It is covered only by joining every set, which it does with "
                "method='label-conditional', or with a known prior that gives it mass."
            )

    def _fit_sets(self, estimation: Summary, calibration: Summary) -> None:
        rows = calibration.rows
        self.conformal.fit_scores(rows["scores"], rows["labels"], calibration.num_classes, None)

    def estimate(self, target: Summary) -> Weights:
        """The weights that explain unlabelled target rows."""
        weights = self.estimator.estimate(target)
        return Weights.all(normalized(weights, in_float64(self.source_prior)))

    def known_weights(self, target: Known) -> Weights:
        """The weights that a given prior, or given weights, stand for."""
        return target.weights(in_float64(self.source_prior), int(self.evidence.class_rows.sum()))

    def adapt_to_data(self, target: Summary) -> None:
        weights, findings = self.estimate(target), self.evidence.observe(target)
        if findings.alarm:
            warn(
                f"Label shift does not explain the target (p = {findings.label_shift_p_value:.2g})"
                ": no mix of the source's classes gives these outputs, so no guarantee holds. Look "
                "for changed inputs or a new class, or calibrate on labelled target data."
            )
        self.move_to(Observed("target"), weights, findings)

    def adapt_to_known(self, origin: str, value: Any) -> None:
        if origin.endswith("_range") and not self.conformal.rule.takes_range:
            raise ValueError(f"{origin} needs method='robust'; this has {self.options.method!r}.")
        ends = ORIGINS[origin].checked_ends(origin, value, self.num_classes)
        target = ORIGINS[origin](origin, torch.stack(ends).to(in_float64(self.weights).device))
        self.evidence.forget_target()
        self.move_to(target, self.known_weights(target), Findings())

    def move_to(self, target: Target, weights: Weights, findings: Findings) -> None:
        """Record the target, and move the probabilities and the thresholds to it."""
        self._record(target, weights, findings)
        if self.calibrator is not None:
            self.calibrator.reweight(weights.for_probs)
            self.calibrator.warn_of_doubts(self.conformal.labels, self.target_prior)
        allowed = WeightRange(weights.for_sets, weights.for_sets)
        if self.conformal.rule.takes_range:
            delta = 0.0 if target.exact else self.options.delta or self.options.alpha / 10
            allowed = WeightRange(*self.weight_bounds(delta), delta)
        self.conformal.apply_weights(allowed, weights.for_score)

    def _record(self, target: Target, weights: Weights, findings: Findings) -> None:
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

    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor]:
        return self.target.bounds(self.evidence, delta)

    @property
    def consistent(self) -> bool:
        """Whether the sets' estimated weights are right in the limit for any model."""
        return self.estimator.consistent

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities, from checked logits."""
        sets, calibrator = self.conformal(self.scored(logits), u=u), self.calibrator
        if calibrator is None:
            return sets, logits.softmax(dim=1).masked_fill(~usable_rows(logits), torch.nan)
        return sets, calibrator(logits)

    def scored(self, logits: Tensor) -> Tensor:
        """The logits that the sets are built from."""
        return logits

    def uncorrected(self) -> "Correction":
        """Return a copy with all weights 1."""
        twin, ones = self.fork(), torch.ones_like(self.source_prior)
        twin.conformal.set_weights(WeightRange(ones, ones))
        if twin.calibrator is not None:
            twin.calibrator.reweight(ones)
        return twin
