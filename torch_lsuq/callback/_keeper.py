"""Keeps a calibration that belongs to the module's present weights."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from .._data.distributed import Ranks
from .._data.fingerprint import digest_of, fingerprint, same_weights
from .._data.names import warn_of_moved_names
from .._engine.session import only_target
from .._utils.messages import warn
from .._wrapper import LabelShiftUQ
from . import _internals, _running, _seam, _sites
from ._data import DEFAULT_TARGET, Data, identity, warn_if_seen


class Keeper:
    """Every choice here must come out the same on all ranks, or some would wait for ever."""

    _labelled = Data("labelled", None)
    sites: _sites.Sites = {}  # noqa: RUF012 (replaced, never changed)
    passed_over = ""  # why the calibration in this run's checkpoint is of no use

    def __init__(
        self,
        uq: LabelShiftUQ,
        network: str | None,
        source: Data,
        estimation: Data,
        target: Data,
        labelled: Data,
        known: dict[str, Any],
    ) -> None:
        self.uq, self.network = uq, network
        self._source, self._estimation, self._target = source, estimation, target
        self._labelled = labelled
        if labelled.given is not None:
            _seam.check_takes_labelled(uq)
        if estimation.given is not None and (estimation.name or id(estimation.given)) == (
            source.name or id(source.given)
        ):
            raise ValueError("estimation must be other rows than source. Leave it out to split.")
        self._known = {name: value for name, value in known.items() if value is not None}
        if self._known:
            only_target(target=None if target.name == DEFAULT_TARGET else target.given, **known)
            self._target = Data("target", None)
        # What uq was calibrated under; empty when it holds no calibration.
        self._stamp: dict[str, str] = {}
        self._offered: dict[str, Any] = {}
        self.loaded = False  # from a checkpoint, and not yet compared with this callback's data

    @property
    def weights(self) -> dict[str, str]:
        """Which weights the calibration is for, in words and as a fingerprint."""
        origin = self._stamp.get("origin", "those of an earlier calibration")
        return {"origin": origin, "fingerprint": self._stamp.get("weights", "")}

    def ranks(self, trainer: Trainer) -> Ranks:
        return Ranks.current(trainer.world_size > 1 and _seam.options_of(self.uq)["distributed"])

    def state(self) -> dict[str, Any]:
        if not self._stamp:
            return {}
        state = _seam.record_of(self.uq) | {"stamp": dict(self._stamp)}
        return state | ({"sites": _sites.stored(self.sites, state["state"])} if self.sites else {})

    def offer(self, state: dict[str, Any]) -> None:
        """A checkpoint's calibration. It displaces ours only if it proves to fit the weights."""
        if state:
            self._offered = _seam.check_record(state, "The checkpoint's calibration")
            if state["options"]["output_fn"] and not _seam.options_of(self.uq)["output_fn"]:
                warn(
                    "The checkpoint's calibration was made with an output_fn, and this callback "
                    "has none. Code is not saved: pass it again, or no guarantee holds."
                )
            if not self._stamp:
                self.adopt(state, loaded=True)

    def adopt(self, state: dict[str, Any], *, loaded: bool) -> None:
        _seam.restore(self.uq, state)
        warn_of_moved_names(state["options"]["class_names"], self.uq.class_names)
        self.sites = _sites.restored(self.uq, state)
        self._stamp, self.loaded = dict(state["stamp"]), loaded

    def forget(self) -> None:
        _seam.clear(self.uq)
        self._stamp, self._offered, self.sites = {}, {}, {}

    def wrap(self, model: Any) -> None:
        for uq in (self.uq, *self.sites.values()):
            del uq.model  # a submodule's slot would refuse a method
            uq.model = model

    def move(self, device: torch.device) -> None:
        """Move the calibrations, but not the network."""
        for uq in (self.uq, *self.sites.values()):
            _seam.move(uq, device)

    def for_each_loader(self, trainer: Trainer) -> list[LabelShiftUQ]:
        """The wrapper that serves each loader of the running test or prediction."""
        loaders = trainer.test_dataloaders if trainer.testing else trainer.predict_dataloaders
        count = len(_internals.running_loaders(trainer))
        return _sites.for_each_loader(self.uq, self.sites, loaders, count)

    def check(self, trainer: Trainer, module: LightningModule) -> None:
        """Raise for what would stop a calibration."""
        _running.find_network(module, self.network)
        with _running.as_if_testing(trainer, module):
            self.ranks(trainer).each(lambda: self._check_data(trainer, module))

    def _check_data(self, trainer: Trainer, module: LightningModule) -> None:
        self._source.check(trainer, module)
        for data in (self._estimation, self._labelled):
            if data.given is not None:
                data.check(trainer, module)
        if self._has_target(trainer, module):
            self._target.check(trainer, module)

    def _has_target(self, trainer: Trainer, module: LightningModule) -> bool:
        if self._target.name == DEFAULT_TARGET:
            return self._target.is_available(trainer, module)
        return self._target.given is not None

    def recalibrate_if_stale(self, trainer: Trainer, module: LightningModule) -> bool:
        """Leave no calibration beside weights that it was not made for. True if they changed."""
        if not self._stamp or self._bind(trainer, module) == self._stamp["weights"]:
            return False
        spent = any(
            data.spent for data in (self._source, self._estimation, self._target, self._labelled)
        )
        if self._source.is_available(trainer, module) and not spent:
            self.ensure_calibrated(trainer, module)
        else:
            self.forget()
            warn(
                "The weights have changed, and there is no data to calibrate on again, so "
                "LabelShiftCallback has dropped its calibration. Give it a source loader."
            )
        return True

    def ensure_calibrated(self, trainer: Trainer, module: LightningModule) -> None:
        """Bring the calibration up to date with these weights and this data."""
        run = {
            "weights": self._bind(trainer, module),
            "precision": str(trainer.precision),
            "data": "sampled" if _running.dev_run_batches(trainer) else "whole",
        }
        stamp, sites = dict(self._stamp), self.sites
        self.move(trainer.strategy.root_device)
        with (
            _running.as_if_testing(trainer, module),
            _running.kept_buffers(module),
            _seam.kept_on_failure(self.uq),
        ):
            if self._must_calibrate(trainer, module, run):
                same = same_weights(stamp.get("weights", ""), run["weights"])
                origin = self.weights["origin"] if same else _origin_of_weights(trainer)
                stamp = run | {"origin": origin, "source": self._calibrate(trainer, module)}
                sites = {}
            if self._must_adapt(trainer, module, stamp):
                sites = self._adapt(trainer, module, sites)
                stamp["prior"] = self._priors(sites)
        self._stamp, self.sites, self.loaded = stamp, sites, False

    def _bind(self, trainer: Trainer, module: LightningModule) -> str:
        """Wrap the module, take an offered calibration that fits it, and give its fingerprint."""
        self.wrap(_running.find_network(module, self.network))
        weights = self.ranks(trainer).from_first(lambda: fingerprint(module, partly=True))

        def fits(stamp: dict[str, str]) -> bool:
            return same_weights(stamp.get("weights", ""), weights)

        offered, self._offered = self._offered, {}
        if offered and fits(offered["stamp"]) and not fits(self._stamp):
            self.adopt(offered, loaded=True)
        if fits(self._stamp):  # so that equal weights are equal text from here on
            self._stamp = self._stamp | {"weights": weights}
        return weights

    def _must_calibrate(
        self, trainer: Trainer, module: LightningModule, run: dict[str, str]
    ) -> bool:
        if not self._source.is_available(trainer, module):
            self._require_usable(run)
            return False
        # Weights that cannot be read have no fingerprint, and may be any.
        if not (run["weights"] and run.items() <= self._stamp.items()):
            return True
        if self._source.name is None:
            if not self.loaded:
                return False
            found = self._identity(trainer, self._source.given)
            return not found or found != self._stamp["source"]
        try:
            source = self.ranks(trainer).each(
                lambda: self._source.fetch(trainer, module, set_up=False)
            )
        except ValueError:  # not set up in this stage, and not needed
            return False
        self._warn_if_changed(
            self._identity(trainer, source),
            "The earlier calibration fits these weights and is kept; to replace it, give a new "
            "callback the loader itself as source=.",
        )
        return False

    def _require_usable(self, run: dict[str, str]) -> None:
        if self._stamp.get("weights") != run["weights"]:
            found = (
                "The stored calibration belongs to other weights than those being tested"
                if self._stamp
                else "No calibration was found for these weights and options"
            )
            cure = "Or load the calibrated checkpoint, with the options that made it."
            raise ValueError(
                f"{found}, and there is no source data to calibrate on. Pass source= to "
                f"LabelShiftCallback. {self.passed_over or cure}"
            )
        if not run["weights"]:
            warn(
                "The module's weights cannot be read, so the calibration may be for others. Pass "
                "source= to calibrate again."
            )
        if self._stamp["precision"] != run["precision"]:
            warn(
                f"The calibration was made in precision {self._stamp['precision']} and is used in "
                f"{run['precision']}, so coverage may be off. Pass source= to calibrate again."
            )

    def _identity(self, trainer: Trainer, data: Any) -> str:
        found = self.ranks(trainer).gather(lambda: identity(data))
        return " ".join(sorted(set(map(str, found)))) if all(found) else ""

    def _warn_if_changed(self, source: str, consequence: str) -> None:
        earlier = self._stamp.get("source")
        if self._source.name and source and earlier and source != earlier:
            warn(
                f"{self._source.name}() gives other rows than at the last calibration. If setup() "
                f"splits at random, seed the split. {consequence}"
            )

    def _calibrate(self, trainer: Trainer, module: LightningModule) -> str:
        ranks = self.ranks(trainer)
        ranks.each(lambda: self._check_data(trainer, module))
        source, estimation = ranks.each(lambda: self._source.fetch(trainer, module)), None
        found = self._identity(trainer, source)
        self._warn_if_changed(found, "If the model has seen these rows, no guarantee holds.")
        warn_if_seen(trainer, self._source, source)
        reader = _running.own_reader(self.uq, trainer, module, 0)
        if self._estimation.given is not None:
            estimation = ranks.each(lambda: self._estimation.fetch(trainer, module))
            estimation = ranks.each(lambda: self._estimation.open(trainer, estimation, reader))
        source = ranks.each(lambda: self._source.open(trainer, source, reader))
        _seam.session_with(self.uq, reader, ranks).calibrate(source, estimation)
        if self.network is not None:
            _seam.note_network(self.uq, self.network)
        return found

    def _must_adapt(self, trainer: Trainer, module: LightningModule, stamp: dict[str, str]) -> bool:
        # A checkpoint was adapted to the target of its day, which may not be this one.
        if "prior" not in stamp or self.loaded:
            return True
        # A method may give new data at each call; but what the user adapted to by hand stays.
        if self.ranks(trainer).from_first(lambda: self._priors(self.sites)) != stamp["prior"]:
            return False
        named = self._target.name is not None and self._has_target(trainer, module)
        once = self._target.spent or self._labelled.spent
        return (named or self._labelled.name is not None) and not once

    def _priors(self, sites: _sites.Sites) -> str:
        return digest_of(uq.target_prior for uq in (self.uq, *sites.values()))

    def _adapt(
        self, trainer: Trainer, module: LightningModule, sites: _sites.Sites
    ) -> _sites.Sites:
        """Adapt ``uq``, or else a new fork for each site. Gives the sites that hold from now on."""
        ranks, target, labelled = self.ranks(trainer), None, None
        if self._has_target(trainer, module):
            target = ranks.each(lambda: self._target.fetch(trainer, module))
        if self._labelled.given is not None:
            labelled = ranks.each(lambda: self._labelled.fetch(trainer, module))
        if target is None and labelled is None and not self._known:
            if not sites and not _seam.has_target(self.uq):
                warn(
                    "LabelShiftCallback has no target data, so it is calibrated for the source's "
                    f"class mix alone. Pass target= or prior=, or define {DEFAULT_TARGET}()."
                )
            return sites

        def adapt(uq: LabelShiftUQ, loader: int, target: Any, labelled: Any) -> LabelShiftUQ:
            reader = _running.own_reader(uq, trainer, module, loader)
            if labelled is not None:
                warn_if_seen(trainer, self._labelled, labelled)
                labelled = ranks.each(lambda: self._labelled.open(trainer, labelled, reader))
            if target is not None:
                target = ranks.each(lambda: self._target.open(trainer, target, reader))
            _seam.session_with(uq, reader, ranks).adapt(target, labelled, **self._known)
            return uq

        pairs = _sites.by_site(target, labelled)
        if not pairs:
            adapt(self.uq, 0, target, labelled)
        return {key: adapt(self.uq.fork(), i, *pairs[key]) for i, key in enumerate(pairs)}


def _origin_of_weights(trainer: Trainer) -> str:
    if trainer.state.fn == "fit":
        return f"the last of training, at step {trainer.global_step}"
    if trainer.ckpt_path:
        return f"loaded from {trainer.ckpt_path}"
    return "those that the module held, with no checkpoint loaded"
