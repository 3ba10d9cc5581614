"""Policies: from probabilities and a posterior to cutoffs, and from cutoffs to actions."""

from .aims import checked_aim
from .evidence import Evidence
from .figures import BY_CLASS, estimate
from .policy import Policy, evaluation_of, named_classes
from .rule import ABSTAIN

__all__ = [
    "ABSTAIN",
    "BY_CLASS",
    "Evidence",
    "Policy",
    "checked_aim",
    "estimate",
    "evaluation_of",
    "named_classes",
]
