"""Scoring the trainer's test batches."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._correction.session import Session
from .._data.distributed import Group
from .._data.passes import RowsThatCount
from .._report.evaluation import Evaluation
from .._report.report import Report
from .._utils.random import preserved_generators
from .._wrapper import LabelShiftUQ, session_of
from . import _internals
from ._running import loop_reader, without_side_effects


def _idle_step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
    pass


def lend_test_step(module: LightningModule) -> AbstractContextManager[None]:
    """The trainer runs no test without a step, though the callback has no need of one."""
    missing = _internals.is_placeholder(module.test_step)
    return _internals.stand_in_steps(module, test_step=_idle_step) if missing else nullcontext()


class TestRun:
    """Runs the network itself on each batch: what a test step computes cannot be known."""

    def __init__(
        self, uq: LabelShiftUQ, trainer: Trainer, module: LightningModule, group: Group
    ) -> None:
        self._trainer, self._module = trainer, module
        session = self._session = Session(
            session_of(uq).correction, loop_reader(uq, trainer), group
        )
        loaders = _test_loaders(trainer, module)
        self._counted = [RowsThatCount(loader) for loader in loaders]
        with preserved_generators():
            stream = session.streams()
        self._evaluations = [Evaluation(session.correction, stream("predict")) for _ in loaders]
        self._failure: Exception | None = None

    def update(self, batch: Any, loader: int) -> None:
        if self._failure is not None:
            return
        try:
            with without_side_effects(self._trainer, self._module):
                num_classes = self._session.correction.num_classes
                rows = self._session.reader.read(batch, num_classes, labelled=True)
            self._evaluations[loader].update(self._counted[loader](rows))
        except Exception as error:
            if self._session.group.size == 1:
                raise
            self._failure = error  # raised once all ranks meet, so that none is left waiting

    def reports(self) -> list[Report]:
        def totals() -> list[Any]:
            if self._failure is not None:
                raise self._failure
            return [evaluation.totals() for evaluation in self._evaluations]

        ranks = self._session.group.gather(totals)
        return [
            evaluation.report([found[loader] for found in ranks])
            for loader, evaluation in enumerate(self._evaluations)
        ]


def _test_loaders(trainer: Trainer, module: LightningModule) -> list[Any]:
    if (mode := _internals.loader_mode(trainer)) != "sequential":
        raise ValueError(
            f"LabelShiftCallback scores each test loader on its own, but mode={mode!r} "
            "mixes their batches. Use CombinedLoader(mode='sequential'), or a list of loaders."
        )
    if _internals.takes_iterator(module.test_step):
        raise ValueError(
            "LabelShiftCallback cannot see the batches of a test_step that takes dataloader_iter. "
            "Let it take the batch, or call callback.uq.evaluate(loader)."
        )
    return _internals.running_loaders(trainer)
