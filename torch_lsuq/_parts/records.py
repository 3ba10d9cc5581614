"""Pickles that hold a versioned record and name a public class, so that the inside may move."""

from collections.abc import Callable
from typing import Any, TypeVar

from .fitted import FORMAT_VERSION, check_format

_Class = TypeVar("_Class", bound=type)

# _compat fills this: what turns the state that a class was pickled with in format 1 into a record.
OLD_PICKLES: dict[type, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def exported(kind: _Class) -> _Class:
    """Let pickles name this class as ``torch_lsuq.<name>``."""
    kind.__module__ = "torch_lsuq"
    return kind


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return state | {"format_version": FORMAT_VERSION}


def current(state: dict[str, Any], kind: type) -> dict[str, Any]:
    """What ``versioned`` was given, from a pickle of any release."""
    if "format_version" not in state:
        return OLD_PICKLES[kind](state)
    check_format(state["format_version"], f"This pickle of a {kind.__name__}")
    return {name: value for name, value in state.items() if name != "format_version"}
