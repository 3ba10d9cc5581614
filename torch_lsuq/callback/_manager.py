"""Keeps a calibration that belongs to the module's present weights, and a fork for each site."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from .._data.distributed import Ranks
from .._data.names import warn_of_moved_names
from .._engine.limits import require
from .._engine.session import only_target
from .._engine.storage import check_payload, payload_of
from .._guards.loaders import identity
from .._guards.weights import digest_of, fingerprint, same_weights
from .._parts.fitted import all_or_nothing
from .._parts.pages import listed
from .._utils.messages import warn
from .._wrapper import LabelShiftUQ
from . import _internals, _running
from ._loaders import DEFAULT_TARGET, BySite, LoaderSource, Site, by_site
from ._running import correction_of, has_target

Sites = dict[Site, LabelShiftUQ]

_ROLES = ("source", "estimation", "target", "labelled", "history")


@dataclass(eq=False, repr=False)
class CalibrationManager:
    """Every choice here must come out the same on all ranks, or some would wait for ever."""

    uq: LabelShiftUQ
    network: str | None
    source: LoaderSource
    estimation: LoaderSource
    target: LoaderSource
    labelled: LoaderSource
    known: dict[str, Any]  # a prior, weights or a range, in place of a target
    history: LoaderSource = field(default_factory=lambda: LoaderSource("history", None))
    ordered: bool = False
    sites: Sites = field(default_factory=dict)
    stamp: dict[str, str] = field(default_factory=dict)  # what uq was calibrated under, if it was
    offered: dict[str, Any] = field(default_factory=dict)
    loaded: bool = False  # from a checkpoint, and not yet compared with this callback's data
    passed_over: str = ""  # why the calibration in this run's checkpoint is of no use

    @classmethod
    def of(
        cls,
        uq: LabelShiftUQ,
        network: str | None,
        data: tuple[Any, ...],
        known: dict[str, Any],
        ordered: bool,
    ) -> "CalibrationManager":
        """From the user's arguments, which it checks. ``data`` is in the order of the fields."""
        source, estimation, target, labelled, history = all_data = [
            *map(LoaderSource, _ROLES, data)
        ]
        for each in all_data:
            if each.given is not None and each.name is None:
                each.checked(each.given)
        if labelled.given is not None:
            require(correction_of(uq), "labelled", num_classes=2)
        if history.given is not None:
            require(correction_of(uq), "add_history()", num_classes=2)
        if estimation.given is not None and (estimation.name or id(estimation.given)) == (
            source.name or id(source.given)
        ):
            raise ValueError("estimation must be other rows than source. Leave it out to split.")
        if given := {name: value for name, value in known.items() if value is not None}:
            only_target(target=None if target.name == DEFAULT_TARGET else target.given, **known)
            target = LoaderSource("target", None)
        return cls(uq, network, source, estimation, target, labelled, given, history, ordered)

    def record(self) -> dict[str, Any]:
        """The fields, for a pickle. They name no private class."""
        return vars(self) | {role: dict(vars(getattr(self, role))) for role in _ROLES}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "CalibrationManager":
        # It looks into no value: a pickle that starts at the module has not yet filled them all.
        data: dict[str, Any] = {x: LoaderSource(**record[x]) for x in _ROLES if x in record}
        return cls(**record | data)

    @property
    def weights(self) -> dict[str, str]:
        """Which weights the calibration is for, in words and as a fingerprint."""
        origin = self.stamp.get("origin", "those of an earlier calibration")
        return {"origin": origin, "fingerprint": self.stamp.get("weights", "")}

    def ranks(self, trainer: Trainer) -> Ranks:
        return Ranks.current(trainer.world_size > 1 and correction_of(self.uq).options.distributed)

    def state(self) -> dict[str, Any]:
        if not self.stamp:
            return {}
        state = payload_of(correction_of(self.uq)) | {"stamp": dict(self.stamp)}
        sites = {key: _own_state(uq, state["state"]) for key, uq in self.sites.items()}
        return state | ({"sites": sites} if sites else {})

    def offer(self, state: dict[str, Any]) -> None:
        """A checkpoint's calibration. It displaces ours only if it proves to fit the weights."""
        if state:
            self.offered = check_payload(state, "The checkpoint's calibration")
            if state["options"]["output_fn"] and not correction_of(self.uq).options.output_fn:
                warn(
                    "The checkpoint's calibration was made with an output_fn, and this callback "
                    "has none. Code is not saved: pass it again, or no guarantee holds."
                )
            if not self.stamp:
                self.adopt(state, loaded=True)

    def adopt(self, state: dict[str, Any], *, loaded: bool) -> None:
        _restore(self.uq, state)
        warn_of_moved_names(state["options"]["class_names"], self.uq.class_names)
        sites = {key: self.uq.fork() for key in state.get("sites", {})}
        for key, site in sites.items():
            _restore(site, state | {"state": state["state"] | state["sites"][key]})
        self.sites, self.stamp, self.loaded = sites, dict(state["stamp"]), loaded

    def forget(self) -> None:
        correction = correction_of(self.uq)
        correction.clear(correction.device)
        self.stamp, self.offered, self.sites = {}, {}, {}

    def wrap(self, model: Any) -> None:
        for uq in (self.uq, *self.sites.values()):
            del uq.model  # a submodule's slot would refuse a method
            uq.model = model

    def move(self, device: torch.device) -> None:
        """Move the calibrations, but not the network."""
        for uq in (self.uq, *self.sites.values()):
            correction_of(uq).to(device)

    def for_each_loader(self, trainer: Trainer) -> list[LabelShiftUQ]:
        """The wrapper that serves each loader of the running test or prediction."""
        loaders = trainer.test_dataloaders if trainer.testing else trainer.predict_dataloaders
        count = len(_internals.running_loaders(trainer))
        if not self.sites:
            return [self.uq] * count
        names = list(BySite.of(loaders)) if isinstance(loaders, Mapping) else list(range(count))
        for keys in (names, list(range(count))):
            if len(keys) == count and set(keys) == set(self.sites):
                return [self.sites[key] for key in keys]
        raise ValueError(
            f"LabelShiftCallback has targets for the sites {list(self.sites)}, but the trainer's "
            f"loaders are {names}. Give one loader for each target: a list in the same order, or a "
            "dict with the same keys. For one site, use callback.sites[key].evaluate(loader)."
        )

    def check(self, trainer: Trainer, module: LightningModule) -> None:
        """Raise for what would stop a calibration."""
        _running.find_network(module, self.network)
        with _running.as_if_testing(trainer, module):
            self.ranks(trainer).each(lambda: self._check_data(trainer, module))

    def _check_data(self, trainer: Trainer, module: LightningModule) -> None:
        self.source.check(trainer, module)
        for data in (self.estimation, self.labelled, self.history):
            if data.given is not None:
                data.check(trainer, module)
        if self._has_target(trainer, module):
            self.target.check(trainer, module)

    def _has_target(self, trainer: Trainer, module: LightningModule) -> bool:
        if self.target.name == DEFAULT_TARGET:
            return self.target.is_available(trainer, module)
        return self.target.given is not None

    def recalibrate_if_stale(self, trainer: Trainer, module: LightningModule) -> bool:
        """Leave no calibration beside weights that it was not made for. True if they changed."""
        if not self.stamp or self._bind(trainer, module) == self.stamp["weights"]:
            return False
        spent = any(getattr(self, role).spent for role in _ROLES)
        if self.source.is_available(trainer, module) and not spent:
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
        stamp, sites = dict(self.stamp), self.sites
        earlier = [] if self.history.given is None else correction_of(self.uq).history.names
        self.move(trainer.strategy.root_device)
        with (
            _running.as_if_testing(trainer, module),
            _running.kept_buffers(module),
            all_or_nothing(correction_of(self.uq)),
        ):
            if self._must_calibrate(trainer, module, run):
                same = same_weights(stamp.get("weights", ""), run["weights"])
                origin = self.weights["origin"] if same else _origin_of_weights(trainer)
                stamp = run | {"origin": origin, "source": self._calibrate(trainer, module)}
                sites = {}
            due = "prior" not in stamp or self.loaded or self.history.name is not None
            if self.history.given is not None and due:
                read = self._add_history(trainer, module, stamp, earlier)
                stamp = {k: x for k, x in stamp.items() if not (read and k == "prior")} | read
            if self._must_adapt(trainer, module, stamp):
                sites = self._adapt(trainer, module, sites)
                stamp["prior"] = self._priors(sites)
        self.stamp, self.sites, self.loaded = stamp, sites, False

    def _bind(self, trainer: Trainer, module: LightningModule) -> str:
        """Wrap the module, take an offered calibration that fits it, and give its fingerprint."""
        self.wrap(_running.find_network(module, self.network))
        weights = self.ranks(trainer).from_first(lambda: fingerprint(module, partly=True))

        def fits(stamp: dict[str, str]) -> bool:
            return same_weights(stamp.get("weights", ""), weights)

        offered, self.offered = self.offered, {}
        if offered and fits(offered["stamp"]) and not fits(self.stamp):
            self.adopt(offered, loaded=True)
        if fits(self.stamp):  # so that equal weights are equal text from here on
            self.stamp = self.stamp | {"weights": weights}
        return weights

    def _must_calibrate(
        self, trainer: Trainer, module: LightningModule, run: dict[str, str]
    ) -> bool:
        if not self.source.is_available(trainer, module):
            self._require_usable(run)
            return False
        # Weights that cannot be read have no fingerprint, and may be any.
        if not (run["weights"] and run.items() <= self.stamp.items()):
            return True
        if self.source.name is None:
            if not self.loaded:
                return False
            found = self._identity(trainer, self.source.given)
            return not found or found != self.stamp["source"]
        try:
            source = self.ranks(trainer).each(
                lambda: self.source.fetch(trainer, module, set_up=False)
            )
        except ValueError:  # not set up in this stage, and not needed
            return False
        self._warn_if_changed(
            self._identity(trainer, source),
            "The earlier calibration is kept; to replace it, pass the loader itself as source=.",
        )
        return False

    def _require_usable(self, run: dict[str, str]) -> None:
        if self.stamp.get("weights") != run["weights"]:
            found = (
                "The stored calibration belongs to other weights than those being tested"
                if self.stamp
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
        if self.stamp["precision"] != run["precision"]:
            warn(
                f"The calibration was made in precision {self.stamp['precision']} and is used in "
                f"{run['precision']}, so coverage may be off. Pass source= to calibrate again."
            )

    def _identity(self, trainer: Trainer, data: Any) -> str:
        found = self.ranks(trainer).gather(lambda: identity(data))
        return " ".join(sorted(set(map(str, found)))) if all(found) else ""

    def _warn_if_changed(self, source: str, consequence: str) -> None:
        earlier = self.stamp.get("source")
        if self.source.name and source and earlier and source != earlier:
            warn(
                f"{self.source.name}() gives other rows than at the last calibration. If setup() "
                f"splits at random, seed the split. {consequence}"
            )

    def _calibrate(self, trainer: Trainer, module: LightningModule) -> str:
        ranks = self.ranks(trainer)
        ranks.each(lambda: self._check_data(trainer, module))
        source, estimation = ranks.each(lambda: self.source.fetch(trainer, module)), None
        found = self._identity(trainer, source)
        self._warn_if_changed(found, "If the model has seen these rows, no guarantee holds.")
        self.source.warn_if_not_held_out(trainer, source)
        reader = _running.own_reader(self.uq, trainer, module, 0)
        if self.estimation.given is not None:
            estimation = ranks.each(lambda: self.estimation.fetch(trainer, module))
            estimation = ranks.each(lambda: self.estimation.open(trainer, estimation, reader))
        source = ranks.each(lambda: self.source.open(trainer, source, reader))
        correction = correction_of(self.uq)
        if self.history.given is not None:  # it is read again next, so its loss needs no warning
            correction.history.clear(correction.device)
        _running.session_on(self.uq, reader, ranks).calibrate(source, estimation)
        if self.network is not None:  # so that load() finds the same submodule or method
            correction.notes = correction.notes | {"network": self.network}
        return found

    def _add_history(
        self, trainer: Trainer, module: LightningModule, stamp: dict[str, str], earlier: list[str]
    ) -> dict[str, str]:
        """Read the sites that are new or have other rows, and give their entries for the stamp."""
        ranks, history = self.ranks(trainer), correction_of(self.uq).history
        reader = _running.own_reader(self.uq, trainer, module, 0)
        given = ranks.each(lambda: self.history.fetch(trainer, module))
        order = [name for name in dict.fromkeys([*history.names, *given]) if name in given]
        if self.ordered and order != list(given):  # add_history would keep the stored order
            history.clear(correction_of(self.uq).device)
        rows = {name: self._identity(trainer, data) for name, data in given.items()}
        kept = [x for x in history.names if rows.get(x) in ("", stamp.get(f"history {x}"))]
        new = [name for name in given if name not in kept]
        sites = ranks.each(lambda: {x: self.history.open(trainer, given[x], reader) for x in new})
        if sites:
            _running.session_on(self.uq, reader, ranks).add_history(sites, self.ordered)
        if lost := [name for name in earlier if name not in history.names]:
            warn(
                f"The history was read afresh, so it has lost {listed(lost)}, which history= does "
                "not give. Give all the sites to keep them."
            )
        return {f"history {name}": rows[name] for name in new}

    def _must_adapt(self, trainer: Trainer, module: LightningModule, stamp: dict[str, str]) -> bool:
        # A checkpoint was adapted to the target of its day, which may not be this one.
        if "prior" not in stamp or self.loaded:
            return True
        # A method may give new data at each call; but what the user adapted to by hand stays.
        if self.ranks(trainer).from_first(lambda: self._priors(self.sites)) != stamp["prior"]:
            return False
        named = self.target.name is not None and self._has_target(trainer, module)
        once = self.target.spent or self.labelled.spent
        return (named or self.labelled.name is not None) and not once

    def _priors(self, sites: Sites) -> str:
        return digest_of(uq.target_prior for uq in (self.uq, *sites.values()))

    def _adapt(self, trainer: Trainer, module: LightningModule, sites: Sites) -> Sites:
        """Adapt ``uq``, or else a new fork for each site. Gives the sites that hold from now on."""
        ranks, target, labelled = self.ranks(trainer), None, None
        if self._has_target(trainer, module):
            target = ranks.each(lambda: self.target.fetch(trainer, module))
        if self.labelled.given is not None:
            labelled = ranks.each(lambda: self.labelled.fetch(trainer, module))
        if target is None and labelled is None and not self.known:
            if not sites and not has_target(self.uq):
                warn(
                    "LabelShiftCallback has no target data, so it is calibrated for the source's "
                    f"class mix alone. Pass target= or prior=, or define {DEFAULT_TARGET}()."
                )
            return sites

        def adapt(uq: LabelShiftUQ, loader: int, target: Any, labelled: Any) -> LabelShiftUQ:
            reader = _running.own_reader(uq, trainer, module, loader)
            if labelled is not None:
                self.labelled.warn_if_not_held_out(trainer, labelled)
                labelled = ranks.each(lambda: self.labelled.open(trainer, labelled, reader))
            if target is not None:
                target = ranks.each(lambda: self.target.open(trainer, target, reader))
            _running.session_on(uq, reader, ranks).adapt(target, labelled, **self.known)
            return uq

        pairs = by_site(target, labelled)
        if not pairs:
            adapt(self.uq, 0, target, labelled)
        return {key: adapt(self.uq.fork(), i, *pairs[key]) for i, key in enumerate(pairs)}


def _origin_of_weights(trainer: Trainer) -> str:
    if trainer.state.fn == "fit":
        return f"the last of training, at step {trainer.global_step}"
    if trainer.ckpt_path:
        return f"loaded from {trainer.ckpt_path}"
    return "those that the module held, with no checkpoint loaded"


def _own_state(site: LabelShiftUQ, shared: dict[str, Any]) -> dict[str, Any]:
    """What differs from the ``shared`` state, so that the source is stored once."""
    return {
        name: x
        for name, x in payload_of(correction_of(site))["state"].items()
        if name not in shared or shared[name].dtype != x.dtype or not shared[name].equal(x)
    }


def _restore(uq: LabelShiftUQ, record: dict[str, Any]) -> None:
    """Load a record in place. Its class names last as long as its calibration does."""
    correction = correction_of(uq)
    with all_or_nothing(correction):
        correction.load_state_dict(record["state"])
        correction.options.check_names(correction.num_classes)
    if (names := record["options"]["class_names"]) and not correction.options.class_names:
        seen = replace(correction.seen, names=list(names))
        correction.notes = correction.notes | {"seen": seen.plain()}
