"""Old names and upgrades: all that lets state stored by an earlier release open in this one.

Never change what is here; only add to it. Besides, stored state names these, so they stay too:
the classes' modules and attributes, the buffers, the order of ``ORIGINS``, the callback's
``state_key`` and stamp, the purposes of random streams, and the metrics' state names.
"""

import sys

from ._correction import Correction, options
from ._correction.adapted import AdaptedCorrection
from ._correction.kept import Kept
from ._correction.repair import Repair
from ._parts import summary
from ._parts.fitted import FIRST_MEMBERS, UPGRADES
from ._report import diagnostics
from ._utils import messages, random
from .calibration import TemperatureScaling
from .calibration._base import Calibrator
from .calibration._histogram import Binning
from .conformal import ConformalPredictor
from .conformal._scores import Adapted
from .shift import MLLS
from .shift._base import Estimator
from .shift._choice import _UsersEstimator
from .shift._confusion import ConfusionEstimator
from .shift._evidence import Evidence

# Pickles name the module that a class lived in.
_MOVED = {
    "_diagnostics": diagnostics,
    "_messages": messages,
    "_options": options,
    "_random": random,
    "_summary": summary,
}

_FIRST_MEMBERS = {
    Correction: "source_prior weights target_prior _origin _given _findings "
    "conformal binning scaling estimator evidence",
    AdaptedCorrection: "score_estimator quantile_estimator",
    ConformalPredictor: "_scores _labels _logits _log_weights _lower _upper _delta _cutoffs _drawn",
    Calibrator: "_weights",
    Binning: "_edges _pairs _table",
    TemperatureScaling: "temperature bias _floor",
    Estimator: "_class_rows",
    ConfusionEstimator: "_confusion _cached_condition",
    MLLS: "_mean_prediction _scaling",
    _UsersEstimator: "_logits _labels",
    Evidence: "_edges _pairs class_rows target_predictions",
}


def _upgrade_predictor(predictor: ConformalPredictor) -> None:
    if predictor._score_name == "adapted":  # it was a flag beside the LAC score
        predictor.scorer.score = Adapted()


def _upgrade_correction(correction: Correction) -> None:
    correction.binning._smoothed = True  # from its next adapt on
    if vars(correction).pop("adapted", False):  # likewise
        correction.__class__ = AdaptedCorrection
    if not hasattr(correction, "kept"):
        device = correction.weights.device
        correction.kept, correction.repair = (
            Kept().to(device),
            Repair(correction.options).to(device),
        )


sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
FIRST_MEMBERS.update({kind: frozenset(names.split()) for kind, names in _FIRST_MEMBERS.items()})
UPGRADES.update({ConformalPredictor: _upgrade_predictor, Correction: _upgrade_correction})
