"""Noticing, through forward hooks, that a step gives the network other inputs than we do."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from .._data.distributed import is_sharded
from .._utils.messages import warn
from .._utils.torch_internals import CALL_SLOT, is_compiled, tree_leaves
from ._running import can_copy, copied, in_own_pass

_TRAINING_BATCHES = 3
_MOST = 4  # submodules, calls of each and examples of a call, to bound memory and time
_STEPS = ("forward", "training_step", "validation_step", "test_step")
_CURE = (
    "Move the preprocessing into forward() or on_after_batch_transfer(), or repeat it in the "
    "callback's batch_fn."
)


class Call(NamedTuple):
    """Copies, on the CPU, of the tensors that went into a submodule and came out."""

    inputs: list[Tensor]
    outputs: list[Tensor]


Calls = dict[nn.Module, list[Call]]


class _Recorder:
    """A forward hook that never raises. It keeps the steps' calls or the callback's, not both."""

    def __init__(self, calls: Calls | None = None, own: bool = False) -> None:
        self._calls, self._own = calls, own

    def __call__(self, part: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        if torch.compiler.is_compiling() or self._calls is None or in_own_pass() != self._own:
            return
        if part in self._calls or len(self._calls) < _MOST:
            with suppress(Exception):
                if len(calls := self._calls.setdefault(part, [])) < _MOST:
                    calls.append(Call(_tensors((args, kwargs)), _tensors(outputs)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recorder, ()  # a copy of the module that is made meanwhile records nothing


class InputCheck:
    """Compares a few steps of one run with the callback's own calls, and warns at most once.

    A validation or test step should compute the callback's very function. A training step may
    augment, so it counts only if it rescales, and only if no other step has settled the matter.
    ``run`` is the callback's way from a prepared batch to the network's outputs.
    """

    def __init__(
        self, module: LightningModule, network: str | None, run: Callable[[Any], Any]
    ) -> None:
        self._module, self._network, self._run = module, network, run
        self._settled = False
        # A rank decides for itself whether to run a batch again, which a sharded model forbids.
        self._reruns = not is_sharded(module)
        self._validated: set[bool] = set()
        self._rescalings: list[Rescaling | None] = []

    @contextmanager
    def recording(self, *, own: bool) -> Iterator[Calls]:
        """The first calls of the module, and then those of its children in their order."""
        module = self._module
        calls: Calls = {module: []}
        parts = [*_children(module), *(x for k, x in module.named_modules() if k == self._network)]
        parts = [x for x in dict.fromkeys(parts) if next(x.parameters(), None) is not None]
        if module.trainer.strategy.model is module:  # under DDP, the module's call is the step
            parts.append(module)
        # A compiled step would be compiled anew once the hooks are gone.
        compiled = any(is_compiled(getattr(module, name)) for name in (CALL_SLOT, *_STEPS))
        recorder = _Recorder(calls, own)
        with ExitStack() as hooks:
            for part in [] if compiled else parts:
                with suppress(RuntimeError):  # TorchScript takes none
                    hooks.enter_context(part.register_forward_hook(recorder, with_kwargs=True))
            yield calls

    def compare(self, step: str, theirs: Calls, ours: Calls) -> None:
        """Judge a validation or test step by the first submodule that both have called."""
        if self._settled or (shared := _first_shared(theirs, ours)) is None:
            return
        calls, own = shared
        agrees = True
        with suppress(Exception):  # tensors from within vmap are of no use outside it
            self._settled = any(_same_examples(call, own) for call in calls)
            agrees = self._settled or any(_agrees(call, own) for call in calls)
        if agrees:
            return
        shapes = [x.inputs[0].shape[1:] for x in (calls[0], own)]
        if len(shapes[0]) == len(shapes[1]) and shapes[0] != shapes[1]:
            self._warn(
                f"{step} gives the network other inputs",
                f"Its examples have shape {tuple(shapes[0])}, and the callback's "
                f"{tuple(shapes[1])}. If it slides a window, crops or resizes, move that into a "
                "method that returns the logits, and name it with network=, or repeat it in the "
                "callback's batch_fn.",
            )
        elif len(calls) < _MOST:  # else one of the later calls may be the callback's
            self._warn(f"{step} gives the network other inputs")

    @contextmanager
    def validation_step(self, batch: Any, sanity_check: bool) -> Iterator[None]:
        """Surround a validation step. The first of the sanity check and of the rest are judged."""
        if sanity_check in self._validated or not (self._reruns and can_copy(batch)):
            yield
            return
        self._validated.add(sanity_check)
        batch = copied(batch)
        with self.recording(own=False) as theirs:
            yield
        if any(theirs.values()):
            self.compare("validation_step", theirs, self._own_calls(batch))

    @contextmanager
    def training_step(self, batch: Any) -> Iterator[None]:
        """Surround a training step. The first few are noted, for :meth:`judge_training`."""
        if len(self._rescalings) == _TRAINING_BATCHES or not (self._reruns and can_copy(batch)):
            yield
            return
        batch, found = copied(batch), None
        with self.recording(own=False) as theirs:
            yield
        with suppress(Exception):  # they are from within vmap, or none is a float
            given = _floats(next(filter(None, theirs.values()), [])[0].inputs)[0]
            raw = any(x.dtype == given.dtype and x.equal(given) for x in _tensors(batch))
            if not raw and (shared := _first_shared(theirs, self._own_calls(batch))):
                found = _rescaling(_floats(shared[0][0].inputs)[0], _floats(shared[1].inputs)[0])
        self._rescalings.append(found)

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

    def _own_calls(self, batch: Any) -> Calls:
        # These batches need not be readable as the source's are.
        with self.recording(own=True) as ours, suppress(Exception):
            self._run(batch)
        return ours

    def _warn(self, finding: str, cure: str = _CURE) -> None:
        self._settled = True
        warn(
            f"{finding} than LabelShiftCallback does, so the calibration is for another function "
            f"than the one you use. {cure}"
        )


def _children(module: nn.Module) -> Iterator[nn.Module]:
    for child in module.children():
        yield from _children(child) if isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]


def _tensors(values: Any) -> list[Tensor]:
    found = [x for x in tree_leaves(values) if isinstance(x, Tensor) and x.layout == torch.strided]
    return [x.detach().to("cpu", copy=True) for x in found if not x.is_nested and x.numel() > 1]


def _floats(tensors: list[Tensor]) -> list[Tensor]:
    return [x for x in tensors if x.is_floating_point()]


def _first_shared(theirs: Calls, ours: Calls) -> tuple[list[Call], Call] | None:
    """A step's calls of the first submodule to which both gave tensors, and our first call."""
    for part, own in ours.items():
        if own and own[0].inputs and (calls := [x for x in theirs.get(part, []) if x.inputs]):
            return calls, own[0]
    return None


def _shares_examples(first: Tensor, second: Tensor) -> bool:
    """Whether the shorter batch starts with examples of the longer, but for rounding."""
    few, many = sorted(
        (x.reshape(len(x), -1).float().nan_to_num(0, 0, 0) for x in (first, second)), key=len
    )
    tolerance = 0.01 if first.is_floating_point() else 0  # bfloat16 rounds by up to 0.004
    return few.shape[1] == many.shape[1] and all(
        (many - row).norm(dim=1).min() <= tolerance * row.norm() for row in few[:_MOST]
    )


def _same_examples(theirs: Call, ours: Call) -> bool:
    """Whether both calls had the same inputs, in whatever order and batch size."""
    shared = [[_shares_examples(a, b) for b in ours.inputs] for a in theirs.inputs]
    return all(map(any, shared)) and all(map(any, zip(*shared, strict=True)))


def _agrees(theirs: Call, ours: Call) -> bool:
    """Whether other inputs gave the same outputs, but for rounding and order.

    Where the outputs differ in shape, one input in common must do.
    """
    pairs = [(a, b) for a in _floats(theirs.outputs) for b in _floats(ours.outputs)]
    pairs = [(a, b) for a, b in pairs if a.ndim != b.ndim or a.shape == b.shape]  # not windows
    pairs = [(a.flatten().float(), b.flatten().float()) for a, b in pairs if a.numel() == b.numel()]
    if not pairs:
        return any(_shares_examples(a, b) for a in theirs.inputs for b in ours.inputs)
    return any(not (a.sort()[0] - b.sort()[0]).norm() > 0.03 * b.norm() for a, b in pairs)


class Rescaling(NamedTuple):
    """A training step's inputs as ``scale * ours + offset``."""

    scale: float
    offset: float
    gross: bool  # beyond what augmentation does
    exact: bool  # for every value, and not just for their mean and spread


def _rescaling(theirs: Tensor, ours: Tensor) -> Rescaling | None:
    theirs, ours = theirs.flatten().float(), ours.flatten().float()
    spread, own_spread = float(theirs.std()), float(ours.std())
    if not (spread > 0 and own_spread > 0):
        return None
    scale, mean, own_mean = spread / own_spread, float(theirs.mean()), float(ours.mean())
    offset = mean - scale * own_mean
    # Noise, crops, mixing and colour jitter stay well within these limits.
    gross = not 1 / 3 < scale < 3 or abs(mean - own_mean) > 1.5 * max(spread, own_spread)
    exact = len(theirs) == len(ours) and (theirs - scale * ours - offset).std() < 0.01 * spread
    return Rescaling(scale, offset, gross, bool(exact))
