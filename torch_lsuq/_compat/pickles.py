"""Pickles of earlier releases, which name private classes by the modules that held them."""

import sys
from dataclasses import asdict
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.options import Options, fit_options
from .._engine.session import Prediction
from .._parts.fitted import UPGRADES, Fitted, json_tensor
from .._parts.pages import Estimate
from .._parts.records import OLD_PICKLES
from .._parts.summary import Needs
from .._report.diagnostics import Diagnostics
from .._report.forecast import Forecast
from .._report.report import MixIntervals, Report
from .._report.verdicts import Undercoverage, forecast_verdict
from .._stats.guarantee import Guarantee, Kind
from .._stats.intervals import clopper_pearson
from .._stream.trace import Recorder
from .._utils.messages import LabelShiftWarning
from .._utils.random import Draws
from .._utils.torch_internals import own_children
from ..conformal import ConformalPredictor
from ..conformal._scores import Adapted, Scorer
from ..functional._weight_bounds import Table, solve_weight_bounds
from ..shift._estimators import BBSE, MLLS, RLLS, ConfusionEstimator, PosteriorMean, _UsersEstimator
from .guarantees import diagnostics_record, premises_of_forecast


class _Relic(Fitted):
    """Stands for a part that is gone, just long enough to give its state dict."""


class _OldCorrection(_Relic):
    """Becomes a ``Correction``, by way of the migration of state dicts."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        options, stored = state["options"], self.state_dict()
        settings = {"format_version": 1, "notes": self.notes, **fit_options(options.plain())}
        stored["settings"] = json_tensor(settings)
        correction = Correction(options)
        if not isinstance(estimator := own_children(self)["estimator"], _Relic):
            correction.estimator = estimator  # a user's may hold more than buffers
        correction.load_state_dict(stored)
        correction.to(stored["weights"].device).train(self.training)
        vars(self).clear()
        vars(self).update(vars(correction))
        self.__class__ = Correction  # type: ignore[assignment]


class _Counts(NamedTuple):
    """What a report kept to draw the intervals of the class mix."""

    class_rows: Tensor
    confusion_and_target: tuple[Tensor, Tensor] | None
    marks: Table | None = None
    effects: Tensor | None = None

    def mix_intervals(self) -> MixIntervals:
        rows, effects = self.class_rows, 1.0 if self.effects is None else self.effects[:-1]
        source = torch.stack(clopper_pearson(rows, 0.025 / len(rows), design_effect=effects))
        if self.confusion_and_target is None:
            return source, None
        top = Table.of_partition(*self.confusion_and_target)
        lower, upper, _ = solve_weight_bounds(top, 0.025, self.marks, self.effects)
        return source, (torch.stack([lower, upper]) * source).clamp_max(1)


def _report_record(state: dict[str, Any]) -> dict[str, Any]:
    state = {name.lstrip("_"): value for name, value in state.items()}
    intervals = state.pop("counts").mix_intervals()
    diagnostics = asdict(state["diagnostics"])
    return state | {"mix_intervals": intervals, "diagnostics": diagnostics, "remedy": None}


def _forecast_record(state: dict[str, Any]) -> dict[str, Any]:
    state = {name.lstrip("_"): value for name, value in state.items()}
    figures = {key: Estimate(*ends) for key, ends in state["figures"].items()}
    guarantee = Guarantee(Kind.NONE, premises=premises_of_forecast(state["basis"], state["notes"]))
    aim, under = float(state["promised"].min()), Undercoverage([], [], None)  # its notes name those
    return state | {"verdict": forecast_verdict(figures, guarantee, "weighted", aim, under)}


def _upgrade_predictor(predictor: ConformalPredictor) -> None:
    if predictor._score_name == "adapted":  # in 0.1 it was a flag beside the LAC score
        predictor.scorer.score = Adapted()


# Callbacks that releases 0.1 to 0.3 pickled whole, with their private parts.

_RUN = ("_results", "_started", "_test", "_check", "_around_step", "_lockstep", "_lent_steps")
_PARTS = ("_keeper", "_handoff", "_predict_step", "_policies")


class _Part:
    """Holds the attributes of a part that is gone. Unlike the part, it needs no Lightning."""


class _Keeper(_Part):
    def record_of(self, state: dict[str, Any]) -> dict[str, Any]:
        """What the callback with this keeper and this ``state`` is pickled as today."""
        own, policies = vars(self), state.get("_policies")
        manager = {name: own[name] for name in ("uq", "network", "loaded")}
        manager |= {name: own[f"_{name}"] for name in ("known", "stamp", "offered")}
        for role in ("source", "estimation", "target", "labelled"):
            data = vars(own.get(f"_{role}", _Part()))
            given, spent = data.get("given"), data.get("spent", False)
            manager[role] = {"role": role, "given": given, "spent": spent}
        rest = {name: x for name, x in state.items() if name not in (*_RUN, *_PARTS)}
        return {
            "manager": manager | {"sites": own.get("sites", {})},
            "predict": state["_predict_step"] is not None,
            "policy": policies and vars(policies)["_aim"],
            "handoff": (),
            "attributes": {"_reuse_outputs": False} | rest,
        }


_NAMES: dict[str, dict[str, Any]] = {
    # Release 0.1.
    "_correction": {"Correction": _OldCorrection},
    "_diagnostics": {"Diagnostics": Diagnostics},
    "_messages": {"LabelShiftWarning": LabelShiftWarning},
    "_options": {"Options": Options},
    "_random": {"Stream": Draws},
    "_report": {"Report": Report},
    "_summary": {"Needs": Needs},
    # Release 0.2.
    "_correction.adapted": {"AdaptedCorrection": _OldCorrection},
    "_correction.correction": {"Correction": _OldCorrection},
    "_correction.kept": {"Kept": _Relic},
    "_correction.options": {"Options": Options},
    "_correction.repair": {"Repair": _Relic},
    "_correction.session": {"Prediction": Prediction},
    "_utils.random": {"Stream": Draws},
    "calibration._refit": {"Refit": _Relic},
    "conformal._labelled": {"LabelledPredictor": _Relic},
    "shift._evidence": {"Counts": _Counts, "Evidence": _Relic},
    # Release 0.3, and those before it.
    "_stream.history": {"History": Recorder},
    "callback._data": {"Data": _Part},
    "callback._handoff": {"Handoff": _Part, "_model_left_behind": None},
    "callback._keeper": {"Keeper": _Keeper},
    "callback._policies": {"Policies": _Part},
    "callback._predicting": {"PredictStep": _Part},
    "conformal._scorer": {"Scorer": Scorer},
    "shift._choice": {"_UsersEstimator": _UsersEstimator},
    "shift._confusion": {"BBSE": BBSE, "RLLS": RLLS, "ConfusionEstimator": ConfusionEstimator},
    "shift._mlls": {"MLLS": MLLS},
    "shift._moments": {"Moments": _Relic, "PosteriorMean": PosteriorMean},
}

for _path, _members in _NAMES.items():
    _name = f"torch_lsuq.{_path}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_members)
OLD_PICKLES.update(
    {Report: _report_record, Forecast: _forecast_record, Diagnostics: diagnostics_record}
)
UPGRADES[ConformalPredictor] = _upgrade_predictor
