"""Running a user's model without leaving a mark on it."""

import copy
import inspect
import os
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from .._utils.arrays import as_array, as_tensor, column_names, is_array, is_table, shape_of
from .._utils.torch_internals import offloading_hook
from .batches import are_named, form_of, in_order, is_image, is_sequence, listed

# Threads may share a model: the first to arrive switches it, and the last to leave switches back.
_lock = threading.RLock()
_users: Counter[int] = Counter()
_switch_back: dict[int, Callable[[], None]] = {}


def check_model(model: Any, output_fn: Any) -> None:
    """Refuse what is no classifier. What a callable returns is up to its ``output_fn``."""
    if (classifier := classifier_of(model)) and not (callable(model) and output_fn):
        classifier.check()


def module_of(model: Any) -> nn.Module | None:
    """The module behind a model, which may be a module's method, a pipeline or a function."""
    if (classifier := classifier_of(model)) is not None:
        return classifier.module
    if isinstance(model, partial):
        return module_of(model.func)
    owner = model if isinstance(model, nn.Module) else getattr(model, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def first_float_tensor(model: Any) -> Tensor | None:
    """It tells the device and dtype that the model computes in."""
    if (module := module_of(model)) is None:
        return None
    for tensor in chain(module.parameters(), module.buffers()):
        if tensor.dtype.is_floating_point and tensor.dtype.itemsize > 1:  # float8 only stores
            return _stand_in(module, tensor.dtype) if tensor.is_meta else tensor
    return None


def _stand_in(module: nn.Module, dtype: torch.dtype) -> Tensor:
    """Offloaded weights rest on the meta device, where inputs would lose their values."""
    hook = next(filter(None, map(offloading_hook, module.modules())), None)
    device = getattr(hook, "execution_device", None)
    return torch.empty(0, dtype=dtype, device="cpu" if device is None else device)


def parameter_names(model: Any) -> list[str]:
    try:
        function = model.forward if isinstance(model, nn.Module) else model
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # there is no model, or it is built in
        return []


def feature_names(model: Any) -> list[str]:
    """The columns that a model was trained on, as scikit-learn and the boosting libraries tell."""
    owner = getattr(model, "__self__", model)
    for key in ("feature_names_in_", "feature_name_", "feature_names_", "feature_name"):
        names = getattr(owner, key, None)
        names = names() if key == "feature_name" and callable(names) else names
        if names is not None and (is_sequence(names) or isinstance(names, np.ndarray)):
            return list(map(str, names))
    return []


def _switch_to_evaluation(module: nn.Module | None) -> Callable[[], None]:
    parts = () if module is None else module.modules()
    # A frozen TorchScript module has no flag.
    flags = [(part, part.training) for part in parts if hasattr(part, "training")]
    if not any(training for _, training in flags):
        flags = []
    # A class with a train() of its own does more than set the flag.
    own = [part for part, training in flags if training and type(part).train is not nn.Module.train]
    for part in own:
        part.train(False)
    for part, _ in flags:
        part.training = False

    def switch_back() -> None:
        for part in own:
            part.train(True)
        for part, training in flags:
            part.training = training

    return switch_back


@contextmanager
def evaluation_mode(model: Any) -> Iterator[None]:
    """Unlike ``eval()`` and ``train()``, this gives each submodule its own flag back."""
    module = module_of(model)
    if torch.compiler.is_compiling():
        leave = _switch_to_evaluation(module)
    else:
        with _lock:
            if not _users[id(module)]:
                _switch_back[id(module)] = _switch_to_evaluation(module)
            _users[id(module)] += 1
        leave = partial(_leave, id(module))
    try:
        yield
    finally:
        leave()


def _leave(key: int) -> None:
    with _lock:
        _users[key] -= 1
        if not _users[key]:
            del _users[key]
            _switch_back.pop(key)()


@contextmanager
def patched(owner: object, **methods: Callable[..., Any]) -> Iterator[None]:
    """Stand in for some methods of one object, and leave no trace."""
    attributes = vars(owner)
    earlier = {name: attributes[name] for name in methods if name in attributes}
    attributes.update(methods)
    try:
        yield
    finally:
        for name in methods:
            del attributes[name]
        attributes.update(earlier)


# Classifiers of other libraries, which do not give logits when they are called.
#
# Each is recognised by what it offers, and no library is imported.


_HOW_TO_CHOOSE = "Pass batch_fn=lambda batch: (inputs, labels) to choose."


class Classifier(ABC):
    """A view of the user's model. It takes inputs as they are, and is never stored."""

    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def module(self) -> nn.Module | None:
        """The network inside, if there is one."""
        return None

    @property
    @abstractmethod
    def classes(self) -> Any:
        """The classes in the order of the outputs, as a list or an ``id2label`` dict."""

    @abstractmethod
    def check(self) -> None:
        """Raise unless the outputs are one score for each of several exclusive classes."""

    @abstractmethod
    def logits(self, *args: Any, **kwargs: Any) -> Tensor:
        """``(N, K)``, or ``(N, 1)`` for two classes."""

    def outputs(self, *args: Any, **kwargs: Any) -> Any:
        """What an ``output_fn`` is given."""
        return self.logits(*args, **kwargs)


def classifier_of(model: Any) -> Classifier | None:
    """``None`` for a module or a function, which are simply called."""
    if model is None or isinstance(model, nn.Module):
        return None
    if not callable(model):
        return ScikitClassifier(model)
    if not hasattr(model, "postprocess"):
        return None
    # A subclass with a last step of its own means something by it, and is called as a function.
    kind = _PIPELINES.get(getattr(model.postprocess, "__qualname__", ""))
    return None if kind is None else kind(model)


def several_labels_error(name: str) -> ValueError:
    return ValueError(
        f"The {name} predicts several labels a row. Give MultilabelShiftUQ a function that returns "
        "one score a label, such as its decision_function."
    )


class ScikitClassifier(Classifier):
    """scikit-learn's interface: ``classes_``, and ``predict_proba`` or ``decision_function``."""

    @property
    def classes(self) -> Any:
        return getattr(self.model, "classes_", None)

    def check(self) -> None:
        model, name = self.model, type(self.model).__name__
        if not hasattr(model, "predict_proba") and not hasattr(model, "decision_function"):
            cure = " If its predict gives probabilities, pass model.predict and outputs='probs'."
            raise TypeError(
                "model must be a module, a function, a Hugging Face pipeline, a fitted classifier "
                f"with predict_proba or decision_function, or None; got {name}."
                + cure
                * hasattr(model, "predict")
            )
        if self.classes is None:
            raise ValueError(f"The {name} has no classes_. It must be a classifier; fit it first.")
        if np.ndim(self.classes[0]):
            raise several_labels_error(name)

    def rows(self, *args: Any, **kwargs: Any) -> Any:
        """The inputs as the classifier takes them."""
        if len(values := [*args, *kwargs.values()]) != 1:
            raise TypeError(
                f"A scikit-learn classifier takes one table, array or list; got {len(values)} "
                f"inputs{f' ({listed(list(kwargs))})' if kwargs else ''}. {_HOW_TO_CHOOSE}"
            )
        (rows,) = values
        if isinstance(rows, Tensor):
            return as_array(rows)
        if form_of(rows) in ("text", "mapping"):  # one row, for a vectorizer
            return [rows]
        if not is_table(rows) or self._takes_table(rows):
            return rows
        if len(column_names(rows)) > 1:
            raise _one_column_error(rows)
        return as_array(rows)[:, 0]

    def logits(self, *args: Any, **kwargs: Any) -> Tensor:
        rows, size = self.rows(*args, **kwargs), len(self.classes)
        if (is_array(rows) or is_sequence(rows)) and shape_of(rows)[:1] == (0,):
            return torch.empty(0, size, dtype=torch.float64, device="cpu")
        scores = self._scores(rows)
        # Some answer one flat row with one flat row, which two classes would take for two rows.
        flat = scores.shape == (size,) and form_of(rows) != "array2"
        if flat and (size > 2 or abs(float(scores.sum()) - 1) < 1e-6):
            scores = scores[None]
        if is_table(rows) and len(scores) != len(rows):
            raise _one_column_error(rows)
        scores = scores.reshape(len(scores), -1)
        if not hasattr(self.model, "predict_proba"):
            return scores
        values, alone = scores.numpy(force=True), scores.shape[1] == 1
        if (values < -1e-6).any() or (alone and (values > 1).any()):
            raise ValueError(
                f"The {type(self.model).__name__}'s predict_proba gives raw scores, not "
                "probabilities, as with an objective of your own. If they are logits, pass "
                "model.predict_proba itself as the model."
            )
        scores = scores.clamp_min(0)
        return torch.cat([1 - scores, scores], dim=1).log() if alone else scores.log()

    def _scores(self, rows: Any) -> Tensor:
        score = getattr(self.model, "predict_proba", None) or self.model.decision_function
        scores = score(rows)
        if is_table(scores) and are_named(column_names(scores)):
            classes = list(map(str, self.classes))
            scores = in_order(scores, classes, "classes_ is", renamed_warns=False)
        return as_tensor(scores)

    def _takes_table(self, table: Any) -> bool:
        """A text vectorizer would classify the columns' names, giving one output for each.

        It declares no number of features. Where the count of outputs would not tell, or one
        column of texts could be passed instead, a table of another length is tried.
        """
        width = len(column_names(table))
        if width not in (1, len(table)) or hasattr(self.model, "n_features_in_"):
            return True
        if as_array(table).dtype.kind in "biuf":
            return True
        trial = table.iloc[[0, 0][: 1 + (width == 1)]] if hasattr(table, "iloc") else table[:1]
        try:
            return len(self._scores(trial)) == len(trial)
        except (TypeError, AttributeError):
            return width > 1


def _one_column_error(table: Any) -> TypeError:
    return TypeError(
        f"The classifier gave no output for each row of a table of {listed(column_names(table))}. "
        "If it takes one column of texts, pass that column alone."
    )


def _logits_in(outputs: Any, **_: Any) -> Tensor:
    """No lambda, since a pipeline's workers may be spawned."""
    return outputs["logits"]


class Pipeline(Classifier):
    """A Hugging Face pipeline, run with its own preprocessing, batch size and device."""

    @property
    def module(self) -> nn.Module | None:
        return self.model.model if isinstance(self.model.model, nn.Module) else None

    @property
    def classes(self) -> Any:
        return self.model.model.config.id2label

    def check(self) -> None:
        kind = getattr(self.model.model.config, "problem_type", None)
        if kind in ("multi_label_classification", "regression"):
            raise ValueError(
                f"The pipeline's problem_type is {kind!r}, but each row must have one class. Pass "
                "an output_fn that gives the logit of one label."
            )

    def logits(self, *args: Any, **kwargs: Any) -> Tensor:
        inputs, options = (args[0], kwargs) if args else (kwargs, {})
        if args[1:]:
            raise TypeError(f"A pipeline takes one list; got {len(args)} inputs. {_HOW_TO_CHOOSE}")
        if not (examples := self._examples(inputs)):
            return torch.empty(0, len(self.classes), device=self.model.device)
        # Its own last step sorts the scores, keeps the best few, and names them by labels that
        # need not differ: ImageNet has two classes called "crane".
        twin = copy.copy(self.model)
        twin.postprocess = _logits_in
        return torch.cat(self._run(twin, examples, options)).to(self.model.device)

    def outputs(self, *args: Any, **kwargs: Any) -> Any:
        """The pipeline's own result, with each full list of scores in the order of the classes."""
        place = {name: k for k, name in self.classes.items()}

        def ordered(found: Any) -> Any:
            if not isinstance(found, list) or not all(isinstance(x, dict) for x in found):
                return found
            whole = len(found) == len(self.classes) == len({x.get("label") for x in found})
            return sorted(found, key=lambda x: place.get(x.get("label"), 0)) if whole else found

        result = self.model(*args, **kwargs)
        return list(map(ordered, result)) if isinstance(result, list) else result

    def _run(self, pipeline: Any, examples: list[Any], options: dict[str, Any]) -> list[Tensor]:
        return pipeline(examples, **options)

    def _examples(self, inputs: Any) -> list[Any]:
        """A list of single inputs, from one input, a column, or a dict or table of columns."""
        if is_table(inputs):
            inputs = dict(zip(column_names(inputs), as_array(inputs).T.tolist(), strict=True))
        if isinstance(inputs, Mapping):
            return self._from_columns(inputs)
        if self._is_example(inputs):
            return [os.fspath(inputs) if isinstance(inputs, os.PathLike) else inputs]
        if isinstance(inputs, Dataset) and not isinstance(inputs, Iterable):
            inputs = [inputs[k] for k in range(len(inputs))]  # type: ignore[arg-type]
        items = list(inputs) if isinstance(inputs, Iterable) else [inputs]
        for item in items:
            if not (self._is_example(item) or isinstance(item, Mapping)):
                raise TypeError(
                    f"An input of the pipeline is a {type(item).__name__}. Remove missing inputs, "
                    "and give a pair of texts as a dict with the keys 'text' and 'text_pair'."
                )
        return [example for item in items for example in self._examples(item)]

    def _from_columns(self, columns: Mapping[Any, Any]) -> list[Any]:
        """The one column that holds inputs. Those of numbers, such as row ids, are passed over."""
        found = [key for key, value in columns.items() if not _are_numbers(value)]
        found = [key for key in ("text", "image") if key in found] or found or list(columns)
        if len(found) != 1:
            raise TypeError(
                f"The pipeline's inputs may be any of {listed(found)}. {_HOW_TO_CHOOSE} Name the "
                "two texts of a pair 'text' and 'text_pair'."
            )
        return self._examples(columns[found[0]])

    @abstractmethod
    def _is_example(self, value: Any) -> bool: ...


def _are_numbers(column: Any) -> bool:
    return form_of(column) in ("array0", "array1") and as_array(column).dtype.kind in "biuf"


class TextPipeline(Pipeline):
    def _is_example(self, value: Any) -> bool:
        return isinstance(value, str)

    def _from_columns(self, columns: Mapping[Any, Any]) -> list[Any]:
        if not {"text", "text_pair"} <= columns.keys():
            return super()._from_columns(columns)
        pairs = zip(*(self._examples(columns[key]) for key in ("text", "text_pair")), strict=True)
        return [{"text": first, "text_pair": second} for first, second in pairs]

    def _run(self, pipeline: Any, examples: list[Any], options: dict[str, Any]) -> list[Tensor]:
        try:
            return pipeline(examples, **options)
        except (RuntimeError, IndexError) as error:
            if not any(sign in str(error) for sign in ("size of", "out of range", "out of bounds")):
                raise
            raise ValueError(
                f"{error}\nIf a text is longer than the model allows, make the pipeline with "
                "truncation=True."
            ) from error


class ImagePipeline(Pipeline):
    def _is_example(self, value: Any) -> bool:
        if isinstance(value, Tensor | np.ndarray):
            return value.ndim in (2, 3)
        return form_of(value) == "text" or is_image(value)


_PIPELINES: dict[str, type[Pipeline]] = {
    "TextClassificationPipeline.postprocess": TextPipeline,
    "ImageClassificationPipeline.postprocess": ImagePipeline,
}
