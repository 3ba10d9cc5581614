"""Streams of release 0.2, which measured no drift and took no labels."""

import torch

from .._parts.fitted import RETIRED, UPGRADES
from .._stream.follower import Follower
from .._stream.tracker import Tracker
from .._utils.messages import quietly

# What a stream had learnt. All else follows from its calibration, and is fitted again.
_LEARNT = ("_weights", "tracker._counts", "tracker._mixes", "tracker._trust", "tracker.mix")
_LEARNT_PARTS = ("alarm.", "thresholds.", "history._recent", "_extra_state")


def _upgrade_follower(follower: Follower) -> None:
    if hasattr(follower, "control") and follower.control.is_started:
        return
    old, fresh = follower.state_dict(), Follower(follower.correction)
    with quietly():
        fresh.start()
    state = fresh.state_dict()
    state |= {key: x for key, x in old.items() if key in _LEARNT or key.startswith(_LEARNT_PARTS)}
    for key in ("history._closed", "history._open"):  # their columns have grown at the end
        state[key] = torch.nn.functional.pad(
            old[key], (0, state[key].shape[-1] - old[key].shape[-1])
        )
    fresh.load_state_dict(state)
    vars(follower).update(vars(fresh))


RETIRED[Tracker] = frozenset({"_floor"})
UPGRADES[Follower] = _upgrade_follower
