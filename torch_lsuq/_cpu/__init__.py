"""Shortcuts that read values, for a CPU alone. ``cpu_batch`` is the one door to them."""
