"""One fork of the calibration for each test loader that has a target of its own."""

from collections.abc import Mapping
from typing import Any

from .._wrapper import LabelShiftUQ
from . import _seam

Site = int | str
Sites = dict[Site, LabelShiftUQ]


class BySite(dict[Site, Any]):
    """Data for each site: by position if it came as a list, and by name if it came as a dict."""

    @classmethod
    def of(cls, loaders: Any) -> "BySite":
        items = loaders.items() if isinstance(loaders, Mapping) else enumerate(loaders)
        return cls({key if type(key) is int else str(key): loader for key, loader in items})


def by_site(target: Any, labelled: Any) -> dict[Site, tuple[Any, Any]]:
    """Each site's target and labelled rows; empty if neither is given by site."""
    given = [x for x in (target, labelled) if x is not None]
    if not any(isinstance(x, BySite) for x in given):
        return {}
    if not all(isinstance(x, BySite) and x.keys() == given[0].keys() for x in given):
        raise ValueError(
            "target and labelled must be for the same sites: two lists of loaders of one length, "
            "or two dicts with the same keys. Use None for a site that lacks one of them."
        )
    pairs = {key: ((target or {}).get(key), (labelled or {}).get(key)) for key in given[0]}
    for key, pair in pairs.items():
        if all(x is None for x in pair):
            raise ValueError(f"Site {key!r} has no data. Give it a target or labelled rows.")
    return pairs


def for_each_loader(uq: LabelShiftUQ, sites: Sites, loaders: Any, count: int) -> list[LabelShiftUQ]:
    """The wrapper for each of the ``count`` loaders, which the trainer got as ``loaders``."""
    if not sites:
        return [uq] * count
    names = list(BySite.of(loaders)) if isinstance(loaders, Mapping) else list(range(count))
    for keys in (names, list(range(count))):
        if len(keys) == count and set(keys) == set(sites):
            return [sites[key] for key in keys]
    raise ValueError(
        f"LabelShiftCallback has targets for the sites {list(sites)}, but the trainer's loaders "
        f"are {names}. Give one loader for each target: a list in the same order, or a dict with "
        "the same keys. For one site alone, use callback.sites[key].evaluate(loader)."
    )


def stored(sites: Sites, shared: dict[str, Any]) -> dict[Site, dict[str, Any]]:
    """Of each site's state, what differs from the ``shared`` state. The source is stored once."""

    def differs(name: str, value: Any) -> bool:
        other = shared.get(name)
        return other is None or other.dtype != value.dtype or not other.equal(value)

    states = ((key, _seam.record_of(uq)["state"]) for key, uq in sites.items())
    return {key: {k: x for k, x in state.items() if differs(k, x)} for key, state in states}


def restored(uq: LabelShiftUQ, state: dict[str, Any]) -> Sites:
    """The sites of a callback's state, as forks of ``uq``, which holds the shared part."""
    sites = {key: uq.fork() for key in state.get("sites", {})}
    for key, site in sites.items():
        _seam.restore(site, state | {"state": state["state"] | state["sites"][key]})
    return sites
