"""Prediction sets and calibrated probabilities for PyTorch classifiers under label shift."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from . import _compat as _compat
from . import functional
from ._backtest import Backtest
from ._decisions.policy import Policy
from ._decisions.results import PolicyReport
from ._decisions.rule import ABSTAIN
from ._engine.session import Prediction
from ._multilabel.results import MultilabelForecast, MultilabelReport
from ._multilabel.wrapper import MultilabelShiftUQ
from ._parts.pages import Estimate
from ._report.diagnostics import Diagnostics
from ._report.forecast import Forecast
from ._report.report import Report
from ._stream.stream import LabelShiftStream
from ._utils.messages import LabelShiftWarning
from ._wrapper import LabelShiftUQ
from .calibration import ClasswiseBinning, HistogramBinning, TemperatureScaling
from .conformal import RAPS, SAPS, ConformalPredictor
from .shift import BBSE, MLLS, RLLS

if _TYPE_CHECKING:
    from . import metrics as metrics
    from . import plots as plots
    from .callback import LabelShiftCallback

__version__ = "0.4.0"

__all__ = [
    "ABSTAIN",
    "BBSE",
    "MLLS",
    "RAPS",
    "RLLS",
    "SAPS",
    "Backtest",
    "ClasswiseBinning",
    "ConformalPredictor",
    "Diagnostics",
    "Estimate",
    "Forecast",
    "HistogramBinning",
    "LabelShiftCallback",
    "LabelShiftStream",
    "LabelShiftUQ",
    "LabelShiftWarning",
    "MultilabelForecast",
    "MultilabelReport",
    "MultilabelShiftUQ",
    "Policy",
    "PolicyReport",
    "Prediction",
    "Report",
    "TemperatureScaling",
    "functional",
]


def __getattr__(name: str) -> _Any:
    # Lightning, torchmetrics and matplotlib take seconds to import, so they load on first use.
    if name == "LabelShiftCallback":
        return _import_module(".callback", __name__).LabelShiftCallback
    if name in ("metrics", "plots"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
