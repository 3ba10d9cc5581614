"""The paper's equations as pure functions: tensors in, tensors out, no state."""

from ._calibration_bounds import (
    condition_number,
    source_calibration_bound,
    target_calibration_bound,
)
from ._scores import aps_scores, oracle_sets
from ._thresholds import (
    label_conditional_thresholds,
    robust_thresholds,
    standard_threshold,
    weighted_thresholds,
)
from ._weight_bounds import weight_bounds
from ._weights import bbse_weights, mlls_weights, reweight_probs, rlls_weights

__all__ = [
    "aps_scores",
    "bbse_weights",
    "condition_number",
    "label_conditional_thresholds",
    "mlls_weights",
    "oracle_sets",
    "reweight_probs",
    "rlls_weights",
    "robust_thresholds",
    "source_calibration_bound",
    "standard_threshold",
    "target_calibration_bound",
    "weight_bounds",
    "weighted_thresholds",
]
