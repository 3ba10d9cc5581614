"""Finding the callback's data, for one target or for several sites."""

from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import DataLoader

from .._data.batches import as_batches, batched
from .._data.reader import Reader
from .._engine.session import checked_sites
from .._guards.loaders import share_rows
from .._utils.messages import warn
from .._utils.torch_internals import tree_leaves, with_own_iterator
from ._internals import is_placeholder
from ._running import dev_run_batches

DEFAULT_SOURCE = "calibration_dataloader"
DEFAULT_TARGET = "target_dataloader"

Site = int | str


@dataclass(eq=False)
class LoaderSource:
    """One of the callback's arguments: batches, the name of a method that gives them, or None."""

    role: str
    given: Any
    spent: bool = False  # a generator that has been read

    @property
    def name(self) -> str | None:
        return self.given if isinstance(self.given, str) else None

    def checked(self, data: Any) -> Any:
        """The batches; or for several loaders of a target or of its labelled rows, a ``BySite``."""
        if self.role == "history":
            return checked_sites(data)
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
            return self.checked(self.given)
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
                return self.checked(loader)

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
        if not limit or self.role in ("labelled", "history"):  # few, and fewer would be refused
            return data
        data = batched(data, reader.reading, reader.seen, labelled=self.role != "target")
        return list(islice(as_batches(data), limit))

    def warn_if_not_held_out(self, trainer: Trainer, data: Any) -> None:
        """Warn if what ``fetch`` gave shares rows with one of the trainer's loaders."""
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
            shared = any(share_rows(data, loader) for loader in tree_leaves(loaders))
            if self.name == f"{kind}_dataloader" or shared:
                role = "source" if self.role == "source" else f"{self.role} data"
                warn(f"The {role} shares rows with the {consequence}. Hold out separate rows.")
                return


class BySite(dict[Site, Any]):
    """Data for each site: by position if it came as a list, and by name if it came as a dict."""

    @classmethod
    def of(cls, loaders: Any) -> "BySite":
        items = loaders.items() if isinstance(loaders, Mapping) else enumerate(loaders)
        return cls({key if type(key) is int else str(key): loader for key, loader in items})


def by_site(target: Any, labelled: Any) -> dict[Site, tuple[Any, Any]]:
    """Each site's target and labelled rows; empty if neither is given by site."""
    given = [x for x in (target, labelled) if x is not None]
    if not any(isinstance(x, BySite) for x in given):
        return {}
    if not all(isinstance(x, BySite) and x.keys() == given[0].keys() for x in given):
        raise ValueError(
            "target and labelled must be for the same sites: two lists of loaders of one length, "
            "or two dicts with the same keys. Use None for a site that lacks one of them."
        )
    pairs = {key: ((target or {}).get(key), (labelled or {}).get(key)) for key in given[0]}
    for key, pair in pairs.items():
        if all(x is None for x in pair):
            raise ValueError(f"Site {key!r} has no data. Give it a target or labelled rows.")
    return pairs
