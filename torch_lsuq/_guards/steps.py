"""Checks, through forward hooks, that a trainer's step gives the network the callback's inputs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._data.reader import Reader
from .._utils.torch_internals import CALL_SLOT, is_compiled, tree_leaves
from .base import Guard

own_pass = ContextVar("own_pass", default=False)  # a callback runs the network, and not a step

_MOST = 4  # submodules, calls of each and examples of a call, to bound memory and time
_STEPS = ("forward", "training_step", "validation_step", "test_step")


class Call(NamedTuple):
    """Copies, on the CPU to spare the device's memory, of a submodule's inputs and outputs."""

    inputs: list[Tensor]
    outputs: list[Tensor]


Calls = dict[nn.Module, list[Call]]


class _Recorder:
    """A forward hook that never raises. It keeps the steps' calls or the callback's, not both."""

    def __init__(self, calls: Calls | None = None, own: bool = False) -> None:
        self._calls, self._own = calls, own

    def __call__(self, part: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        if torch.compiler.is_compiling() or self._calls is None or own_pass.get() != self._own:
            return
        if part in self._calls or len(self._calls) < _MOST:
            with suppress(Exception):
                if len(calls := self._calls.setdefault(part, [])) < _MOST:
                    calls.append(Call(_tensors((args, kwargs)), _tensors(outputs)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Recorder, ()  # a copy of the module that is made meanwhile records nothing


class StepInputs(Guard):
    """A validation or test step that computes another function than the callback does.

    Once one step has settled the matter, either way, no other is judged.
    """

    def __init__(self, module: nn.Module, network: str | None, *, whole: bool) -> None:
        """With ``whole``, the module's own call is watched too. Under DDP that is the step."""
        super().__init__("test")
        self._module, self._network, self._whole = module, network, whole
        self._settled, self._found = False, list[str]()

    @contextmanager
    def recording(self, *, own: bool) -> Iterator[Calls]:
        """The first calls of the module, and then those of its children in their order."""
        module = self._module
        calls: Calls = {module: []}
        parts = [*_children(module), *(x for k, x in module.named_modules() if k == self._network)]
        parts = [x for x in dict.fromkeys(parts) if next(x.parameters(), None) is not None]
        if self._whole:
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
        shape, usual = (tuple(x.inputs[0].shape[1:]) for x in (calls[0], own))
        resized = len(shape) == len(usual) and shape != usual
        if resized or len(calls) < _MOST:  # else one of the later calls may be the callback's
            self._settled = True
            self._found.append(
                f"{step} gives the network other inputs (of shape {shape}) than LabelShiftCallback "
                f"does ({usual}), so the calibration is for another function. Move preprocessing "
                "or sliding windows into forward() or a method named by network=, or repeat them "
                "in batch_fn."
            )

    def findings(self, reader: Reader) -> list[str]:
        return self._found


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
