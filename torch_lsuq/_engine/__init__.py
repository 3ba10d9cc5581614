"""Holds sets, probabilities and weights in step, fits them from data, and stores them."""

from .adapting import with_options
from .correction import Correction
from .from_labels import probs_before_refit
from .limits import allows, require
from .options import ADDED_DEFAULTS, FORKABLE, Options, fit_options, options_from_saved
from .presets import with_preset
from .session import Prediction, Session, only_target, predict_rows
from .storage import (
    FilePath,
    check_payload,
    check_state_dict,
    payload_of,
    pickled,
    read_payload,
    read_record,
    unpickled,
    write_atomically,
)

__all__ = [
    "ADDED_DEFAULTS",
    "FORKABLE",
    "Correction",
    "FilePath",
    "Options",
    "Prediction",
    "Session",
    "allows",
    "check_payload",
    "check_state_dict",
    "fit_options",
    "only_target",
    "options_from_saved",
    "payload_of",
    "pickled",
    "predict_rows",
    "probs_before_refit",
    "read_payload",
    "read_record",
    "require",
    "unpickled",
    "with_options",
    "with_preset",
    "write_atomically",
]
