"""What the metrics share: one fixed-size int64 sum, and checks that need no host sync."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .._utils.checks import check_choice, check_count
from .._utils.tensors import at_least_float32, may_branch_on_values

_BAD_LABELS = "labels must be whole numbers in the range 0 to K - 1, or ignore_index"
_BAD_PROBS = "probs must be probabilities from 0 to 1, not logits or NaN"
_SHAPES = {"rows": "(N, {})", "tokens": "(N, L, {})", "pixels": "(N, {}, ...)"}


class TallyMetric(Metric):
    is_differentiable = False
    full_state_update = False
    plot_lower_bound = 0.0

    _invalid: Tensor
    _within_forward = False
    _layout = "rows"

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        num_classes: int | None = None,
        variant: object = "",
        ignore_index: int | None,
        layout: str = "rows",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not (ignore_index is None or isinstance(ignore_index, Integral)):
            raise TypeError(f"ignore_index must be an int or None; got {ignore_index!r}.")
        check_choice("layout", layout, tuple(_SHAPES))
        self._num_classes, self._ignore_index, self._layout = num_classes, ignore_index, layout
        # MetricCollection merges metrics whose states have equal names and values after one batch.
        self._state_name = f"_{type(self).__name__}_{variant}_{ignore_index}"
        self._state_name += "" if layout == "rows" else f"_{layout}"
        self.add_state(self._state_name, torch.zeros(shape, dtype=torch.int64), "sum")
        self.add_state("_invalid", torch.zeros((), dtype=torch.int64), "sum")

    def set_dtype(self, dst_type: Any) -> "TallyMetric":
        """The sums stay whole numbers."""
        return self

    def _add(self, tally: Tensor) -> None:
        setattr(self, self._state_name, getattr(self, self._state_name) + tally)

    def _result(self, tally: Tensor) -> Tensor:
        raise NotImplementedError

    def compute(self) -> Tensor:
        if not self._within_forward and self._invalid:
            raise ValueError(
                f"{type(self).__name__} was given {int(self._invalid)} invalid rows: "
                f"{_BAD_LABELS}, and {_BAD_PROBS}. Mend them and call reset()."
            )
        return self._result(getattr(self, self._state_name)).float().to(self._invalid.device)

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Any = None) -> Any:
        """Draw one result or a series of them, by default ``compute()``. Gives figure and axes."""
        return self._plot(val, ax)

    @torch.jit.unused  # as in the base class, so that a module holding a metric can be scripted
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Update, and return this batch's value without waiting for the device."""
        # The base class resets the state before it updates, and would lose it to a refused batch.
        earlier, self._within_forward = dict(self.__dict__), True
        try:
            return super().forward(*args, **kwargs)
        except BaseException:
            self.__dict__.update(earlier)
            raise
        finally:
            self._within_forward = False

    def _require(self, valid: Tensor, rule: str) -> None:
        """Raise now on a CPU. Elsewhere that would be a host sync, so ``compute`` raises."""
        if not may_branch_on_values(valid):
            self._invalid = self._invalid + (~valid).sum()
        elif not valid.all():
            raise ValueError(f"{rule}; {int((~valid).sum())} rows of this batch are not.")

    def _as_rows(self, name: str, values: Tensor, labels: Any) -> tuple[Tensor, Any]:
        """An ``(N, K)`` matrix with a row for each position, and the labels in the same order."""
        layout, shape = self._layout, tuple(values.shape)
        axis = -1 if layout == "tokens" else 1
        fits = {"rows": len(shape) == 2, "tokens": len(shape) == 3, "pixels": len(shape) >= 3}
        if not fits[layout] or shape[axis] != (self._num_classes or shape[axis]):
            raise ValueError(
                f"With layout={layout!r}, expected {name} of shape "
                f"{_SHAPES[layout].format(self._num_classes or 'K')}; got {shape}. Give the metric "
                "layout='tokens' for (N, L, K), 'pixels' for (N, K, ...) or 'rows' for (N, K)."
            )
        values = values.movedim(axis, -1)
        if labels is not None:
            positions = tuple(values.shape[:-1])
            # The labels may keep the class axis, with size 1.
            if labels.shape not in (positions, values[..., :1].movedim(-1, axis).shape):
                raise ValueError(
                    f"With layout={layout!r}, expected class indices of shape {positions} as "
                    f"labels; got {tuple(labels.shape)}."
                )
            labels = labels.flatten()
        return values.flatten(0, -2), labels

    def _labels(self, labels: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Labels safe to index with, and 1 for each row that counts."""
        indices, size = labels.long(), matrix.shape[1]
        valid = (indices >= 0) & (indices < size)
        if labels.is_floating_point():
            valid &= labels.frac() == 0
        if self._ignore_index is None:
            ignored = torch.zeros_like(valid)
        else:
            ignored = indices == self._ignore_index
        self._require(valid | ignored, _BAD_LABELS)
        return indices.clamp(0, size - 1), (valid & ~ignored).long()

    def _set_rows(self, sets: Tensor, labels: Tensor | None) -> tuple[Tensor, Any]:
        if not isinstance(sets, Tensor) or sets.dtype != torch.bool:
            found = sets.dtype if isinstance(sets, Tensor) else type(sets).__name__
            raise TypeError(f"Expected sets as a boolean tensor; got {found}.")
        return self._as_rows("sets", sets, labels)

    def _probs_and_labels(self, probs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        probs, labels = self._as_rows("probs", probs, labels)
        if probs.shape[1] < 2:
            raise ValueError("Expected a column for each class. For two, stack 1 - p and p.")
        probs = at_least_float32(probs.detach())
        labels, kept = self._labels(labels, probs)
        valid = (probs.amin(dim=1) >= -1e-6) & (probs.amax(dim=1) <= 1 + 1e-6)
        self._require(valid | (kept == 0), _BAD_PROBS)
        return probs.nan_to_num().clamp(0, 1), labels, kept


def check_classes(num_classes: int) -> int:
    return check_count("num_classes", num_classes, least=2)
