"""Keeping a table's named columns in the order that calibration saw."""

from collections.abc import Sequence
from typing import Any

from .._utils.arrays import column_names, select_columns
from .._utils.messages import warn


def are_named(columns: Sequence[str]) -> bool:
    """False for the numbers that libraries give to columns without names."""
    return any(name not in (str(k), f"column_{k}") for k, name in enumerate(columns))


def positions_of(wanted: Sequence[str], found: Sequence[str]) -> list[int] | None:
    """Where each wanted name is found, minding case only if it must; None if one is not."""
    for spell in (str, lambda name: name.strip().casefold()):
        where = {spell(name): k for k, name in enumerate(found)}
        positions = [where.get(spell(name), -1) for name in wanted]
        if len(where) == len(found) and -1 not in positions and len(set(positions)) == len(wanted):
            return positions
    return None


def in_order(table: Any, wanted: Sequence[str], source: str, *, renamed_warns: bool = True) -> Any:
    """The ``wanted`` columns, by name. A table with other names throughout is left as it is."""
    found = column_names(table)
    if found == list(wanted):
        return table
    if (positions := positions_of(wanted, found)) is not None:
        return select_columns(table, positions)
    if not are_named(found) or not are_named(wanted):
        return table
    problem = f"The table has the columns {listed(found)}, but {source} {listed(wanted)}."
    own = {name: k for k, name in enumerate(found)}
    if any(own.get(name, k) != k for k, name in enumerate(wanted)):
        raise ValueError(f"{problem} Give the columns the same names.")
    if renamed_warns and len(found) == len(wanted):
        warn(f"{problem} They are read by position. If that is right, rename them to match.")
    return table


def listed(names: Sequence[Any]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more
