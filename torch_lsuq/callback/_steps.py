"""The callback's part in the trainer's validation, test and prediction steps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from .._data.distributed import Ranks, is_sharded
from .._data.layouts import Rows
from .._data.models import module_of
from .._data.reader import MissingLabelsError, Reader
from .._data.shards import RowsThatCount
from .._decisions.policy import Policy, evaluation_of
from .._engine.session import predict_rows
from .._guards.base import Guards
from .._guards.steps import StepInputs
from .._guards.suites import PassGuards
from .._multilabel.correction import MultilabelCorrection
from .._multilabel.results import MultilabelEvaluation
from .._report.evaluation import Evaluation
from .._report.report import Report
from .._utils.random import Draws, preserved_generators, seed_or_drawn
from .._wrapper import LabelShiftUQ, session_of
from . import _internals
from ._outputs import policy_figures
from ._running import can_copy, copied, correction_of, has_target, loop_reader, without_side_effects

_ROUNDING = 0.01  # relative; bfloat16 rounds by up to 0.004
_LEAST_LOGIT = -30  # below the top one. Lower ones weigh nothing, and may be masks such as -1e9


class InputCheck:
    """Compares a few steps of one run with ``run``, the callback's own way through a batch."""

    def __init__(
        self,
        uq: LabelShiftUQ,
        module: LightningModule,
        network: str | None,
        run: Callable[[Any], Any],
    ) -> None:
        self._uq, self._run = uq, run
        self._inputs = StepInputs(module, network, whole=module.trainer.strategy.model is module)
        self._guards = Guards(self._inputs)
        # A rank decides for itself whether to run a batch again, which a sharded model forbids.
        self._reruns, self._validated = not is_sharded(module), set[bool]()

    @contextmanager
    def watching(self, step: str, again: Any = None) -> Iterator[None]:
        """Surround a step and the callback's own pass, or else give the batch to run ``again``."""
        with self._inputs.recording(own=True) as ours, self._inputs.recording(own=False) as theirs:
            yield
            if again is not None and any(theirs.values()):
                with suppress(Exception):  # this batch need not be readable as the source's are
                    self._run(again)
        self._inputs.compare(step, theirs, ours)
        self._guards.report(session_of(self._uq).reader)

    def validation_step(self, batch: Any, sanity_check: bool) -> AbstractContextManager[None]:
        """The first step of the sanity check and the first of the rest are judged."""
        if sanity_check in self._validated or not (self._reruns and can_copy(batch)):
            return nullcontext()
        self._validated.add(sanity_check)
        return self.watching("validation_step", copied(batch))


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
        self, uq: LabelShiftUQ, trainer: Trainer, data: Any, draws: Draws, policy: Policy | None
    ) -> None:
        correction = correction_of(uq)
        self.policy, self.decisions = policy, None if policy is None else evaluation_of(policy)
        self.reader = loop_reader(uq, trainer)
        self.evaluation: Any = (
            MultilabelEvaluation(correction)
            if isinstance(correction, MultilabelCorrection)
            else Evaluation(correction, draws)
        )
        self.num_classes, self.has_target = correction.num_classes, has_target(uq)
        self._counted, self.guards = RowsThatCount(data), PassGuards(self.reader, "test", data)
        self.compared = False
        self.of_outputs: Reader | None = None  # once the step's outputs have proved to be logits
        self.unlabelled: MissingLabelsError | None = None

    def score(self, reader: Reader, batch: Any) -> Rows:
        rows = reader.read(batch, self.num_classes, labelled=True)
        kept = self._counted(rows)
        self.evaluation.update(kept)
        if self.decisions is not None:
            self.decisions.update(kept)
        self.guards.update(rows, kept)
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
        with preserved_generators():  # the draws that a wrapper's evaluate would use
            draws = replace(session_of(wrappers[0]), group=ranks).streams()
        self._loaders = [
            _Loader(uq, module.trainer, data, draws("predict"), policy)
            for uq, data, policy in zip_longest(wrappers, loaders, policies)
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
                around.enter_context(self._check.watching("test_step"))
            if self._failure is None and loader.of_outputs is None:
                with self._scoring(loader), without_side_effects(self._module):
                    own = loader.score(loader.reader, copied(batch))
            if loader.unlabelled is not None:
                around.enter_context(_explaining_failure(self._module))
            yield
        outputs, self.outputs = self.outputs, None
        if self._failure is None and self._reuse:
            with self._scoring(loader), without_side_effects(self._module):
                if loader.of_outputs is not None:
                    loader.score(_answering(loader.of_outputs, outputs), kept)
                elif own is not None and (own.counts is None or own.counts.any()):
                    loader.of_outputs = _verified(loader.reader, outputs, kept, own)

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
                loader.guards.report(loader.reader)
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
                    policy_figures(loader.policy, None if sums is None else decisions.report(sums))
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


def _answering(reader: Reader, outputs: Any) -> Reader:
    """A reader that finds labels and masks as ``reader`` does, but takes a step's logits."""
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    if not isinstance(logits, Tensor):
        found = (
            f"the keys {list(outputs)}" if isinstance(outputs, Mapping) else type(outputs).__name__
        )
        raise _false_claim(f"it returned no such tensor; got {found}")

    def network(*args: Any, **kwargs: Any) -> Tensor:
        return logits.detach()

    # The reader goes by the network's parameter names, device and dtype.
    model = reader.model
    forward = model.forward if isinstance(model, nn.Module) else model
    vars(network).update(__wrapped__=forward, __self__=module_of(model))
    return replace(reader, model=network)


def _verified(reader: Reader, outputs: Any, batch: Any, own: Rows) -> Reader:
    """The reader with which a step's outputs give the callback's ``own`` rows, or an error.

    The step may return the logits, or what ``output_fn`` makes them from.
    """
    plain = replace(reader, reading=replace(reader.reading, output_fn=None))
    problems = []
    for candidate in [plain, reader] if reader.reading.output_fn else [reader]:
        given = _answering(candidate, outputs)
        try:
            rows = given.read(copied(batch), own.logits.shape[1], labelled=True)
        except Exception as error:
            problems.append(f"what it returned cannot be read as the batch's logits ({error})")
            continue
        if rows.logits.shape == own.logits.shape:
            theirs, ours = (_below_top(x.logits.to(own.logits.device), own) for x in (rows, own))
            if (theirs - ours).abs().mean() <= _ROUNDING * ours.abs().mean():
                return candidate
        problems.append(
            "on the first batch they differ from those of the calibrated network, as they do with "
            "other preprocessing, other weights, averaged views or a softmax"
        )
    raise _false_claim(problems[0])


def _below_top(logits: Tensor, own: Rows) -> Tensor:
    """What a softmax depends on, so that log-probabilities pass too; of the rows that count."""
    logits = (logits if own.counts is None else logits[own.counts]).float()
    return (logits - logits.amax(dim=1, keepdim=True)).clamp_min(_LEAST_LOGIT).nan_to_num()


def _false_claim(problem: str) -> ValueError:
    return ValueError(
        f"reuse_outputs=True says that test_step returns the network's logits, but {problem}. "
        "Return them unchanged, as a tensor or in a dict under 'logits'; or leave reuse_outputs "
        "out, and LabelShiftCallback runs the network itself."
    )


class PredictStep:
    """No hook can change what the predict loop returns, so the step itself is lent for the run."""

    def __init__(self) -> None:
        self._draws: Draws | None = None
        self._ready: list[tuple[Any, ...]] = []

    def lend(
        self, module: LightningModule, trial: Callable[[Any], Any]
    ) -> AbstractContextManager[None]:
        """``trial`` serves the Tuner, which takes the callbacks away to try batch sizes."""

        def step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> tuple[Any, ...]:
            if self._ready:
                return self._ready.pop()
            trial(batch)
            return ()  # Lightning warns of None

        return _internals.stand_in_steps(module, predict_step=step)

    def prepare(
        self, uq: LabelShiftUQ, trainer: Trainer, module: LightningModule, batch: Any
    ) -> None:
        """Before the step, which runs in the trainer's precision and would round the scores."""
        with without_side_effects(module):
            rows = loop_reader(uq, trainer).read(copied(batch), None, labelled=False)
        if self._draws is None and correction_of(uq).options.seed is None:
            with preserved_generators():  # the wrapper would draw from the global generator
                self._draws = Draws(seed_or_drawn(None), f"predict {trainer.global_rank}")
        u = None if self._draws is None else self._draws.draw(rows.logits)
        self._ready = [predict_rows(correction_of(uq), rows, u)]
