"""What is said about a calibration: with labels, and without."""

from .diagnostics import Diagnostics, diagnose, status
from .evaluation import Evaluation, evaluate
from .figures import Estimate
from .forecast import OVERALL, Forecast, forecast, forecast_for
from .guarantees import bin_bounds
from .late_labels import forecast_from_late_labels
from .report import ALPHA_GRID, MixIntervals, Report, details

__all__ = [
    "ALPHA_GRID",
    "OVERALL",
    "Diagnostics",
    "Estimate",
    "Evaluation",
    "Forecast",
    "MixIntervals",
    "Report",
    "bin_bounds",
    "details",
    "diagnose",
    "evaluate",
    "forecast",
    "forecast_for",
    "forecast_from_late_labels",
    "status",
]
