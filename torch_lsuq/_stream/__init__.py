"""Prediction under a class mix that moves."""

from .history import Trace
from .stream import LabelShiftStream

__all__ = ["LabelShiftStream", "Trace"]
