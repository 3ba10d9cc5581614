"""What is said about a calibration: with labels, and without."""

from .diagnostics import Diagnostics, diagnose, status
from .evaluation import Evaluation, evaluate
from .figures import Estimate
from .forecast import OVERALL, Forecast, footing_for, forecast, forecast_for
from .guarantees import bin_bounds
from .late_labels import forecast_from_late_labels
from .neglect import Neglect
from .pages import Table, as_html, as_text, shortened, with_interval, wrapped
from .report import ALPHA_GRID, MixIntervals, Report, details
from .unseen import unseen_probs
from .verdicts import Footing, forecast_verdict

__all__ = [
    "ALPHA_GRID",
    "OVERALL",
    "Diagnostics",
    "Estimate",
    "Evaluation",
    "Footing",
    "Forecast",
    "MixIntervals",
    "Neglect",
    "Report",
    "Table",
    "as_html",
    "as_text",
    "bin_bounds",
    "details",
    "diagnose",
    "evaluate",
    "footing_for",
    "forecast",
    "forecast_for",
    "forecast_from_late_labels",
    "forecast_verdict",
    "shortened",
    "status",
    "unseen_probs",
    "with_interval",
    "wrapped",
]
