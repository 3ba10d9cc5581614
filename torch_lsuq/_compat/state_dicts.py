"""State dicts of formats 1 (releases 0.1 and 0.2) and 2. Files and checkpoints hold one too."""

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._parts.fitted import FIRST_MEMBERS, MIGRATIONS, RETIRED, from_json_tensor, json_tensor
from ..calibration import TemperatureScaling
from ..calibration._base import Calibrator
from ..calibration._histogram import Binning
from ..conformal import ConformalPredictor
from ..shift import MLLS
from ..shift._base import Estimator
from ..shift._estimators import ConfusionEstimator, _UsersEstimator

_FIRST_MEMBERS = {
    Correction: "conformal binning scaling estimator",
    ConformalPredictor: "_scores _labels _logits _log_weights _lower _upper _delta _cutoffs _drawn",
    Calibrator: "_weights",
    Binning: "_edges _pairs _table",
    TemperatureScaling: "temperature bias _floor",
    Estimator: "_class_rows",
    ConfusionEstimator: "_confusion _cached_condition",
    MLLS: "_mean_prediction _scaling",
    _UsersEstimator: "_logits _labels",
}
_RETIRED = {Estimator: "_independence", ConfusionEstimator: "_squares", MLLS: "_confusion _squares"}

_MOVED = {
    "source_prior": "source.prior",
    "evidence.class_rows": "source.class_rows",
    "evidence._edges": "source._edges",
    "evidence._pairs": "source._pairs",
    "kept.calibrates": "source.calibrates",
    **{f"kept._source_{x}": f"source._{x}" for x in ("logits", "labels", "groups")},
    **{f"kept._labelled_{x}": f"labelled._{x}" for x in ("logits", "labels", "groups")},
    "weights": "posterior.weights",
    "target_prior": "posterior.mean",
    "_origin": "posterior._origin",
    "_given": "posterior._given",
    "evidence.target_predictions": "posterior.top_counts",
    "kept._target_logits": "posterior._logits",
    "kept._target_groups": "posterior._groups",
}
_GONE = ("evidence.", "kept.", "repair.", "score_estimator.", "quantile_estimator.")
# Losing one of these would otherwise pass for state that is older than it.
_REQUIRED = {"_findings", *(key for key in _MOVED if not key.startswith("kept."))}


def migrate_correction(state: dict[str, Tensor], prefix: str, version: int) -> None:
    """Rewrite, in place, the keys under ``prefix``."""
    if version == 1:
        _from_first_format(state, prefix)
    settings = from_json_tensor(state[prefix + "settings"])
    notes = settings.get("notes", {}) | {"before_paper": True}  # "paper" then meant the defaults
    state[prefix + "settings"] = json_tensor(settings | {"notes": notes})


def _from_first_format(state: dict[str, Tensor], prefix: str) -> None:
    old = {key[len(prefix) :]: state.pop(key) for key in list(state) if key.startswith(prefix)}
    settings = from_json_tensor(old["settings"])
    required = _REQUIRED | _MOVED.keys() if "kept" in settings.get("members", ()) else _REQUIRED
    if missing := required - old.keys():
        raise RuntimeError(f"The state dict lacks {', '.join(sorted(missing))}.")
    settings["members"] = [x for x in settings.get("members", ()) if x not in ("kept", "repair")]
    new = {
        _MOVED.get(key, key): x
        for key, x in old.items()
        if key in _MOVED or not key.startswith(_GONE)
    }
    new["settings"] = json_tensor(settings)
    new["posterior._findings"] = new.pop("_findings")[1:]  # the condition number came first
    if (effects := old.get("evidence._alike")) is not None:
        new["source._design_effects"], new["posterior._design_effect"] = effects[:-1], effects[-1:]
    if settings["estimator"] == "moments":  # the source model now does its work
        new = {key: x for key, x in new.items() if not key.startswith("estimator.")}
        new["estimator._class_rows"] = old["estimator._class_rows"]
    if len(old.get("repair.conformal._cutoffs", ())):
        _put_labelled_rows_in_force(old, new)
    state.update({prefix + key: x for key, x in new.items()})


def _put_labelled_rows_in_force(old: dict[str, Tensor], new: dict[str, Tensor]) -> None:
    """They had a predictor and a refit of their own."""
    for name in ("scores", "labels", "groups", "logits"):
        new[f"labelled._source_{name}"] = old[f"conformal._{name}"]
    for key, value in old.items():
        if key.startswith("repair.conformal.") and not key.endswith(".settings"):
            new[key.removeprefix("repair.")] = value
    settings = from_json_tensor(old["conformal.settings"])
    notes = settings.get("notes", {}) | {"on_target": True}
    new["conformal.settings"] = json_tensor(settings | {"notes": notes})
    if notes := from_json_tensor(old["repair.settings"]).get("notes"):
        new["labelled.settings"] = json_tensor({"format_version": 1, "notes": notes})
    if len(bias := old["repair.refit._bias"]):
        slot = "binning" if len(old["binning._weights"]) else "scaling"
        new[f"{slot}._refit"] = torch.cat([old["repair.refit._slope"][None], bias])


FIRST_MEMBERS.update({kind: frozenset(names.split()) for kind, names in _FIRST_MEMBERS.items()})
RETIRED.update({kind: frozenset(names.split()) for kind, names in _RETIRED.items()})
MIGRATIONS[Correction] = migrate_correction
