"""What the metrics share: one fixed-size int64 sum, and checks that need no host sync."""

from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .._utils.checks import check_count
from .._utils.tensors import at_least_float32, may_branch_on_values

_BAD_LABELS = "labels must be whole numbers in the range 0 to K - 1, or ignore_index"
_BAD_PROBS = "probs must be probabilities from 0 to 1, not logits or NaN"


class TallyMetric(Metric):
    is_differentiable = False
    full_state_update = False

    _invalid: Tensor
    _within_forward = False

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        num_classes: int | None = None,
        variant: object = "",
        ignore_index: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not (ignore_index is None or isinstance(ignore_index, Integral)):
            raise TypeError(f"ignore_index must be an int or None; got {ignore_index!r}.")
        self._num_classes, self._ignore_index = num_classes, ignore_index
        # MetricCollection merges metrics whose states have equal names and values after one batch.
        self._state_name = f"_{type(self).__name__}_{variant}_{ignore_index}"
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

    def _check_width(self, name: str, matrix: Tensor) -> None:
        if matrix.ndim != 2 or matrix.shape[1] != (self._num_classes or matrix.shape[1]):
            width = self._num_classes or "K"
            raise ValueError(f"Expected {name} of shape (N, {width}); got {tuple(matrix.shape)}.")

    def _labels(self, labels: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Labels safe to index with, and 1 for each row that counts."""
        rows, size = matrix.shape
        if labels.shape not in ((rows,), (rows, 1)):
            raise ValueError(f"Expected {rows} class indices as labels; got {tuple(labels.shape)}.")
        given = labels.reshape(rows)
        indices = given.long()
        valid = (indices >= 0) & (indices < size)
        if given.is_floating_point():
            valid &= given.frac() == 0
        if self._ignore_index is None:
            ignored = torch.zeros_like(valid)
        else:
            ignored = indices == self._ignore_index
        self._require(valid | ignored, _BAD_LABELS)
        return indices.clamp(0, size - 1), (valid & ~ignored).long()

    def _check_sets(self, sets: Tensor) -> None:
        if not isinstance(sets, Tensor) or sets.dtype != torch.bool:
            found = sets.dtype if isinstance(sets, Tensor) else type(sets).__name__
            raise TypeError(f"Expected sets as a boolean (N, K) tensor; got {found}.")
        self._check_width("sets", sets)

    def _probs_and_labels(self, probs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self._check_width("probs", probs)
        if probs.shape[1] < 2:
            raise ValueError("Expected a column for each class. For two, stack 1 - p and p.")
        probs = at_least_float32(probs.detach())
        labels, kept = self._labels(labels, probs)
        valid = (probs.amin(dim=1) >= -1e-6) & (probs.amax(dim=1) <= 1 + 1e-6)
        self._require(valid | (kept == 0), _BAD_PROBS)
        return probs.nan_to_num().clamp(0, 1), labels, kept


def check_classes(num_classes: int) -> int:
    return check_count("num_classes", num_classes, least=2)
