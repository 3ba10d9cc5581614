"""What the wrapper, the policy and the stream share: a user's model beside fitted parts."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._data.distributed import Ranks
from .._data.models import first_float_tensor
from .._data.names import class_names_of, names_in, warn_of_moved_names
from .._data.reader import Reader
from .._guards.reading import GuardedReader, warn_of_other_model
from .._guards.weights import OTHER_WEIGHTS, has_other_weights
from .._parts.fitted import Fitted, all_or_nothing
from .._parts.records import current, versioned
from .._utils.messages import warn
from .._utils.torch_internals import own_children, shallow_module
from .correction import Correction
from .options import options_from_saved
from .session import Prediction, Session, predict_rows
from .storage import FilePath, payload_of, pickled, read_payload, unpickled, write_atomically

_Self = TypeVar("_Self", bound="CalibratedModule")
_Wrapper = TypeVar("_Wrapper", bound="Wrapper")


class CalibratedModule(nn.Module):
    """Reads batches through ``model``, and copies, pickles and loads its fitted parts.

    Those are its ``Fitted`` children. Assign them before the model, so that a state dict with other
    options is refused before the model is touched. A subclass whose only part is not
    ``_correction`` says where that is, and how its parts become records.
    """

    model: Any

    # A front for another task replaces these.
    _reader_type: type[Reader] = GuardedReader
    _session_type = Session

    def _held_correction(self) -> Correction:
        return own_children(self)["_correction"]

    def _records(self) -> dict[str, Any]:
        """For a pickle: each part as plain values and tensors, which name no private class."""
        return {"_correction": pickled(self._held_correction())}

    @staticmethod
    def _from_records(records: dict[str, Any]) -> dict[str, nn.Module]:
        return {"_correction": unpickled(records["_correction"])}

    def _calibrated(self) -> Correction:
        correction = self._held_correction()
        if not correction.num_classes:
            raise RuntimeError(
                f"This {type(self).__name__} is not calibrated. Call calibrate(source) first."
            )
        return correction

    def _parts(self) -> dict[str, Fitted]:
        children = own_children(self).items()
        return {name: x for name, x in children if name != "model" and isinstance(x, Fitted)}

    def _reader(self) -> Reader:
        correction = self._held_correction()
        reading, seen = correction.reading, correction.seen
        return self._reader_type(self.model, reading, seen, other=correction.other)

    def _session(self) -> Session:
        correction = self._held_correction()
        ranks = Ranks.current(correction.options.distributed, self.model)
        return self._session_type(correction, self._reader(), ranks)

    def _has_other_weights(self) -> bool:
        return has_other_weights(self.model, self._held_correction().notes.get("weights", ""))

    def _warn_of_other_model(self) -> None:
        correction = self._held_correction()
        warn_of_other_model(self.model, correction.reading, correction.seen)

    def _warn_of_other_weights(self) -> None:
        self._warn_of_other_model()
        # The calibration is for rank 0's weights; the others' BatchNorm statistics may differ.
        if not self._session().group.rank and self._has_other_weights():
            warn(OTHER_WEIGHTS)

    def __copy__(self: _Self) -> _Self:
        """Share the network and the fitted tensors, and go on separately."""
        twin = shallow_module(self)
        for name in ("forward", "from_logits"):  # compiled by hand, and so bound to this module
            vars(twin).pop(name, None)
        own_children(twin).update({name: part.fork() for name, part in self._parts().items()})
        return twin

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        twin = memo[id(self)] = object.__new__(type(self))
        nn.Module.__setstate__(twin, copy.deepcopy(nn.Module.__getstate__(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return versioned(state | {"_modules": state["_modules"] | self._records()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format_version" in state:  # in format 1 the parts came whole, and upgraded themselves
            state = current(state, type(self))
            state["_modules"] = state["_modules"] | self._from_records(state["_modules"])
        super().__setstate__(state)

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        # torch finds wrong keys after loading the rest, which would part model and calibration.
        parts, own = self._parts(), self.state_dict(keep_vars=True)
        wrong = own.keys() ^ state_dict.keys() if strict else set()
        present = parts.keys() & {key.partition(".")[0] for key in state_dict}
        wrong = {key for key in wrong if key.partition(".")[0] not in present}
        wrong |= {
            key for key in own.keys() & state_dict.keys() if _differ(own[key], state_dict[key])
        }
        if wrong:
            raise self._misfit_error(wrong)
        for name, part in parts.items():  # on a copy, which knows what an older release lacked
            keys = (key for key in state_dict if key.startswith(f"{name}."))
            given = {key[len(name) + 1 :]: state_dict[key] for key in keys}
            found = part.fork().load_state_dict(given, strict=False)
            if strict and (wrong := {f"{name}.{key}" for keys in found for key in keys}):
                raise self._misfit_error(wrong)
        with all_or_nothing(*parts.values()):
            result = super().load_state_dict(state_dict, strict, assign)
        self._warn_of_other_model()
        return result

    def _misfit_error(self, keys: set[str]) -> RuntimeError:
        return RuntimeError(
            f"The state dict does not fit: {', '.join(sorted(keys)[:5])} are missing, unexpected "
            f"or of another shape. Load it into a {type(self).__name__} with the same model and "
            "options as the one that gave it."
        )


class Wrapper(CalibratedModule):
    """What the wrappers for one label and for several labels a row have in common."""

    _task: str | None = None  # as a saved file names it
    _from_saved = staticmethod(options_from_saved)

    def _assemble(self, correction: Fitted, model: Any) -> None:
        # Before the model, so that a state dict with other options is refused before it is touched.
        self._correction: Any = correction
        self.model = model
        if (model_tensor := first_float_tensor(model)) is not None:
            correction.to(model_tensor.device)

    def _copy_for(self: _Wrapper, options: Mapping[str, Any], forkable: Sequence[str]) -> _Wrapper:
        """The copy that ``fork`` gives these options, if it may."""
        if fixed := options.keys() - forkable:
            raise TypeError(
                f"{', '.join(sorted(fixed))} cannot be changed by fork(); only "
                f"{', '.join(forkable)} can. For other options, calibrate a new wrapper."
            )
        return copy.copy(self)

    def forward(self, *args: Any, **kwargs: Any) -> Prediction:
        """Run the model on one batch. With several labels a row, ``sets`` are the flags."""
        correction = self._calibrated()
        rows = self._reader().call(args, kwargs, correction.num_classes)
        return predict_rows(correction, rows)

    def names(self, sets: Tensor) -> list[Any]:
        """The class names in each set: a list for each row, nested as tokens or pixels are."""
        reader = self._reader()
        return names_in(sets, reader.reading, reader.seen, self._calibrated().num_classes)

    @property
    def alpha(self) -> float | tuple[float, ...]:
        """Fixed, like every option; ``fork(alpha=...)`` gives another level."""
        return self._held_correction().options.alpha

    @property
    def class_names(self) -> tuple[str, ...] | None:
        """The option; without it, any names that the model or its outputs gave in calibration."""
        reader = self._reader()
        return class_names_of(reader.reading, reader.seen)

    def save(self, path: FilePath) -> None:
        """Write the options and the calibration, without the model's weights, atomically."""
        write_atomically(path, partial(torch.save, payload_of(self._calibrated())))

    @classmethod
    def load(cls: type[_Wrapper], path: FilePath, model: Any = None, **options: Any) -> _Wrapper:
        """Read a file from :meth:`save`, or the calibration in a checkpoint of the callback's.

        Of a LightningModule it wraps the ``network`` that the callback named.
        It never loads the model's weights, and warns if a module has other weights than it had.
        ``options`` supplies any functions of your own again, and may change ``seed``,
        ``class_names``, ``progress``, ``distributed`` and, with one label a row, ``include_top``.
        """
        payload = read_payload(path)
        if payload.get("options", {}).get("task") != cls._task:
            other = "LabelShiftUQ" if cls._task else "MultilabelShiftUQ"
            raise ValueError(f"{path} is a calibration of {other}. Use {other}.load().")
        try:
            uq: Any = cls(model, **cls._from_saved(payload["options"], options))
            uq._correction.load_state_dict(payload["state"])
        except (KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is incomplete or was edited. Calibrate again.") from error
        if (name := uq._correction.notes.get("network")) and hasattr(model, "training_step"):
            with suppress(AttributeError):  # the module may be the network itself
                network = attrgetter(name)(model)
                del uq.model  # a submodule's slot would refuse a method
                uq.model = network
        uq._correction.options.check_names(uq._correction.num_classes)
        if "class_names" in options:
            saved = payload["options"]["class_names"] or uq._correction.seen.names
            warn_of_moved_names(saved, uq.class_names)
        uq._warn_of_other_model()
        if uq._has_other_weights():
            warn(
                f"The model has other weights than the one that {path} was calibrated with, so no "
                "guarantee holds. Load its weights, in the same precision, before this file; or "
                "calibrate again."
            )
        return uq


def _differ(own: Any, given: Any) -> bool:
    sized = isinstance(own, nn.Parameter) and not nn.parameter.is_lazy(own)
    return sized and own.shape != given.shape
