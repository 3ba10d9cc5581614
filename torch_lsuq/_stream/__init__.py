"""Prediction under a class mix that moves."""

from .follower import Follower
from .history import Trace
from .stream import LabelShiftStream
from .tracker import Tracker

__all__ = ["Follower", "LabelShiftStream", "Trace", "Tracker"]
