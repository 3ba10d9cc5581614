"""What source and target outputs say of a shift: two tests, and bounds on the weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._parts.summary import Summary
from .._utils.messages import warn
from .._utils.tensors import in_float64
from ..functional._bins import assign_bins, bins_per_group, count_pairs, edges_of_sorted
from ..functional._contrast import rows_per_group, rows_per_group_by_class
from ..functional._features import features_of
from ..functional._marks import count_marks
from ..functional._misfit import Misfit, misfit, moved_p_value, with_stand_ins
from ..functional._sample import Sample
from ..functional._shift_tests import counted_misfit, shift_p_value
from ..functional._weight_bounds import (
    MOST_CLASSES_FOR_BOUNDS,
    Table,
    clopper_pearson,
    require_boundable,
    solve_weight_bounds,
)
from ..functional._weights import confusion_condition

_MISFIT_LEVEL = 0.01
_DOUBT_LEVEL = 0.05  # trust starts to fall here, so that it does not jump at the alarm
_HALVING_SIZE = 0.1
_MOST_CLASSES_FOR_FEATURES = 2000  # their test solves a K x K system
# Target rows beyond these add time, and little power.
_MOST_TARGET_CELLS, _MOST_TARGET_ROWS, _TARGET_ROWS_A_SOURCE_ROW = 2**21, 50_000, 4


class Counts(NamedTuple):
    """What the intervals on weights and class mixes need, on the CPU."""

    class_rows: Tensor
    confusion_and_target: tuple[Tensor, Tensor] | None  # None where weights cannot be bounded
    marks: Table | None = None
    alike: Tensor | None = None  # rows that count as one: of each class, and of the target

    def source_mix(self, delta: float) -> tuple[Tensor, Tensor]:
        """Bounds on every class's share of the source, which all hold with chance ``1 - delta``."""
        alike = 1.0 if self.alike is None else self.alike[:-1]
        return clopper_pearson(self.class_rows, delta / len(self.class_rows), alike=alike)

    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor, str | None]:
        """Likewise on the weights, and what is wrong with them, if anything."""
        assert self.confusion_and_target is not None
        top = Table.of_partition(*self.confusion_and_target)
        return solve_weight_bounds(top, delta, self.marks, self.alike)

    def mix_intervals(self) -> tuple[Tensor, Tensor | None]:
        """``(2, K)`` joint 95% intervals on the source's mix, and the target's if it has any."""
        source = torch.stack(self.source_mix(0.025))
        if self.confusion_and_target is None:
            return source, None
        return source, (torch.stack(self.weight_bounds(0.025)[:2]) * source).clamp_max(1)


class Findings(NamedTuple):
    """What the tests say of a target; NaN where there was no test."""

    shift_p_value: float = torch.nan
    label_shift_p_value: float = torch.nan
    misfit_size: float = torch.nan
    trust: float = 1.0  # the share of the estimated shift to apply

    @property
    def alarm(self) -> bool:
        """Whether label shift fails to explain the target."""
        return self.label_shift_p_value < _MISFIT_LEVEL

    def warning(self) -> str:
        return (
            f"Label shift does not explain the target (p = {self.label_shift_p_value:.2g}, misfit "
            f"size {self.misfit_size:.2f} of 1): no mix of the source's classes gives these "
            f"outputs, so no guarantee holds, and the weights keep {self.trust:.0%} of the "
            "estimated shift. Look for changed inputs or a new class, and pass group_fn if rows "
            "depend on each other. To restore coverage, label about 100 target rows and call "
            "adapt(target, labelled=rows)."
        )


def trust_in_weights(found: Misfit) -> float:
    """1 while label shift explains the target; else less, the larger the misfit.

    A change that no mix explains has a part that looks like a new mix, which no test sees. That
    part is often the larger, so even a small misfit costs much trust.
    """
    doubt = math.log(_DOUBT_LEVEL / max(found.p_value, _MISFIT_LEVEL), _DOUBT_LEVEL / _MISFIT_LEVEL)
    left = 1 / (1 + (found.size / _HALVING_SIZE) ** 3)
    return 1 - max(doubt, 0) * (1 - left)


class Evidence(Fitted):
    """Counts every row in cells: the predicted class crossed with a few bins of confidence.

    Both parts of the source are counted. The bounds use only the predicted class, which neither
    part has chosen.
    """

    _edges: Tensor
    _pairs: Tensor  # (3, P): cell, label and count
    class_rows: Tensor
    target_predictions: Tensor  # rows of each predicted class; empty without target data
    _alike: Tensor  # (K + 1,) rows that count as one: of each class, and of the target
    _marks: Tensor  # (K + 1, K + 1): a Table's source counts, bordered by its other three

    def fit(self, estimation: Summary, calibration: Summary) -> None:
        device, size = calibration.device, calibration.num_classes
        self.clear(device)
        # More than 5 bins a class would leave cells too sparse for the chi-square tail.
        bins = (estimation.counts("top") // 15).clamp(2, 5)
        edges = edges_of_sorted(*estimation.by_confidence, bins)
        self._store(device, _edges=edges, class_rows=estimation.counts() + calibration.counts())
        cells = torch.cat([self._cells(estimation), self._cells(calibration)])
        labels = torch.cat([estimation.rows["labels"], calibration.rows["labels"]])
        self._store(device, _pairs=count_pairs(cells, labels, size))
        alike = torch.ones(size + 1, dtype=torch.float64, device="cpu")
        if "groups" in calibration.rows.columns():
            groups = torch.cat([estimation.rows["groups"], calibration.rows["groups"]]).cpu()
            alike[:-1] = rows_per_group_by_class(groups, labels.cpu(), size)
        self._store(device, _alike=alike)

    def _cells(self, part: Summary) -> Tensor:
        return assign_bins(part.rows["top"], part.rows["margin"], self._edges)

    def _predicted(self) -> Tensor:
        return torch.repeat_interleave(bins_per_group(self._edges))[self._pairs[0]]

    def confusion_counts(self) -> Tensor:
        """``(K, K)`` rows by predicted class and label, on the CPU."""
        size, (_, labels, counts) = len(self.class_rows), self._pairs.cpu()
        confusion = counts.new_zeros(size, size)
        return confusion.index_put_((self._predicted().cpu(), labels), counts, accumulate=True)

    def condition(self) -> float:
        """The condition number of the hard confusion matrix; NaN where it would be dear."""
        if len(self.class_rows) > 1000:
            return torch.nan
        return confusion_condition(in_float64(self.confusion_counts()))

    def weight_bounds(self, delta: float) -> tuple[Tensor, Tensor]:
        """Bounds that hold every weight of the observed target with chance ``1 - delta``."""
        require_boundable(len(self.class_rows))
        lower, upper, problem = self.counts().weight_bounds(delta)
        if problem:
            warn(problem)
        return lower, upper

    def prior_bounds(self, lower: Tensor, upper: Tensor, delta: float) -> tuple[Tensor, Tensor]:
        """The weights of target priors within a range, allowing for error in the source prior."""
        low, high = self.counts().source_mix(delta)
        return lower.cpu() / high, (upper.cpu() / low).nan_to_num(0, torch.inf)

    def counts(self) -> Counts:
        """What a report needs to draw intervals later, apart from this module."""
        found = Counts(self.class_rows.cpu(), None)
        if self._alike.numel():
            found = found._replace(alike=self._alike.cpu())
        if not self.target_predictions.numel() or len(self.class_rows) > MOST_CLASSES_FOR_BOUNDS:
            return found
        if self._marks.numel():
            marks = self._marks.cpu()
            table = Table(marks[:-1, :-1], marks[:-1, -1], marks[-1, :-1], marks[-1, -1])
            found = found._replace(marks=table)
        top = self.confusion_counts(), self.target_predictions.cpu()
        return found._replace(confusion_and_target=top)

    def observe(self, target: Summary, source: Sample | None) -> Findings:
        """Count the target, and test it against ``source``, a sample of the rows fitted on.

        Without that sample, as in calibrations stored by 0.1, only the counts are tested.
        """
        alike = self._count(target)
        pairs, sizes = self._pairs.cpu(), bins_per_group(self._edges).cpu()
        cells = self._cells(target).cpu().bincount(minlength=int(sizes.sum()))
        tops = self._predicted().cpu().bincount(pairs[2].double(), minlength=len(sizes))
        by_top, found = shift_p_value(tops, self.target_predictions.cpu(), alike), None
        if source is None:
            in_cells = pairs[0].bincount(pairs[2].double(), minlength=len(cells))
            finer = shift_p_value(in_cells, cells, alike)
        else:
            finer, found = self._compare(source.cpu(), _sample_of(target, len(source.logits)))
        found = found or counted_misfit(pairs, cells, sizes, alike)
        return Findings(min(1.0, 2 * by_top, 2 * finer), *found, trust_in_weights(found))

    def _count(self, target: Summary) -> float:
        """Store the target's counts. Returns the most rows, of either side, that count as one."""
        self.forget_target()
        alike = self._alike.cpu().clone()
        if not alike.numel():
            alike = alike.new_ones(len(self.class_rows) + 1)
        groups = target.rows.columns().get("groups")
        # A target without ids is taken to be as dependent as the source.
        alike[-1] = alike[:-1].min() if groups is None else rows_per_group(groups)
        self._store(self._edges.device, target_predictions=target.counts("top"), _alike=alike)
        return float(alike.max())

    def _compare(self, source: Sample, target: Sample) -> tuple[float, Misfit | None]:
        """Count the marks, and test the features for any shift and for a misfit."""
        assert source.labels is not None
        size = len(self.class_rows)
        if size <= MOST_CLASSES_FOR_BOUNDS:
            marks = count_marks(source, target.logits)
            last = torch.cat([marks.class_rows, marks.target_rows[None]])
            bordered = torch.vstack([torch.column_stack([marks.source, marks.target]), last])
            self._store(self._edges.device, _marks=bordered)
        features = features_of(torch.cat([source.logits, target.logits]), source.labels)
        groups = source.groups, target.groups
        moved = moved_p_value(features.probs, len(source.labels), groups)
        if size > _MOST_CLASSES_FOR_FEATURES:
            return moved, None
        # A class that the sample has missed would pass for a new one.
        missed = (source.labels.bincount(minlength=size) == 0) & (self.class_rows.cpu() > 0)
        return moved, misfit(*with_stand_ins(features, source.labels, groups, missed))

    def forget_target(self) -> None:
        nothing = self.class_rows[:0]
        self._store(self._edges.device, target_predictions=nothing, _marks=nothing)


def _sample_of(target: Summary, source_rows: int) -> Sample:
    """A uniform sample of the target on the CPU."""
    most = min(_MOST_TARGET_CELLS // target.num_classes, _MOST_TARGET_ROWS)
    most = min(most, max(_TARGET_ROWS_A_SOURCE_ROW * source_rows, 4000))
    columns = target.sample.columns()
    rows = columns["priority"].argsort(stable=True)[:most] if len(target) > most else slice(None)
    groups = columns["groups"][rows].cpu() if "groups" in columns else None
    return Sample(columns["logits"][rows].cpu(), None, groups)
