"""Prediction under a class mix that moves."""

from .stream import LabelShiftStream

__all__ = ["LabelShiftStream"]
