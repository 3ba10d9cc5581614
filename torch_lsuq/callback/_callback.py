"""The hooks."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from importlib.util import find_spec
from inspect import signature
from multiprocessing.context import get_spawning_popen
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from .._data.distributed import Ranks, in_lockstep
from .._decisions.policy import checked_aim
from .._multilabel.correction import OPTIONS
from .._multilabel.wrapper import MultilabelShiftUQ
from .._parts.records import current, exported, versioned
from .._report.report import Report
from .._utils.checks import check_choice
from .._wrapper import LabelShiftUQ
from ..conformal._scores import ScoreOption
from ..shift._estimators import EstimatorOption
from . import _internals, _outputs, _running
from ._loaders import DEFAULT_SOURCE, DEFAULT_TARGET
from ._manager import CalibrationManager
from ._outputs import Policies
from ._running import correction_of, has_target
from ._state import Handoff, differences, key_of
from ._steps import InputCheck, PredictStep, TestRun, check_test_loop, lend_test_step

_AS_PRESET = "preset"

if TYPE_CHECKING or find_spec("pytorch_lightning") is None:
    _EitherCallback = Callback
else:
    import pytorch_lightning

    class _EitherCallback(Callback, pytorch_lightning.Callback):
        """Each of the two package names accepts only its own base class."""


@dataclass
class _Run:
    """What lasts for one call of the trainer, and is never copied."""

    started: bool = False
    results: list[dict[str, Any]] = field(default_factory=list)
    test: TestRun | None = None
    check: InputCheck | None = None
    around_step: AbstractContextManager[None] | None = None
    lockstep: AbstractContextManager[None] | None = None
    lent_steps: ExitStack = field(default_factory=ExitStack)


@exported
class LabelShiftCallback(_EitherCallback):
    """Calibrates when training ends, and adds the report's keys to ``trainer.test``.

    The calibration always belongs to the weights being tested: if they have changed, it is made
    again. The module, its training and the global generators are left alone. Where there is a
    target but no labels to score, it logs :meth:`LabelShiftUQ.forecast`.

    Args:
        source: held-out labelled data, or the name of a method of the data module or the
            Lightning module that returns it.
        target: unlabelled deployment data, likewise. A list or a dict of loaders, laid out as the
            test loaders are, gives each of those its own target.
        labelled: a few labelled rows of the target, or of each, as in :meth:`LabelShiftUQ.adapt`.
        estimation: separate labelled data for the estimation part, likewise.
        history: labelled earlier sites by name, or the name of a method that returns them, as in
            :meth:`LabelShiftUQ.add_history`. They are read again whenever the weights change.
        ordered: whether those are periods, in the order given.
        prior: in place of ``target``, as in :meth:`LabelShiftUQ.adapt`.
        weights: likewise.
        prior_range: likewise.
        weight_range: likewise.
        network: the submodule or method that gives the logits, if ``forward`` does not.
        predict: make ``trainer.predict`` return a :class:`Prediction` for each batch.
        reuse_outputs: score the logits that ``test_step`` returns, as a tensor or under
            ``"logits"``, and so save a pass. Each loader's first batch is checked.
        policy: the arguments of :meth:`LabelShiftUQ.policy`, such as ``{"max_error": 0.05}``. Its
            figures are logged under ``lsuq/policy/``.
        prefix: starts every logged key; a second callback with the same one gets ``_2`` added.
            Callbacks that differ only in their data need different prefixes, or Lightning finds
            their ``state_key`` equal and refuses them.
        task: "multilabel" wraps the network in a :class:`MultilabelShiftUQ`, and takes its options.
        method: as for the wrapper; by default, the wrapper's.
        score: as for :class:`LabelShiftUQ`; by default, what its ``preset`` says.
        estimator: likewise.
        calibration: likewise.
        folds: likewise.
        include_top: likewise.
        **options: the others of :class:`LabelShiftUQ`, such as ``preset`` and ``assume``.
    """

    def __init__(
        self,
        source: str | Iterable[Any] | None = DEFAULT_SOURCE,
        target: str | Iterable[Any] | None = DEFAULT_TARGET,
        *,
        estimation: str | Iterable[Any] | None = None,
        labelled: str | Iterable[Any] | None = None,
        history: str | dict[Any, Any] | None = None,
        ordered: bool = False,
        prior: list[float] | Any = None,
        weights: list[float] | Any = None,
        prior_range: list[list[float]] | Any = None,
        weight_range: list[list[float]] | Any = None,
        network: str | None = None,
        predict: bool = False,
        reuse_outputs: bool = False,
        policy: dict[str, Any] | None = None,
        prefix: str = "lsuq",
        task: str = "multiclass",
        # Named here because LightningCLI passes every default, and a given option beats a preset.
        method: str = _AS_PRESET,
        score: ScoreOption = _AS_PRESET,
        estimator: EstimatorOption = _AS_PRESET,
        calibration: str | None = _AS_PRESET,
        folds: int | str | None = _AS_PRESET,
        include_top: bool | str = _AS_PRESET,
        **options: Any,
    ) -> None:
        check_choice("predict", predict, (True, False))
        check_choice("reuse_outputs", reuse_outputs, (True, False))
        if not isinstance(network, str | None):
            raise TypeError("network must be the name of a submodule or method, such as 'model'.")
        known = {"prior": prior, "weights": weights}
        known |= {"prior_range": prior_range, "weight_range": weight_range}
        parts: dict[str, Any] = {"score": score, "estimator": estimator, "calibration": calibration}
        parts |= {"folds": folds, "include_top": include_top, "method": method}
        given = {name: x for name, x in parts.items() if x != _AS_PRESET}
        check_choice("task", task, ("multiclass", "binary", "multilabel"))
        if task == "multilabel":
            lacking = {"estimation": estimation, "history": history, "policy": policy}
            uq = _multilabel(options | given, lacking | known | {"prior": None})
        else:
            uq = LabelShiftUQ(model=None, **options, **given)
        if not isinstance(policy, Mapping | None):
            raise TypeError(
                "policy must be a dict of the arguments of LabelShiftUQ.policy(), such as "
                f"{{'max_error': 0.05}}; got {policy!r}."
            )
        if policy is not None:
            checked_aim(**policy)
        check_choice("ordered", ordered, (True, False))
        data = source, estimation, target, labelled, history
        manager = CalibrationManager.of(uq, network, data, known, ordered)
        self._prefix, self._reuse_outputs = prefix, reuse_outputs
        self._reports: list[Report | None] = []
        self._checkpoint_path: str | None = None
        self._assemble(manager, predict, policy and dict(policy), ())

    def _assemble(
        self, manager: CalibrationManager, predict: bool, policy: Any, handoff: tuple[Any, ...]
    ) -> None:
        """Set what a pickle holds as a record, or not at all."""
        self._manager, self._handoff = manager, Handoff(*handoff)
        self._predict_step = PredictStep() if predict else None
        self._policies = None if policy is None else Policies(policy)
        self._run = _Run()

    @property
    def uq(self) -> LabelShiftUQ:
        """The wrapper around the network; calibrated once a fit or a test has run."""
        self._receive()
        return self._manager.uq

    @property
    def sites(self) -> dict[int | str, LabelShiftUQ]:
        """With several targets, a fork of :attr:`uq` for each, by its key or its position."""
        self._receive()
        return dict(self._manager.sites)

    @property
    def policy(self) -> Any:
        """The :class:`Policy` for the present calibration; a dict of them if there are sites.

        It is ``None`` without the option, and before calibration.
        """
        uq, sites = self.uq, self.sites
        if self._policies is None or not correction_of(uq).num_classes:
            return None
        found = self._policies.of([*sites.values()] or [uq])
        return dict(zip(sites, found, strict=True)) if sites else found[0]

    @property
    def reports(self) -> list[Any]:
        """A :class:`Report` for each loader of the last test, or ``None`` if it had no labels."""
        self._receive()
        return list(self._reports)

    @property
    def checkpoint_path(self) -> str | None:
        """The calibrated checkpoint of the last fit; ``None`` if checkpointing is off."""
        self._receive()
        return self._checkpoint_path

    @property
    def state_key(self) -> str:
        return self._state_key

    @cached_property
    def _state_key(self) -> str:  # Lightning asks at every hook
        options = correction_of(self._manager.uq).options.as_asked()
        return key_of(options, self._prefix, self._manager.network)

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        return self._manager.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._receive()
        self._manager.offer(state_dict)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        keys, options = checkpoint.get("callbacks", {}), correction_of(self._manager.uq).options
        # Up to format 2, preset="paper" named the defaults, and so had their key.
        earlier = keys.get(key_of(options.before_paper(), self._prefix, self._manager.network))
        if earlier and earlier["format_version"] <= 2:
            keys.setdefault(self.state_key, earlier)
        self._manager.passed_over = differences(self.state_key, keys)
        if self._manager.passed_over:
            rank_zero_info(f"LabelShiftCallback: {self._manager.passed_over}")

    def __getstate__(self) -> dict[str, Any]:
        self._receive()
        record = {
            "manager": self._manager.record(),
            "predict": self._predict_step is not None,
            "policy": self._policies and self._policies.aim,
            # Only a worker's copy shares the file; any other would pick up the original's results.
            "handoff": self._handoff.address() if get_spawning_popen() else (),
        }
        parts = ("_manager", "_handoff", "_predict_step", "_policies", "_run")
        rest = {name: x for name, x in vars(self).items() if name not in parts}
        return versioned(record | {"attributes": rest})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to release 0.3 the parts came whole. _compat stands in for them.
        old = state.get("_keeper")
        record = current(state, type(self)) if old is None else old.record_of(state)
        vars(self).update(record.pop("attributes"))
        self._assemble(**record | {"manager": CalibrationManager.from_record(record["manager"])})

    def __setattr__(self, name: str, value: Any) -> None:
        if (module := _internals.module_attached_by(name, value)) is not None:
            self._lend_steps(module)
        super().__setattr__(name, value)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        _running.refuse_sharded_strategy(trainer)
        self._receive()
        self._lend_steps(pl_module)
        self._run.started, self._run.check, self._manager.passed_over = False, None, ""
        if stage in ("fit", "test") and correction_of(self._manager.uq).options.distributed:
            _running.warn_if_ranks_are_apart(trainer)
        if stage == "test":
            self._reports = []
        # EMA and SWA swap weights in their own hooks, which must come before ours.
        _internals.run_last(trainer, LabelShiftCallback)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._manager.check(trainer, pl_module)  # now, rather than after hours of training
        self._checkpoint_path = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._manager.forget()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer, pl_module)
        self._save(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._run.started:  # a fit with nothing left to train skips on_train_end
            self.on_train_end(trainer, pl_module)
        elif self._manager.recalibrate_if_stale(trainer, pl_module):
            self._save(trainer)  # the module's on_train_end follows ours, and may swap the weights

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._start(trainer, pl_module)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        check = self._input_check(pl_module)
        self._enter_step(check.validation_step(batch, trainer.sanity_checking))

    def on_validation_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        _leave_steps(trainer)

    def on_test_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._enter_step(self._test_run(trainer, pl_module).step(batch, dataloader_idx))

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        for peer in _peers(trainer):
            if peer._run.test is not None and peer._run.around_step is not None:
                peer._run.test.outputs = outputs
        _leave_steps(trainer)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _outputs.log(self._finish_test(trainer, pl_module), pl_module)
        self._run.results = _internals.results_in_the_making(trainer)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _outputs.keep_own_loader(self._run.results, self._own_prefix(trainer))
        _outputs.headline_first(trainer, self._own_prefix(trainer))
        self._run.results = []

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._predict_step is None:
            self._start(trainer, pl_module)

    def on_predict_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._predict_step is not None:
            self._start(trainer, pl_module)
            _enter_lockstep(trainer, pl_module)
            uq = self._manager.for_each_loader(trainer)[dataloader_idx]
            self._predict_step.prepare(uq, trainer, pl_module, batch)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish_prediction(trainer, pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._run.lent_steps.close()
        self._run.check = None
        if self is not _peers(trainer)[-1]:
            return
        if stage != "fit" and trainer.world_size > 1:
            _catch_up(trainer, pl_module, stage)
        for peer in _peers(trainer):
            peer._end_run(trainer, pl_module, stage)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        _leave_steps(trainer, exception)
        _leave_lockstep(trainer, wait=False)
        self._run.test = self._run.check = self._run.lockstep = None
        self._run.lent_steps.close()

    def _enter_step(self, context: AbstractContextManager[None]) -> None:
        context.__enter__()
        self._run.around_step = context

    def _input_check(self, module: LightningModule) -> InputCheck:
        if self._run.check is None:
            self._run.check = InputCheck(
                self._manager.uq, module, self._manager.network, self._trial(module)
            )
        return self._run.check

    def _trial(self, module: LightningModule) -> Callable[[Any], None]:
        return partial(_running.run_network, self._manager.uq, self._manager.network, module)

    def _lend_steps(self, module: LightningModule) -> None:
        self._run.lent_steps.close()
        trainer, trial = _internals.trainer_of(module), self._trial(module)
        if trainer is not None and trainer.testing:
            self._run.lent_steps.enter_context(lend_test_step(module, trial))
        elif trainer is not None and trainer.predicting and self._predict_step is not None:
            if sum(peer._predict_step is not None for peer in _peers(trainer)) > 1:
                raise ValueError("Only one LabelShiftCallback of a trainer may have predict=True.")
            self._run.lent_steps.enter_context(self._predict_step.lend(module, trial))

    def _start(self, trainer: Trainer, module: LightningModule) -> None:
        """As late as can be: any earlier hook of a test or a prediction may swap the weights."""
        if self._run.started:
            return
        stage, earlier = trainer.state.fn, self._manager.weights["origin"]
        if stage == "validate" or (stage == "predict" and self._predict_step is None):
            self._manager.recalibrate_if_stale(trainer, module)  # the module's own step may use uq
        else:
            self._manager.ensure_calibrated(trainer, module)
        self._run.started = True
        origin = self._manager.weights["origin"]
        if self._checkpoint_path not in (None, trainer.ckpt_path) and origin != earlier:
            rank_zero_info(
                f"LabelShiftCallback now follows other weights ({origin}). To keep their "
                f"calibration, call callback.uq.save(path): {self._checkpoint_path} keeps the "
                "last weights of training, with their own."
            )

    def _save(self, trainer: Trainer) -> None:
        if self is _peers(trainer)[-1]:  # one file holds every callback's calibration
            path = _outputs.save_checkpoint(trainer, self._checkpoint_path)
            for peer in _peers(trainer):
                peer._checkpoint_path = path

    def _test_run(self, trainer: Trainer, module: LightningModule) -> TestRun:
        if self._run.test is None:
            for peer in _peers(trainer):  # all before any step is watched, and alike on all ranks
                peer._start(trainer, module)
            check_test_loop(trainer, module)
            wrappers, ranks = self._manager.for_each_loader(trainer), self._manager.ranks(trainer)
            check = self._input_check(module)
            policies = self._policies.of(wrappers) if self._policies else []
            self._run.test = TestRun(
                wrappers, policies, module, ranks, check, reuse=self._reuse_outputs
            )
            if self is _peers(trainer)[0]:
                _enter_lockstep(trainer, module)
        return self._run.test

    def _finish_prediction(self, trainer: Trainer, module: LightningModule) -> None:
        self._start(trainer, module)  # for a rank that got no batch
        if self._predict_step is not None:
            _enter_lockstep(trainer, module)
            _leave_lockstep(trainer)

    def _finish_test(self, trainer: Trainer, module: LightningModule) -> dict[str, float]:
        """Give the figures of each loader's report, or of its forecast if it had no labels."""
        run = self._test_run(trainer, module)
        _leave_lockstep(trainer)
        self._reports, self._run.test = run.reports(), None
        of_policy = run.policy_figures(self._reports)
        ranks, wrappers = self._manager.ranks(trainer), self._manager.for_each_loader(trainer)
        results = [
            _outputs.forecast_of(uq, ranks) if report is None else report
            for report, uq in zip(self._reports, wrappers, strict=True)
        ]
        prefix, weights = self._own_prefix(trainer), self._manager.weights
        if _outputs.forecast_is_stale(prefix, trainer, weights):  # such as the fit's, beside "best"
            _outputs.write(self._forecasts(Ranks()), prefix, trainer, weights)
        _outputs.write(results, prefix, trainer, weights)
        if self._policies and of_policy:
            self._policies.write(prefix, trainer, weights)
        return _outputs.keyed_figures(results, of_policy, prefix)

    def _adapted(self) -> list[LabelShiftUQ]:
        return [*(self._manager.sites.values() or filter(has_target, [self._manager.uq]))]

    def _forecasts(self, ranks: Ranks) -> _outputs.Results:
        return [_outputs.forecast_of(uq, ranks) for uq in self._adapted()]

    def _log_forecasts(self, trainer: Trainer) -> None:
        """After a fit or a prediction, which no labelled test may ever follow."""
        results, prefix = self._forecasts(self._manager.ranks(trainer)), self._own_prefix(trainer)
        of_policy = self._policies.forecasts(self._adapted()) if self._policies else []
        _outputs.log_afterwards(_outputs.keyed_figures(results, of_policy, prefix), trainer)
        _outputs.write(results, prefix, trainer, self._manager.weights)
        if self._policies and of_policy:
            self._policies.write(prefix, trainer, self._manager.weights)

    def _own_prefix(self, trainer: Trainer) -> str:
        number = [x for x in _peers(trainer) if x._prefix == self._prefix].index(self) + 1
        return self._prefix if number == 1 else f"{self._prefix}_{number}"

    def _end_run(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage != "fit":  # a hook may have swapped the weights back
            self._manager.recalibrate_if_stale(trainer, module)
        if self._run.started and (stage == "fit" or (stage == "predict" and self._predict_step)):
            self._log_forecasts(trainer)
        self._manager.move(module.device)
        spawned = _internals.runs_in_workers(trainer)
        if spawned and trainer.local_rank == 0 and (state := self._manager.state()):
            result = {"state": state, "reports": self._reports, "path": self._checkpoint_path}
            self._handoff.send(result | {"loaded": self._manager.loaded}, self._manager.uq.model)

    def _receive(self) -> None:
        if (result := self._handoff.receive()) is not None:
            self._manager.adopt(result["state"], loaded=result["loaded"])
            self._manager.wrap(result["model"])
            self._reports, self._checkpoint_path = result["reports"], result["path"]


def _multilabel(options: dict[str, Any], lacking: dict[str, Any]) -> Any:
    """LightningCLI also passes the options that only a single label has, at their defaults."""
    usual = {name: x.default for name, x in signature(LabelShiftUQ).parameters.items()}
    own = {name: x for name, x in options.items() if name in OPTIONS}
    wrong = [name for name, x in lacking.items() if x is not None]
    wrong += [k for k, x in options.items() if k not in own and x != usual.get(k, _AS_PRESET)]
    if wrong:
        raise TypeError(f"task='multilabel' takes no {', '.join(wrong)}; see docs/multilabel.md.")
    return MultilabelShiftUQ(**own)


def _leave_steps(trainer: Trainer, error: BaseException | None = None) -> None:
    """End what each callback has put around the running step, innermost first."""
    for peer in reversed(_peers(trainer)):
        context, peer._run.around_step = peer._run.around_step, None
        if context is not None:
            context.__exit__(None if error is None else type(error), error, None)


def _enter_lockstep(trainer: Trainer, module: LightningModule) -> None:
    """For the rest of the trainer's loop, so that a sharded module's own steps are covered too."""
    first = _peers(trainer)[0]
    if first._run.lockstep is None and trainer.world_size > 1:
        first._run.lockstep = in_lockstep(module)
        first._run.lockstep.__enter__()


def _leave_lockstep(trainer: Trainer, *, wait: bool = True) -> None:
    first = _peers(trainer)[0]
    context, first._run.lockstep = first._run.lockstep, None
    if context is not None and wait:
        context.__exit__(None, None, None)
    elif context is not None:  # the trainer is going down, and ends the other ranks
        context.__exit__(GeneratorExit, GeneratorExit(), None)


def _catch_up(trainer: Trainer, module: LightningModule, stage: str) -> None:
    """A rank without batches skips the loop's hooks, while the others wait for it in theirs."""
    if not _internals.skipped_its_loop(trainer):
        return
    # In the order of the hooks: the one callback that predicts starts last.
    for peer in sorted(_peers(trainer), key=lambda x: stage == "predict" and bool(x._predict_step)):
        peer._start(trainer, module)
    for peer in _peers(trainer) if stage == "test" else []:
        peer._finish_test(trainer, module)
    for peer in _peers(trainer) if stage == "predict" else []:
        peer._finish_prediction(trainer, module)


def _peers(trainer: Any) -> list[LabelShiftCallback]:
    return [callback for callback in trainer.callbacks if isinstance(callback, LabelShiftCallback)]
