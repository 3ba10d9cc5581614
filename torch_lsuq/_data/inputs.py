"""Handing inputs to a model: on its device, and in the first way that it accepts."""

import copy
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from .._utils.arrays import (
    as_array,
    as_tensor,
    column_names,
    is_array,
    is_series,
    is_table,
    select_columns,
    shape_of,
)
from .._utils.messages import warn
from .._utils.torch_internals import tree_map
from .batches import (
    HOW_TO_CHOOSE,
    LABEL_KEYS,
    Parts,
    are_named,
    are_rows,
    holds_numbers,
    in_order,
    is_record,
    is_sequence,
    positions_of,
    stacked,
    type_of,
)
from .models import classifier_of, feature_names, first_float_tensor, module_of
from .options import SourceProfile

_T = TypeVar("_T")

# What becomes a tensor: nothing; arrays and tables; lists of numbers too; all these, as floats.
CONVERSIONS = ("none", "arrays", "lists", "floats")


class Convention(NamedTuple):
    """A calling convention of the model. ``spread`` passes one container's parts one by one."""

    conversion: str
    spread: str | None


def run_model(
    run: Callable[[tuple[Any, ...], dict[str, Any]], _T],
    model: Any,
    parts: Parts,
    seen: SourceProfile,
) -> tuple[_T, Parts, Convention]:
    """The result of ``run``, and the inputs and the way that gave it.

    Nothing tells whether a function wants arrays or tensors, or a dict or its items. So the
    likeliest way is tried first, and the others only if the model raises.
    """
    parts = _as_trained(_with_columns_in_order(parts, model, seen), model, seen)
    if classifier_of(model) is not None:  # which converts and moves its inputs itself
        return run(parts.args, parts.kwargs), parts, Convention("none", None)
    errors: list[tuple[Convention, Exception]] = []
    for way in _conventions(model, parts, seen):
        try:
            given = beside_model(spread(parts, way.spread, seen), model, way.conversion)
            result = run(given.args, given.kwargs)
        except Exception as error:
            errors.append((way, error))
            if not _is_curable(error, parts, way, seen):
                break
        else:
            if way.conversion == "floats" and _casts_anew(parts, seen):
                warn(
                    "These inputs are whole numbers, and were cast to floats, which calibration's "
                    "were already. If they are raw, such as pixels from 0 to 255, prepare them as "
                    "the source was. Otherwise pass them as floats."
                )
            return result, given, way
    raise _explained(errors, parts)


_ABOUT_FORM = re.compile(r"type|tensor|argument|hint|\bexpected|implemented for|float", re.I)


def _is_curable(error: Exception, parts: Parts, way: Convention, seen: SourceProfile) -> bool:
    """Whether another form of the inputs may help. A call can be slow, or cost money."""
    values = _values(parts)
    if isinstance(error, TypeError | AttributeError):
        return True
    # A model that objects to a table's columns must not be given the bare numbers.
    if way.conversion == "none" and any(map(is_table, values)):
        return False
    if isinstance(error, ValueError | LookupError | AssertionError):
        worked = len(values) == 1 and is_array(values[0]) and type_of(values[0]) == seen.type
        if not worked:
            return True
    elif isinstance(error, torch.OutOfMemoryError) or not isinstance(error, RuntimeError):
        return bool(_ABOUT_FORM.search(type(error).__name__))
    return bool(_ABOUT_FORM.search(str(error)))


def has_integers(parts: Parts) -> bool:
    """Among the inputs that a conversion may change, which tensors are not."""
    found = (x for x in _leaves(_values(parts)) if not isinstance(x, Tensor))
    return any(as_array(x).dtype.kind in "biu" for x in found if is_array(x) or holds_numbers(x))


def _casts_anew(parts: Parts, seen: SourceProfile) -> bool:
    floating = seen.floating or seen.conversion not in (None, "floats")
    return floating and has_integers(parts)


def _as_trained(parts: Parts, model: Any, seen: SourceProfile) -> Parts:
    """A table, or a named row of one, in the order of the features that the model declares."""
    if len(parts.args) != 1 or not (is_table(table := parts.args[0]) or is_series(table)):
        return parts
    first = seen.form is None
    features = feature_names(model) if first else seen.features
    if not features or len(features) != len(column_names(table)):
        return parts
    if is_series(table) and not (are_named(features) and set(features) & {*column_names(table)}):
        return parts  # a column, whose index counts rows
    ordered = in_order(table, features, "the model was trained on", renamed_warns=first)
    return parts._replace(args=(ordered,))


def _values(parts: Parts) -> list[Any]:
    return [*parts.args, *parts.kwargs.values()]


def tables_in(parts: Parts) -> list[Any]:
    return [x for x in _leaves(_values(parts)) if is_table(x)]


def _leaves(values: list[Any]) -> list[Any]:
    found: list[Any] = []
    for value in values:
        _mapped(value, lambda leaf: found.append(leaf) or leaf)  # type: ignore[func-returns-value]
    return found


def _with_columns_in_order(parts: Parts, model: Any, seen: SourceProfile) -> Parts:
    """Each table among the inputs, and each named row of one, as calibration saw its columns."""
    if not (known := seen.input_columns):
        return parts
    alone = len(known) == 1 and len(tables_in(parts)) == 1

    def arranged(value: Any) -> Any:
        if not (is_table(value) or is_series(value)):
            return value
        found = column_names(value)
        for wanted in sorted(known, key=len, reverse=True):
            if (positions := positions_of(wanted, found)) is None:
                continue
            if is_series(value) and not are_named(wanted):  # a column, whose index counts rows
                break
            if module_of(model) is None:  # a function may pick columns by name, so it loses none
                positions += sorted(set(range(len(found))) - set(positions))
            return value if positions == [*range(len(found))] else select_columns(value, positions)
        strict = alone and is_table(value) and module_of(model) is not None
        return in_order(value, known[0], "calibration saw") if strict else value

    args = tuple(_mapped(x, arranged) for x in parts.args)
    return Parts(args, {k: _mapped(x, arranged) for k, x in parts.kwargs.items()}, parts.labels)


def _conventions(model: Any, parts: Parts, seen: SourceProfile) -> Iterator[Convention]:
    values = _values(parts)
    first = seen.conversion
    if first is None or (first == "none" and "array" not in (seen.form or "array")):
        bare = first_float_tensor(model) is None and any(map(is_table, values))
        first = "none" if module_of(model) is None or bare else "arrays"
    spreads = _spreads(parts, seen)
    yield from (Convention(first, how) for how in spreads)
    found = _leaves(values)
    arrays = any(is_array(x) and not isinstance(x, Tensor) for x in found)
    lists = any(map(holds_numbers, found)) or any(map(_is_list_of_rows, values))
    useful = {"none": arrays or lists, "arrays": arrays, "lists": lists, "floats": arrays or lists}
    for conversion in CONVERSIONS:
        if conversion != first and useful[conversion]:
            yield from (Convention(conversion, how) for how in spreads)


def _spreads(parts: Parts, seen: SourceProfile) -> list[str | None]:
    if len(parts.args) != 1 or parts.kwargs:
        return [None]
    (value,), known = parts.args, seen.spread
    if isinstance(value, Mapping) or is_record(value):
        return ["keywords", None] if known == "keywords" else [None, "keywords"]
    if is_sequence(value) and not holds_numbers(value):
        if known == "positions":
            return ["positions", None]
        if seen.form is None and parts.labels is not None:  # whose number checks the result
            return [None, "positions"]
    return [None]


def spread(parts: Parts, how: str | None, seen: SourceProfile) -> Parts:
    """Inputs held in one container, as separate arguments."""
    if how is None:
        return parts
    (value,) = parts.args
    if how == "positions":
        return parts._replace(args=tuple(value))
    items = _fields(value) if is_record(value) and not isinstance(value, Mapping) else value
    taken = seen.keywords
    kwargs = {key: items[key] for key in items if key in taken or key not in LABEL_KEYS}
    return parts._replace(args=(), kwargs=kwargs)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def beside_model(parts: Parts, model: Any, conversion: str) -> Parts:
    """The inputs converted, and on the model's device. The user's containers are not changed."""
    model_tensor = first_float_tensor(model)
    if model_tensor is None and conversion == "none":
        return parts

    def place(value: Any) -> Any:
        if not isinstance(value, Tensor) and (is_array(value) or holds_numbers(value)):
            value = _converted(value, conversion, model_tensor)
        if model_tensor is None or not callable(getattr(value, "to", None)):
            return value
        if isinstance(value, Tensor):
            return value.to(model_tensor.device)
        twin = copy.copy(value)  # many objects move in place
        moved = twin.to(model_tensor.device)
        return twin if moved is None else moved

    stacks = conversion in ("lists", "floats")
    args = tuple(
        _mapped(stacked(x) if stacks and _is_list_of_rows(x) else x, place) for x in parts.args
    )
    return Parts(args, {key: _mapped(x, place) for key, x in parts.kwargs.items()}, parts.labels)


def _is_list_of_rows(value: Any) -> bool:
    if not isinstance(value, list) or not value or not is_array(value[0]):
        return False
    return are_rows(value, list(shape_of(value[0])))


def _converted(value: Any, conversion: str, model_tensor: Tensor | None) -> Any:
    if conversion == "none" or (conversion == "arrays" and not is_array(value)):
        return value
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        return array
    tensor = as_tensor(array)
    if model_tensor is None:
        return tensor.float() if conversion == "floats" else tensor
    floating = tensor.is_floating_point() or conversion == "floats"
    return tensor.to(model_tensor.dtype) if floating else tensor


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested containers, with ``change`` applied to each leaf.

    Lightning's mover would load all of Lightning, leave frozen dataclasses behind, and move a
    tokenizer's output in place. So torch walks the usual containers, and this opens the others.
    """

    def visit(leaf: Any) -> Any:
        if isinstance(leaf, MutableMapping):
            twin: Any = copy.copy(leaf)
            twin.update(_mapped(dict(leaf), change))
        elif is_record(leaf) and not hasattr(leaf, "to"):
            twin = copy.copy(leaf)
            for name, item in _mapped(_fields(leaf), change).items():
                object.__setattr__(twin, name, item)
        else:
            return change(leaf)
        return twin

    if isinstance(value, Tensor):
        return change(value)
    return tree_map(visit, value, is_leaf=_is_whole)


def _is_whole(value: Any) -> bool:
    # A packed sequence moves itself, and keeps its sizes on the CPU.
    return isinstance(value, PackedSequence) or holds_numbers(value)


def _explained(errors: list[tuple[Convention, Exception]], parts: Parts) -> Exception:
    """The error of the likeliest way, with the cure where the batch may be at fault."""
    way, error = errors[0]
    if way.conversion == "none" and ("Tensor" in str(error) or "'numpy.ndarray'" in str(error)):
        error = next((found for other, found in errors if other.conversion != "none"), error)
    words = f"{type(error).__name__}: {error}".rstrip(": .")
    texts = [x for x in _values(parts) if is_table(x) and as_array(x).dtype.kind not in "biuf"]
    if parts.kwargs and isinstance(error, TypeError) and "argument" in str(error):
        names = ", ".join(map(str, parts.kwargs))
        message = f"{error}. A dict batch goes to the model as keywords, here {names}."
    elif {"keywords", None} <= {way.spread for way, _ in errors}:
        other = next(found for each, found in errors if each.spread != way.spread)
        message = (
            f"The model took the {type(parts.args[0]).__name__} neither whole nor as keywords "
            f"({words}; {type(other).__name__}: {other})."
        )
    elif texts and way.conversion != "none":
        message = f"{words}. The table has columns that are not numbers: encode or drop them."
    else:
        return error
    explained = TypeError(f"{message} {HOW_TO_CHOOSE}")
    explained.__cause__ = error
    return explained
