"""What can be said of a calibration without target labels."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from .._engine.correction import Correction
from .._engine.limits import allows
from .._parts.pages import Block, Facts, Lead, Result, Table, as_frame, as_json
from .._parts.records import OLD_PICKLES, exported
from .._stats.design import effective_sample_size
from .._stats.guarantee import Basis, Guarantee, Kind, Premises
from .._utils.tensors import cpu_by_default
from ..conformal._rules import Need
from ..shift._constants import ALARM_LEVEL
from .guarantees import probability_guarantee, set_guarantee
from .verdicts import diagnostics_verdict


@exported
@dataclass(frozen=True, kw_only=True, repr=False)
class Diagnostics(Result):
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
            guarantee holds. Asymptotic, and conservative. A large value proves nothing. With a
            history, it is small if the target is unusual among the history's sites instead.
        calibration: the calibrator in use: "binning", "classwise", "scaling" or ``None``.
        set_guarantee: which guarantee the sets have, in words.
        probability_guarantee: likewise for the probabilities.
        misfit_size: how far the target is from any class mix; docs/checking.md gives the scale.
        source_rows_seen: the rows, tokens or pixels that the model gave in calibration. Like the
            next three, it is ``None`` in a calibration that release 0.2.0 or an earlier one stored.
        source_rows_counted: those left without padding, ignored labels, masks and copies. Of very
            many tokens or pixels, a uniform sample is kept.
        target_rows_seen: likewise for the target, or for labelled rows that came alone.
        target_rows_counted: likewise.
        chance_of_drift: the posterior chance that more than the class mix has changed. It rises
            before the alarm rings. ``None`` also if label shift is assumed, with a history, where
            there is no ``forecast()``, and in diagnostics that release 0.2.0 stored.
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
        return diagnostics_verdict(guarantees_of(self)[0])

    def to_json(self) -> str:
        """The verdict, and the attributes by name. An infinite number becomes null."""
        return as_json({"verdict": self.verdict, **asdict(self)})

    def to_pandas(self) -> Any:
        """Numbers in ``value``, words in ``text``; by ``figure`` and ``class``. Needs pandas."""
        values = asdict(self)
        names, rows = values.pop("class_names"), []
        for key, value in values.items():
            pairs = zip(names, value, strict=True) if isinstance(value, tuple) else [("all", value)]
            rows += [(key, k, None, x) if type(x) is str else (key, k, x, None) for k, x in pairs]
        return as_frame(rows, ["figure", "class"], ["value", "text"])

    def _page(self, classes: int) -> list[Block]:
        named = [(subject, f"{words} [{fields}]") for subject, words, fields in findings(self)]
        return [Lead(self.verdict), Facts(named), class_mix_table(self, classes)]


def guarantees_of(found: Diagnostics) -> tuple[Guarantee, Guarantee]:
    """The records behind the two texts. They are kept beside the fields, which stay plain values.

    Diagnostics that were built by hand, or stored by a release up to 0.3, have only the texts.
    """
    state = vars(found) if "_guarantees" in vars(found) else OLD_PICKLES[Diagnostics](vars(found))
    of_sets, of_probs = map(Guarantee.of_stored, state["_guarantees"])
    return of_sets, of_probs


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
    if conformal.row_weights is not None:
        row_weights = conformal.row_weights
    elif conformal.rule.averages_classes:
        row_weights = 1 / conformal.labels.bincount()[conformal.labels]
    source, target = (correction.notes.get(x, (None, None)) for x in ("source_rows", "target_rows"))
    of_sets, of_probs = set_guarantee(correction), probability_guarantee(correction)
    inferred = posterior.origin.estimated and allows(correction, "forecast()")  # it has draws
    inferred &= not (correction.options.assume or correction.uses_history)
    found = Diagnostics(
        class_names=correction.class_names,
        source_prior=tuple(correction.source.prior.tolist()),
        target_prior=tuple(posterior.mean.tolist()),
        calibration_rows=len(row_weights),
        effective_sample_size=effective_sample_size(row_weights, conformal.groups),
        confusion_condition=_condition(correction),
        shift_p_value=_known(posterior.shift_p_value),
        label_shift_p_value=_known(goodness.p_value),
        calibration=None if calibrator is None else calibrator.name,
        set_guarantee=str(of_sets),
        misfit_size=_known(goodness.size),
        probability_guarantee=str(of_probs),
        source_rows_seen=source[0],
        source_rows_counted=source[1],
        target_rows_seen=target[0],
        target_rows_counted=target[1],
        chance_of_drift=posterior.chance_of_drift if inferred else None,
    )
    vars(found)["_guarantees"] = of_sets.stored(), of_probs.stored()
    return found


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
    if correction.conformal.from_history:
        kind = f"rows of {len(correction.history.names)} sites and"
    rows = f"{len(correction.conformal.labels):,} {kind} of {correction.num_classes:,} classes"
    if correction.posterior.weights.is_meta:
        return f"calibrated on {rows}"
    origin = correction.posterior.origin
    state = f"adapted to {origin.name}" if origin.shifted else "not adapted"
    return f"calibrated on {rows}, {state}"


class Finding(NamedTuple):
    subject: str
    words: str
    fields: str  # the attributes that it is read from


def findings(found: Diagnostics) -> list[Finding]:
    """Those for which there are data."""
    lines, (of_sets, of_probs) = [], guarantees_of(found)
    if (p := found.shift_p_value) is not None:
        # This test sees only the shares of the top labels, and so may miss what the other finds.
        other = "" if of_sets.premises.sites else _drift_answer(found)[0]
        words = f"{other}, though its top labels do not show it" if other else "no clear sign"
        words = f"{'yes' if p < ALARM_LEVEL else words} ({_p_value(p)})"
        lines.append(Finding("the new data differs from the source", words, "shift_p_value"))
    if (p := found.label_shift_p_value) is not None and (sites := of_sets.premises.sites):
        subject = f"the new data is unusual among the history's {sites} sites"
        words = f"{'yes' if p < ALARM_LEVEL else 'no clear sign'} ({_p_value(p)})"
        lines.append(Finding(subject, words, "label_shift_p_value"))
    elif found.label_shift_p_value is not None:
        lines.append(_drift(found, found.label_shift_p_value))
    if (number := found.confusion_condition) is not None:
        words = f"{number:,.1f} (condition number; 1 is a perfect model)"
        lines.append(
            Finding("how hard the classes are to tell apart", words, "confusion_condition")
        )
    for side in ("source", "target"):
        seen, counted = (getattr(found, f"{side}_rows_{x}") for x in ("seen", "counted"))
        if seen is not None and counted != seen:
            fields = f"{side}_rows_counted, {side}_rows_seen"
            lines.append(Finding(f"{side} rows counted", f"{counted:,} of {seen:,}", fields))
    calibration = found.calibration or "the model's softmax"
    unit = "sites" if of_sets.premises.basis is Basis.HISTORY else "here"
    return [
        *lines,
        Finding(
            "rows behind the sets",
            f"{found.calibration_rows:,}, worth {found.effective_sample_size:,.0f} {unit} "
            "(effective sample size)",
            "calibration_rows, effective_sample_size",
        ),
        Finding("coverage of the sets", of_sets.words(plain=True), "set_guarantee"),
        Finding(
            f"probabilities ({calibration})",
            "estimates, with no proved bound on their error"
            if of_probs.kind is Kind.NONE and not of_probs.reasons
            else of_probs.words(plain=True),
            "calibration, probability_guarantee",
        ),
    ]


def _drift_answer(found: Diagnostics) -> tuple[str, Premises]:
    # The outputs are told of even where labelled rows have taken their place as the evidence.
    alarm = found.label_shift_p_value is not None and found.label_shift_p_value < ALARM_LEVEL
    signs = Premises.of_outputs(alarm, found.chance_of_drift or 0)
    return "yes" if signs.alarm else "probably" * signs.drift, signs


def _drift(found: Diagnostics, p: float) -> Finding:
    answer, signs = _drift_answer(found)
    evidence = {"label_shift_p_value": _p_value(p)}
    if signs.drift and not signs.alarm:
        evidence["chance_of_drift"] = f"chance {found.chance_of_drift:.0%}"
    if signs.allows_for_drift and found.misfit_size is not None:
        evidence["misfit_size"] = f"size {found.misfit_size:.2f} on a scale of 0 to 1"
    words = f"{answer or 'no clear sign'} ({'; '.join(evidence.values())})"
    return Finding("more than the class mix has changed", words, ", ".join(evidence))


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def class_mix_table(
    found: Diagnostics, most: int, more: Mapping[str, Sequence[str]] | None = None
) -> Table:
    """Of over ``most`` classes, those that changed most. ``more`` adds or replaces columns."""
    source, target = found.source_prior, found.target_prior
    columns: dict[str, Sequence[str]] = {"source": [f"{x:.3f}" for x in source]}
    columns |= {"target": [f"{x:.3f}" for x in target], **(more or {})}
    shown = list(range(len(source)))
    if (hidden := len(shown) - most) > 0:
        shown = sorted(shown, key=lambda k: -abs(target[k] - source[k]))[:most]
    return Table(
        ["class mix", *columns],
        [[found.class_names[k], *(cells[k] for cells in columns.values())] for k in shown],
        f"{hidden:,} more, which changed less" * (hidden > 0),
    )
