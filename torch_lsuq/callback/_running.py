"""Running the user's network as the trainer would, outside the trainer's own loops."""

import copy
from collections import UserDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._data.distributed import Ranks, check_sharding, sharding_error
from .._data.models import evaluation_mode
from .._data.reader import Reader
from .._engine.correction import Correction
from .._engine.session import Session
from .._guards.steps import own_pass
from .._utils.messages import warn
from .._utils.random import preserved_generators
from .._utils.torch_internals import tree_leaves, tree_map
from .._wrapper import LabelShiftUQ, session_of
from . import _internals

_COPYABLE = (Tensor, np.ndarray, bool, int, float, str, bytes, type(None))
_SHARDED = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy"}


def correction_of(uq: LabelShiftUQ) -> Correction:
    """A wrapper's calibration, without its network."""
    return session_of(uq).correction


def has_target(uq: LabelShiftUQ) -> bool:
    return correction_of(uq).has_target


def session_on(uq: LabelShiftUQ, reader: Reader, ranks: Ranks) -> Session:
    return replace(session_of(uq), reader=reader, group=ranks)


def refuse_sharded_strategy(trainer: Trainer) -> None:
    strategy: Any = trainer.strategy
    kinds = {kind.__name__ for kind in type(strategy).__mro__}
    if _SHARDED & kinds:
        raise sharding_error(type(strategy).__name__)
    if "ModelParallelStrategy" in kinds and strategy.device_mesh["tensor_parallel"].size() > 1:
        raise sharding_error("ModelParallelStrategy with a tensor_parallel_size other than 1")


def warn_if_ranks_are_apart(trainer: Trainer) -> None:
    """Some strategies, such as XLA's, have several ranks but start no process group."""
    if trainer.world_size > 1 and Ranks.current(True).size == 1:
        warn(
            f"{type(trainer.strategy).__name__} runs {trainer.world_size} ranks without a "
            "torch.distributed process group, so each calibrates on its own, and a report covers "
            "only its share of the rows. Test on one device, or pass distributed=False to accept "
            "this."
        )


def dev_run_batches(trainer: Any) -> int:
    """0 unless this is a ``fast_dev_run``."""
    return int(trainer.fast_dev_run)


def find_network(module: LightningModule, name: str | None) -> Any:
    check_sharding(module)
    if name is None:
        if _internals.is_placeholder(module.forward):
            parts = ", ".join(repr(part) for part, _ in module.named_children())
            raise ValueError(
                f"{type(module).__name__} has no forward(). Add one, or name the network with "
                f"LabelShiftCallback(network=...); its submodules are {parts}."
            )
        return module
    try:
        network = attrgetter(name)(module)
    except AttributeError:
        network = None
    if not callable(network):
        raise ValueError(f"network={name!r} is no submodule or method of {type(module).__name__}.")
    return network


def copied(value: Any) -> Any:
    """Copy a batch or a result, as steps, hooks and networks may change it in place."""

    def copy_leaf(leaf: Any) -> Any:
        if isinstance(leaf, UserDict):  # such as Hugging Face's encodings
            leaf = copy.copy(leaf)
            leaf.data = copied(leaf.data)
        elif isinstance(leaf, np.ndarray):
            leaf = leaf.copy()
        return leaf.detach().clone() if isinstance(leaf, Tensor) else leaf

    return tree_map(copy_leaf, value)


def can_copy(value: Any) -> bool:
    """Whether :func:`copied` gives a copy that shares nothing changeable."""
    return all(
        can_copy(x.data) if isinstance(x, UserDict) else isinstance(x, _COPYABLE)
        for x in tree_leaves(value)
    )


def loop_reader(uq: LabelShiftUQ, trainer: Trainer) -> Reader:
    """A reader for copies of batches that the trainer has already prepared."""
    context = trainer.precision_plugin.test_step_context
    return replace(session_of(uq).reader, context=context)


def run_network(uq: LabelShiftUQ, name: str | None, module: LightningModule, batch: Any) -> None:
    """Run a prepared batch as a calibration would, for the sake of the calls alone."""
    reader = replace(loop_reader(uq, module.trainer), model=find_network(module, name))
    with without_side_effects(module), kept_buffers(module):
        reader.read(batch, None, labelled=False)


def own_reader(uq: LabelShiftUQ, trainer: Trainer, module: LightningModule, loader: int) -> Reader:
    """A reader for the callback's own loaders, which prepares batches as the trainer would."""

    def transfer(batch: Any) -> Any:
        return _internals.prepared_batch(trainer, module, copied(batch), loader)

    @contextmanager
    def context() -> Iterator[None]:
        try:
            with reader.context():
                yield
        except RuntimeError as error:
            if type(error) is not RuntimeError:  # such as running out of memory
                raise
            raise RuntimeError(
                f"{error}\nLabelShiftCallback gives the network the inputs of its own data as they "
                "are. If your steps reshape or convert them first, move that into forward() or "
                "on_after_batch_transfer(), or repeat it in the callback's batch_fn."
            ) from error

    reader = loop_reader(uq, trainer)
    progress = reader.reading.progress and trainer.progress_bar_callback is not None
    reading = replace(reader.reading, progress=progress)
    return replace(reader, transfer=transfer, context=context, reading=reading)


@contextmanager
def without_side_effects(module: LightningModule) -> Iterator[None]:
    """Running the network leaves the generators, the training flags and the logs as they were."""
    token = own_pass.set(True)
    try:
        with (
            preserved_generators(module.trainer.strategy.root_device),
            evaluation_mode(module),
            _internals.silenced_logging(module),
        ):
            yield
    finally:
        own_pass.reset(token)


@contextmanager
def as_if_testing(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Batch hooks that augment when ``trainer.training`` must not do so now."""
    device, root = module.device, trainer.strategy.root_device
    try:
        if device != root:
            module.to(root)
        with _internals.testing_stage(trainer), without_side_effects(module):
            yield
    finally:
        if device != root:
            module.to(device)


@contextmanager
def kept_buffers(module: nn.Module) -> Iterator[None]:
    """Some layers, such as quantization's observers, learn in evaluation mode too."""
    plain = [x for x in module.buffers() if type(x) is Tensor and x.layout == torch.strided]
    earlier = [buffer.clone() for buffer in plain]
    try:
        yield
    finally:
        for buffer, value in zip(plain, earlier, strict=True):
            if buffer.shape == value.shape and not buffer.equal(value):
                buffer.data.copy_(value)
