"""Keeps a calibration that belongs to the module's present weights."""

from itertools import islice
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._batches import as_batches
from .._distributed import Group
from .._fitted import all_or_nothing
from .._messages import warn
from .._storage import check_payload
from .._wrapper import LabelShiftUQ, only_target
from . import _data, _running


class Keeper:
    def __init__(
        self, uq: LabelShiftUQ, source: Any, estimation: Any, target: Any, known: dict[str, Any]
    ) -> None:
        self.uq, self.source, self.estimation, self.target = uq, source, estimation, target
        self.known = {name: value for name, value in known.items() if value is not None}
        if self.known:
            default = isinstance(target, str) and target == _data.DEFAULT_TARGET
            only_target(target=None if default else target, **known)
            self.target = None
        # What uq was calibrated under; empty when it holds no calibration.
        self._stamp: dict[str, str] = {}
        self._offered: dict[str, Any] = {}
        self._from_checkpoint = False

    def group(self, trainer: Trainer) -> Group:
        return Group.current(self.uq._correction.options.distributed and trainer.world_size > 1)

    def state(self) -> dict[str, Any]:
        return {**self.uq._payload(), "stamp": dict(self._stamp)} if self._stamp else {}

    def offer(self, state: dict[str, Any]) -> None:
        """A checkpoint's calibration. It displaces ours only if it proves to fit the weights."""
        if state:
            self._offered = check_payload(state, "The checkpoint's calibration")
            if not self._stamp:
                self.adopt(state, from_checkpoint=True)

    def adopt(self, state: dict[str, Any], *, from_checkpoint: bool) -> None:
        self.uq._correction.load_state_dict(state["state"])
        self._stamp, self._from_checkpoint = dict(state["stamp"]), from_checkpoint

    def forget(self) -> None:
        correction = self.uq._correction
        correction._clear(correction.weights.device)
        self._stamp, self._offered = {}, {}

    def check_data(self, trainer: Trainer, module: LightningModule) -> None:
        _data.require(trainer, module, "source", self.source)
        if self.estimation is not None:
            _data.require(trainer, module, "estimation", self.estimation)
        self._has_target(trainer, module)

    def _has_target(self, trainer: Trainer, module: LightningModule) -> bool:
        if isinstance(self.target, str) and self.target != _data.DEFAULT_TARGET:
            _data.require(trainer, module, "target", self.target)
        return _data.is_available(trainer, module, self.target)

    def refresh(self, trainer: Trainer, module: LightningModule) -> None:
        """Calibrate again unless the calibration at hand is for these very weights."""
        group = self.group(trainer)
        with _running.as_if_testing(trainer, module), group.first_ranks_buffers(module):
            stamp = {
                "weights": group.from_first(lambda: _running.fingerprint(module)),
                "precision": str(trainer.precision),
                "data": "sampled" if trainer.fast_dev_run else "whole",
            }
            offered = self._offered.get("stamp", {}).get("weights")
            if self._stamp.get("weights") != stamp["weights"] == offered:
                self.adopt(self._offered, from_checkpoint=True)
            self._offered = {}
            has_source = _data.is_available(trainer, module, self.source)
            same_weights = self._stamp.get("weights") == stamp["weights"]
            if not has_source and not same_weights:
                raise ValueError(self._nothing_to_use())
            self.uq._correction.to(trainer.strategy.root_device)
            recalibrate = has_source and self._stamp != stamp
            with all_or_nothing(self.uq._correction):
                if recalibrate:
                    self._calibrate(trainer, module)
                # A checkpoint was adapted to the target of its day, which may not be this one.
                if recalibrate or self._from_checkpoint:
                    self._adapt(trainer, module)
            self._stamp, self._from_checkpoint = stamp if recalibrate else self._stamp, False

    def _nothing_to_use(self) -> str:
        found = (
            "The stored calibration belongs to other weights than those being tested"
            if self._stamp
            else "No calibration was found for these weights and options"
        )
        return (
            f"{found}, and there is no source data to calibrate on. Pass source= to "
            "LabelShiftCallback, or load the calibrated checkpoint with the options that made it."
        )

    def _fetch(self, trainer: Trainer, module: LightningModule, data: Any, *stages: str) -> Any:
        fetched: list[Any] = []
        self.group(trainer).gather(
            lambda: fetched.append(_data.fetch(trainer, module, data, stages))
        )
        if trainer.fast_dev_run and fetched[0] is not None:
            return list(islice(as_batches(fetched[0]), int(trainer.fast_dev_run)))
        return fetched[0]

    def _passes(self, trainer: Trainer, module: LightningModule) -> Any:
        return self.uq._passes(_running.own_reader(self.uq, trainer, module), self.group(trainer))

    def _calibrate(self, trainer: Trainer, module: LightningModule) -> None:
        self.check_data(trainer, module)
        source = self._fetch(trainer, module, self.source, "fit", "validate", "test")
        estimation = self._fetch(trainer, module, self.estimation, "fit", "validate", "test")
        _data.warn_if_seen(trainer, self.source, source)
        self.uq._calibrate(self._passes(trainer, module), source, estimation)

    def _adapt(self, trainer: Trainer, module: LightningModule) -> None:
        if self.known:
            self.uq.adapt(**self.known)
        elif self._has_target(trainer, module):
            target = self._fetch(trainer, module, self.target, "test", "predict", "fit")
            self.uq._adapt(self._passes(trainer, module), target)
        elif self.uq._correction.origin == "source":
            warn(
                "LabelShiftCallback has no target data, so it is calibrated for the source's class "
                f"mix alone. Pass target= or prior=, or define {_data.DEFAULT_TARGET}()."
            )
