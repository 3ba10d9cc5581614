"""From loaders, models and ranks to rows of logits. Nothing here knows an algorithm.

These are the names that other packages use.
"""

from .batches import Parts, as_batches, batched
from .counting import RowsThatCount
from .distributed import Ranks
from .fingerprint import digest_of, fingerprint, same_weights
from .guards import OTHER_WEIGHTS, StreamGuards, has_other_weights
from .label_fit import LabelFit
from .labels import with_labels
from .layouts import LAYOUTS, Rows, flatten
from .masks import with_mask
from .models import check_model, evaluation_mode, first_float_tensor, module_of, patched
from .names import (
    by_class,
    check_class_names,
    class_names_of,
    names_in,
    names_or_numbers,
    warn_of_moved_names,
)
from .options import Reading, Seen
from .passes import empty_data_error, run_pass
from .reader import MissingLabelsError, Reader
from .samplers import unfairness, warn_of_resampling
from .sharded import check_sharding, in_lockstep, is_sharded, sharding_error
from .shards import digest

__all__ = [
    "LAYOUTS",
    "OTHER_WEIGHTS",
    "LabelFit",
    "MissingLabelsError",
    "Parts",
    "Ranks",
    "Reader",
    "Reading",
    "Rows",
    "RowsThatCount",
    "Seen",
    "StreamGuards",
    "as_batches",
    "batched",
    "by_class",
    "check_class_names",
    "check_model",
    "check_sharding",
    "class_names_of",
    "digest",
    "digest_of",
    "empty_data_error",
    "evaluation_mode",
    "fingerprint",
    "first_float_tensor",
    "flatten",
    "has_other_weights",
    "in_lockstep",
    "is_sharded",
    "module_of",
    "names_in",
    "names_or_numbers",
    "patched",
    "run_pass",
    "same_weights",
    "sharding_error",
    "unfairness",
    "warn_of_moved_names",
    "warn_of_resampling",
    "with_labels",
    "with_mask",
]
