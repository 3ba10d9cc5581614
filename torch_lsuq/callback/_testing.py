"""Scoring the trainer's test batches."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import zip_longest
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._data.counting import RowsThatCount
from .._data.distributed import Ranks
from .._data.label_fit import LabelFit
from .._data.layouts import Rows
from .._data.reader import MissingLabelsError, Reader
from .._data.samplers import unfairness, warn_of_resampling
from .._decisions.policy import Policy, evaluation_of
from .._report.report import Report
from .._utils.random import preserved_generators
from .._wrapper import LabelShiftUQ
from . import _internals, _reuse, _seam
from ._policies import policy_figures
from ._preprocessing import InputCheck
from ._running import copied, loop_reader, without_side_effects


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


class _Loader:
    """What is kept for one test loader."""

    def __init__(
        self, uq: LabelShiftUQ, trainer: Trainer, data: Any, evaluation: Any, policy: Policy | None
    ) -> None:
        self.policy, self.decisions = policy, None if policy is None else evaluation_of(policy)
        self.reader, self.evaluation = loop_reader(uq, trainer), evaluation
        self.num_classes, self.has_target = _seam.num_classes(uq), _seam.has_target(uq)
        self._counted, self.fit = RowsThatCount(data), LabelFit()
        self.compared = False
        self.of_outputs: Reader | None = None  # once the step's outputs have proved to be logits
        self.unlabelled: MissingLabelsError | None = None

    def score(self, reader: Reader, batch: Any) -> Rows:
        rows = reader.read(batch, self.num_classes, labelled=True)
        kept = self._counted(rows)
        self.evaluation.update(kept)
        if self.decisions is not None:
            self.decisions.update(kept)
        self.fit.add(rows, kept)
        return rows


class TestRun:
    """Scores each batch by the callback's own pass, which comes before the test step.

    With ``reuse``, that pass runs on each loader's first batch alone, to check the step's outputs.
    """

    def __init__(
        self,
        wrappers: list[LabelShiftUQ],
        policies: list[Policy],
        module: LightningModule,
        ranks: Ranks,
        check: InputCheck,
        *,
        reuse: bool,
    ) -> None:
        self._module, self._ranks, self._check, self._reuse = module, ranks, check, reuse
        loaders = _internals.running_loaders(module.trainer)
        for cause in filter(None, map(unfairness, loaders)):
            warn_of_resampling("test", cause)
        with preserved_generators():
            evaluations = _seam.evaluations(wrappers, ranks)
        self._loaders = [
            _Loader(uq, module.trainer, data, evaluation, policy)
            for uq, data, evaluation, policy in zip_longest(
                wrappers, loaders, evaluations, policies
            )
        ]
        self._failure: Exception | None = None
        self.outputs: Any = None  # of the running step; set before its context ends

    @contextmanager
    def step(self, batch: Any, index: int) -> Iterator[None]:
        """Surround a test step."""
        loader, own = self._loaders[index], None
        kept = copied(batch) if self._reuse else None  # the step may pop the labels
        first, loader.compared = not loader.compared, True
        with ExitStack() as around:
            if first:
                ours = around.enter_context(self._check.recording(own=True))
                theirs = around.enter_context(self._check.recording(own=False))
            if self._failure is None and loader.of_outputs is None:
                with self._scoring(loader), without_side_effects(self._module):
                    own = loader.score(loader.reader, copied(batch))
            if loader.unlabelled is not None:
                around.enter_context(_explaining_failure(self._module))
            yield
        outputs, self.outputs = self.outputs, None
        if first:
            self._check.compare("test_step", theirs, ours)
        if self._failure is None and self._reuse:
            with self._scoring(loader), without_side_effects(self._module):
                if loader.of_outputs is not None:
                    loader.score(_reuse.answering(loader.of_outputs, outputs), kept)
                elif own is not None and (own.counts is None or own.counts.any()):
                    loader.of_outputs = _reuse.verified(loader.reader, outputs, kept, own)

    @contextmanager
    def _scoring(self, loader: _Loader) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, MissingLabelsError) and loader.has_target:
                loader.unlabelled = error  # it gets a forecast in place of a report
            elif self._ranks.size == 1:
                raise
            else:
                self._failure = error  # raised once all ranks meet, so that none is left waiting

    def reports(self) -> list[Report | None]:
        """One for each loader, pooled over the ranks; ``None`` for a loader without labels."""

        def totals() -> list[Any]:
            if self._failure is not None:
                raise self._failure
            for loader in self._loaders:
                loader.fit.warn("test", loader.reader.reading, loader.reader.seen)
            return [(x.evaluation.totals(), x.unlabelled) for x in self._loaders]

        def report(loader: _Loader, found: tuple[Any, ...]) -> Report | None:
            sums, errors = zip(*found, strict=True)
            if any(sums) and any(errors):
                raise next(filter(None, errors))  # some batches have labels, and some have none
            return None if any(errors) else loader.evaluation.report(list(sums))

        return list(map(report, self._loaders, zip(*self._ranks.gather(totals), strict=True)))

    def policy_figures(self, reports: list[Report | None]) -> list[dict[str, float]]:
        """Counted for each loader with a report, and else forecast; empty without a policy."""
        found = []
        for loader, report in zip(self._loaders, reports, strict=True):
            if loader.policy is not None and (decisions := loader.decisions) is not None:
                sums = None if report is None else self._ranks.gather(decisions.totals)
                found.append(
                    policy_figures(loader.policy, None if sums is None else decisions.figures(sums))
                )
        return found


def _explaining_failure(module: LightningModule) -> AbstractContextManager[None]:
    """For a batch without labels, on which the step is likely to fail."""
    step = module.test_step

    def explained(*args: Any, **kwargs: Any) -> Any:
        try:
            return step(*args, **kwargs)
        except (LookupError, ValueError, TypeError) as error:
            raise ValueError(
                f"test_step failed with {error!r} on a batch without labels. If it needs "
                "labels, leave it out or let it skip such batches, to get a forecast."
            ) from error

    return _internals.stand_in_steps(module, test_step=_internals.looking_like(step, explained))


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
