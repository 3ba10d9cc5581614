"""Finding the callback's data, and noticing when it has changed or is not held out."""

from collections.abc import Iterator, Sequence, Sized
from itertools import islice
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    Subset,
)

from .._data.batches import as_batches, batched
from .._data.reader import Reader
from .._data.shards import digest
from .._utils.messages import warn
from .._utils.torch_internals import tree_leaves, with_own_iterator
from ._internals import is_placeholder
from ._running import dev_run_batches
from ._sites import BySite

DEFAULT_SOURCE = "calibration_dataloader"
DEFAULT_TARGET = "target_dataloader"


class Data:
    """One of the callback's arguments: batches, the name of a method that gives them, or None."""

    def __init__(self, role: str, given: Any) -> None:
        self.role, self.given = role, given
        self.name = given if isinstance(given, str) else None
        self.spent = False
        if given is not None and self.name is None:
            self._checked(given)

    def _checked(self, data: Any) -> Any:
        """The batches; or for several loaders of a target or of its labelled rows, a ``BySite``."""
        data = (
            data.iterables if type(data).__name__ == "CombinedLoader" and self._of_target else data
        )
        if isinstance(data, list | tuple | dict):
            parts = list(data.values() if isinstance(data, dict) else data)
            if any(isinstance(part, DataLoader) for part in parts):
                if len(parts) == 1:
                    return parts[0]
                if self._of_target:
                    return BySite.of(data)
                raise TypeError(
                    f"The {self.role} data must be one loader; got {len(parts)}. Join their "
                    "datasets with ConcatDataset, or use one callback for each."
                )
        as_batches(data)
        return data

    @property
    def _of_target(self) -> bool:
        return self.role in ("target", "labelled")

    def _owner(self, trainer: Trainer, module: LightningModule) -> Any:
        for owner in (getattr(trainer, "datamodule", None), module):
            method = getattr(owner, self.name or "", None)
            if callable(method) and not is_placeholder(method):
                return owner
        return None

    def is_available(self, trainer: Trainer, module: LightningModule) -> bool:
        if self.name is None:
            return self.given is not None
        return self._owner(trainer, module) is not None

    def require(self, trainer: Trainer, module: LightningModule) -> None:
        if self.spent:
            raise ValueError(
                f"The {self.role} data is a generator that has been read, and it is needed again "
                "for other weights. Pass a DataLoader, a list of batches or a method's name."
            )
        if not self.is_available(trainer, module):
            why = f"Neither the data module nor the Lightning module has a method {self.name!r}. "
            raise ValueError(
                f"LabelShiftCallback has no {self.role} data. {why if self.name else ''}"
                f"Pass {self.role}= a loader, or the name of a method that returns one."
            )

    def check(self, trainer: Trainer, module: LightningModule) -> None:
        self.require(trainer, module)
        if self._owner(trainer, module) is module:
            self.fetch(trainer, module)

    def fetch(self, trainer: Trainer, module: LightningModule, *, set_up: bool = True) -> Any:
        """The data itself, or the named method's result.

        Lightning sets up only the running stage. If the method fails, the data module's other
        stages are set up in turn; never sooner, as a second setup might split the data anew. A
        Lightning module's never are, as its setup might build the layers anew.
        """
        self.require(trainer, module)
        if self.name is None:
            return self._checked(self.given)
        owner = self._owner(trainer, module)
        stages = ("test", "predict", "fit") if self._of_target else ("fit", "validate", "test")
        untried = [x for x in stages if set_up and owner is not module and x != trainer.state.fn]
        while True:
            try:
                loader = getattr(owner, self.name)()
                if loader is None or getattr(loader, "dataset", ...) is None:
                    raise ValueError("it gave no dataset")
            except Exception as error:
                if not untried:
                    raise ValueError(
                        f"{self.name}() failed with {error!r}. Make sure that setup() prepares "
                        f"its dataset in every stage, or pass {self.role}= a loader."
                    ) from error
                owner.setup(untried.pop(0))
            else:
                return self._checked(loader)

    def open(self, trainer: Trainer, data: Any, reader: Reader) -> Any:
        """What ``fetch`` gave, ready for one pass that disturbs none of the trainer's."""
        if isinstance(data, Iterator):
            running = trainer.test_dataloaders, trainer.predict_dataloaders
            if any(data is loader for loader in tree_leaves(running)):
                raise ValueError(
                    f"The {self.role} data is an iterator that the trainer is reading too. "
                    "Pass a DataLoader, or an iterator of its own."
                )
            self.spent |= self.name is None and not isinstance(data, Sized)
        if isinstance(data, DataLoader) and data.persistent_workers:
            data = with_own_iterator(data)
        limit = dev_run_batches(trainer)
        if not limit or self.role == "labelled":  # few, and fewer would be refused
            return data
        data = batched(data, reader.reading, reader.seen, labelled=self.role != "target")
        return list(islice(as_batches(data), limit))


def _rows(loader: Any) -> tuple[Any, Sequence[int]] | None:
    """The innermost dataset and the indices into it, where they are known without a pass."""
    if not isinstance(loader, DataLoader) or not isinstance(loader.dataset, Sized):
        return None
    dataset: Any = loader.dataset
    sampler: Any = loader.sampler
    if loader.batch_sampler is not None:
        sampler = getattr(loader.batch_sampler, "sampler", None)
    indices = getattr(sampler, "indices", sampler)
    if type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler):
        indices = range(len(dataset))
    indices = indices.tolist() if hasattr(indices, "tolist") else indices
    if not isinstance(indices, Sequence) or not all(hasattr(i, "__index__") for i in indices):
        return None
    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, [dataset.indices[i] for i in indices]
    return dataset, sorted(map(int, indices))


def identity(data: Any) -> str | None:
    """The same text for the same rows; None where that cannot be told without a pass."""
    batches = as_batches(data)
    rows = (batches, None) if isinstance(batches, Sequence) else _rows(batches)
    found = rows and digest(*rows)
    # A dataset with a generator of its own may never give the same item twice.
    return found if rows and found == digest(*rows) else None


def warn_if_seen(trainer: Trainer, data: Data, source: Any) -> None:
    """Warn if ``source``, which ``data`` gave, shares rows with one of the trainer's loaders."""
    own = _rows(source)

    def shares_rows(loader: Any) -> bool:
        other = own and _rows(loader)
        if loader is source or not own or not other:
            return loader is source
        return own[0] is other[0] and not set(own[1]).isdisjoint(other[1])

    for kind, loaders, consequence in (
        ("train", trainer.train_dataloader, "training data, so no guarantee holds"),
        (
            "val",
            trainer.val_dataloaders,
            "validation data, which early stopping and checkpoint selection have seen, so "
            "coverage may fall a little short",
        ),
        ("test", trainer.test_dataloaders, "test data, so the report flatters the calibration"),
    ):
        if data.name == f"{kind}_dataloader" or any(map(shares_rows, tree_leaves(loaders))):
            role = "source" if data.role == "source" else f"{data.role} data"
            warn(f"The {role} shares rows with the {consequence}. Hold out separate rows.")
            return
