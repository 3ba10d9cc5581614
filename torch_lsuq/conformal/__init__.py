"""Prediction sets."""

from ._predictor import ConformalPredictor
from ._scores import RAPS, SAPS

__all__ = ["RAPS", "SAPS", "ConformalPredictor"]
