"""Recording how a step calls the network, so that the same call need not run twice."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from .._data.distributed import patched
from .._utils.torch_internals import (
    CALL_SLOT,
    call_of,
    is_compiled,
    tree_leaves,
    tree_map,
)
from ._running import PLAIN, can_copy, copied
from ._snapshots import checksums, is_dense, settings_of

_MOST_CALLS = 4  # recorded of a step, to bound the memory that their copies take
_STEPS = ("forward", "training_step", "validation_step", "test_step")

# Takes the submodule, a function that runs the call, and the call's arguments.
Handler = Callable[[nn.Module, Callable[[], Any], Any], Any]


@dataclass
class Call:
    """Copies of what went into a submodule and what came out.

    ``mode`` is ``None`` unless the call ran on the weights and settings that were expected.
    """

    part: nn.Module
    inputs: Any
    mode: tuple[Any, ...] | None = None
    outputs: Any = None


@dataclass
class Recording:
    """The first calls of a step, and the submodules that had further calls."""

    calls: list[Call] = field(default_factory=list)
    incomplete: set[nn.Module] = field(default_factory=set)
    reused: bool = False


class Watch:
    """Sees the calls of a Lightning module, its children and the network."""

    def __init__(self, module: LightningModule, network: str | None) -> None:
        self.module, self._calls_module = module, network is None
        named = [part for name, part in module.named_modules() if name == network]
        # Within a compiled step, a stand-in would break the graph and have it compiled anew.
        compiled = any(is_compiled(getattr(module, name)) for name in (CALL_SLOT, *_STEPS))
        self._parts = [] if compiled else list(dict.fromkeys([module, *_children(module), *named]))
        self._checksums: dict[nn.Module, Tensor | None] = {}

    def expect_present_weights(self) -> None:
        """Let calls be reused from now on, if they run on the weights as they are now."""
        self._checksums = {part: checksums(part) for part in self._parts}

    @contextmanager
    def intercepted(self, handler: Handler) -> Iterator[None]:
        with ExitStack() as stack:
            for part in self._parts:
                stack.enter_context(patched(part, **{CALL_SLOT: _StandIn(part, handler)}))
            yield

    @contextmanager
    def recording(self, replay: Recording | None = None) -> Iterator[Recording]:
        """Record the first few calls. Those that ``replay`` holds are answered from it."""
        found, hidden, forward = Recording(), False, self.module.forward
        expected = settings_of(self.module) if self._checksums and replay is None else {}

        def handle(part: nn.Module, run: Callable[[], Any], inputs: Any) -> Any:
            nonlocal hidden
            if hidden or self.is_step(part, forward):
                return run()
            call = None
            if len(found.calls) < _MOST_CALLS:
                call = Call(part, copied(inputs), self._mode_if_expected(part, expected))
                found.calls.append(call)
            else:
                found.incomplete.add(part)
            if replay is not None and (earlier := self._find(replay, part, inputs)):
                found.reused, outputs = True, copied(earlier.outputs)
            else:
                # What a reusable call does within is of no interest, and would take memory.
                hidden = call is not None and call.mode is not None
                hidden &= self._calls_module or part is not self.module
                try:
                    outputs = run()
                finally:
                    hidden = False
            if call is not None:
                call.outputs = copied(outputs)
                # The rest of forward may count on what a submodule does to its inputs in place.
                if call.mode and part is not self.module and not same(call.inputs, inputs):
                    call.mode = None
            return outputs

        with self.intercepted(handle):
            yield found

    def is_step(self, part: nn.Module, forward: Any) -> bool:
        """Whether a call is the step itself, which under DDP takes the place of ``forward``."""
        return part is self.module and part.forward != forward

    def _mode(self) -> tuple[Any, ...]:
        device = self.module.device.type
        casts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        return torch.is_grad_enabled(), casts and torch.get_autocast_dtype(device)

    def _mode_if_expected(self, part: nn.Module, settings: dict[Any, Any]) -> Any:
        if not settings or any(x.training for x in part.modules()):
            return None
        if not settings_of(part).items() <= settings.items():
            return None
        then, now = self._checksums[part], checksums(part)
        return self._mode() if then is not None and same(then, now) else None

    def _find(self, replay: Recording, part: nn.Module, inputs: Any) -> Call | None:
        calls = [call for call in replay.calls if call.part is part]
        if part is not self.module:
            # forward may read what a child's call leaves behind, such as a hook's features.
            calls = [] if part in replay.incomplete else calls[-1:]
        for call in calls:
            if call.mode == self._mode() and same(call.inputs, inputs):
                # An object that could not be copied may have been changed by the step since.
                return call if call.outputs is not None and can_copy(call.outputs) else None
        return None


class _StandIn:
    def __init__(self, part: nn.Module, handler: Handler) -> None:
        self._part, self._handler, self._call = part, handler, call_of(part)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return self._call(*args, **kwargs)
        inputs: Any = args, kwargs
        with suppress(TypeError, ValueError):  # so that f(x) and f(x=x) are the same call
            inputs = inspect.signature(self._part.forward).bind(*args, **kwargs).arguments
        return self._handler(self._part, lambda: self._call(*args, **kwargs), inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the module that is made meanwhile is an ordinary one


def same(first: Any, second: Any) -> bool:
    """Whether two nests of tensors and plain values are certainly equal.

    It compares values, as tensors made in inference mode keep no count of changes in place.
    """

    def equal(a: Any, b: Any) -> bool:
        if type(a) is not type(b):
            return False
        if not isinstance(a, Tensor):
            return isinstance(a, PLAIN) and a == b
        alike = is_dense(a) and is_dense(b) and (a.dtype, a.device) == (b.dtype, b.device)
        return alike and a.equal(b)

    try:
        return all(tree_leaves(tree_map(equal, first, second)))
    except ValueError:  # they are nested differently
        return False


def _children(module: nn.Module) -> Iterator[nn.Module]:
    for child in module.children():
        if isinstance(child, Metric | MetricCollection):
            continue
        yield from _children(child) if isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]
