"""Class names: where they come from, and the way between them and indices."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from .._utils.arrays import as_array, as_tensor, column_names, is_array, is_series, is_table
from .._utils.checks import OFFER_OTHER_CLASS, missing_labels_error
from .._utils.messages import warn
from .batches import are_named, in_order, is_sequence, listed
from .models import classifier_of
from .options import Reading, SourceProfile


def check_class_names(value: Any) -> tuple[str, ...] | None:
    """Names in the order of the labels, from a list, an ``id2label`` or a ``label2id`` dict."""
    if value is None:
        return None
    if isinstance(value, str | set | frozenset):
        raise TypeError("class_names must be a list of names, in the order of the labels.")
    if is_series(value):
        index, usual = column_names(value), [str(k) for k in range(len(value))]
        if index != usual and set(index) == set(usual):
            warn(
                "class_names is read in the order of its rows, but its index has another. Pass "
                ".sort_index() if the index holds the labels, or else .tolist()."
            )
    if not isinstance(value, Mapping):
        return tuple(map(_text, value.tolist() if hasattr(value, "tolist") else value))
    indices = [str(k) for k in range(len(value))]  # JSON turns keys into text
    pairs = [list(value.items()), [(index, name) for name, index in value.items()]]
    # In {"0": 0, "1": 1, "10": 2, ...}, as ImageFolder gives, the true integers are the indices.
    pairs.sort(key=lambda found: not all(isinstance(index, Integral) for index, _ in found))
    for found in pairs:
        names = {str(index): _text(name) for index, name in found}
        if names.keys() == set(indices):
            return tuple(names[index] for index in indices)
    raise ValueError(
        f"As a dict, class_names must map each of the labels 0 to {len(value) - 1} to its name; "
        f"its keys are {listed(list(value))}."
    )


def _text(name: Any) -> str:
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


def names_told_by(model: Any) -> tuple[str, ...] | None:
    """The names that a scikit-learn or Hugging Face classifier gives to its outputs."""
    owner, classifier = getattr(model, "__self__", model), classifier_of(model)
    names = getattr(owner, "classes_", None) if classifier is None else classifier.classes
    if names is None:
        names = getattr(getattr(owner, "config", None), "id2label", None)
    try:
        return check_class_names(names)
    except (TypeError, ValueError):  # an attribute of that name that means something else
        return None


def class_names_of(reading: Reading, seen: SourceProfile) -> tuple[str, ...] | None:
    """The option if it was given, or else what the model or its outputs told calibration.

    The other class comes last. Beside it, classes without names are numbered.
    """
    names, other = tuple(reading.class_names or seen.names), reading.other_class
    if other is None or not (names or seen.width):
        return names or None
    names = names or tuple(map(str, range(max(2, seen.width or 0))))
    if other in names:
        raise ValueError(
            f"other_class={other!r} is one of the model's classes. Give another name, or if the "
            "model has no output for it, leave it out of class_names."
        )
    return (*names, other)


def names_or_numbers(reading: Reading, seen: SourceProfile, num_classes: int) -> tuple[str, ...]:
    return class_names_of(reading, seen) or tuple(map(str, range(num_classes)))


def warn_of_moved_names(earlier: Sequence[str] | None, names: Sequence[str] | None) -> None:
    """New names for a calibration rename its outputs in place, which a reordering may not mean."""
    pairs = zip(earlier or (), names or (), strict=False)
    if moved := [name for old, name in pairs if name != old and name in (earlier or ())]:
        warn(
            f"class_names gives {listed(moved)} to other outputs than before. It renames the "
            "outputs and does not reorder them, so names and text labels now mean other classes. "
            f"Unless the earlier order was wrong, keep it: {listed(earlier or ())}."
        )


def _as_numbers(names: Sequence[str]) -> list[float]:
    try:
        return [float({"False": "0", "True": "1"}.get(name, name)) for name in names]
    except ValueError:
        return []


def are_class_numbers(
    labels: Any, names: Sequence[str], logits: Tensor, reading: Reading, model: Any
) -> bool:
    """Whether numeric labels, such as 3 to 9, are among the names and are no indices.

    A batch of classes 1 to K that lacks the last could be either. Then the outputs must tell,
    unless the model was itself fitted on those numbers, in whatever order.
    """
    if not (numbers := _as_numbers(names)):
        return False
    values = as_array(labels)
    if values.dtype.kind not in "biuf":
        return False
    other = {len(names)}.difference(numbers) if reading.other_class else set()
    found = set(np.unique(values).tolist()) - {reading.ignore_index, *other}
    indices = set(range(len(names)))
    if not found <= set(numbers) or numbers == sorted(indices):
        return False
    as_names = as_indices = 0
    if values.size == len(logits):
        top, values = as_array(logits.argmax(dim=1)), values.ravel()
        as_names, as_indices = int((np.array(numbers)[top] == values).sum()), (top == values).sum()
    fitted_on = getattr(getattr(model, "__self__", model), "classes_", None)
    if (is_array(fitted_on) or is_sequence(fitted_on)) and as_array(fitted_on).tolist() == numbers:
        # Classes 0 to K - 1 in another order may yet be given as indices, if that is plain.
        return set(numbers) != indices or bool(as_indices < 2 * as_names + 20)
    return set(numbers) != indices and (not found <= indices or bool(as_names > 2 * as_indices))


def label_indices(labels: Any, reading: Reading, seen: SourceProfile) -> Tensor:
    """Labels of any shape as numbers: each name becomes the index of its class."""
    numbered = seen.numbered
    if isinstance(labels, Tensor) and not numbered:
        return as_tensor(labels)
    names = class_names_of(reading, seen)
    if names and is_table(labels) and are_named(columns := column_names(labels)) and columns[1:]:
        labels = in_order(labels, names, "the classes are", renamed_warns=False)  # one-hot
    try:
        values = as_array(labels)
    except ValueError as error:
        raise ValueError(
            f"The labels differ in length. Pad them with ignore_index ({reading.ignore_index})."
        ) from error
    numeric = values.dtype.kind in "biuf"
    if numeric and not numbered:
        return as_tensor(values)
    cells = values.ravel().tolist()
    if not all(isinstance(cell, str | bytes | float | int | None) for cell in cells[:1]):
        raise TypeError(
            f"Labels must be class indices or names; got {type(cells[0]).__name__}. To pick them "
            "out of a batch, pass batch_fn=lambda batch: (inputs, labels)."
        )
    if names is None:
        raise TypeError(
            f"The labels are names, such as {listed(cells[:1])}, and nothing says which output is "
            "which class. Pass class_names in the order of the outputs, or give the labels as "
            "class indices from 0 to K - 1."
        )
    keys: Sequence[Any] = _as_numbers(seen.names or names) if numeric else names
    index = {key: k for k, key in enumerate(keys)}
    cells = cells if numeric else list(map(_text, cells))
    for twice in {key for k, key in enumerate(keys) if index[key] != k}.intersection(cells):
        raise ValueError(f"Several classes are named {twice!r}. Give the labels as class indices.")
    if numeric and reading.other_class:
        index.setdefault(len(keys), len(keys))
    if (skip := reading.ignore_index) is not None:
        index.setdefault(skip if numeric else str(skip), skip)
    try:
        return as_tensor(np.array([index[cell] for cell in cells], np.int64).reshape(values.shape))
    except KeyError as error:
        if str(error.args[0]) in ("nan", "None", "<NA>"):
            raise missing_labels_error(skip) from None
        raise ValueError(
            f"The label {error} is none of the class names, {listed(names)}. Mend or remove it."
            + f" {OFFER_OTHER_CLASS}" * (reading.other_class is None)
        ) from None


def by_class(
    name: str,
    value: Any,
    reading: Reading,
    seen: SourceProfile,
    num_classes: int,
    *,
    partial: bool = False,
) -> Any:
    """A dict or a pandas Series as a list in class order. Anything else is returned as it is.

    A prior may leave classes out, as a count of labels does; their share is 0. So may ``partial``.
    """
    if name.endswith("_range") and isinstance(value, tuple | list):
        return [by_class(f"an end of {name}", end, reading, seen, num_classes) for end in value]
    if not isinstance(value, Mapping) and not is_series(value):
        return value
    names = class_names_of(reading, seen) or ()
    index: dict[Any, int] = {key: k for k, key in enumerate(names) if names.count(key) == 1}
    numbers = _as_numbers(seen.names or names) if seen.numbered else range(num_classes)
    index |= {number: k for k, number in enumerate(numbers)}
    index |= {reading.other_class: num_classes - 1} if reading.other_class else {}
    if not names and isinstance(value, Mapping):  # JSON turns keys into text
        index |= {str(k): k for k in range(num_classes)}
    found: dict[int, float] = {}
    for key, share in value.items():
        if key not in index or index[key] in found:
            part = "keys" if isinstance(value, Mapping) else "index"
            known = f"the names {listed(names)}" if names else "names, given class_names"
            raise ValueError(
                f"The {part} of {name} must hold each class at most once, as the labels "
                f"{min(numbers, default=0):g} to {max(numbers, default=0):g} or as {known}; "
                f"got {key!r}."
            )
        found[index[key]] = float(share)
    missing = [names[k] if names else k for k in range(num_classes) if k not in found]
    if missing and name != "prior" and not partial:
        raise ValueError(f"{name} needs a value for every class, but lacks {listed(missing)}.")
    return [found.get(k, 0.0) for k in range(num_classes)]


def names_in(sets: Any, reading: Reading, seen: SourceProfile, num_classes: int) -> list[Any]:
    """The names in each set, nested as the rows or positions are. Unnamed classes are numbered."""
    names = names_or_numbers(reading, seen, num_classes)
    members = as_array(sets) if not isinstance(sets, tuple) else np.empty(0)
    if reading.layout == "pixels" and members.ndim > 1:
        one_image = members.ndim == (seen.position_axes or 2)
        members = np.moveaxis(members, 0 if one_image else 1, -1)
    if members.dtype != bool or members.shape[-1:] != (num_classes,):
        raise ValueError(
            f"Expected boolean sets over {num_classes} classes, as uq(inputs).sets gives; got "
            f"{type(sets).__name__} of {members.dtype} and shape {members.shape}."
        )

    def spelled(part: np.ndarray) -> list[Any]:
        return [names[k] for k in part.nonzero()[0]] if part.ndim == 1 else list(map(spelled, part))

    return spelled(members)
