"""The state of a multi-label wrapper: its options, the rows it has read, and what follows."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from .._data.names import names_or_numbers
from .._data.options import Reading, SourceProfile
from .._engine.options import Options, fit_options, options_from_saved
from .._parts.fitted import Fitted, KeepsSample
from .._parts.pages import listed
from .._stats.design import design_effect, effective_counts, relative_weights
from .._stats.guarantee import Average, Basis, Guarantee, Kind, Premises, Scope
from .._stats.sample import Sample
from .._utils.checks import check_choice, check_level
from .._utils.messages import quietly, warn
from .._utils.tensors import cpu_by_default, in_float64, like
from ..functional._thresholds import per_class_levels
from ..shift._constants import ALARM_LEVEL
from .fits import LARGEST_LOGIT, Line, Tilt, blocks_of, fit_lines, lowest_kept, offsets

TASK = "multilabel"
OPTIONS = (
    *("alpha", "method", "assume", "outputs", "ignore_index", "seed", "class_names"),
    *("batch_fn", "output_fn", "group_fn", "progress", "distributed"),
)
_UNUSED: dict[str, Any] = {
    **{"score": "aps", "randomized": False, "include_top": False, "tie_break": "shared"},
    **{"estimator": "moments", "calibration": "scaling", "bins": None, "delta": None},
}
_UNLIKE = "the labelled rows are unlike the target"


@dataclass(frozen=True, kw_only=True)
class MultilabelOptions(Options):
    """Those in ``OPTIONS``. The others are fixed, and are not stored."""

    @classmethod
    def of(cls, **given: Any) -> "MultilabelOptions":
        check_choice("method", given["method"], ("label-conditional", "weighted"))
        options = cls(**_UNUSED, **given)
        if options.method == "weighted":
            check_level("alpha", options.alpha)
        return options

    def changed(self, **options: Any) -> "MultilabelOptions":
        return self.of(**{name: getattr(self, name) for name in OPTIONS} | options)

    def plain(self) -> dict[str, Any]:
        return {k: x for k, x in super().plain().items() if k in OPTIONS} | {"task": TASK}

    @staticmethod
    def from_saved(plain: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
        """The wrapper's keyword arguments, from ``plain()`` and those given again."""
        saved = _UNUSED | {name: x for name, x in plain.items() if name != "task"}
        found = options_from_saved(saved, overrides)
        return {name: x for name, x in found.items() if name in OPTIONS or name in overrides}


class Kept(KeepsSample):
    def keep(self, device: torch.device, sample: Sample | None) -> None:
        self._store_sample(device, sample or Sample(torch.empty(0)))


class MultilabelCorrection(Fitted):
    """Keeps the source's, the target's and the labelled rows, and derives the rest from them.

    A prediction reads only ``line`` and ``cutoffs``, so adapting cannot break a compiled graph.
    """

    source_line: Tensor  # (2, K) slopes and biases
    line: Tensor  # the same for the target
    cutoffs: Tensor  # (K,) a label is flagged from this logit on
    weights: Tensor  # (B, n) of the source's rows, for each block of labels
    given: Tensor  # (K,) prevalences, if the user knows them
    prevalences: Tensor
    variances: Tensor  # (K,) of the prevalences

    other = None  # the reader adds no column

    def __init__(self, options: MultilabelOptions) -> None:
        super().__init__()
        self.options = options
        self.source, self.target, self.labelled = Kept(), Kept(), Kept()

    def settings(self) -> dict[str, Any]:
        return fit_options(self.options.plain())

    def _default_settings(self) -> dict[str, Any]:
        return {x.name: x.default for x in fields(Options)}

    @property
    def num_classes(self) -> int:
        """0 before calibration."""
        return self.cutoffs.shape[0]

    @property
    def device(self) -> torch.device:
        return self.cutoffs.device

    @property
    def reading(self) -> Reading:
        return self.options.reading()

    @property
    def seen(self) -> SourceProfile:
        return SourceProfile(**self.notes.get("seen", {}))

    @property
    def class_names(self) -> tuple[str, ...]:
        return names_or_numbers(self.reading, self.seen, self.num_classes)

    @property
    def has_target(self) -> bool:
        return self.notes.get("basis", Basis.SOURCE.name) != Basis.SOURCE.name

    def check_classes(self, num_classes: int) -> None:
        per_class_levels(self.options.alpha, num_classes)
        self.options.check_names(num_classes)

    def forward(self, logits: Tensor, u: None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities. A label whose logit is NaN is flagged."""
        narrow, line = logits.float(), like(self.line, logits)
        return ~(narrow < like(self.cutoffs, narrow)), Line(line[0], line[1]).scaled(
            logits
        ).sigmoid()

    def fit(self, source: Sample, notes: dict[str, Any]) -> None:
        (logits, labels, *_), device = source, source.logits.device
        assert labels is not None
        self.clear(device)
        self.notes, ones = notes, torch.ones_like(logits[0])
        start, rows = Line(ones, 0 * ones), torch.ones_like(logits[:, 0])
        line, _ = fit_lines(logits, labels, rows, start, (0.25, 0.1))
        self._store(device, source_line=torch.stack(line), cutoffs=ones)
        self.source.keep(device, source._replace(weights=None))
        self.adapt()
        if (backwards := (line.slope < 0.01) & (labels.sum(dim=0) >= 20)).any():
            warn(
                f"The outputs do not rise with the labels of {self.named(backwards)}. Check that "
                "the labels' columns and rows are in the order of the outputs, and that 1 means "
                "present."
            )

    def adapt(
        self,
        target: Sample | None = None,
        labelled: Sample | None = None,
        given: Tensor | None = None,
        doubt: str | None = None,
    ) -> None:
        """Weight the source to match the target, and then let any labelled rows correct that."""
        source, device, options = self.source.sample, self.device, self.options
        assert source is not None
        assert source.labels is not None
        base, blocks = Line(*self.source_line), blocks_of(self.num_classes)
        weights, variances, p_value = self._weights(target, given)
        lines, scores, matched = [], [], []
        for at, w in zip(blocks, weights, strict=True):
            logits, labels = source.logits[:, at].contiguous(), source.labels[:, at]
            counts, start = like(effective_counts(w), logits), Line(*self.source_line[:, at])
            line, held_out = fit_lines(logits, labels, counts, start, (4, 0.1))
            lines.append(torch.stack(line))
            scores.append(held_out)
            matched.append(w @ in_float64(labels))
        line, held_out, rates = Line(*torch.cat(lines, 1)), torch.cat(scores, 1), torch.cat(matched)
        if given is not None:
            self._warn_if_unreached(rates, given := like(given, rates))
            rates = given
        elif target is not None:  # the mean probability needs no source rows, so it is less noisy
            probs = in_float64(line.scaled(target.logits).sigmoid())
            variances, rates = variances + (probs.mean(dim=0) - rates) ** 2, probs.mean(dim=0)
            variances += _noise(rates, target.groups, probs)
        else:
            variances = _noise(rates, source.groups, in_float64(source.labels))
        # The cutoffs come first: a score that has seen the labelled rows would lose the guarantee.
        if options.method == "weighted":
            cutoffs, own = self._common_cutoff(line, held_out, weights, labelled)
        else:
            cutoffs, own = self._cutoff_for_each(labelled)
        if labelled is not None:
            doubt = doubt or (target and _unlike(base, labelled, target))
            line, *pooled = _with_labelled(line, rates, variances, labelled)
            rates, variances = pooled if given is None else (rates, variances)
        known = {Basis.LABELS: labelled, Basis.OUTPUTS: target, Basis.GIVEN: given}
        basis = next((name for name, x in known.items() if x is not None), Basis.SOURCE)
        found = {"basis": basis.name, "p_value": p_value, "doubt": doubt, "on_target": own}
        self.notes = self.notes | found
        self.target.keep(device, target)
        self.labelled.keep(device, labelled)
        state = {"weights": weights, "prevalences": rates, "variances": variances}
        state |= {"given": rates[:0] if given is None else given, "line": torch.stack(line)}
        self._store(device, cutoffs=cutoffs.float(), **state)
        for message in self.warnings():
            warn(message)

    def _weights(self, target: Sample | None, given: Tensor | None) -> tuple[Tensor, Tensor, float]:
        """For each block of labels; the prevalences' variances under them; and the alarm's p."""
        source: Any = self.source.sample
        base, blocks = Line(*self.source_line), blocks_of(self.num_classes)
        none, rows = torch.zeros_like(in_float64(base.bias)), len(source.logits)
        goal = given if target is None else target._replace(logits=base.scaled(target.logits))
        if goal is None:
            return none.new_full((len(blocks), rows), 1 / rows), none, 1.0
        source = source._replace(logits=base.scaled(source.logits))
        weights, variances, p_value = [], [], 1.0
        for at in blocks:
            tilt = Tilt(source, goal, at, target is not None and not self.options.assume)
            weights.append(tilt.weights)
            if target is not None:
                variances.append(tilt.variances)
                p_value = min(p_value, len(blocks) * tilt.p_value())  # Bonferroni
        return torch.stack(weights), torch.cat(variances or [none]), p_value

    def _cutoff_for_each(self, labelled: Sample | None) -> tuple[Tensor, bool]:
        """From each label's positive rows: the labelled ones, if twice the fewest that would do."""
        size, source = self.num_classes, self.source.sample
        alpha = like(per_class_levels(self.options.alpha, size), in_float64(self.cutoffs))

        def cut(rows: Any) -> tuple[Tensor, Tensor]:
            logits = rows.logits.masked_fill(~rows.labels, torch.inf)
            most = max(1, int(rows.labels.sum(dim=0).max()))
            lowest, index = in_float64(logits).topk(most, dim=0, largest=False)
            mass = in_float64(rows.labels) * relative_weights(rows.weights, logits)[:, None]
            found = lowest_kept(lowest, mass.gather(0, index), torch.ones_like(alpha), alpha)
            return found, mass.sum(dim=0) * alpha >= 2

        if labelled is None:
            return cut(source)[0], False
        theirs, enough = cut(labelled)
        return theirs.where(enough, cut(source)[0]), bool(enough.all())

    def _common_cutoff(
        self, line: Line, held_out: Tensor, weights: Tensor, labelled: Sample | None
    ) -> tuple[Tensor, bool]:
        """One cutoff on the probabilities, which bounds the share of a row's labels missed."""
        rows: Any = labelled or self.source.sample
        line, labels = Line(*map(in_float64, line)), in_float64(rows.labels)
        scores, count = in_float64(held_out), labels.sum(dim=1)
        if labelled is not None:
            scores = line.scaled(in_float64(rows.logits))
            weights = relative_weights(rows.weights, rows.logits).expand(len(weights), -1)
        weights, blocks = weights * (count > 0), blocks_of(self.num_classes)
        # The row to come has the largest sampling weight, or a typical weight of the target's rows.
        new = weights.new_ones(()) if labelled else weights.square().sum() / weights.sum()
        shares = zip(weights / count.clamp_min(1), blocks, strict=True)
        mass = torch.cat([x[:, None].expand_as(labels[:, at]) for x, at in shares], dim=1)
        scores, mass = (x[labels > 0][:, None] for x in (scores, mass))
        if not len(scores):
            return torch.full_like(line.bias, -torch.inf), labelled is not None
        lowest = lowest_kept(scores, mass, new * design_effect(rows.groups), self.options.alpha)
        cutoffs = (lowest - 1e-9 - line.bias) / line.slope
        return cutoffs.masked_fill(cutoffs <= -LARGEST_LOGIT, -torch.inf), labelled is not None

    def _warn_if_unreached(self, reached: Tensor, given: Tensor) -> None:
        if (off := (reached - given).abs() > 0.005 + 0.1 * given).any():
            warn(
                f"No weighting of the source's rows reaches the prior for {self.named(off)}, so "
                "the correction falls short of it. Check the prior, or add source rows like the "
                "target's."
            )

    @cpu_by_default
    def with_options(self, options: MultilabelOptions) -> "MultilabelCorrection":
        twin = self.fork()
        twin.options = options
        if self.num_classes:
            twin.check_classes(self.num_classes)
        if self.num_classes and twin.settings() != self.settings():
            given = self.given if len(self.given) else None
            twin.adapt(self.target.sample, self.labelled.sample, given, self.notes["doubt"])
        return twin

    @cpu_by_default
    def uncorrected(self) -> "MultilabelCorrection":
        twin = self.fork()
        if self.has_target:
            with quietly():
                twin.adapt()
        return twin

    def named(self, labels: Tensor) -> str:
        names = self.class_names
        return listed([names[k] for k in labels.nonzero()[:, 0].tolist()], 12)

    @property
    def alarm(self) -> bool:
        return self.notes["p_value"] < ALARM_LEVEL

    def warnings(self) -> list[str]:
        """What stands against this calibration, with one message for all the labels concerned."""
        found, labels = [], self.source._labels
        if (always := self.cutoffs == -torch.inf).any():
            found.append(
                f"Too few positive rows for {self.named(always)}, so every row gets those "
                "flags. A cutoff needs about 1 / alpha positive rows: add some, or raise alpha."
            )
        elif self.options.method == "weighted" and (rare := labels.sum(dim=0) < 5).any():
            found.append(
                f"Too few positive rows in the source for {self.named(rare)}, whose prevalences "
                "and probabilities are rough. Add source rows that have them."
            )
        if self.alarm and not self.notes["on_target"]:
            found.append(
                "Label shift does not explain the target: the outputs have changed in other ways "
                "too, so no guarantee holds. Label about 100 random target rows, and pass them as "
                "labelled= with method='weighted'; see docs/multilabel.md."
            )
        if self.notes["doubt"] == _UNLIKE:
            found.append(
                "The labelled rows are unlike the target, so no guarantee holds. Draw them at "
                "random, or pass the inverse of each row's chance as sample_weight."
            )
        return found

    @property
    def guarantee(self) -> Guarantee:
        """Of the recall: each label's, or the average row's."""
        basis, on_target = Basis[self.notes["basis"]], self.notes["on_target"]
        rows: Any = (self.labelled if on_target else self.source).sample
        if on_target:
            found = Guarantee(Kind.FINITE_SAMPLE, Scope.ANY_SHIFT)
            if rows.weights is None:
                found = found.assuming("the labelled rows are a random draw")
        elif self.options.method != "weighted":
            found = Guarantee(Kind.FINITE_SAMPLE, Scope.ANY_LABEL_SHIFT).assuming(
                "a label's outputs do not depend on which other labels come with it"
            )
        else:
            scope = Scope.LABEL_SHIFT if self.has_target else Scope.SOURCE
            found = Guarantee(Kind.APPROXIMATE, scope, survives_shift=self.has_target)
        if rows.groups is not None:
            found = found.weakened(Kind.APPROXIMATE, "rows of one group are dependent")
        if rows.weights is not None:
            found = found.assuming("the sampling weights are right, and no row's is larger")
        doubt = self.notes["doubt"]
        if self.seen.resampled and not on_target:
            doubt = "the source's loader resampled its rows"
        alarm, assumed = self.alarm and not on_target, bool(self.options.assume)
        average = Average.ROWS if self.options.method == "weighted" else Average.NOTHING
        premises = Premises(basis, on_target, assumed, alarm, doubt=doubt)
        return replace(found, average=average).resting_on(premises)


def _noise(rates: Tensor, groups: Tensor | None, values: Tensor) -> Tensor:
    """The variance of prevalences that are counted on these rows."""
    return rates * (1 - rates) * design_effect(groups, values - rates) / len(values)


def _with_labelled(
    line: Line, rates: Tensor, variances: Tensor, rows: Sample
) -> tuple[Line, Tensor, Tensor]:
    """The scaling, the prevalences and their variances, after labelled rows."""
    assert rows.labels is not None
    y = in_float64(rows.labels)
    counts = effective_counts(relative_weights(rows.weights, y))
    counts = counts / design_effect(rows.groups, y - y.mean(dim=0))
    bias = line.bias + like(offsets(line.scaled(rows.logits), y, counts)[0], line.bias)
    odds = rates.logit(1e-6)
    change, spread = offsets(odds.expand_as(y), y, counts)
    rates = (odds + change).sigmoid()
    counted = (rates * (1 - rates) + 1 / counts.sum()) / counts.sum()
    variances = (variances + spread * (rates * (1 - rates)) ** 2).minimum(counted)
    return Line(line.slope, bias), rates, variances


def _unlike(line: Line, labelled: Sample, target: Sample) -> str | None:
    """Rows are mostly picked for their findings or for the model's doubt, so compare those."""
    means, noise = [], 0.0
    for rows in (labelled, target):
        probs = in_float64(line.scaled(rows.logits)).sigmoid()
        marks = torch.stack([probs.sum(dim=1), (probs * (1 - probs)).sum(dim=1)], dim=1)
        counts = effective_counts(relative_weights(rows.weights, probs))
        means.append(counts @ marks / counts.sum())
        noise += design_effect(rows.groups) / float(counts.sum())
    errors = (marks.var(dim=0, correction=0) * noise).sqrt()
    return _UNLIKE if ((means[0] - means[1]).abs() > 4 * errors + 1e-9).any() else None
