"""Tokens and pixels: positions become rows at the edge, and results get their layout back."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._utils.arrays import as_tensor

LAYOUTS = ("rows", "tokens", "pixels")


class Rows(NamedTuple):
    """One batch as ``(N, K)`` logits. With tokens or pixels, each position is a row."""

    logits: Tensor
    labels: Tensor | None = None  # (N,) class indices
    groups: Tensor | None = None  # (N,) int64 ids
    counts: Tensor | None = None  # (N,) false for padding and ignored rows; None if all count
    unpadded: Tensor | None = None  # (N,) as the attention mask has it
    positions: tuple[int, ...] = ()  # (examples, tokens) or (examples, height, ...); () for rows
    layout: str = "rows"
    blank: bool = False  # a target's batch whose labels are all ignore_index
    # Masks that were not used, by name: (N,), or for another shape whether it skips anything.
    unused: tuple[tuple[str, Tensor], ...] = ()
    by_index: Tensor | None = None  # where a table's rows would find their labels by index
    carried: Mapping[str, Tensor] = {}  # (N,) values that the user gave, such as subgroups
    appended: bool = False  # the last column is the other class's, and not the model's

    @property
    def examples(self) -> int:
        return self.positions[0] if self.positions else self.logits.shape[0]

    @property
    def rows_an_example(self) -> int:
        return math.prod(self.positions[1:])

    def only(self, counts: Tensor) -> "Rows":
        """The same rows, of which none counts where ``counts`` is false."""
        return self._replace(counts=counts if self.counts is None else self.counts & counts)

    def restore(self, values: Tensor) -> Tensor:
        """``(N, K)`` results, in the layout of the model's outputs."""
        if not self.positions:
            return values
        shaped = values.reshape(*self.positions, values.shape[1])
        return shaped if self.layout == "tokens" else shaped.movedim(-1, 1)

    def flat(self, u: Any) -> Any:
        """Draws of one a position, as one a row."""
        if u is None or not self.positions:
            return u
        draws = as_tensor(u)
        return draws.reshape(-1) if draws.shape == self.positions else draws

    def select(self, index: Tensor | slice) -> "Rows":
        """Some of the logits, labels, groups and carried values, which then have no layout."""
        labels, groups = (None if x is None else x[index] for x in (self.labels, self.groups))
        carried = {name: x[index] for name, x in self.carried.items()}
        return Rows(self.logits[index], labels, groups, blank=self.blank, carried=carried)


def flatten(outputs: Tensor, layout: str) -> tuple[Tensor, tuple[int, ...]]:
    """One row of outputs a position, and the shape of the positions."""
    if outputs.ndim < 3 or (layout == "tokens" and outputs.ndim > 3):
        expected = "(N, L, K)" if layout == "tokens" else "(N, K, ...), such as (N, K, H, W)"
        raise ValueError(
            f"With layout={layout!r}, expected outputs of shape {expected}; got "
            f"{tuple(outputs.shape)}. Keep the batch dimension, and K = 1 for one logit of two "
            "classes. For one prediction an example, use layout='rows'."
        )
    last = outputs if layout == "tokens" else outputs.movedim(1, -1)
    return last.flatten(0, -2), tuple(last.shape[:-1])


def flatten_labels(labels: Tensor, rows: Rows) -> Tensor | None:
    """One label, or one one-hot row, a position. None if the shape does not fit."""
    if labels.shape == rows.positions:
        return labels.reshape(-1)
    if labels.ndim != len(rows.positions) + 1:
        return None
    flat, positions = flatten(labels, rows.layout)
    return flat if positions == rows.positions else None


def labels_do_not_fit(labels: Tensor, rows: Rows) -> ValueError:
    axis, shape = "last" if rows.layout == "tokens" else "second", tuple(labels.shape)
    cure = "Check the layout. If the outputs are coarser than the labels, resize them in output_fn."
    if sorted(shape) == sorted(rows.positions):
        cure = "The labels' axes are in another order: transpose them."
    return ValueError(
        f"With layout={rows.layout!r}, the classes are the outputs' {axis} dimension, so expected "
        f"labels of shape {rows.positions}; got {shape}. {cure}"
    )
