"""Scoring the trainer's test batches."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._correction.session import Session
from .._data.batches import split
from .._data.distributed import Group
from .._data.passes import RowsThatCount
from .._data.reader import MissingLabelsError, Rows
from .._data.samplers import unfairness, warn_of_resampling
from .._report.evaluation import Evaluation
from .._report.report import Report
from .._utils.random import preserved_generators
from .._wrapper import LabelShiftUQ, session_of
from . import _internals
from ._calls import Recording
from ._preprocessing import InputCheck
from ._running import can_copy, copied, loop_reader, without_side_effects


def lend_test_step(
    module: LightningModule, trial: Callable[[Any], None]
) -> AbstractContextManager[None]:
    """Supply a step if there is none: the trainer needs one, though the callback does not.

    ``trial`` serves the Tuner, which takes the callbacks away to try batch sizes.
    """

    def step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        if _internals.is_trying_batch_sizes(module.trainer):
            trial(batch)

    missing = _internals.is_placeholder(module.test_step)
    return _internals.stand_in_steps(module, test_step=step) if missing else nullcontext()


@dataclass
class _Loader:
    """What is kept for one test loader."""

    session: Session
    counted: RowsThatCount
    evaluation: Evaluation
    may_reuse: bool = True
    unlabelled: MissingLabelsError | None = None

    def read(self, batch: Any) -> Rows:
        return self.session.reader.read(batch, self.session.correction.num_classes, labelled=True)


class TestRun:
    """Scores each batch by the callback's own call of the network.

    That call comes after the test step, and is answered from the step's as far as the two prove
    to be the same. For a loader on which nothing is the same, it comes before the step.
    """

    def __init__(
        self, wrappers: list[LabelShiftUQ], module: LightningModule, group: Group, check: InputCheck
    ) -> None:
        self._module, self._group, self._check = module, group, check
        trainer = module.trainer
        sessions = [
            Session(session_of(x).correction, loop_reader(x, trainer), group) for x in wrappers
        ]
        with preserved_generators():
            stream = sessions[0].streams()
        loaders = _internals.running_loaders(trainer)
        for cause in filter(None, map(unfairness, loaders)):
            warn_of_resampling("test", cause)
        self._loaders = [
            _Loader(
                session, RowsThatCount(loader), Evaluation(session.correction, stream("predict"))
            )
            for session, loader in zip(sessions, loaders, strict=True)
        ]
        self._failure: Exception | None = None
        check.watch.expect_present_weights()

    @contextmanager
    def step(self, batch: Any, index: int) -> Iterator[None]:
        """Surround a test step."""
        loader, watch = self._loaders[index], self._check.watch
        own = copied(batch)  # the step may pop the labels
        if not loader.may_reuse:
            self._score(own, loader)
            yield
            return

        def score(replay: Recording) -> Recording:
            rows = None
            if replay.calls:
                # If forward misses a side effect of a call that was answered, it runs in full.
                with watch.recording(replay) as ours, suppress(Exception):
                    rows = self._read(copied(own), loader)
            if rows is None:
                with watch.recording(Recording()) as ours:
                    self._score(own, loader)
            else:
                self._score(own, loader, rows)
            return ours

        # The module's own hook runs between ours and the step, and may swap the weights.
        waits = can_copy(batch) and _internals.is_placeholder(self._module.on_test_batch_start)
        early = None if waits else score(Recording())
        with self._explaining_failure(own, loader), watch.recording() as theirs:
            yield
        ours = early or score(theirs)
        self._check.compare("test_step", theirs, ours)
        loader.may_reuse = ours.reused

    def _read(self, batch: Any, loader: _Loader) -> Rows:
        with without_side_effects(self._module.trainer, self._module):
            return loader.read(batch)

    def _score(self, batch: Any, loader: _Loader, rows: Rows | None = None) -> None:
        if self._failure is not None:
            return
        try:
            rows = self._read(batch, loader) if rows is None else rows
            loader.evaluation.update(loader.counted(rows))
        except Exception as error:
            if isinstance(error, MissingLabelsError) and loader.session.correction.target.shifted:
                loader.unlabelled = error  # it gets a forecast in place of a report
            elif self._group.size == 1:
                raise
            else:
                self._failure = error  # raised once all ranks meet, so that none is left waiting

    def _explaining_failure(self, batch: Any, loader: _Loader) -> AbstractContextManager[None]:
        """Say so if the step fails on a batch without labels."""
        step = self._module.test_step

        def explained(*args: Any, **kwargs: Any) -> Any:
            try:
                return step(*args, **kwargs)
            except (LookupError, ValueError, TypeError) as error:
                if self._lacks_labels(batch, loader):
                    raise ValueError(
                        f"test_step failed with {error!r} on a batch without labels. If it needs "
                        "labels, leave it out or let it skip such batches, to get a forecast."
                    ) from error
                raise

        return _internals.stand_in_steps(
            self._module, test_step=_internals.looking_like(step, explained)
        )

    def _lacks_labels(self, batch: Any, loader: _Loader) -> bool:
        reader = loader.session.reader
        with suppress(Exception):
            return split(batch, reader.reading, reader.seen, labelled=True).labels is None
        return False

    def reports(self) -> list[Report | None]:
        """One for each loader, pooled over the ranks; ``None`` for a loader without labels."""

        def totals() -> list[Any]:
            if self._failure is not None:
                raise self._failure
            return [(x.evaluation.totals(), x.unlabelled) for x in self._loaders]

        def report(loader: _Loader, ranks: tuple[Any, ...]) -> Report | None:
            sums, errors = zip(*ranks, strict=True)
            if any(sums) and any(errors):
                raise next(filter(None, errors))  # some batches have labels, and some have none
            return None if any(errors) else loader.evaluation.report(list(sums))

        return list(map(report, self._loaders, zip(*self._group.gather(totals), strict=True)))


def check_test_loop(trainer: Trainer, module: LightningModule) -> None:
    """Refuse a test whose batches the callback cannot see one by one."""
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
