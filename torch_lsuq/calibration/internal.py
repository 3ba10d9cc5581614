"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._base import Calibrator
from ._choice import CALIBRATORS
from ._histogram import Binning
from ._refit import apply_refit, fit_refit

__all__ = ["CALIBRATORS", "Binning", "Calibrator", "apply_refit", "fit_refit"]
