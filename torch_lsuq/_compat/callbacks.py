"""Callbacks that releases 0.1 to 0.3 pickled whole, with their private parts."""

import sys
from types import ModuleType
from typing import Any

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
    "_data": {"Data": _Part},
    "_handoff": {"Handoff": _Part, "_model_left_behind": None},
    "_keeper": {"Keeper": _Keeper},
    "_policies": {"Policies": _Part},
    "_predicting": {"PredictStep": _Part},
}

for _path, _members in _NAMES.items():
    _name = f"torch_lsuq.callback.{_path}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_members)
