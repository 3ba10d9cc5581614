"""What is said about a calibration: with labels, and without."""

from .report import Report

__all__ = ["Report"]
