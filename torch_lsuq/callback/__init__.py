"""The Lightning callback."""

from ._callback import LabelShiftCallback

__all__ = ["LabelShiftCallback"]
