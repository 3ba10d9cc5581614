"""Running the user's network as the trainer would, outside the trainer's own loops."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._batches import Reader
from .._distributed import refuse_sharded, sharded_model_error
from .._random import preserved_generators
from .._shards import tensor_bytes
from .._wrapper import LabelShiftUQ

_SHARDED = {"FSDPStrategy", "XLAFSDPStrategy", "ModelParallelStrategy", "DeepSpeedStrategy"}


def refuse_sharded_strategy(trainer: Trainer) -> None:
    if _SHARDED & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
        raise sharded_model_error()


def find_network(module: LightningModule, name: str | None) -> Any:
    refuse_sharded(list(module.modules()))
    if name is None:
        if getattr(module.forward, "__qualname__", "") == "LightningModule.forward":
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
    digest = hashlib.sha256()
    for value in module.state_dict().values():
        if isinstance(value, Tensor):
            digest.update(tensor_bytes(value))
    return digest.hexdigest()


def loop_reader(uq: LabelShiftUQ, trainer: Trainer) -> Reader:
    """For batches that the trainer has already prepared."""
    return replace(uq._reader(), context=trainer.precision_plugin.test_step_context)


def own_reader(uq: LabelShiftUQ, trainer: Trainer, module: LightningModule) -> Reader:
    def transfer(batch: Any) -> Any:
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        return trainer.strategy.batch_to_device(batch)

    reader = loop_reader(uq, trainer)
    progress = reader.options.progress and trainer.progress_bar_callback is not None
    return replace(reader, transfer=transfer, options=replace(reader.options, progress=progress))


@contextmanager
def as_if_testing(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Batch hooks that augment when ``trainer.training`` must not do so now."""
    stage, device, root = trainer.state.stage, module.device, trainer.strategy.root_device
    try:
        trainer.testing = True
        if device != root:
            module.to(root)
        with preserved_generators(root):
            yield
    finally:
        trainer.state.stage = stage
        if device != root:
            module.to(device)
