"""Running a user's model without leaving a mark on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn


def module_of(model: Any) -> nn.Module | None:
    """The module behind a model, which may be a module's method or a plain function."""
    owner = model if isinstance(model, nn.Module) else getattr(model, "__self__", None)
    return owner if isinstance(owner, nn.Module) else None


def first_float_tensor(model: Any) -> Tensor | None:
    """It tells the model's device and dtype."""
    module = module_of(model)
    tensors = () if module is None else chain(module.parameters(), module.buffers())
    return next((tensor for tensor in tensors if torch.is_floating_point(tensor)), None)


@contextmanager
def evaluation_mode(model: Any) -> Iterator[None]:
    """Unlike ``eval()`` and ``train()``, this gives each submodule its own flag back."""
    module = module_of(model)
    training = [] if module is None else [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True
