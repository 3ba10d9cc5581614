"""How multi-label data is read, checked and pooled: where it differs from single labels."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.batches import are_named, in_order
from .._data.carried import WEIGHT
from .._data.layouts import Rows
from .._data.models import module_of
from .._data.names import by_class, class_names_of
from .._data.options import SourceProfile
from .._data.reader import Reader
from .._engine.collector import add_rows
from .._engine.session import Session, only_target
from .._guards.base import Guard
from .._guards.reading import GuardedReader
from .._guards.rows import ProbabilitiesAsLogits
from .._guards.suites import output_guards
from .._guards.weights import fingerprint
from .._parts.fitted import all_or_nothing
from .._parts.summary import Needs, Summary
from .._stats.sample import Picked, Reservoir, Sample
from .._utils.arrays import as_tensor, column_names, is_table
from .._utils.checks import check_per_class
from .._utils.messages import warn
from .._utils.random import Draws
from .._utils.tensors import at_least_float32, cpu_by_default, may_branch_on_values
from .fits import LARGEST_LOGIT, standardised

_ROWS_TO_CORRELATE = 2048


class MultilabelReader(GuardedReader):
    """Each column is the logit of its own sigmoid, and the labels are ``(N, K)`` booleans."""

    def _rows(self, outputs: Tensor, num_classes: int | None) -> Rows:
        if outputs.ndim != 2 or outputs.shape[1] < 2 or num_classes not in (None, outputs.shape[1]):
            other = "For a single label, or for tokens or pixels, use LabelShiftUQ"
            raise ValueError(
                f"Expected outputs of shape (N, {num_classes or 'K'}), one column a label; got "
                f"{tuple(outputs.shape)}. {'Use the calibrated model' if num_classes else other}."
            )
        if not outputs.is_floating_point():
            raise TypeError(
                f"Expected floating-point outputs, got {outputs.dtype}. Pass the model's logits or "
                "probabilities, not its predicted labels."
            )
        if self.reading.outputs == "logits":
            return Rows(outputs)
        probs = at_least_float32(outputs)
        return Rows((probs.log() - (-probs).log1p()).clamp(-LARGEST_LOGIT, LARGEST_LOGIT))

    def _to_predict(self, outputs: Tensor, num_classes: int) -> Rows:
        rows = self._rows(outputs, num_classes)
        if may_branch_on_values(outputs):
            if self.reading.outputs == "probs":
                self._require_probabilities(outputs, rows)
            elif not self.seen.distributions and _seem_sigmoids(outputs):
                warn(
                    "These outputs look like probabilities, but calibration saw logits, so flags "
                    "and probabilities are wrong. Pass their logit."
                )
        return rows

    def _is_one_row(self, vector: Tensor, num_classes: int | None, *_: Any) -> bool:
        return vector.shape[0] == (num_classes or self.seen.width)

    def _require_probabilities(self, outputs: Tensor, rows: Rows) -> None:
        if ((outputs < 0) | (outputs > 1)).any():
            raise ValueError(
                "With outputs='probs', each value must lie between 0 and 1, but some do not. If "
                "they are logits, use outputs='logits'."
            )

    def _with_labels(self, rows: Rows, batch: Any, labels: Any) -> Rows:
        names, shape = class_names_of(self.reading, self.seen), rows.logits.shape
        wanted = names or self.seen.output_columns
        if is_table(labels) and are_named(wanted) and are_named(column_names(labels)):
            labels = in_order(labels, wanted, "the labels are", renamed_warns=False)
        form = f"Expected labels of shape {tuple(shape)}, with a 0 or a 1 for each label of a row"
        try:
            given = as_tensor(labels).detach()
        except (TypeError, ValueError):
            raise TypeError(f"{form}. For lists of labels, use MultiLabelBinarizer.") from None
        given = (given[None] if given.ndim == 1 and shape[0] == 1 else given).float()
        if given.shape != shape:
            raise ValueError(f"{form}; got {tuple(given.shape)}. For one a row, use LabelShiftUQ.")
        given, skip = given.to(rows.logits.device), self.reading.ignore_index
        counts = (given != (torch.nan if skip is None else skip)).any(dim=1)
        if (wrong := (given != 0) & (given != 1) & counts[:, None]).any():
            raise ValueError(
                f"{form}; got {float(given[wrong][0]):g}. Turn label smoothing off. A row with an "
                f"unknown label cannot be used: give all its labels the ignore_index ({skip})."
            )
        return rows.only(counts)._replace(labels=given == 1)


def _within_unit(values: Tensor) -> bool:
    return all(((part >= 0) & (part <= 1)).all() for part in (values[:1], values))


def _seem_sigmoids(values: Tensor) -> bool:
    return values.numel() >= 32 and _within_unit(values) and bool(values.std() > 0)


class SigmoidsAsLogits(ProbabilitiesAsLogits):
    """Outputs that are read as logits, though all lie between 0 and 1."""

    _harm = ""

    def _are_probabilities(self, outputs: Tensor) -> bool:
        return _within_unit(outputs)


class SwappedColumns(Guard):
    """A label that another output fits best, and far better than its own, and the reverse."""

    def __init__(self, role: str, loader: Any = None) -> None:
        super().__init__(role, loader)
        self._sample = Reservoir(Draws(0, "columns"), lambda _: _ROWS_TO_CORRELATE)

    def update(self, rows: Rows, kept: Rows) -> None:
        if kept.labels is not None and kept.logits.shape[1] <= _ROWS_TO_CORRELATE:
            self._sample.add(Picked(kept.logits), labels=kept.labels)

    @cpu_by_default
    def findings(self, reader: Reader) -> list[str]:
        if not (sample := self._sample.columns()):
            return []
        labels, logits = sample["labels"].float(), sample["logits"].float().nan_to_num()
        # Bounded, so that a few rows cannot make a correlation. Its noise is then 1 / sqrt(n).
        outputs = standardised(standardised(logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT)).tanh())
        z = standardised(labels).T @ outputs / len(labels) ** 0.5
        (best, column), own = z.max(dim=1), z.diagonal()
        mutual = z.argmax(dim=0)[column] == torch.arange(len(z), device=z.device)
        wrong = (mutual & (best > 2 * own.abs()) & (best - own > 6)).nonzero()[:, 0].tolist()
        names = class_names_of(reader.reading, reader.seen) or range(len(z))
        pairs = [f"label {names[k]!r} fits output {names[int(column[k])]!r}" for k in wrong[:2]]
        return [
            f"The {self.role} labels seem to be in another order than the model's outputs: "
            f"{' and '.join(pairs)} far better than its own. Put their columns in that order."
        ] * bool(wrong)


@output_guards.register
def _guards(reader: MultilabelReader, role: str, loader: Any) -> list[Guard]:
    return [SigmoidsAsLogits(role, loader), SwappedColumns(role, loader)]


class _Sampled(Summary):
    """Keeps only the sample, and a number a row by which copies on other ranks are told."""

    def add(self, logits: Any, labels: Tensor | None, more: Any = None, /, **columns: Any) -> None:
        self.num_classes, logits = logits.shape[1], logits.float()
        self._sample.add(Picked(logits), **columns, **{} if labels is None else {"labels": labels})
        margin = logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT).sum(dim=1)
        self.rows.append(margin=margin, top=margin > 0)


class MultilabelSession(Session):
    correction: Any

    def calibrate(self, source: Any, estimation: None = None) -> None:
        fresh = replace(self, reader=replace(self.reader, seen=SourceProfile(), counts={}))
        sample, module = fresh._sample(source, "source", None), module_of(self.reader.model)
        weights = "" if module is None else fingerprint(module)
        notes = {"seen": fresh.reader.seen.plain(), "weights": weights}
        self._update(partial(self.correction.fit, sample, notes))

    def adapt(
        self, target: Any = None, labelled: Any = None, sample_weight: Any = None, **known: Any
    ) -> None:
        correction, reader = self.correction, self.reader
        size, prior = correction.num_classes, known.get("prior")
        only_target(labelled is not None, target=target, prior=prior)
        if sample_weight is not None and labelled is None:
            raise ValueError(f"{WEIGHT} is for the labelled rows, so pass labelled= too.")
        if prior is not None:
            prior = by_class("the prior", prior, reader.reading, reader.seen, size)
            if ((prior := check_per_class("prior", prior, size)) > 1).any():
                raise ValueError("prior must hold each label's prevalence, from 0 to 1.")
            prior = prior.to(correction.device if correction.device.type != "mps" else "cpu")
        if target is None and labelled is None:  # only data makes the ranks meet
            with all_or_nothing(correction):
                return cpu_by_default(correction.adapt)(given=prior)
        rows = None if target is None else self._sample(target, "target", size)
        own = replace(self, reader=replace(reader, seen=replace(reader.seen, resampled=False)))
        few = None if labelled is None else own._sample(labelled, "labelled", size, sample_weight)
        doubt = "the labelled rows' loader resampled them" if own.reader.seen.resampled else None
        return self._update(partial(correction.adapt, rows, few, prior, doubt))

    def _sample(self, data: Any, name: str, size: int | None, weights: Any = None) -> Sample:
        part = _Sampled(Needs(sample=True), self.streams()(f"{name} sample"))
        (found,) = self._collect(data, name, size, partial(add_rows, part), [part], weights)
        return Sample.of((found if size is None else found.move(self.correction.device)).sample)
