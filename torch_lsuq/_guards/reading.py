"""Checks that need a batch's inputs or raw outputs, and so run inside the reader.

They compare what a model or a table declares with what calibration saw. At prediction they read
values only on a CPU.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.batches import LABEL_KEYS, Parts, are_named, form_of, listed
from .._data.layouts import Rows
from .._data.models import ScikitClassifier, classifier_of, feature_names, several_labels_error
from .._data.names import class_names_of, names_told_by
from .._data.options import Reading, SourceProfile
from .._data.reader import Reader
from .._utils.arrays import as_array, column_names, is_array, is_table, select_columns, shape_of
from .._utils.messages import warn
from .._utils.tensors import may_branch_on_values
from .rows import look_like_probabilities

_ROWS_TO_COMPARE = 512
_NO_MODEL = (
    "This calibration was made with a model, but loaded without one, so what it is given is read "
    "as outputs. Pass the model to load(). For stored outputs, use from_logits(), or load with "
    "model=lambda outputs: outputs."
)


@dataclass
class GuardedReader(Reader):
    """The reader of the wrapper, the policy, the stream and the callback."""

    # For source rows: a classifier's own prediction, and whether the top output is that class.
    _agreement: list[tuple[str, bool]] = field(default_factory=list)

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any], num_classes: int) -> Rows:
        if not self._lacks_model() or torch.compiler.is_compiling():
            return Reader.call(self, args, kwargs, num_classes)
        with _missing_model(Parts(args, kwargs), self.seen):
            return Reader.call(self, args, kwargs, num_classes)

    def _lacks_model(self) -> bool:
        return self.model is None and self.seen.conversion is not None

    def _read(self, parts: Parts, num_classes: int | None, learn: bool) -> Any:
        if self._lacks_model():
            with _missing_model(parts, self.seen):
                return Reader._read(self, parts, num_classes, learn)
        found = Reader._read(self, parts, num_classes, learn)
        classifier = classifier_of(self.model)
        due = learn or 0 < len(self._agreement) < _ROWS_TO_COMPARE
        if due and isinstance(classifier, ScikitClassifier) and self.reading.output_fn is None:
            self._compare_with_predict(classifier, found[2], found[0].logits)
        return found

    def _compare_with_predict(self, view: ScikitClassifier, given: Parts, logits: Tensor) -> None:
        """Finds what is no score for each exclusive class, however deep the estimator lies."""
        some = slice(None, None, 1 + len(logits) // _ROWS_TO_COMPARE)
        name, classes = type(view.model).__name__, list(view.classes)
        try:
            own = as_array(view.model.predict(view.rows(*given.args, **given.kwargs)[some]))
        except Exception:  # a classifier need not have predict, nor its inputs a slice
            own = np.empty(0)
        if own.ndim > 1 and own.shape[1] > 1:
            raise several_labels_error(name)
        # A tuned threshold or costs may part predict from probabilities, which are still right.
        if hasattr(view.model, "predict_proba") or len(classes) < 3:
            return
        pairwise = logits.shape[1] != len(classes)
        if not pairwise:
            top = logits[some].argmax(dim=1).tolist()
            pairs = zip(own.ravel().tolist(), top, strict=False)
            self._agreement += [(str(x), bool(x == classes[k])) for x, k in pairs]
            pairwise = _mostly_disagree(self._agreement)
        if pairwise:
            raise ValueError(
                f"The {name}'s top score is not the class that it predicts, as when it scores "
                "pairs of classes. Set decision_function_shape='ovr', for one score a class."
            )

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self.model is not None and not callable(self.model):  # it may have been fitted again
            _warn_of_other_classes(self.model, self.reading, self.seen)
        return Reader._run(self, args, kwargs)

    def _tensor(self, outputs: Any) -> Tensor:
        if type(outputs) is Tensor:
            return outputs
        if is_table(outputs):
            _refuse_label_column(outputs, self.reading, self.seen)
        return Reader._tensor(self, outputs)

    def _to_predict(self, outputs: Tensor, num_classes: int) -> Rows:
        rows = self._rows(outputs, num_classes)
        if not may_branch_on_values(rows.logits) or not rows.logits.shape[0]:
            return rows
        if self.reading.outputs == "probs":
            if _are_logits(outputs, rows.logits):
                warn(
                    "These outputs look like logits, but calibration was with outputs='probs', so "
                    "they get all labels and NaN. Apply a softmax, or to one column a sigmoid."
                )
        elif not self.seen.distributions and _are_probabilities(rows.logits):
            warn(
                "These outputs look like probabilities, but calibration saw logits, so sets and "
                "probabilities are wrong. Pass their logarithm, or for one column their logit."
            )
        return rows


def _mostly_disagree(agreement: list[tuple[str, bool]]) -> bool:
    """In any one class, since scores of pairs may well agree in the commonest."""
    _, which, rows = np.unique([x for x, _ in agreement], return_inverse=True, return_counts=True)
    agreed = np.bincount(which.astype(int), [x for _, x in agreement], len(rows))
    return bool((rows - 5 * agreed >= 5).any())


def _are_probabilities(logits: Tensor) -> bool:
    first = logits if logits.numel() <= 1024 else logits[:2]  # which nearly always settle it
    if not first.min().item() >= 0 or not look_like_probabilities(logits):
        return False
    if len(logits) >= 32:
        return bool((logits != logits[0]).any())
    # A few rows of logits may pass by chance, but hardly to five digits.
    exact = ((logits.sum(dim=1) - 1).abs() < 1e-5).all()
    return bool(exact and (logits * 10).frac().any())


def _are_logits(outputs: Tensor, logits: Tensor) -> bool:
    if not logits.sum().isnan():
        return False
    outside = outputs.isfinite() & ((outputs - 0.5).abs() > 0.55)
    return bool(outside.any() and 2 * logits.isnan().any(dim=1).sum() > len(logits))


def _refuse_label_column(table: Any, reading: Reading, seen: SourceProfile) -> None:
    classes = (*(class_names_of(reading, seen) or ()), *seen.output_columns)
    for k, name in enumerate(column_names(table)):
        if name.casefold() not in LABEL_KEYS or name in classes:
            continue
        if as_array(select_columns(table, [k])).dtype.kind == "f":
            continue  # a class may have such a name
        values = as_array(table)
        if values.dtype.kind != "f" or not np.allclose(values.sum(axis=1), 1):
            raise ValueError(
                f"The outputs' column {name!r} seems to hold labels, and would be read as a class. "
                "Drop it from the outputs, and give labelled data as (outputs, labels)."
            )


@contextmanager
def _missing_model(parts: Parts, seen: SourceProfile) -> Iterator[None]:
    """Outputs may still be given, so only what fails, or is like the source's inputs, is told."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{_NO_MODEL} As outputs they fail: {error}") from None
    inputs = parts.args[0] if parts.args else parts.kwargs
    if isinstance(inputs, Mapping):
        if "logits" in inputs:
            return
        inputs = next(iter(inputs.values()), None)
    if is_table(inputs) and seen.input_columns and are_named(seen.input_columns[0]):
        alike = set(seen.input_columns[0]) <= set(column_names(inputs))
    elif is_array(inputs) and seen.row_shape is not None:
        shape = list(shape_of(inputs)[1:])
        alike = (len(shape), shape[:1]) == (len(seen.row_shape), seen.row_shape[:1])
    else:
        alike = form_of(inputs) in (seen.form, *seen.keywords.values())
    if alike:
        warn(_NO_MODEL)


def warn_of_other_model(model: Any, reading: Reading, seen: SourceProfile) -> None:
    """A model that declares other classes or features than the calibrated one did."""
    _warn_of_other_classes(model, reading, seen)
    if seen.features:
        _compare("features", seen.features, feature_names(model))


def _warn_of_other_classes(model: Any, reading: Reading, seen: SourceProfile) -> None:
    if not (seen.names or reading.class_names):
        return
    if reading.output_fn is not None or not (now := names_told_by(model)):
        return
    then = seen.names or reading.class_names or ()
    from_option = not seen.names or (seen.numbered and tuple(then) == reading.class_names)
    # Names that the model did not give may be other words for its classes, but not in other order.
    if not (from_option or are_named(seen.output_columns)) or sorted(then) == sorted(now):
        _compare("classes", then, now)


def _compare(kind: str, then: Sequence[str], now: Sequence[str]) -> None:
    if not then or not now or list(now) == list(then):
        return
    if {then[0], now[0]}.isdisjoint(("LABEL_0", "Column_0")):  # stand-ins for names never given
        warn(
            f"The model's {kind} are {listed(now)}, but were {listed(then)} in calibration, so no "
            "guarantee holds. Use the model that was calibrated, or calibrate again."
        )
