"""Running the user's network as the trainer would, outside the trainer's own loops."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._data.distributed import refuse_sharded, sharded_model_error
from .._data.models import evaluation_mode
from .._data.reader import Reader
from .._data.shards import tensor_bytes
from .._utils.random import preserved_generators
from .._utils.torch_internals import tree_leaves, tree_map_only
from .._wrapper import LabelShiftUQ, session_of
from . import _internals

_SHARDED = {"FSDPStrategy", "XLAFSDPStrategy", "ModelParallelStrategy", "DeepSpeedStrategy"}


def refuse_sharded_strategy(trainer: Trainer) -> None:
    if _SHARDED & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
        raise sharded_model_error()


def dev_run_batches(trainer: Any) -> int:
    """0 unless this is a ``fast_dev_run``."""
    return int(trainer.fast_dev_run)


def find_network(module: LightningModule, name: str | None) -> Any:
    refuse_sharded(module.modules())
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


def fingerprint(module: nn.Module) -> str:
    """Of the values alone: compiling a submodule changes the names."""
    # A module's own state_dict may leave out what is frozen.
    return fingerprint_of(tree_leaves(nn.Module.state_dict(module)))


def fingerprint_of(values: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, Tensor):
            # A checkpoint is loaded into float32 weights before they take the trainer's precision.
            digest.update(tensor_bytes(value.float() if value.is_floating_point() else value))
    return digest.hexdigest()


def _copied(batch: Any) -> Any:
    """Hooks and networks may change a batch in place, and it may be read again."""
    return tree_map_only(Tensor, torch.clone, batch)


def loop_reader(uq: LabelShiftUQ, trainer: Trainer) -> Reader:
    """For batches that the trainer has already prepared."""
    context = trainer.precision_plugin.test_step_context
    return replace(session_of(uq).reader, transfer=_copied, context=context)


def own_reader(uq: LabelShiftUQ, trainer: Trainer, module: LightningModule) -> Reader:
    def transfer(batch: Any) -> Any:
        return _internals.prepared_batch(trainer, module, _copied(batch))

    reader = loop_reader(uq, trainer)
    progress = reader.reading.progress and trainer.progress_bar_callback is not None
    return replace(reader, transfer=transfer, reading=replace(reader.reading, progress=progress))


@contextmanager
def without_side_effects(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Running the network leaves the generators, the training flags and the logs as they were."""
    with (
        preserved_generators(trainer.strategy.root_device),
        evaluation_mode(module),
        _internals.silenced_logging(module),
    ):
        yield


@contextmanager
def as_if_testing(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Batch hooks that augment when ``trainer.training`` must not do so now."""
    device, root = module.device, trainer.strategy.root_device
    try:
        if device != root:
            module.to(root)
        with _internals.testing_stage(trainer), without_side_effects(trainer, module):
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
