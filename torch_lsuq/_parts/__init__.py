"""What every part is built on: its stored state, its input, and how it is chosen."""

from .choices import CUSTOM, Choices
from .deriving import Deriving
from .fitted import (
    FIRST_MEMBERS,
    FORMAT_VERSION,
    MIGRATIONS,
    RETIRED,
    UPGRADES,
    Fitted,
    all_or_nothing,
    check_format,
    from_json_tensor,
    json_tensor,
    newer_release_error,
)
from .records import OLD_PICKLES, current, exported, pickled_module, unpickled_module, versioned
from .summary import MOST_CLASSES_FOR_MATRICES, Needs, Split, Summary

__all__ = [
    "CUSTOM",
    "FIRST_MEMBERS",
    "FORMAT_VERSION",
    "MIGRATIONS",
    "MOST_CLASSES_FOR_MATRICES",
    "OLD_PICKLES",
    "RETIRED",
    "UPGRADES",
    "Choices",
    "Deriving",
    "Fitted",
    "Needs",
    "Split",
    "Summary",
    "all_or_nothing",
    "check_format",
    "current",
    "exported",
    "from_json_tensor",
    "json_tensor",
    "newer_release_error",
    "pickled_module",
    "unpickled_module",
    "versioned",
]
