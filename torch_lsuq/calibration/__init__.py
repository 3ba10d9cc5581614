"""Calibrated probabilities."""

from ._classwise import ClasswiseBinning
from ._histogram import HistogramBinning
from ._scaling import TemperatureScaling

__all__ = ["ClasswiseBinning", "HistogramBinning", "TemperatureScaling"]
