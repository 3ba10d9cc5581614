"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._quantiles import ScoredRows
from ._rules import RULES, Need, WeightRange
from ._scores import SCORES, Adapted, ScoreOption
from ._shortage import Shortage

__all__ = [
    "RULES",
    "SCORES",
    "Adapted",
    "Need",
    "ScoreOption",
    "ScoredRows",
    "Shortage",
    "WeightRange",
]
