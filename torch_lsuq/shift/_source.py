"""What is known of the source: a sample of its rows, counts of all of them, and a scaling."""

from functools import cached_property

import torch
from torch import Tensor

from .._parts.fitted import KeepsSample
from .._parts.summary import Split, Summary
from .._stats.bins import assign_bins, bins_per_group, count_pairs, edges_of_sorted
from .._stats.design import class_design_effects
from .._stats.sample import Sample
from .._stats.scaling import Scaling, apply_scaling, fit_scaling
from .._utils.messages import method_without_weights, quietly, warn
from .._utils.tensors import in_float64, off_mps, probabilities, row_chunks
from ..functional._weights import confusion_condition

_MOST_CLASSES_FOR_CONDITION, _MOST_CLASSES_TO_WARN = 1500, 300  # it takes K**3 steps
_ILL_CONDITIONED = 1000.0  # higher than for BBSE, as the posterior allows for its noise


class SourceModel(KeepsSample):
    """Both parts of the source together, fitted once and shared by every target.

    Every row is also counted in a *cell*: its predicted class crossed with a few bins of
    confidence. The finite-sample bounds read only the predicted class, which no row has chosen.
    ``sample`` is uniform, and ``stratified`` adds to it the rows that were kept of rare classes.
    Release 0.1 stored the counts without the sample.
    """

    prior: Tensor  # the class mix of the estimation part, to which the weights are ratios
    class_rows: Tensor
    calibrates: Tensor  # marks the sample's rows of the calibration part
    rare_calibrates: Tensor  # likewise for the rows that the stratified sample adds
    _design_effects: Tensor  # (K,) worst cases; empty without groups
    _edges: Tensor  # of the cells
    _pairs: Tensor  # (3, P): cell, label and count
    _scaling: Tensor  # temperature, floor and bias, if calibrating has fitted them to all rows

    def fit(self, source: Split) -> None:
        parts = estimation, calibration = source.estimation, source.calibration
        device, size = calibration.device, calibration.num_classes
        self.clear(device)
        class_rows = estimation.counts() + calibration.counts()
        edges = edges_of_sorted(
            *estimation.by_confidence, (estimation.counts("top") // 15).clamp(2, 5)
        )
        self._store(device, class_rows=class_rows, _edges=edges)
        labels = torch.cat([part.rows["labels"] for part in parts])
        pairs = count_pairs(torch.cat([self.cells_of(part) for part in parts]), labels, size)
        self._store(device, _pairs=pairs, prior=self.mix_of(source.for_weights.counts()))
        if "groups" in calibration.rows.columns():
            groups = torch.cat([part.rows["groups"] for part in parts])
            self._store(device, _design_effects=class_design_effects(labels, groups, size))
        if source.crossed:
            temperature, bias, floor = source.for_weights.scaling
            self._store(device, _scaling=torch.cat([temperature[None], floor[None], bias]))
        rows = source.sample.all_columns()
        sample, calibrates = Sample.of(rows), rows["second"]
        uniform = len(source.sample.columns()["labels"])
        if uniform < len(sample.logits):
            weights = class_rows / rows["labels"].bincount(minlength=size)
            sample = sample._replace(weights=weights[sample.labels])
        self._store(device, calibrates=calibrates[:uniform], rare_calibrates=calibrates[uniform:])
        self._store_sample(device, sample, copy=False)
        self._fits()  # so that forks share what is worked out later

    @property
    def stratified(self) -> Sample | None:
        """Uniform within each class. A row's weight is how many of its class it stands for."""
        return super().sample

    @property
    def sample(self) -> Sample | None:
        if (rows := self.stratified) is None or rows.weights is None:
            return rows
        return rows._replace(weights=None).map(lambda x: x[: len(self.calibrates)])

    @property
    def design_effects(self) -> Tensor:
        """``(K,)`` worst cases among each class's rows, on the CPU."""
        effects = self._design_effects.cpu().double()
        return effects if effects.numel() else effects.new_ones(len(self.class_rows))

    @property
    def mix(self) -> Tensor:
        """The class mix of all rows."""
        return in_float64(self.class_rows) / int(self.class_rows.sum())

    def mix_of(self, counts: Tensor) -> Tensor:
        """The mix of a part with these counts. A class that it lacks has the whole's share."""
        rows = in_float64(counts)
        mix = torch.where(rows > 0, rows / rows.sum(), self.mix)
        return mix / mix.sum()

    def probs(self, logits: Tensor) -> Tensor:
        """The scaled model's probabilities for the source: positive, float32, and off MPS."""
        logits, scaling = off_mps(logits), self._fits().scaling
        probs = torch.empty_like(logits, dtype=torch.float32)
        for chunk in row_chunks(logits, copies=2):
            torch.clamp_min(
                probabilities(apply_scaling(logits[chunk], scaling)).float(),
                1e-12,
                out=probs[chunk],
            )
        return probs

    def condition(self) -> float:
        """The condition number of the confusion matrix; NaN where it would be dear."""
        if len(self.class_rows) > _MOST_CLASSES_FOR_CONDITION:
            return torch.nan
        if self.sample is None:
            return confusion_condition(self.confusion_counts().double())
        return self._fits().condition

    def warn_if_ill_conditioned(self) -> None:
        if len(self.class_rows) <= _MOST_CLASSES_TO_WARN and self.condition() > _ILL_CONDITIONED:
            warn(
                "The confusion matrix is ill-conditioned (condition number "
                f"{self.condition():.3g}): the model hardly tells some classes apart, or they have "
                "very few rows. The weights may be far off. "
                f"{method_without_weights(self.class_rows // 2)} needs none."
            )

    def _fits(self) -> "_Fits":
        logits, labels = (x[: len(self.calibrates)] for x in (self._logits, self._labels))
        return self._derived((self._logits,), lambda: _Fits(logits, labels, self._scaling))

    def cells_of(self, part: Summary) -> Tensor:
        return assign_bins(part.rows["top"], part.rows["margin"], self._edges)

    def cell_counts(self) -> tuple[Tensor, Tensor]:
        """``(3, P)`` cell, label and count, and each top label's number of cells."""
        return off_mps(self._pairs), off_mps(bins_per_group(self._edges))

    def confusion_counts(self) -> Tensor:
        """``(K, K)`` rows by predicted class and label."""
        (cells, labels, counts), sizes = self.cell_counts()
        predicted = torch.repeat_interleave(sizes)[cells]
        confusion = counts.new_zeros(len(sizes), len(sizes))
        return confusion.index_put_((predicted, labels), counts, accumulate=True)


class _Fits:
    """What follows from the sample, worked out when it is first asked for."""

    def __init__(self, logits: Tensor, labels: Tensor, scaling: Tensor) -> None:
        self._logits, self._labels, self._stored = logits, labels, scaling

    @cached_property
    def scaling(self) -> Scaling:
        if (stored := off_mps(self._stored)).numel():
            return stored[0], stored[2:], stored[1]
        with quietly():  # a rough fit gives valid features too
            return fit_scaling(self._logits, self._labels)

    @cached_property
    def condition(self) -> float:
        """Of the classes' mean likelihoods, which needs no class to be ranked first."""
        logits, labels, size = off_mps(self._logits), off_mps(self._labels), self._logits.shape[1]
        log_prior = (labels.bincount(minlength=size) + 0.5).log()
        present, labels = labels.unique(return_inverse=True)
        sums = logits.new_zeros(len(present), size, dtype=torch.float64)
        for chunk in row_chunks(logits):
            scaled = apply_scaling(logits[chunk], self.scaling) - log_prior
            sums.index_add_(0, labels[chunk], probabilities(scaled).double())
        return confusion_condition(sums.T)
