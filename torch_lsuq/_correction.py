"""Sets, probabilities and weights held in step: the wrapper's state, on logits alone."""

from typing import Any

import torch
from torch import Tensor

from ._checks import check_per_class, check_range, check_weights, usable_rows
from ._diagnostics import Diagnostics, probability_guarantee, set_guarantee
from ._fitted import Fitted
from ._messages import name_classes, warn
from ._options import Options, binding
from ._summary import MOST_CLASSES_FOR_MATRICES, Needs, Summary
from ._tensors import in_float64
from .calibration import ClasswiseBinning, HistogramBinning, TemperatureScaling
from .calibration._base import Calibrator
from .conformal import ConformalPredictor
from .functional._calibration_bounds import certificate
from .functional._thresholds import per_class_levels
from .functional._weight_bounds import (
    require_boundable,
    weight_bounds,
    weight_range_of_priors,
)
from .functional._weights import confusion_condition, normalized
from .shift import BBSE, MLLS
from .shift._choice import make_estimator
from .shift._confusion import ConfusionEstimator
from .shift._evidence import Evidence

# Stored by position, so new ones go at the end.
_ORIGINS = ("source", "target", "prior", "weights", "prior_range", "weight_range")
_ROWS_A_CLASS_TO_BIN = 50
_FEWEST_ROWS_IN_BINS = 10
_MISFIT_LEVEL = 0.01
# The adapted score's weights keep this much of 1, so that a class estimated too rare still ranks.
_SHARE_OF_ONE = 0.1


class Correction(Fitted):
    source_prior: Tensor
    weights: Tensor
    target_prior: Tensor
    _origin: Tensor  # index into _ORIGINS
    _given: Tensor  # (2, K): the ends of a known prior or of known weights
    _findings: Tensor  # condition number and two p-values; NaN where unknown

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
        kind = ClasswiseBinning if options.calibration == "classwise" else HistogramBinning
        self.binning, self.scaling = kind(options.bins), TemperatureScaling()
        self.estimator, self.evidence = make_estimator(options.estimator), Evidence()
        self.adapted = self.conformal._adapted
        if self.adapted:
            self.score_estimator, self.quantile_estimator = MLLS(), BBSE()

    def _settings(self) -> dict[str, Any]:
        return binding(self.options.plain())

    @property
    def num_classes(self) -> int:
        """0 before calibration."""
        return self.weights.shape[0]

    @property
    def origin(self) -> str:
        return _ORIGINS[int(self._origin)]

    @property
    def calibrator(self) -> Calibrator | None:
        if self.options.calibration is None:
            return None
        return self.binning if self.binning._weights.numel() else self.scaling

    def needs(self) -> tuple[Needs, Needs, Needs]:
        """What to keep of the estimation part, the calibration part and the target."""
        target = self.estimator._needs | Needs(sums=self.adapted, sample=self.adapted)
        scaling = Needs(sample=self.options.calibration in ("auto", "scaling"))
        return (
            target | scaling | self.binning._estimation_needs,
            Needs(sums=self.adapted, logits=self.adapted) | self.binning._calibration_needs,
            target,
        )

    def check_classes(self, num_classes: int) -> None:
        """Called on the first batch, so that a long pass is not wasted."""
        options = self.options
        per_class_levels(options.alpha, num_classes)
        self.check_names(num_classes)
        if options.calibration in ("binning", "classwise"):
            self.binning._require_room(num_classes)
        try:
            if options.method in ("weighted", "robust"):
                self.require_estimable(num_classes)
        except ValueError as limit:
            warn(f"adapt() will refuse target data. {limit}")

    def check_names(self, num_classes: int) -> None:
        names = self.options.class_names
        if names is not None and len(names) != num_classes:
            raise ValueError(f"class_names has {len(names)} names for {num_classes} classes.")

    def require_estimable(self, num_classes: int) -> None:
        if self.options.method == "robust":
            require_boundable(num_classes)
        if self.adapted and num_classes > MOST_CLASSES_FOR_MATRICES:
            raise ValueError(
                f"score='adapted' estimates weights for at most {MOST_CLASSES_FOR_MATRICES:,} "
                f"classes; got {num_classes:,}. Use a known prior or weights, or another score."
            )
        self.estimator._require_room(num_classes)

    def fit(self, estimation: Summary, calibration: Summary) -> None:
        device, size, rows = calibration.device, calibration.num_classes, calibration.rows
        self._clear(device)
        self.evidence.fit(estimation, calibration)
        self.estimator._fit_afresh(estimation)

        choice = self.options.calibration
        if choice == "auto":
            enough = len(rows) >= _ROWS_A_CLASS_TO_BIN * size and size <= MOST_CLASSES_FOR_MATRICES
            choice = "binning" if enough else "scaling"
        if choice in ("binning", "classwise"):
            self.binning._fit_afresh(estimation, calibration)
        if choice == "scaling" or self.adapted:
            self.scaling._fit_afresh(estimation, calibration)

        if self.adapted:
            self.score_estimator._fit_afresh(estimation)
            self.quantile_estimator._fit_afresh(estimation)
            self.quantile_estimator._include(calibration)
            self.conformal.fit(self.scaling._scaled(rows["logits"]), rows["labels"])
        else:
            self.conformal._fit_scores(rows["scores"], rows["labels"], size, None)

        counts, pooled = in_float64(estimation.counts()), in_float64(self.evidence.class_rows)
        prior = torch.where(counts > 0, counts / len(estimation), pooled / pooled.sum())
        self._store(device, source_prior=prior / prior.sum())
        self._record("source", torch.ones_like(prior))
        if not pooled.all():
            warn(
                f"Absent from the source: {name_classes(pooled == 0)}. The weight of such a class "
                "cannot be estimated. It is covered only by joining every set, which it does with "
                "method='label-conditional', or with a known prior that gives it mass."
            )

    def adapt_to_target(self, target: Summary) -> None:
        weights = normalized(self.estimator._weights_for(target), in_float64(self.source_prior))
        self.estimator._warn_of_doubts()
        shift, label_shift = self.evidence.observe(target)
        self._record("target", weights, findings=(self._condition(), shift, label_shift))
        if label_shift < _MISFIT_LEVEL:
            warn(
                f"Label shift does not explain the target (p = {label_shift:.2g}): no mix of the "
                "source's classes gives these outputs, so no guarantee holds. Look for changed "
                "inputs or a new class, or calibrate on labelled target data."
            )
        if not self.adapted:
            self._apply_weights(weights, weights, None)
            return
        # One estimate for both would drop a class from the score and the quantile at once.
        for_score = (1 - _SHARE_OF_ONE) * self.score_estimator._weights_for(target) + _SHARE_OF_ONE
        self._apply_weights(weights, self.quantile_estimator._weights_for(target), for_score)

    def _condition(self) -> float:
        if isinstance(self.estimator, ConfusionEstimator):
            return self.estimator._condition()
        if self.num_classes > 1000:
            return torch.nan
        return confusion_condition(in_float64(self.evidence.confusion_counts()))

    def adapt_to_known(self, origin: str, value: Any) -> None:
        if origin.endswith("_range") and self.options.method != "robust":
            raise ValueError(f"{origin} needs method='robust'; this has {self.options.method!r}.")
        source = in_float64(self.source_prior)
        lower, upper = (end.to(source.device) for end in self._known_ends(origin, value))
        prior = None
        if origin.startswith("prior"):
            room = (upper - lower).sum().clamp_min(1e-300)
            prior = lower + (upper - lower) * ((1 - lower.sum()) / room).clamp(0, 1)
            weights = (prior / source).nan_to_num(0, torch.inf)
            # A class without source rows is taken to have had half of one.
            finite = prior / source.clamp_min(0.5 / int(self.evidence.class_rows.sum()))
            # The score may not depend on calibration labels, as source_prior can.
            for_score = (
                prior / self.score_estimator._mean_prediction.to(prior) if self.adapted else None
            )
        else:
            middle = torch.where(upper < torch.inf, (lower + upper) / 2, lower.clamp_min(1))
            weights = finite = for_score = middle
        self.evidence.forget_target()
        self._record(origin, weights, prior=prior, given=torch.stack([lower, upper]))
        self._apply_weights(finite, weights, for_score)

    def _known_ends(self, origin: str, value: Any) -> tuple[Tensor, Tensor]:
        if origin == "weights":
            lower = upper = check_weights(value, self.num_classes)
        elif origin == "prior":
            prior = check_per_class("prior", value, self.num_classes)
            if not abs(float(prior.sum()) - 1) <= 0.02:
                raise ValueError(f"prior must sum to 1, not {prior.sum():g}. Divide it by its sum.")
            lower = upper = prior / prior.sum()
        else:
            lower, upper = check_range(origin, value, self.num_classes)
        if origin != "prior_range":
            return lower, upper
        if (upper > 1).any() or lower.sum() > 1 + 1e-6 or upper.sum() < 1 - 1e-6:
            raise ValueError("prior_range must hold shares from 0 to 1, some of which sum to 1.")
        # What the other classes' ranges leave over may be narrower than a class's own.
        least, most = 1 - (upper.sum() - upper), 1 - (lower.sum() - lower)
        return least.clamp(lower, upper), most.clamp(lower, upper)

    def _record(
        self,
        origin: str,
        weights: Tensor,
        *,
        prior: Tensor | None = None,
        given: Tensor | None = None,
        findings: tuple[float, float, float] = (torch.nan,) * 3,
    ) -> None:
        if prior is None:
            prior = weights * in_float64(self.source_prior)
            prior = prior if prior.any() else weights
        self._store(
            self.source_prior.device,
            weights=weights,
            target_prior=prior / prior.sum(),
            _origin=torch.tensor(_ORIGINS.index(origin)),
            _given=weights[:0] if given is None else given,
            _findings=weights.new_tensor(findings),
        )

    def _apply_weights(self, for_probs: Tensor, for_sets: Tensor, for_score: Tensor | None) -> None:
        if self.calibrator is not None:
            self.calibrator.reweight(for_probs)
        if self.calibrator is self.binning:
            self._warn_of_thin_classes()
        if self.options.method != "robust":
            self.conformal._reweight(for_sets, for_sets, 0.0, for_score)
            return
        exact = self.origin in ("weights", "weight_range")
        delta = 0.0 if exact else self.options.delta or self.options.alpha / 10
        lower, upper = self.weight_bounds(delta)
        self.conformal._reweight(lower, upper, delta, for_score)

    def _warn_of_thin_classes(self) -> None:
        rows = self.conformal._labels.bincount(minlength=self.num_classes)
        thin = (rows < _FEWEST_ROWS_IN_BINS) & (self.target_prior > 0.1)
        if thin.any():
            warn(
                f"The target has much of {name_classes(thin)}, but the bins hold under "
                f"{_FEWEST_ROWS_IN_BINS} such rows, so the probabilities may be worse than the "
                "model's own. Use calibration='scaling', or add source rows."
            )

    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor]:
        if self.origin == "source":
            raise RuntimeError("There are no weights to bound yet. Call adapt() first.")
        if self.origin == "target":
            require_boundable(self.num_classes)
            confusion = self.evidence.confusion_counts().cpu()  # so the bounds stay in float64
            return weight_bounds(confusion, self.evidence.target_predictions, delta)
        lower, upper = in_float64(self._given)
        if self.origin.startswith("prior"):
            return weight_range_of_priors(lower, upper, self.evidence.class_rows, delta)
        return lower, upper

    def certificate(self, delta: float) -> Tensor:
        binning = self.calibrator
        if not isinstance(binning, HistogramBinning):
            raise RuntimeError(
                f"Only calibration='binning' has a certificate; this uses {self._calibration!r}."
            )
        used = in_float64(self.weights).nan_to_num(posinf=0)
        if self.origin == "source":
            return certificate(binning.counts, used, used, used, delta)
        for_bins = delta if self.origin in ("weights", "weight_range") else delta / 2
        return certificate(binning.counts, used, *self.weight_bounds(delta / 2), for_bins)

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities, from checked logits."""
        sets, calibrator = self.conformal(self.scored(logits), u=u), self.calibrator
        if calibrator is None:
            return sets, logits.softmax(dim=1).masked_fill(~usable_rows(logits), torch.nan)
        return sets, calibrator(logits)

    def scored(self, logits: Tensor) -> Tensor:
        """The logits that the sets are built from."""
        if not self.adapted:
            return logits
        return self.scaling._scaled(logits).masked_fill(~usable_rows(logits), torch.nan)

    def uncorrected(self) -> "Correction":
        twin, ones = self._twin(), torch.ones_like(self.source_prior)
        twin.conformal._set_weights(ones, ones)
        if twin.calibrator is not None:
            twin.calibrator.reweight(ones)
        return twin

    @property
    def _calibration(self) -> str | None:
        if self.options.calibration != "auto":
            return self.options.calibration
        return "binning" if self.calibrator is self.binning else "scaling"

    def status(self) -> str:
        if not self.num_classes:
            return "not calibrated"
        rows = f"calibrated on {len(self.conformal._labels):,} rows of {self.num_classes:,} classes"
        if self._origin.is_meta:
            return rows
        return (
            f"{rows}, {'not adapted' if self.origin == 'source' else 'adapted to ' + self.origin}"
        )

    def diagnostics(self) -> Diagnostics:
        options, origin = self.options, self.origin
        condition, shift, label_shift = (None if x != x else x for x in self._findings.tolist())
        misfit = label_shift is not None and label_shift < _MISFIT_LEVEL
        weights = self.conformal._lower if options.method == "weighted" else self.weights
        row_weights = in_float64(weights[self.conformal._labels])
        row_weights = row_weights / row_weights.max()
        trusted = self.adapted or isinstance(self.estimator, ConfusionEstimator)
        return Diagnostics(
            class_names=tuple(options.class_names or map(str, range(self.num_classes))),
            source_prior=tuple(self.source_prior.tolist()),
            target_prior=tuple(self.target_prior.tolist()),
            calibration_rows=len(row_weights),
            effective_sample_size=float((row_weights.sum() / row_weights.norm()).nan_to_num() ** 2),
            confusion_condition=condition,
            shift_p_value=shift,
            label_shift_p_value=label_shift,
            calibration=self._calibration,
            set_guarantee=set_guarantee(options.method, origin, not trusted, misfit),
            probability_guarantee=probability_guarantee(self._calibration, origin, misfit),
        )
