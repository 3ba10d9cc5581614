"""Finding the callback's data, and noticing when it is not held out."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .._messages import warn

DEFAULT_SOURCE = "calibration_dataloader"
DEFAULT_TARGET = "target_dataloader"


def _method(trainer: Trainer, module: LightningModule, name: str) -> tuple[Any, Any] | None:
    for owner in (getattr(trainer, "datamodule", None), module):
        method = getattr(owner, name, None)
        # Lightning's own val_dataloader and its like exist only to raise.
        if callable(method) and not getattr(method, "__qualname__", "").startswith("DataHooks."):
            return owner, method
    return None


def is_available(trainer: Trainer, module: LightningModule, data: Any) -> bool:
    if not isinstance(data, str):
        return data is not None
    return _method(trainer, module, data) is not None


def require(trainer: Trainer, module: LightningModule, role: str, data: Any) -> None:
    if not is_available(trainer, module, data):
        raise ValueError(
            f"LabelShiftCallback has no {role} data: neither the data module nor the Lightning "
            f"module has a method {data!r}. Add one, or pass {role}= a loader or a method's name."
        )


def fetch(trainer: Trainer, module: LightningModule, data: Any, stages: tuple[str, ...]) -> Any:
    """The data itself, or the named method's result.

    Lightning sets up only the running stage. If the method fails for want of its dataset, each of
    ``stages`` is set up in turn; never sooner, as a second setup might split the data anew.
    """
    found = _method(trainer, module, data) if isinstance(data, str) else None
    if found is None:
        return data
    owner, method = found
    untried = [stage for stage in stages if stage != trainer.state.fn]
    while True:
        try:
            loader = method()
            if loader is None or getattr(loader, "dataset", ...) is None:
                raise AttributeError(f"{data}() has no dataset")
            return loader
        except (AttributeError, KeyError, TypeError) as error:
            if not untried:
                raise ValueError(
                    f"{data}() failed with {error!r}. Make sure that setup() prepares its dataset."
                ) from error
            owner.setup(untried.pop(0))


def as_list(loaders: Any) -> list[Any]:
    if isinstance(loaders, dict):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def warn_if_seen(trainer: Trainer, given: Any, source: Any) -> None:
    def same_rows(loader: Any) -> bool:
        if loader is source:
            return True
        # Samplers may pick disjoint rows of one dataset.
        rows = [
            (id(getattr(x, "dataset", x)), id(getattr(getattr(x, "sampler", x), "indices", None)))
            for x in (loader, source)
        ]
        return rows[0] == rows[1]

    name = given if isinstance(given, str) else None
    if name == "train_dataloader" or any(map(same_rows, as_list(trainer.train_dataloader))):
        warn("The source is the training data, so no guarantee holds. Hold out separate rows.")
    elif name == "val_dataloader" or any(map(same_rows, as_list(trainer.val_dataloaders))):
        warn(
            "The source is the validation data, which early stopping and checkpoint selection "
            "have seen, so coverage may fall a little short. Hold out separate rows."
        )
