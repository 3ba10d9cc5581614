"""The hooks."""

from collections.abc import Iterable
from importlib.util import find_spec
from itertools import count
from typing import TYPE_CHECKING, Any

import fsspec
from lightning.pytorch import Callback, LightningModule, Trainer

from .._checks import check_choice
from .._models import evaluation_mode
from .._options import binding
from .._random import preserved_generators
from .._report import Report
from .._wrapper import LabelShiftUQ, Prediction
from . import _running
from ._data import DEFAULT_SOURCE, DEFAULT_TARGET
from ._handoff import Handoff
from ._keeper import Keeper
from ._testing import TestRun, publish

if TYPE_CHECKING or find_spec("pytorch_lightning") is None:
    _EitherCallback = Callback
else:
    import pytorch_lightning

    class _EitherCallback(Callback, pytorch_lightning.Callback):
        """Each of the two package names accepts only its own base class."""


class LabelShiftCallback(_EitherCallback):
    """Calibrates when training ends, and adds the report's keys to ``trainer.test``.

    The calibration always belongs to the weights being tested: if they have changed, it is made
    again. The module, its training and the global generators are left alone.

    Args:
        source: held-out labelled data, or the name of a method of the data module or the
            Lightning module that returns it.
        target: unlabelled deployment data, likewise.
        estimation: separate labelled data for the estimation part, likewise.
        prior: in place of ``target``, as in :meth:`LabelShiftUQ.adapt`.
        weights: likewise.
        prior_range: likewise.
        weight_range: likewise.
        network: the submodule or method that gives the logits, if ``forward`` does not.
        predict: make ``trainer.predict`` return a :class:`Prediction` for each batch.
        prefix: starts every logged key. A second callback with the same prefix gets ``_2`` added.
        **options: those of :class:`LabelShiftUQ`.
    """

    def __init__(
        self,
        source: str | Iterable[Any] | None = DEFAULT_SOURCE,
        target: str | Iterable[Any] | None = DEFAULT_TARGET,
        *,
        estimation: str | Iterable[Any] | None = None,
        prior: list[float] | Any = None,
        weights: list[float] | Any = None,
        prior_range: list[list[float]] | Any = None,
        weight_range: list[list[float]] | Any = None,
        network: str | None = None,
        predict: bool = False,
        prefix: str = "lsuq",
        **options: Any,
    ) -> None:
        check_choice("predict", predict, (True, False))
        known = {"prior": prior, "weights": weights}
        known |= {"prior_range": prior_range, "weight_range": weight_range}
        self._keeper = Keeper(LabelShiftUQ(None, **options), source, estimation, target, known)
        self._network, self._predict, self._prefix = network, predict, prefix
        self._handoff = Handoff()
        self._reports: list[Report] = []
        self._checkpoint_path: str | None = None
        self._test: TestRun | None = None
        self._fit_is_calibrated = False
        self._replaced_step: dict[str, Any] | None = None

    @property
    def uq(self) -> LabelShiftUQ:
        """The wrapper around the network; calibrated once a fit or a test has run."""
        self._receive()
        return self._keeper.uq

    @property
    def reports(self) -> list[Report]:
        """One for each loader of the last ``trainer.test``."""
        self._receive()
        return list(self._reports)

    @property
    def checkpoint_path(self) -> str | None:
        """The calibrated checkpoint of the last fit; ``None`` if checkpointing is off."""
        self._receive()
        return self._checkpoint_path

    @property
    def state_key(self) -> str:
        # Only what differs from the defaults, so that new options will not change old keys.
        usual = LabelShiftUQ()._correction.options.plain() | {"prefix": "lsuq"}
        own = binding(self._keeper.uq._correction.options.plain()) | {"prefix": self._prefix}
        return f"LabelShiftCallback{ {k: own[k] for k in sorted(own) if own[k] != usual[k]} }"

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        return self._keeper.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._keeper.offer(state_dict)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        _running.refuse_sharded_strategy(trainer)
        self._receive()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        spawned = hasattr(trainer.strategy.launcher, "_start_method")
        if spawned and trainer.local_rank == 0 and (state := self._keeper.state()):
            result = {"state": state, "reports": self._reports, "path": self._checkpoint_path}
            self._handoff.send(result, self._keeper.uq.model)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bind(pl_module)
        self._keeper.check_data(trainer, pl_module)  # now, rather than after hours of training
        self._fit_is_calibrated = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._keeper.forget()
        # EMA and SWA swap weights in their own on_train_end, which must come before ours.
        owner: Any = trainer
        owner.callbacks = sorted(owner.callbacks, key=lambda x: isinstance(x, LabelShiftCallback))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish_fit(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._fit_is_calibrated:  # a fit with nothing left to train skips on_train_end
            self._finish_fit(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bind(pl_module)
        self._keeper.refresh(trainer, pl_module)
        self._test = TestRun(self._keeper.uq, trainer, self._keeper.group(trainer))

    def on_test_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # Before the test step, which may pop the labels out of the batch.
        if self._test is not None:
            self._test.update(batch, dataloader_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        test, self._test = self._test, None
        if test is not None:
            self._reports = test.reports()
            number = [x for x in _peers(trainer) if x._prefix == self._prefix].index(self) + 1
            prefix = self._prefix if number == 1 else f"{self._prefix}_{number}"
            publish(self._reports, prefix, trainer, pl_module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._predict:
            return
        if sum(peer._predict for peer in _peers(trainer)) > 1:
            raise ValueError("Only one LabelShiftCallback of a trainer may have predict=True.")
        self._bind(pl_module)
        self._keeper.refresh(trainer, pl_module)
        uq, reader = self._keeper.uq, self._keeper.uq._reader()
        with preserved_generators():
            draws = uq._passes(reader, self._keeper.group(trainer)).stream("predict")

        def predict_step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Prediction:
            with evaluation_mode(uq.model):
                logits, _ = reader.read(batch, None, labelled=False)
            return uq._predict(logits, draws.draw(logits))

        # No hook can change what the predict loop returns, so the step itself is lent for the run.
        self._replaced_step = {k: v for k, v in vars(pl_module).items() if k == "predict_step"}
        vars(pl_module)["predict_step"] = predict_step

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._replaced_step is not None:
            del vars(pl_module)["predict_step"]
            vars(pl_module).update(self._replaced_step)
            self._replaced_step = None

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._test = None
        self.on_predict_end(trainer, pl_module)

    def _bind(self, module: LightningModule) -> None:
        self._set_model(_running.find_network(module, self._network))

    def _set_model(self, model: Any) -> None:
        del self._keeper.uq.model  # a submodule's slot would refuse a method
        self._keeper.uq.model = model

    def _finish_fit(self, trainer: Trainer, module: LightningModule) -> None:
        self._keeper.refresh(trainer, module)
        self._fit_is_calibrated = True
        folder = getattr(trainer.checkpoint_callback, "dirpath", None)
        if folder and not trainer.fast_dev_run and self is _peers(trainer)[-1]:
            # ModelCheckpoint has already saved, so neither its best nor its last file has this.
            path = trainer.strategy.broadcast(_unused_path(folder))
            trainer.save_checkpoint(path)
            for peer in _peers(trainer):
                peer._checkpoint_path = path

    def _receive(self) -> None:
        if (result := self._handoff.receive()) is not None:
            self._keeper.adopt(result["state"], from_checkpoint=False)
            self._reports, self._checkpoint_path = result["reports"], result["path"]
            self._set_model(result["model"])


def _peers(trainer: Any) -> list[LabelShiftCallback]:
    return [callback for callback in trainer.callbacks if isinstance(callback, LabelShiftCallback)]


def _unused_path(folder: str) -> str:
    filesystem, _ = fsspec.core.url_to_fs(str(folder))
    paths = (f"{folder}/lsuq-calibrated{f'-v{n}' if n else ''}.ckpt" for n in count())
    return next(path for path in paths if not filesystem.exists(path))
