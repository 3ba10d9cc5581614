"""Noticing that the steps give the network other inputs than the callback does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.messages import warn
from .._utils.torch_internals import tree_leaves
from ._calls import Recording, Watch, same
from ._running import can_copy, copied

_TRAINING_BATCHES = 3


class Rescaling(NamedTuple):
    """A training step's inputs as ``scale * ours + offset``."""

    scale: float
    offset: float
    gross: bool  # beyond what augmentation does
    exact: bool  # for every value, and not just for their mean and spread


class InputCheck:
    """Compares a few steps of one run with the callback's own calls, and warns at most once.

    A validation or test step should compute the callback's very function. A training step may
    augment, so it counts only if it rescales, and only if no other step has settled the matter.

    Args:
        watch: of the module and its network.
        run: the callback's way from a prepared batch to the network's outputs.
    """

    def __init__(self, watch: Watch, run: Callable[[Any], Any]) -> None:
        self.watch, self._run = watch, run
        self._settled = False
        self._validated: set[bool] = set()
        self._rescalings: list[Rescaling | None] = []

    def compare(self, step: str, theirs: Recording, ours: Recording) -> None:
        """Judge a validation or test step by the first submodule that both have called."""
        for own in [] if self._settled else ours.calls:
            calls = [call for call in theirs.calls if call.part is own.part]
            if not calls or not (own.part is self.watch.module or _has_parameters(own.part)):
                continue
            if any(same(call.inputs, own.inputs) for call in calls):
                self._settled = True
            elif own.part not in theirs.incomplete:
                verdicts = [x for call in calls for x in _alike(call.outputs, own.outputs)]
                if verdicts and not any(verdicts):
                    self._warn(f"{step} gives the network other inputs")
            return

    @contextmanager
    def validation_step(self, batch: Any, sanity_check: bool) -> Iterator[None]:
        """Surround a validation step. The first of the sanity check and of the rest are judged."""
        if sanity_check in self._validated or not can_copy(batch):
            yield
            return
        self._validated.add(sanity_check)
        batch = copied(batch)
        self.watch.expect_present_weights()
        with self.watch.recording() as theirs:
            yield
        if theirs.calls:
            # These batches need not be readable as the source's are.
            with self.watch.recording(replay=theirs) as ours, suppress(Exception):
                self._run(batch)
            self.compare("validation_step", theirs, ours)

    @contextmanager
    def training_step(self, batch: Any) -> Iterator[None]:
        """Surround a training step. The first few are noted, for :meth:`judge_training`."""
        if len(self._rescalings) == _TRAINING_BATCHES or not can_copy(batch):
            yield
            return
        batch, forward = copied(batch), self.watch.module.forward
        entries: list[tuple[nn.Module, Tensor | None]] = []

        def note(part: nn.Module, call: Callable[[], Any], inputs: Any) -> Any:
            if not entries and _has_parameters(part) and not self.watch.is_step(part, forward):
                entries.append((part, copied(_first_float(inputs))))
            return call()

        with self.watch.intercepted(note):
            yield
        part, theirs = entries[0] if entries else (self.watch.module, None)
        if theirs is None or any(same(theirs, x) for x in tree_leaves(batch)):
            self._rescalings.append(None)
        else:
            ours = _first_float(_inputs_on_arrival(self.watch, part, lambda: self._run(batch)))
            self._rescalings.append(None if ours is None else _rescaling(theirs, ours))

    def judge_training(self) -> None:
        """Warn if every step noted has rescaled grossly, or all by one fixed rule."""
        found = [x for x in self._rescalings if x is not None]
        if self._settled or not found or len(found) < len(self._rescalings):
            return

        def distance(x: Rescaling, scale: float, offset: float) -> float:
            return abs(x.scale / scale - 1) + abs(x.offset - offset)

        first = found[0]
        fixed = all(x.exact and distance(x, first.scale, first.offset) < 1e-3 for x in found)
        changes = len(found) > 1 and distance(first, 1, 0) > 0.02
        if (fixed and changes) or all(x.gross for x in found):
            self._warn("training_step gives the network inputs on another scale")

    def _warn(self, finding: str) -> None:
        self._settled = True
        warn(
            f"{finding} than LabelShiftCallback does, so the calibration is for another function "
            "than the one you use. Move the preprocessing into forward() or "
            "on_after_batch_transfer(), or repeat it in the callback's batch_fn."
        )


class _Arrived(BaseException):
    """Ends a call early. It is no Exception, so that the user's code does not catch it."""


def _inputs_on_arrival(watch: Watch, goal: nn.Module, run: Callable[[], Any]) -> Any:
    """What ``run`` would give to ``goal``, without running that; ``None`` if it never does."""

    def stop(part: nn.Module, call: Callable[[], Any], inputs: Any) -> Any:
        if part is goal:
            raise _Arrived(inputs)
        return call()

    try:
        # Training batches need not be readable as held-out ones are.
        with watch.intercepted(stop), suppress(Exception):
            run()
    except _Arrived as arrived:
        return arrived.args[0]
    return None


def _has_parameters(part: nn.Module) -> bool:
    return next(part.parameters(), None) is not None


def _floats(values: Any) -> list[Tensor]:
    tensors = [x for x in tree_leaves(values) if isinstance(x, Tensor) and x.is_floating_point()]
    return [x for x in tensors if x.layout == torch.strided and not x.is_nested and x.numel() > 1]


def _first_float(values: Any) -> Tensor | None:
    return next(iter(_floats(values)), None)


def _alike(theirs: Any, ours: Any) -> Iterator[bool]:
    """For each pair of outputs of one size, whether they agree but for rounding and order."""
    for a in _floats(theirs):
        for b in _floats(ours):
            if a.numel() == b.numel():
                a, b = (x.flatten().float().cpu().sort().values for x in (a, b))
                yield not (a - b).norm() > 0.03 * b.norm()


def _rescaling(theirs: Tensor, ours: Tensor) -> Rescaling | None:
    theirs, ours = theirs.flatten().float(), ours.flatten().float().to(theirs.device)
    spread, own_spread = float(theirs.std()), float(ours.std())
    if not (spread > 0 and own_spread > 0):
        return None
    scale, mean, own_mean = spread / own_spread, float(theirs.mean()), float(ours.mean())
    offset = mean - scale * own_mean
    # Noise, crops, mixing and colour jitter stay well within these limits.
    gross = not 1 / 3 < scale < 3 or abs(mean - own_mean) > 1.5 * max(spread, own_spread)
    exact = len(theirs) == len(ours) and (theirs - scale * ours - offset).std() < 0.01 * spread
    return Rescaling(scale, offset, gross, bool(exact))
