"""Estimators of the weights ``q / p`` from unlabelled target outputs."""

from ._confusion import BBSE, RLLS
from ._mlls import MLLS

__all__ = ["BBSE", "MLLS", "RLLS"]
