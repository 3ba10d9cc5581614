"""Pictures of a :class:`~torch_lsuq.Report`. Each takes optional axes and returns the figure."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib: install torch_lsuq's 'plots' extra.") from error

from ._report import class_coverage, class_mix, coverage_by_alpha, reliability, set_sizes, sheet

__all__ = ["class_coverage", "class_mix", "coverage_by_alpha", "reliability", "set_sizes", "sheet"]
