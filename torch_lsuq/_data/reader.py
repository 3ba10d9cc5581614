"""Runs the model on one batch, and turns its outputs into rows of logits."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._utils.arrays import (
    as_array,
    as_tensor,
    column_names,
    is_array,
    is_series,
    is_table,
    shape_of,
)
from .._utils.checks import SUM_TOLERANCE, as_class_columns, check_logits
from .._utils.tensors import at_least_float32
from .batches import (
    LABEL_KEYS,
    Parts,
    are_named,
    as_batches,
    form_of,
    holds_numbers,
    in_order,
    is_sequence,
    listed,
    split,
    stacked,
    type_of,
)
from .carried import IN_BATCH, WEIGHT, Carried, Carrier
from .inputs import Convention, has_integers, run_model, spread, tables_in
from .labels import aligned, group_ids, in_row_order, index_order, with_labels, without_ignored
from .layouts import Rows, flatten
from .masks import LOSS_MASK, is_mask_name, with_masks
from .models import (
    classifier_of,
    evaluation_mode,
    feature_names,
    first_float_tensor,
    parameter_names,
)
from .names import are_class_numbers, names_told_by
from .options import Reading, SourceProfile
from .shards import RowCount


def _unchanged(batch: Any) -> Any:
    return batch


class MissingLabelsError(ValueError):
    """A batch that must have labels has none."""


@dataclass
class Reader:
    """``transfer`` and ``context`` let a trainer prepare each batch and set the precision."""

    model: Any
    reading: Reading
    seen: SourceProfile = field(default_factory=SourceProfile)
    transfer: Callable[[Any], Any] = _unchanged
    context: Callable[[], AbstractContextManager[Any]] = nullcontext
    counts: dict[str, RowCount] = field(default_factory=dict)  # of its passes, by their names
    other: Callable[[Tensor], Tensor] | None = None  # appends the other class's column

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any], num_classes: int) -> Rows:
        """Run the model as the wrapper's ``forward`` does, without a host sync."""
        if self.model is None:
            return self.from_outputs(self._run(args, kwargs), num_classes)
        values = (*args, *kwargs.values()) if kwargs else args
        num_classes -= self.other is not None
        with evaluation_mode(self.model):
            if self._are_ready(values):
                outputs = self._run(args, kwargs)
            elif torch.compiler.is_compiling() and len(args) == 1 and isinstance(args[0], dict):
                how = None if kwargs or self.seen.spread != "keywords" else "keywords"
                outputs = self._run(*spread(Parts(args, kwargs), how, self.seen)[:2])
            else:
                outputs = run_model(self._run, self.model, Parts(args, kwargs), self.seen)[0]
        tensor = self._tensor(outputs)
        if tensor.ndim == 1 and self._is_one_row(tensor, num_classes, values):
            tensor = tensor[None]
        return self._widened(self._to_predict(tensor, num_classes))

    def from_outputs(self, outputs: Any, num_classes: int) -> Rows:
        num_classes -= self.other is not None
        tensor = self._narrowed(self._tensor(outputs), num_classes)
        if tensor.ndim == 1 and self.seen.width == 2 and tensor.shape[0] == 2:
            raise ValueError(
                "Outputs of shape (2,) may be one row of two classes, as in calibration, or two "
                "rows of one logit. Use unsqueeze(0) for one row, and unsqueeze(1) for two."
            )
        return self._widened(self._to_predict(tensor, num_classes))

    def _to_predict(self, outputs: Tensor, num_classes: int) -> Rows:
        return self._rows(outputs, num_classes)

    def read(
        self,
        batch: Any,
        num_classes: int | None,
        *,
        labelled: bool,
        grouped: bool = False,
        learn: bool = False,
        needs_ids: bool = True,
        weighted: bool = True,
        carriers: Sequence[Carrier] = (),
    ) -> Rows:
        """Run the model on a batch of a pass, and mark the rows that count.

        With ``grouped``, ``group_fn`` gives the groups; unlabelled data may lack them. With
        ``learn``, what this batch looks like is noted in ``seen``. A labelled batch's
        ``sample_weight`` is read if ``weighted``, and a row of weight 0 does not count.
        """
        batch = self.transfer(batch)
        parts = aligned(split(batch, self.reading, self.seen, labelled=labelled))
        if labelled and parts.labels is None:
            hint = " Take the labels' column out of a table, and pass both." * is_table(batch)
            raise MissingLabelsError(
                "This data needs labels, but a batch has none. Give batches as (inputs, labels), "
                f"or as dicts with one of the keys {', '.join(LABEL_KEYS)}; or pass batch_fn. "
                f"A list is read as several batches: give a single batch as a tuple.{hint}"
            )
        ids = self._ids(batch, required=grouped and labelled and needs_ids)
        carriers = [IN_BATCH] * (labelled and weighted) + list(carriers)
        carried = [carrier.of(batch) for carrier in carriers]
        parts = self._without_weights(batch, parts)
        for values in (ids, *carried):
            parts = self._without(values, parts)
        inputs = [parts.kwargs.get(key) for key in self.seen.keywords]  # as in calibration
        for item in (x for carrier in carriers for x in carrier.read):
            parts = parts if any(item is x for x in inputs) else self._without(item, parts)
        rows, tensor, given = self._read(parts, num_classes, learn)
        rows = self.masked(self._widened(rows), batch, given._replace(labels=parts.labels))
        if labelled:
            unused = dict(rows.unused)
            rows = self._with_labels(rows, batch, parts.labels)
            rows = rows._replace(by_index=None if rows.positions else index_order(parts))
            if learn and (names := _label_masks(batch, parts.labels, unused, rows)):
                self.seen.label_masks = names
        else:
            rows = without_ignored(rows, parts.labels, self.reading.ignore_index)
        if self.reading.outputs == "probs":
            self._require_probabilities(tensor, rows)
        for carrier, values in zip(carriers, carried, strict=True):
            rows = carrier.attach(rows, in_row_order(carrier.name, values, [parts]))
        if WEIGHT in rows.carried:
            rows = rows.only(rows.carried[WEIGHT] > 0)
        if ids is None or not grouped:
            return rows
        ids = in_row_order("the group ids", ids, [parts])
        try:
            groups = group_ids(ids, rows.examples, rows.logits.device)
        except ValueError:
            if labelled or not is_array(batch):
                raise
            return rows  # such as batch[2], which is a row if the batch is inputs alone
        return rows._replace(groups=groups.repeat_interleave(rows.rows_an_example))

    def _with_labels(self, rows: Rows, batch: Any, labels: Any) -> Rows:
        return with_labels(rows, batch, labels, self.reading, self.seen)

    def _require_probabilities(self, outputs: Tensor, rows: Rows) -> None:
        flat = flatten(outputs, rows.layout)[0] if rows.positions else outputs
        require_probabilities(flat, rows.logits, rows.counts)

    def carrier(self, carried: Carried, data: Any, own: Iterable[Any]) -> Carrier:
        """For a pass over ``data``, of which ``own`` is this rank's part."""
        if is_series(carried.given) and isinstance(whole := as_batches(data), Sequence):
            parts = (split(batch, self.reading, self.seen, labelled=True) for batch in whole)
            carried = carried._replace(given=in_row_order(carried.name, carried.given, parts))
        return Carrier(carried, data, own, self._examples_in)

    def _examples_in(self, batch: Any) -> int:
        """Of a labelled batch, without running the model."""
        labels = split(batch, self.reading, self.seen, labelled=True).labels
        return (*shape_of(labels), 1)[0] if is_array(labels) else len(labels)

    def _read(
        self, parts: Parts, num_classes: int | None, learn: bool
    ) -> tuple[Rows, Tensor, Parts]:
        """The rows, the outputs that they were made from, and the inputs as the model took them."""
        with torch.no_grad(), self.context():
            if self.model is None:
                outputs, given, way = self._run(*parts[:2]), parts, Convention("none", None)
            else:
                outputs, given, way = run_model(self._run, self.model, parts, self.seen)
        tensor, num_classes = self._tensor(outputs), num_classes and num_classes - bool(self.other)
        if self.model is None and num_classes:
            tensor = self._narrowed(tensor, num_classes)
        if tensor.ndim == 1 and self._is_one_row(tensor, num_classes, given.args, parts.labels):
            tensor = tensor[None]
        rows = self._rows(tensor, num_classes)
        rows = rows._replace(logits=check_logits(rows.logits))
        if learn and len(rows.logits):
            note_inputs(self.seen, self.model, parts, given, way)
            width = 1 if tensor.numel() == len(rows.logits) else rows.logits.shape[1]
            note_outputs(self.seen, self.model, self.reading, outputs, width, rows, parts.labels)
        return rows, tensor, given

    def masked(self, rows: Rows, batch: Any, given: Parts) -> Rows:
        """Mark what the masks in a batch or among the model's inputs leave out. No host sync."""
        rows = with_masks(rows, self.model, batch, given)
        if not rows.unused:
            return rows
        labels = self.seen.label_masks
        return rows._replace(unused=tuple(x for x in rows.unused if x[0] not in labels))

    def _widened(self, rows: Rows) -> Rows:
        if self.other is None:
            return rows
        # torch 2.7 cannot compile ``_replace``. The last field is ``appended``.
        logits, *between, _ = rows
        return Rows(self.other(logits), *between, True)  # type: ignore[arg-type, call-arg]

    def _narrowed(self, outputs: Tensor, own_classes: int) -> Tensor:
        """A prediction's logits may come back. Their last column is then worked out again."""
        if self.other is None or self.reading.outputs != "logits" or outputs.ndim < 2:
            return outputs
        axis = 1 if self.reading.layout == "pixels" else -1
        is_wide = outputs.shape[axis] == own_classes + 1
        return outputs.narrow(axis, 0, own_classes) if is_wide else outputs

    def _are_ready(self, values: tuple[Any, ...]) -> bool:
        """Whether the inputs are tensors beside the model already, as they mostly are."""
        if not values or not isinstance(values[0], Tensor):
            return False
        for value in values[1:]:
            if not isinstance(value, Tensor) and is_array(value):
                return False
        if torch.compiler.is_compiling() or not values[0].is_cpu:
            return True
        model_tensor = first_float_tensor(self.model)
        return model_tensor is None or model_tensor.is_cpu

    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The one place that calls the model."""
        if (classifier := classifier_of(self.model)) is not None:
            kwargs = {key: x for key, x in kwargs.items() if key != LOSS_MASK}
            if self.reading.output_fn is None:
                return as_kind(classifier.logits(*args, **kwargs), self.reading.outputs)
            result = classifier.outputs(*args, **kwargs)
        elif self.model is not None:
            try:
                result = self.model(*args, **kwargs)
            except TypeError as error:
                if LOSS_MASK not in kwargs or LOSS_MASK not in str(error):
                    raise
                result = self.model(*args, **{k: x for k, x in kwargs.items() if k != LOSS_MASK})
        elif len(args) == 1 and not kwargs:
            result = args[0]
        elif args:
            raise TypeError("With model=None, pass the outputs alone. from_logits() takes u.")
        else:
            others = [key for key in kwargs if not is_mask_name(key)] or list(kwargs)
            alone = len(others) == 1 and others[0] != "logits"
            result = kwargs[others[0]] if alone else kwargs
        return result if self.reading.output_fn is None else self.reading.output_fn(result)

    def _tensor(self, outputs: Any) -> Tensor:
        if type(outputs) is Tensor:
            return outputs
        outputs = picked(outputs)
        if isinstance(outputs, Tensor):
            return as_tensor(outputs)
        return tensor_of(in_class_order(outputs, self.reading, self.seen))

    def _rows(self, outputs: Tensor, num_classes: int | None) -> Rows:
        kind, layout = self.reading.outputs, self.reading.layout
        if layout == "rows":
            return Rows(logits_of(outputs, kind, num_classes))
        flat, positions = flatten(outputs, layout)
        if (
            num_classes
            and len(positions) < self.seen.position_axes
            and flat.shape[1] not in (1, num_classes)
        ):
            raise ValueError(
                f"Outputs of shape {tuple(outputs.shape)} have fewer dimensions than those in "
                "calibration. Each item of a list is a batch: give single examples their batch "
                "dimension, with unsqueeze(0)."
            )
        return Rows(logits_of(flat, kind, num_classes), positions=positions, layout=layout)

    def _is_one_row(
        self, vector: Tensor, num_classes: int | None, inputs: tuple[Any, ...], labels: Any = None
    ) -> bool:
        """Whether a vector is one row that was squeezed, rather than one logit for each row."""
        width, size = self.seen.width, vector.shape[0]
        if width == 1 or self.reading.layout != "rows" or size < 2:
            return False
        if num_classes is not None and size != num_classes:
            return False
        if num_classes is not None and num_classes > 2:
            return True
        alone = bool(inputs) and is_array(inputs[0]) and shape_of(inputs[0])[:1] == (1,)
        if not is_array(labels) and not is_sequence(labels):
            return alone or width is not None or labels is not None
        if (*shape_of(labels), 1)[0] == 1 or (width == 2 and self.model is not None):
            return True
        # The labels may be one one-hot row that was squeezed too.
        return alone and sorted(as_array(labels).tolist()) == [0] * (size - 1) + [1]

    def _ids(self, batch: Any, *, required: bool) -> Any:
        group_fn = self.reading.group_fn
        if group_fn is None:
            return None
        try:
            ids, problem = group_fn(batch), "it returned None"
        except (LookupError, AttributeError) as error:
            ids, problem = None, f"it raised {error!r}"
        if ids is None and required:
            raise ValueError(
                f"group_fn found no ids in a labelled batch: {problem}. It is given the whole "
                "batch, and must return one number or text for each example."
            )
        return ids

    def _without_weights(self, batch: Any, parts: Parts) -> Parts:
        """They are no input, unless the model asks for them by name."""
        if type(batch) is dict and WEIGHT in batch and parts.args and parts.args[0] is batch:
            return parts._replace(args=({k: x for k, x in batch.items() if k != WEIGHT},))
        if WEIGHT not in parts.kwargs or WEIGHT in parameter_names(self.model):
            return parts
        return parts._replace(kwargs={k: x for k, x in parts.kwargs.items() if k != WEIGHT})

    def _without(self, ids: Any, parts: Parts) -> Parts:
        """The ids in a dict batch are no input, unless the model asks for them by name."""
        keys = [key for key, value in parts.kwargs.items() if ids is not None and value is ids]
        if not keys or keys[0] in parameter_names(self.model):
            return parts
        return parts._replace(kwargs={k: x for k, x in parts.kwargs.items() if k not in keys})


def _label_masks(batch: Any, labels: Any, unused: dict[str, Tensor], rows: Rows) -> list[str]:
    """The items that look like masks, and hold the labels. A target may carry them along."""
    items = batch.items() if isinstance(batch, Mapping) else ()
    same = {name for name, value in items if value is labels and is_mask_name(name)}
    return sorted(same | (unused.keys() - dict(rows.unused).keys()))


# Noting what the source's first batch looks like, so that later data is read the same way.


def note_inputs(
    seen: SourceProfile, model: Any, parts: Parts, given: Parts, way: Convention
) -> None:
    """``parts`` is what the batch held, and ``given`` what the model took."""
    inputs = parts.args[0] if len(parts.args) == 1 else parts.args or parts.kwargs
    seen.form, seen.type = form_of(inputs), type_of(inputs)
    if is_array(inputs):
        seen.row_shape = [int(size) for size in shape_of(inputs)[1:]]
    if given.kwargs:
        seen.keywords = {str(key): form_of(value) for key, value in given.kwargs.items()}
    if given.kwargs or len(given.args) > 1 or way.spread:
        seen.spread = "keywords" if given.kwargs else "positions"
    if model is None:
        return
    seen.features = feature_names(model) or ()
    seen.floating = way.conversion == "floats" and not has_integers(parts)
    if tables := tables_in(parts):
        seen.input_columns = [column_names(table) for table in tables]
    # A function that took tensors here is given tensors first, whatever comes later.
    tensors = any(isinstance(x, Tensor) for x in (*given.args, *given.kwargs.values()))
    seen.conversion = "arrays" if way.conversion == "none" and tensors else way.conversion


def note_outputs(
    seen: SourceProfile,
    model: Any,
    reading: Reading,
    outputs: Any,
    width: int,
    rows: Rows,
    labels: Any,
) -> None:
    logits, size = rows.logits, rows.logits.shape[1]
    if rows.positions:
        seen.position_axes = len(rows.positions)
    names = names_told_by(model) if reading.output_fn is None else None
    table = in_class_order(picked(outputs), reading, seen)
    if is_table(table) and len(columns := column_names(table)) == size:
        seen.output_columns = columns
        # Columns numbered in another order may be positions or labels, so they name nothing.
        if are_named(columns) and set(columns) != set(map(str, range(size))):
            names = tuple(columns)
    seen.width, seen.grouped = width, reading.group_fn is not None
    if names is not None and len(names) == size:
        own = tuple(reading.class_names or names)
        if own != names and sorted(own) == sorted(names):
            raise ValueError(
                f"class_names is {listed(own)}, but the model's outputs are in the order "
                f"{listed(names)}. Give the names in that order, or leave class_names out."
            )
        seen.names = list(names)
    for known in (seen.names, reading.class_names or ()):
        if len(known) == size and are_class_numbers(labels, known, logits, reading, model):
            seen.numbered, seen.names = True, list(known)
            break


# From what a model returns to ``(N, K)`` logits.


_OUTPUT_KEYS = ("logits", "out")  # Hugging Face's, and torchvision's for segmentation


def picked(result: Any) -> Any:
    """The tensor, array or table in a model's result."""
    if isinstance(result, Tensor):
        return result
    if isinstance(result, Mapping):
        for key in _OUTPUT_KEYS:
            if key in result:
                return picked(result[key])
    elif is_array(result):
        return result
    elif hasattr(result, "logits"):
        return picked(result.logits)
    elif isinstance(result, list):
        form = form_of(result)
        if holds_numbers(result):
            return result
        if form == "list of array1" and len({len(row) for row in result}) == 1:
            return stacked(result)
        if len(result) == 1 and is_array(result[0]):  # as ONNX Runtime returns one output
            return result[0]
        if form in ("list of mapping", "list of list of mapping"):
            raise TypeError(
                "The outputs are dicts, as a Hugging Face pipeline gives them: sorted by score, "
                "not by class. Pass a text or image classification pipeline itself as the model, "
                "or an output_fn that looks each class up by its label."
            )
    raise TypeError(
        "Expected the outputs as a tensor, an array or a table, or as an object or dict with "
        f"'logits'; got {type(result).__name__}. Pass output_fn to pick the logits out."
    )


def in_class_order(outputs: Any, reading: Reading, seen: SourceProfile) -> Any:
    """A table's columns in the order of calibration's table, or else of the class names."""
    if not is_table(outputs):
        return outputs
    found, names = column_names(outputs), tuple(reading.class_names or seen.names)
    if len(found) == 1:
        if names and len(names) == 2 and found[0] == names[0] and are_named(found):
            raise ValueError(
                f"One column is read as the second class, {names[1]!r}, but this one is named "
                f"{found[0]!r}. Give both columns."
            )
        return outputs
    if are_named(wanted := seen.output_columns):
        return in_order(outputs, wanted, "calibration saw")
    if names and are_named(found) and not (wanted and set(found) == set(wanted)):
        return in_order(outputs, names, "the classes are", renamed_warns=False)
    return in_order(outputs, wanted, "calibration saw") if wanted else outputs


def tensor_of(outputs: Any) -> Tensor:
    try:
        return as_tensor(outputs)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The outputs must be an array of numbers, one a class in every row. {error} Drop any "
            "other columns, or pass the model that turns these inputs into outputs."
        ) from None


def logits_of(outputs: Tensor, kind: str, num_classes: int | None) -> Tensor:
    """``(N, K)`` logits, without a host sync. Probabilities that are none become NaN."""
    columns = as_class_columns(outputs, num_classes)
    if kind == "logits":
        return columns
    probs = at_least_float32(columns)
    if outputs.ndim < 2 or outputs.shape[1] == 1:
        probs = torch.stack([1 - probs[:, 1], probs[:, 1]], dim=1)
    off = (probs.sum(dim=1, keepdim=True) - 1).abs() > SUM_TOLERANCE
    # 1 - sum(others) can come out a hair below 0.
    return torch.where(probs > -1e-6, probs.clamp_min(0), probs).log().masked_fill(off, torch.nan)


def as_kind(logits: Tensor, kind: str) -> Tensor:
    """Logits as ``outputs=kind`` expects them, with all their digits."""
    if kind == "logits":
        return logits
    wide = at_least_float32(logits)
    return wide.sigmoid() if logits.shape[1] == 1 else wide.softmax(dim=1)


def require_probabilities(outputs: Tensor, logits: Tensor, counts: Tensor | None) -> None:
    if not logits.isnan().any():
        return
    wrong = logits.isnan().any(dim=1) & outputs.reshape(len(logits), -1).isfinite().all(dim=1)
    if (wrong if counts is None else wrong & counts).any():
        raise ValueError(
            "With outputs='probs', each row must be non-negative and sum to 1, but some do not. "
            "If they are logits or log-probabilities, use outputs='logits'."
        )
