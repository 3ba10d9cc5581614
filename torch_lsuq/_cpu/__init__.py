"""Shortcuts that read values, for a CPU alone. ``cpu_batch`` is the one door to them."""

from .batch import CpuBatch, cpu_batch
from .lookup import BinLookup
from .odds import OddsSets
from .sets import MassSets, opaque_sets_on_cpu

__all__ = ["BinLookup", "CpuBatch", "MassSets", "OddsSets", "cpu_batch", "opaque_sets_on_cpu"]
