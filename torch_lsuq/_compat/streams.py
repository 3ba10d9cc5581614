"""Streams of release 0.2, which took no labels, and of 0.3, which filtered them."""

import torch
from torch import Tensor

from .._parts.fitted import MIGRATIONS, RETIRED, UPGRADES, from_json_tensor, json_tensor
from .._stream.feedback import Recalibration
from .._stream.follower import Follower
from .._stream.trace import Recorder
from .._stream.tracker import Tracker
from .._utils.messages import quietly
from .._utils.torch_internals import own_children

_LABELLED = {"_labelled": "_logits", "_labels": "_labels", "_foretold": "_held_out"}
# What a stream had learnt. All else follows from its calibration, and is fitted again.
_LEARNT = ("_weights", "tracker._counts", "tracker._mixes", "tracker._trust", "tracker.mix")
_LEARNT_PARTS = ("alarm.", "thresholds.", "recorder._recent", "_extra_state")


def _migrate_follower(state: dict[str, Tensor], prefix: str, version: int) -> None:
    """The recorder was called the history, and kept the labelled rows too."""
    settings, old = from_json_tensor(state[f"{prefix}settings"]), f"{prefix}history."
    settings["members"] = [x.replace("history", "recorder") for x in settings.get("members", ())]
    if (tilt := state.pop(f"{prefix}_tilt", None)) is not None:  # the labels' factors on the mix
        counts, trust = (state[f"{prefix}tracker.{name}"] for name in ("_counts", "_trust"))
        mix = tilt * (trust / counts.sum(dim=1) @ counts)
        state[f"{prefix}_mean_probs"] = mix / mix.sum()
        settings["members"].remove("_tilt")
    state[f"{prefix}settings"] = json_tensor(settings)
    for name in [key.removeprefix(old) for key in state if key.startswith(old)]:
        new = f"recalibration.{_LABELLED[name]}" if name in _LABELLED else f"recorder.{name}"
        state[prefix + new] = state.pop(old + name)
    if version == 2:  # the rows' own weights were not kept, so the latest stand in for them
        rows, weights = state[f"{prefix}recalibration._logits"], state[f"{prefix}_weights"]
        state[f"{prefix}recalibration._log_weights"] = weights.log().float().repeat(len(rows), 1)


def _upgrade_follower(follower: Follower) -> None:
    if hasattr(follower, "control") and follower.control.is_started:
        if not follower.screen.is_started:
            follower.screen.start(follower.tracker.mix)
        return
    if "history" in (children := own_children(follower)):  # in a pickle
        children["recorder"] = children.pop("history")
    old, fresh = follower.state_dict(), Follower(follower.correction)
    with quietly():
        fresh.start()
    state = fresh.state_dict()
    state |= {key: x for key, x in old.items() if key in _LEARNT or key.startswith(_LEARNT_PARTS)}
    for key in ("recorder._closed", "recorder._open"):  # their columns have grown at the end
        state[key] = torch.nn.functional.pad(
            old[key], (0, state[key].shape[-1] - old[key].shape[-1])
        )
    fresh.load_state_dict(state)
    vars(follower).update(vars(fresh))


MIGRATIONS[Follower] = _migrate_follower
RETIRED[Recalibration] = frozenset({"_means", "_variances", "_trust"})
RETIRED[Recorder] = frozenset(_LABELLED)
RETIRED[Tracker] = frozenset({"_floor"})
UPGRADES[Follower] = _upgrade_follower
