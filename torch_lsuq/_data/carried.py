"""Values that travel with the rows through a pass, such as their subgroups or their weights."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    SequentialSampler,
)

from .._utils.arrays import as_array, is_array
from .._utils.tensors import in_float64
from .batches import as_batches
from .layouts import Rows

WEIGHT = "sample_weight"


class Carried(NamedTuple):
    """What is to be found in ``Rows.carried[name]``.

    Attributes:
        name: that of the user's argument, for messages.
        given: one value for each example of all the data, or a function of the batch. A function
            may return ``None``, and then nothing is carried. With tokens or pixels, an example may
            have one value for each position.
        encode: turns one batch's values into a tensor of the same shape, or refuses them.
        grouped: whether test rows need their groups too, as other rows always have.
    """

    name: str
    given: Any
    encode: Callable[[Any], Tensor]
    grouped: bool = False


class _Watched(dict[Any, Any]):
    """Notes the items that are looked up."""

    def __init__(self, batch: dict[Any, Any]) -> None:
        super().__init__(batch)
        self.read: list[Any] = []

    def __getitem__(self, key: Any) -> Any:
        self.read.append(found := super().__getitem__(key))
        return found


class Carrier:
    """Hands one rank's batches their values in turn.

    ``own`` is that rank's part of ``data``, and ``size_of`` counts the examples in a batch.
    """

    def __init__(
        self, carried: Carried, data: Any, own: Iterable[Any], size_of: Callable[[Any], int]
    ) -> None:
        self.name, self._given, self._encode, _ = carried
        self._order: Any = None
        self._used = 0
        self.read: list[Any] = []
        if callable(self._given):
            return
        given = self._given
        # As objects, so that NumPy does not turn the numbers beside a text into texts.
        self._given = as_array(given) if is_array(given) else np.array(given, dtype=object)
        if not self._given.ndim:
            raise TypeError(
                f"{self.name} must be one value a row, or a function of the batch; got "
                f"{given!r:.60}. For a key of the batch, pass lambda batch: batch[key]."
            )
        whole = as_batches(data)
        if isinstance(own, DataLoader):
            self._order = self._in_dataset(whole, own)
        elif isinstance(whole, Sequence) and isinstance(own, Sequence) and len(own) < len(whole):
            sizes = [size_of(batch) for batch in whole]
            self._require(sum(sizes))
            places: list[int] = []
            mine = iter(own)
            wanted = next(mine, None)
            for batch, size, end in zip(whole, sizes, accumulate(sizes), strict=True):
                if batch is wanted:
                    places += range(end - size, end)
                    wanted = next(mine, None)
            self._order = np.array(places, dtype=int)

    def _in_dataset(self, whole: Any, own: DataLoader[Any]) -> Any:
        """The rows of the dataset in the order in which they come; ``None`` for a stream."""
        plan: Any = own.sampler if own.batch_sampler is None else own.batch_sampler
        sampler = plan.sampler if type(plan) is BatchSampler else plan
        fixed = isinstance(sampler, SequentialSampler | DistributedSampler | Sequence)
        if isinstance(own.dataset, IterableDataset) and own.num_workers < 2:
            return None
        if own.batch_sampler is None and own is whole and isinstance(sampler, SequentialSampler):
            return None
        if not fixed or own.batch_sampler is None:
            raise ValueError(
                f"This loader shuffles its rows or has an order of its own, so {self.name} cannot "
                f"be matched to them. Use shuffle=False, or put {self.name} into the batches."
            )
        self._require(len(own.dataset))  # type: ignore[arg-type]
        return np.array([index for batch in plan for index in batch], dtype=int)

    def of(self, batch: Any) -> Any:
        """What a function finds in the batch. Neither that nor its ``read`` items are inputs."""
        if not callable(self._given):
            return None
        if type(batch) is dict:
            batch = _Watched(batch)
            self.read = batch.read
        return self._given(batch)

    def attach(self, rows: Rows, values: Any) -> Rows:
        """``values`` is what :meth:`of` gave for the batch of these rows."""
        if not callable(self._given):
            at = slice(self._used, self._used + rows.examples)
            self._used = at.stop
            values = self._given[at if self._order is None else self._order[at]]
            if len(values) < rows.examples:
                raise self._miscounted("more")
        if values is None:
            return rows
        if self.name in rows.carried:
            raise ValueError(f"{self.name} is given both as an argument and in a batch. Give one.")
        found = self._encode(values).to(rows.logits.device)
        if rows.positions and found.shape == rows.positions:
            found = found.reshape(-1)
        elif found.numel() == rows.examples and found.shape[:1] in ((), (rows.examples,)):
            found = found.reshape(-1).repeat_interleave(rows.rows_an_example)
        else:
            raise ValueError(
                f"{self.name} must give one value for each of a batch's {rows.examples} examples"
                f"{', or for each position' * bool(rows.positions)}; got shape "
                f"{tuple(found.shape)}." + " Join several keys into one text." * (self.name == "by")
            )
        return rows._replace(carried={**rows.carried, self.name: found})

    def finish(self) -> None:
        if not callable(self._given) and self._order is None:
            self._require(self._used)

    def _require(self, examples: int) -> None:
        if examples != len(self._given):
            raise self._miscounted(f"{examples:,}")

    def _miscounted(self, examples: str) -> ValueError:
        return ValueError(
            f"{self.name} has {len(self._given):,} values, but the data has {examples} examples. "
            "Give one for each, in the data's order, also for those whose labels are ignored."
        )


# Sampling weights, which come as an argument or as an item of each batch.


def _checked_weights(values: Any) -> Tensor:
    try:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(
                (as_array(values) if is_array(values) else np.array(values)).astype(float)
            )
    except (TypeError, ValueError):
        raise TypeError(f"{WEIGHT} must be numbers, one a row; got {values!r:.60}.") from None
    weights = values.detach().float()
    if (bad := ~(weights.isfinite() & (weights >= 0))).any():
        raise ValueError(
            f"{WEIGHT} must be finite and not negative; got {float(weights[bad][0]):g}. Give 1 "
            "over each row's chance of being labelled, which must be above 0."
        )
    return weights


def sample_weights(given: Any) -> list[Carried]:
    """What a pass carries for the argument. The reader itself finds the weights in a batch."""
    return [] if given is None else [Carried(WEIGHT, given, _checked_weights)]


def counts_of(rows: Rows, chunk: slice) -> Tensor:
    """How much each labelled row counts: 1, or its weight in float64, which MPS cannot hold."""
    if WEIGHT in rows.carried:
        return in_float64(rows.carried[WEIGHT][chunk])
    return torch.ones_like(rows.logits[chunk, 0], dtype=torch.long)


def weights_in(batch: Any) -> Any:
    return batch.get(WEIGHT) if isinstance(batch, Mapping) else None


IN_BATCH = Carrier(Carried(WEIGHT, weights_in, _checked_weights), None, (), len)


def partly_weighted() -> ValueError:
    return ValueError(f"Some batches have a {WEIGHT} and some have none. Give it in all of them.")
