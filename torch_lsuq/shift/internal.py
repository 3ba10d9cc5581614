"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._base import Estimator
from ._choice import ESTIMATORS, EstimatorOption, _UsersEstimator, make_estimator
from ._confusion import ConfusionEstimator
from ._constants import ALARM_LEVEL, FULL_CLASS
from ._inference import MOST_CLASSES_FOR_DRAWS, PosteriorDraws, infer
from ._origins import ORIGINS, Known, Origin
from ._posterior import TargetPosterior
from ._random_draw import imbalance
from ._source import SourceModel

__all__ = [
    "ALARM_LEVEL",
    "ESTIMATORS",
    "FULL_CLASS",
    "MOST_CLASSES_FOR_DRAWS",
    "ORIGINS",
    "ConfusionEstimator",
    "Estimator",
    "EstimatorOption",
    "Known",
    "Origin",
    "PosteriorDraws",
    "SourceModel",
    "TargetPosterior",
    "_UsersEstimator",
    "imbalance",
    "infer",
    "make_estimator",
]
