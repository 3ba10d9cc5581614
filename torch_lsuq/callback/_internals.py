"""Every private name of Lightning that the callback uses, and every trick that it plays on it.

tests/callback/test_internals.py holds each against the installed Lightning.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature

from .._data.models import patched


def module_attached_by(name: str, value: Any) -> LightningModule | None:
    """The module, if setting this attribute of a callback is Lightning attaching it for a run.

    The trainer checks for ``test_step`` and ``predict_step`` before it calls any hook. Only this
    comes sooner: it hands each callback the module's ``log`` method.
    """
    return getattr(value, "__self__", None) if name == "log" else None


def trainer_of(module: LightningModule) -> Trainer | None:
    """The module's trainer. The public property raises if there is none."""
    return getattr(module, "_trainer", None)


def is_placeholder(method: Any) -> bool:
    """Whether a method is Lightning's own, which exists only to be overridden.

    Lightning's ``is_overridden`` knows the classes of only one of the two package names.
    """
    owner = getattr(method, "__qualname__", "").partition(".")[0]
    return owner in ("LightningModule", "DataHooks", "ModelHooks")


def stand_in_steps(module: LightningModule, **steps: Any) -> AbstractContextManager[None]:
    """Replace a module's steps for a while. No hook can supply a step, or change its result."""
    return patched(module, **steps)


def looking_like(step: Any, stand_in: Any) -> Any:
    """Have Lightning pass ``stand_in`` the arguments of ``step``. It unwraps only one decorator."""
    stand_in.__wrapped__ = getattr(step, "__wrapped__", step)
    return stand_in


def silenced_logging(module: LightningModule) -> AbstractContextManager[None]:
    """Drop what a ``forward`` logs. Lightning would count it twice, or refuse it in our hooks."""
    return patched(module, log=_log_nothing, log_dict=_log_nothing)


def _log_nothing(*args: Any, **kwargs: Any) -> None:
    pass


def run_last(trainer: Any, kind: type) -> None:
    """Move the callbacks of one class to the end, as Lightning has no priorities for them.

    Subclassing ``Checkpoint`` would do it too, but removes the default ``ModelCheckpoint``.
    """
    trainer.callbacks = sorted(trainer.callbacks, key=lambda x: isinstance(x, kind))


@contextmanager
def testing_stage(trainer: Trainer) -> Iterator[None]:
    """Make the trainer say that it is testing, as batch hooks ask it whether to augment."""
    stage = trainer.state.stage
    try:
        trainer.testing = True
        yield
    finally:
        trainer.state.stage = stage


def prepared_batch(trainer: Trainer, module: LightningModule, batch: Any, loader: int = 0) -> Any:
    """Do to a batch what the test loop does. Only the private method asks the data module too."""
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), loader)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=loader)


def loader_mode(trainer: Trainer) -> str:
    """How the test loop combines its loaders. The public list of loaders does not say."""
    return _running_loop(trainer)._combined_loader._mode


def takes_iterator(step: Any) -> bool:
    """Whether a step fetches its own batches, by the loop's own test."""
    return is_param_in_hook_signature(step, "dataloader_iter", explicit=True)


def running_loaders(trainer: Trainer) -> list[Any]:
    """The loaders of the running test or prediction, in the order of ``dataloader_idx``."""
    return list(_running_loop(trainer)._combined_loader.flattened)


def skipped_its_loop(trainer: Trainer) -> bool:
    """Whether this rank had loaders but no batch, in which case none of the loop's hooks ran."""
    batches = _running_loop(trainer).max_batches
    return bool(batches) and not sum(batches)


def _running_loop(trainer: Trainer) -> Any:
    return trainer._active_loop


def results_in_the_making(trainer: Trainer) -> list[dict[str, Any]]:
    """At the test epoch's end, the very list that ``trainer.test`` will print and return."""
    return trainer.test_loop._logged_outputs


def print_last(trainer: Trainer, is_detail: Callable[[str], bool]) -> None:
    """Move some keys of the coming test table into a second one, as Lightning sorts a table."""
    loop: Any = trainer.test_loop
    whole = loop._print_results

    def in_two(results: list[dict[str, Any]], stage: str) -> None:
        vars(loop).pop("_print_results", None)
        for last in (False, True):
            part = [{k: x for k, x in one.items() if is_detail(k) == last} for one in results]
            whole(part, f"further {stage}" if last else stage)

    if loop.verbose and trainer.is_global_zero:
        loop._print_results = in_two


def add_callback_metrics(trainer: Trainer, values: dict[str, float]) -> None:
    """Add to ``trainer.callback_metrics`` once the loops have ended, when ``log`` is refused."""
    trainer.callback_metrics.update({k: torch.tensor(x, device="cpu") for k, x in values.items()})


def is_trying_batch_sizes(trainer: Any) -> bool:
    """Whether the Tuner is running a loop, for which it takes every callback away."""
    return not trainer.callbacks


def runs_in_workers(trainer: Trainer) -> bool:
    """Whether the trainer spawns or forks its processes, and so works on copies of callbacks."""
    return hasattr(trainer.strategy.launcher, "_start_method")
