"""What can be said of a calibration without target labels."""

from dataclasses import asdict, dataclass
from typing import Any

from .._engine import Correction
from .._parts import exported
from .._stats import effective_sample_size
from .._utils.tensors import cpu_by_default
from ..conformal.internal import Need
from .findings import class_mix_table, findings, footing_of, plain
from .guarantees import probability_guarantee, set_guarantee
from .pages import Block, Facts, Lead, as_frame, as_html, as_json, as_text
from .verdicts import Footing, get_labels


@exported
@dataclass(frozen=True, kw_only=True, repr=False)
class Diagnostics:
    """Plain values; those that need target data are ``None`` without it.

    Attributes:
        class_names: the names given, or else the class indices as text.
        source_prior: the source's class mix.
        target_prior: the target's, as estimated or given.
        calibration_rows: the rows behind the thresholds.
        effective_sample_size: how many unweighted rows those are worth under the weights. A
            group of dependent rows counts as one.
        confusion_condition: the confusion matrix's condition number. 1 is a perfect model; the
            weights' error grows with it.
        shift_p_value: small if source and target predictions differ. Asymptotic.
        label_shift_p_value: small if no class mix explains the target's outputs, in which case no
            guarantee holds. Asymptotic, and conservative. A large value proves nothing.
        calibration: the calibrator in use: "binning", "classwise", "scaling" or ``None``.
        set_guarantee: which guarantee the sets have, in words.
        probability_guarantee: likewise for the probabilities.
        misfit_size: how far the target is from any class mix; docs/alarm.md gives the scale.
        source_rows_seen: the rows, tokens or pixels that the model gave in calibration. Like the
            next three, it is ``None`` in a calibration that release 0.2.0 or an earlier one stored.
        source_rows_counted: those left without padding, ignored labels, masks and copies. Of very
            many tokens or pixels, a uniform sample is kept.
        target_rows_seen: likewise for the target, or for labelled rows that came alone.
        target_rows_counted: likewise.
        chance_of_drift: the posterior chance that more than the class mix has changed. It rises
            before the alarm rings. ``None`` also in diagnostics that release 0.2.0 stored.
    """

    class_names: tuple[str, ...]
    source_prior: tuple[float, ...]
    target_prior: tuple[float, ...]
    calibration_rows: int
    effective_sample_size: float
    confusion_condition: float | None
    shift_p_value: float | None
    label_shift_p_value: float | None
    calibration: str | None
    set_guarantee: str
    probability_guarantee: str
    misfit_size: float | None = None
    source_rows_seen: int | None = None
    source_rows_counted: int | None = None
    target_rows_seen: int | None = None
    target_rows_counted: int | None = None
    chance_of_drift: float | None = None

    @property
    def verdict(self) -> str:
        """How far to trust the sets and what to do next, in two plain sentences."""
        footing, macro = footing_of(self), "on average over the classes" in self.set_guarantee
        step = footing.step(get_labels("macro" if macro else None))
        if self.set_guarantee.startswith("none") and footing is not Footing.SOURCE:
            if not footing.broken:
                step = "Label random rows of the new data, each once, and calibrate on them."
            return f"Nothing is promised of the sets here{_why(self.set_guarantee)}. {step}"
        holds = footing.value
        if footing is Footing.SOURCE and "under any label shift" in self.set_guarantee:
            holds = "holds for any class mix, if nothing else has changed"
            step = "To check that, adapt to the new data."
        return f"The sets' promise{' for the average class' * macro} {holds}. {step}"

    def to_json(self) -> str:
        """The verdict, and the attributes by name. An infinite number becomes null."""
        return as_json({"verdict": self.verdict, **asdict(self)})

    def to_pandas(self) -> Any:
        """A DataFrame with the column ``value``, by ``figure`` and ``class``. Needs pandas."""
        values = asdict(self)
        names, rows = values.pop("class_names"), []
        for key, value in values.items():
            pairs = zip(names, value, strict=True) if isinstance(value, tuple) else [("all", value)]
            rows += [(key, name, x) for name, x in pairs]
        return as_frame(rows, ["figure", "class"], ["value"])

    def __repr__(self) -> str:
        return as_text(self._page(10))

    def _repr_html_(self) -> str:
        return as_html(self._page(30))

    def _page(self, classes: int) -> list[Block]:
        named = [(subject, f"{words} [{fields}]") for subject, words, fields in findings(self)]
        return [Lead(self.verdict), Facts(named), class_mix_table(self, classes)]


def _why(guarantee: str) -> str:
    if guarantee.startswith("none under shift"):
        return ", as they are not corrected for the shift"
    return plain(guarantee).replace("nothing is promised:", ", as", 1)


@cpu_by_default
def diagnose(correction: Correction) -> Diagnostics:
    conformal, calibrator, posterior = (
        correction.conformal,
        correction.calibrator,
        correction.posterior,
    )
    goodness = posterior.goodness_of_fit
    from_sets = conformal.rule.needs is Need.MEAN or conformal.on_target
    row_weights = (conformal.weight_range.lower if from_sets else posterior.weights)[
        conformal.labels
    ]
    if correction.options.method == "macro":  # every class weighs the same
        row_weights = 1 / conformal.labels.bincount()[conformal.labels]
    source, target = (correction.notes.get(x, (None, None)) for x in ("source_rows", "target_rows"))
    return Diagnostics(
        class_names=correction.class_names,
        source_prior=tuple(correction.source.prior.tolist()),
        target_prior=tuple(posterior.mean.tolist()),
        calibration_rows=len(row_weights),
        effective_sample_size=effective_sample_size(row_weights, conformal.groups),
        confusion_condition=_condition(correction),
        shift_p_value=_known(goodness.shift_p_value),
        label_shift_p_value=_known(goodness.p_value),
        calibration=None if calibrator is None else calibrator.name,
        set_guarantee=str(set_guarantee(correction)),
        misfit_size=_known(goodness.size),
        probability_guarantee=str(probability_guarantee(correction)),
        source_rows_seen=source[0],
        source_rows_counted=source[1],
        target_rows_seen=target[0],
        target_rows_counted=target[1],
        chance_of_drift=posterior.chance_of_drift if posterior.origin.estimated else None,
    )


def _condition(correction: Correction) -> float | None:
    if not correction.posterior.origin.estimated:
        return None
    own = correction.estimator.condition()
    return _known(correction.source.condition() if own is None else own)


def _known(value: float) -> float | None:
    return None if value != value else value


def status(correction: Correction) -> str:
    """A few words for the wrapper's ``repr``."""
    if not correction.num_classes:
        return "not calibrated"
    kind = "labelled target rows" if correction.conformal.on_target else "rows"
    rows = f"{len(correction.conformal.labels):,} {kind} of {correction.num_classes:,} classes"
    if correction.posterior.weights.is_meta:
        return f"calibrated on {rows}"
    origin = correction.posterior.origin
    state = f"adapted to {origin.name}" if origin.shifted else "not adapted"
    return f"calibrated on {rows}, {state}"
