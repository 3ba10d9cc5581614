"""Running a user's model without leaving a mark on it."""

import inspect
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.torch_internals import offloading_hook
from .classifiers import classifier_of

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
