"""The base of every module that holds a calibration, and the rules by which its state may grow."""

import inspect
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from operator import is_
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._stats.sample import Sample
from .._utils.tensors import moved
from .._utils.torch_internals import own_buffers, own_children, shallow_module, writes_to

FORMAT_VERSION = 3

# _compat fills these. The buffers and children that a class had in the first release:
FIRST_MEMBERS: dict[type, frozenset[str]] = {}
# The buffers that it has lost since, which are dropped on loading:
RETIRED: dict[type, frozenset[str]] = {}
# What rewrites a class's part of an older state dict, given the dict, the prefix and the format:
MIGRATIONS: dict[type, Callable[[dict[str, Tensor], str, int], None]] = {}
# What brings an unpickled module of an earlier release up to date:
UPGRADES: dict[type, Callable[[Any], None]] = {}

_Self = TypeVar("_Self", bound="Fitted")


def check_format(version: Any, source: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version; torch_lsuq did not write it.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than this release of torch_lsuq reads "
            f"({FORMAT_VERSION}). Upgrade torch_lsuq."
        )


def newer_release_error(source: str, names: Any) -> ValueError:
    return ValueError(
        f"{source} holds {', '.join(sorted(names))}, which this release of torch_lsuq does not "
        "know. Upgrade torch_lsuq; or, if a class of your own wrote it, load it with that class."
    )


class Fitted(nn.Module):
    """A module whose annotated ``Tensor`` attributes are buffers, empty until it is fitted.

    They take any shape from a state dict, follow the module's device, and keep their dtype.
    Fitting replaces them and never writes into them, which is what makes ``all_or_nothing`` cheap.

    A class may gain buffers, children and settings. State stored before that loads with the new
    members empty, and with the new settings at their defaults.
    """

    notes: dict[str, Any] = {}  # noqa: RUF012  # fitted plain values; replaced, like the buffers

    def __init__(self) -> None:
        super().__init__()
        self._add_missing_buffers(torch.get_default_device())

    def settings(self) -> dict[str, Any]:
        """The options that the buffers were computed under, as plain values."""
        return {}

    def clear(self, device: torch.device) -> None:
        """Forget the fit, here and in every child. Buffers that a subclass registered stay."""
        with torch.inference_mode(False):
            nothing = torch.empty(0, device=device)
            for part in self.modules():
                if isinstance(part, Fitted):
                    own_buffers(part).update(
                        {x: nothing.clone() for x in part._annotated_buffers()}
                    )
                    part.notes = {}

    def fork(self: _Self) -> _Self:
        """Return a copy that shares the tensors, and can be refitted without touching this one."""
        twin = shallow_module(self)
        for name, child in self.named_children():
            if isinstance(child, Fitted):
                twin.add_module(name, child.fork())
        return twin

    def __copy__(self: _Self) -> _Self:
        return self.fork()

    def take_fit(self, other: "Fitted") -> None:
        """Share the fit of a module that was built alike, perhaps with other settings."""
        for own, given in zip(self.modules(), other.fork().modules(), strict=True):
            if isinstance(own, Fitted):
                own_buffers(own).update(own_buffers(given))
                vars(own)["notes"] = given.notes

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _store(self, device: torch.device, /, **tensors: Tensor) -> None:
        # A tensor made in inference mode could not be loaded into or updated afterwards.
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                own_buffers(self)[name] = moved(tensor.detach(), device).clone()

    def _adopt(self, device: torch.device, /, **tensors: Tensor) -> None:
        """As ``_store``, for tensors that no one else holds. Copying large ones takes long."""
        for name, tensor in tensors.items():
            if tensor.device == device and not (tensor.is_inference() or tensor.requires_grad):
                own_buffers(self)[name] = tensor
            else:
                self._store(device, **{name: tensor})

    def _require(self, buffer: Tensor) -> None:
        if not buffer.numel():
            raise RuntimeError(f"This {type(self).__name__} is not fitted. Call fit() first.")

    @classmethod
    @lru_cache(maxsize=64)
    def _annotated_buffers(cls) -> tuple[str, ...]:
        owners = (owner for owner in reversed(cls.__mro__) if issubclass(owner, Fitted))
        hints = (pair for owner in owners for pair in inspect.get_annotations(owner).items())
        # The hints are text under "from __future__ import annotations".
        return tuple(name for name, hint in hints if hint in (Tensor, "Tensor", "torch.Tensor"))

    def _add_missing_buffers(self, device: torch.device) -> None:
        for name in self._annotated_buffers():
            if name not in own_buffers(self):
                self.register_buffer(name, torch.empty(0, device=device))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        device = next(self.buffers(), torch.empty(0)).device
        for kind in type(self).__mro__:
            for name in RETIRED.get(kind, ()):
                own_buffers(self).pop(name, None)
            if kind in UPGRADES:
                UPGRADES[kind](self)
        self._add_missing_buffers(device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_digits(tensor: Tensor) -> Tensor:
            try:
                result = fn(tensor)
            except TypeError:  # MPS refuses float64
                result = fn(tensor.float())
            return result if result.dtype == tensor.dtype else moved(tensor, result.device)

        with torch.inference_mode(False):
            return super()._apply(keeping_digits, recurse)

    def _added_members(self) -> list[str]:
        """The buffers and children that the first release did not have."""
        first = set().union(*(FIRST_MEMBERS.get(kind, ()) for kind in type(self).__mro__))
        parts = (name for name, child in self.named_children() if isinstance(child, Fitted))
        return [name for name in (*own_buffers(self), *parts) if name not in first]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in own_buffers(self):
            if prefix + name in destination:  # safetensors takes no other layout
                destination[prefix + name] = destination[prefix + name].contiguous()
        # The list tells state that has lost a member from state that is older than the member.
        added = {"members": self._added_members(), "notes": self.notes}
        added = {name: value for name, value in added.items() if value}
        # As bytes, because many tools expect a state dict to hold nothing but tensors.
        destination[prefix + "settings"] = json_tensor(
            {"format_version": FORMAT_VERSION, **added, **self.settings()}
        )

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        retired = set().union(*(RETIRED.get(kind, ()) for kind in type(self).__mro__))
        for name in retired:
            state_dict.pop(prefix + name, None)
        if (key := prefix + "settings") in state_dict:
            version = from_json_tensor(state_dict[key]).get("format_version")
            check_format(version, "The state dict")
            if version < FORMAT_VERSION and type(self) in MIGRATIONS:
                MIGRATIONS[type(self)](state_dict, prefix, version)
            saved = from_json_tensor(state_dict[key])
            del saved["format_version"]
            listed, notes = set(saved.pop("members", ())) - retired, saved.pop("notes", {})
            self._accept_settings(saved, notes)
            self.notes = notes
            self._fill_in_younger_members(state_dict, prefix, listed)
        for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
            if prefix + name in state_dict:
                self._store(buffer.device, **{name: state_dict[prefix + name]})
        rest = {key: value for key, value in state_dict.items() if key != prefix + "settings"}
        super()._load_from_state_dict(rest, prefix, *args, **kwargs)

    def _fill_in_younger_members(self, state_dict: Any, prefix: str, listed: set[str]) -> None:
        """torch hands this method a copy of the state dict, and takes the children's from it."""
        added = self._added_members()
        if unknown := listed - set(added):
            raise newer_release_error("The state dict", unknown)
        for name in set(added) - listed:
            member = getattr(self, name)
            below = member.named_buffers(name, True, False) if isinstance(member, Fitted) else None
            for key in [name] if below is None else dict(below):
                state_dict.setdefault(prefix + key, torch.empty(0, device="cpu"))

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with all_or_nothing(self):
            return super().load_state_dict(*args, **kwargs)

    def _default_settings(self) -> dict[str, Any]:
        parameters = inspect.signature(type(self).__init__).parameters.values()
        return {x.name: x.default for x in parameters if x.default is not x.empty}

    def _accept_settings(self, saved: dict[str, Any], notes: dict[str, Any]) -> None:
        """Refuse state that was fitted under other settings."""
        own, defaults = json.loads(json.dumps(self.settings())), self._default_settings()
        if unknown := saved.keys() - own.keys() - defaults.keys():
            raise newer_release_error("The state dict", unknown)
        for name in own | saved:
            then, now = (side.get(name, defaults.get(name)) for side in (saved, own))
            if then != now:
                raise ValueError(
                    f"The state dict was calibrated with {name}={then!r}, but this "
                    f"module has {name}={now!r}. Build it with the same options."
                )


def json_tensor(plain: Any) -> Tensor:
    return torch.tensor(list(json.dumps(plain).encode()), dtype=torch.uint8, device="cpu")


def from_json_tensor(tensor: Tensor) -> Any:
    return json.loads(bytes(tensor.tolist()))


@contextmanager
def all_or_nothing(*roots: nn.Module) -> Iterator[None]:
    """If the block fails, put every fitted part under ``roots`` back as it was."""
    parts = [part for root in roots for part in root.modules() if isinstance(part, Fitted)]
    earlier = [(x, dict(vars(x)), dict(own_buffers(x)), dict(own_children(x))) for x in parts]
    try:
        yield
    except BaseException:
        for part, *tables in earlier:
            for now, then in zip(
                (vars(part), own_buffers(part), own_children(part)), tables, strict=True
            ):
                now.clear()
                now.update(then)
        raise


# Constants that every prediction needs, worked out once for each state of the buffers.


_Value = TypeVar("_Value")


class Deriving(Fitted):
    """A part that remembers one value. Not for compiled code, which must read the buffers."""

    # Replaced whole, so threads need no lock and a fork may start with its parent's.
    _remembered: tuple[tuple[Any, ...], Any, list[tuple[Tensor, Tensor | int]]] | None = None

    def _derived(self, sources: Iterable[Any], derive: Callable[[], _Value]) -> _Value:
        """``derive()``, called again only once one of ``sources`` is replaced or written into."""
        sources, known = tuple(sources), self._remembered
        if known is None or not all(map(is_, sources, known[0])) or _written(known[2]):
            marks = [(x, _mark(x)) for x in sources if isinstance(x, Tensor) and x.numel()]
            vars(self)["_remembered"] = known = sources, derive(), marks
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_remembered", None)
        return state


def _mark(tensor: Tensor) -> Tensor | int:
    """A vector is copied: it is cheap to compare, and writes through ``.data`` go uncounted."""
    return tensor.clone() if tensor.is_cpu and tensor.ndim <= 1 else writes_to(tensor)


def _written(marks: list[tuple[Tensor, Any]]) -> bool:
    for tensor, mark in marks:
        if writes_to(tensor) != mark if type(mark) is int else not tensor.equal(mark):
            return True
    return False


class Running(Fitted):
    """A part that changes at every batch. A state dict of it stays as it was taken."""

    def _advance(self, **tensors: Tensor) -> None:
        """As ``_store`` for fresh tensors on the right device, which need no copy."""
        own_buffers(self).update(tensors)


class KeepsSample(Deriving):
    """A part that stores one sample of rows. The buffers of absent columns stay empty."""

    _logits: Tensor
    _labels: Tensor
    _groups: Tensor
    _row_weights: Tensor

    @property
    def sample(self) -> Sample | None:
        if not self._logits.numel():
            return None
        columns = self._labels, self._groups, self._row_weights
        return Sample(self._logits, *(x if x.numel() else None for x in columns))

    def _store_sample(self, device: torch.device, sample: Sample, *, copy: bool = True) -> None:
        """Without ``copy``, no one else may hold the sample's tensors."""
        names, nothing = ("_logits", "_labels", "_groups", "_row_weights"), torch.empty(0)
        columns = {name: nothing if x is None else x for name, x in zip(names, sample, strict=True)}
        (self._store if copy else self._adopt)(device, **columns)
