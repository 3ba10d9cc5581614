"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._base import Calibrator
from ._choice import CALIBRATORS
from ._histogram import Binning

__all__ = ["CALIBRATORS", "Binning", "Calibrator"]
