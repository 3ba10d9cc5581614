"""What the rest of the package may use of this one, beyond its public names. It is private."""

from ._calibration_bounds import certificate
from ._mass import (
    as_mask,
    lower_mass,
    lower_mass_at,
    lower_mass_of,
    ranks,
)
from ._scores import log_odds_against
from ._thresholds import (
    FORGIVEN,
    label_conditional_p_values,
    label_conditional_ranks,
    per_class_levels,
    robust_ranks,
    scores_at,
    weighted_p_values,
    weighted_ranks,
)
from ._weight_bounds import MOST_CLASSES_FOR_BOUNDS, Table, require_boundable, solve_weight_bounds
from ._weights import confusion_condition, normalized

__all__ = [
    "FORGIVEN",
    "MOST_CLASSES_FOR_BOUNDS",
    "Table",
    "as_mask",
    "certificate",
    "confusion_condition",
    "label_conditional_p_values",
    "label_conditional_ranks",
    "log_odds_against",
    "lower_mass",
    "lower_mass_at",
    "lower_mass_of",
    "normalized",
    "per_class_levels",
    "ranks",
    "require_boundable",
    "robust_ranks",
    "scores_at",
    "solve_weight_bounds",
    "weighted_p_values",
    "weighted_ranks",
]
