"""The base of every module that holds a calibration."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ._tensors import moved

FORMAT_VERSION = 1

_Self = TypeVar("_Self", bound="Fitted")


def check_format(version: Any, source: str) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version; torch_lsuq did not write it.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than this release of torch_lsuq reads "
            f"({FORMAT_VERSION}). Upgrade torch_lsuq."
        )


class Fitted(nn.Module):
    """A module whose annotated ``Tensor`` attributes are buffers, empty until it is fitted.

    They take any shape from a state dict, follow the module's device, and keep their dtype.
    Fitting replaces them and never writes into them, which is what makes ``all_or_nothing`` cheap.
    """

    def __init__(self) -> None:
        super().__init__()
        for owner in reversed(type(self).__mro__[:-2]):
            for name, kind in owner.__annotations__.items():
                if kind is Tensor:
                    self.register_buffer(name, torch.empty(0))

    def _settings(self) -> dict[str, Any]:
        """The options that the buffers were computed under, as plain values."""
        return {}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def _store(self, device: torch.device, /, **tensors: Tensor) -> None:
        # A tensor made in inference mode could not be loaded into or updated afterwards.
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self._buffers[name] = moved(tensor.detach(), device).clone()

    def _clear(self, device: torch.device) -> None:
        for part in self.modules():
            if isinstance(part, Fitted):
                part._store(device, **dict.fromkeys(part._buffers, torch.empty(0)))

    def _require(self, buffer: Tensor) -> None:
        if not buffer.numel():
            raise RuntimeError(f"This {type(self).__name__} is not fitted. Call fit() first.")

    def _twin(self: _Self) -> _Self:
        """A copy that shares the tensors, and can be reweighted without touching this module."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _buffers=dict(self._buffers))
        twin.__dict__["_modules"] = {
            name: child._twin() if isinstance(child, Fitted) else child
            for name, child in self._modules.items()
        }
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keeping_digits(tensor: Tensor) -> Tensor:
            try:
                result = fn(tensor)
            except TypeError:  # MPS refuses float64
                result = fn(tensor.float())
            return result if result.dtype == tensor.dtype else moved(tensor, result.device)

        with torch.inference_mode(False):
            return super()._apply(keeping_digits, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # As bytes, because many tools expect a state dict to hold nothing but tensors.
        text = json.dumps({"format_version": FORMAT_VERSION, **self._settings()})
        destination[prefix + "settings"] = torch.tensor(
            list(text.encode()), dtype=torch.uint8, device="cpu"
        )

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if prefix + "settings" in state_dict:
            self._check_settings(json.loads(bytes(state_dict[prefix + "settings"].tolist())))
        for name, buffer in self.named_buffers(recurse=False, remove_duplicate=False):
            if prefix + name in state_dict:
                self._store(buffer.device, **{name: state_dict[prefix + name]})
        rest = {key: value for key, value in state_dict.items() if key != prefix + "settings"}
        super()._load_from_state_dict(rest, prefix, *args, **kwargs)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with all_or_nothing(self):
            return super().load_state_dict(*args, **kwargs)

    def _check_settings(self, saved: dict[str, Any]) -> None:
        check_format(saved.get("format_version"), "The state dict")
        for name, value in json.loads(json.dumps(self._settings())).items():
            if saved.get(name) != value:
                raise ValueError(
                    f"The state dict was calibrated with {name}={saved.get(name)!r}, but this "
                    f"module has {name}={value!r}. Build it with the same options."
                )


@contextmanager
def all_or_nothing(root: nn.Module) -> Iterator[None]:
    """If the block fails, put every calibration under ``root`` back as it was."""
    earlier = [(part, dict(part._buffers)) for part in root.modules() if isinstance(part, Fitted)]
    try:
        yield
    except BaseException:
        for part, buffers in earlier:
            part._buffers.update(buffers)
        raise
