"""Making ``trainer.predict`` return sets and probabilities."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._utils.random import Draws, preserved_generators, seed_or_drawn
from .._wrapper import LabelShiftUQ
from . import _seam
from ._internals import stand_in_steps
from ._running import copied, loop_reader, without_side_effects


class PredictStep:
    """No hook can change what the predict loop returns, so the step itself is lent for the run."""

    def __init__(self) -> None:
        self._draws: Draws | None = None
        self._ready: list[tuple[Any, ...]] = []

    def lend(
        self, module: LightningModule, trial: Callable[[Any], Any]
    ) -> AbstractContextManager[None]:
        """``trial`` serves the Tuner, which takes the callbacks away to try batch sizes."""

        def step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> tuple[Any, ...]:
            if self._ready:
                return self._ready.pop()
            trial(batch)
            return ()  # Lightning warns of None

        return stand_in_steps(module, predict_step=step)

    def prepare(
        self, uq: LabelShiftUQ, trainer: Trainer, module: LightningModule, batch: Any
    ) -> None:
        """Before the step, which runs in the trainer's precision and would round the scores."""
        with without_side_effects(module):
            rows = loop_reader(uq, trainer).read(copied(batch), None, labelled=False)
        if self._draws is None and _seam.options_of(uq)["seed"] is None:
            with preserved_generators():  # the wrapper would draw from the global generator
                self._draws = Draws(seed_or_drawn(None), f"predict {trainer.global_rank}")
        u = None if self._draws is None else self._draws.draw(rows.logits)
        self._ready = [_seam.predict(uq, rows, u)]
