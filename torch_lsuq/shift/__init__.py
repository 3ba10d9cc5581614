"""Estimators of the weights ``q / p`` from unlabelled target outputs."""

from ._estimators import BBSE, MLLS, RLLS

__all__ = ["BBSE", "MLLS", "RLLS"]
