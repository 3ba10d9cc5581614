"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._forecast import forecast_sheet
from ._policy import trade_off
from ._stream import mix_over_time

__all__ = ["forecast_sheet", "mix_over_time", "trade_off"]
