"""From the ``calibration`` option to calibrators."""

from ._base import Calibrator
from ._blend import BlendedBinning
from ._classwise import ClasswiseBinning
from ._histogram import HistogramBinning
from ._scaling import TemperatureScaling

# The first that suits the data is fitted, or else the last.
CALIBRATORS: dict[str | None, tuple[type[Calibrator], ...]] = {
    "auto": (BlendedBinning, TemperatureScaling),
    "binning": (HistogramBinning,),
    "classwise": (ClasswiseBinning,),
    "scaling": (TemperatureScaling,),
    None: (),
}
