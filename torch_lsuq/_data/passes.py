"""One pass over source, target or test data, on all ranks."""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

from .._utils.checks import labelled_rows
from .._utils.messages import warn
from .distributed import Group, as_one_model
from .models import evaluation_mode, module_of
from .reader import Reader, Rows, look_like_probabilities
from .shards import own_batches, rows_before_padding


def run_pass(
    reader: Reader,
    group: Group,
    data: Any,
    name: str,
    num_classes: int | None,
    work: Callable[[Iterator[Rows]], Any],
) -> list[Any]:
    """Return every rank's result of ``work`` on its own rows. The "target" has no labels."""
    with evaluation_mode(reader.model), as_one_model(group, module_of(reader.model)):
        batches = own_batches(group, data)
        shown = reader.reading.progress and not group.rank
        return group.gather(lambda: work(_read(reader, batches, name, num_classes, shown)))


class RowsThatCount:
    """Drops, from one loader's batches in turn, the ignored rows and a sampler's padding."""

    def __init__(self, loader: Any) -> None:
        self._remaining = rows_before_padding(loader)

    def __call__(self, rows: Rows) -> Rows:
        first = self._remaining
        self._remaining = None if first is None else max(0, first - len(rows.logits))
        if rows.labels is None:
            return Rows(rows.logits[:first])
        return Rows(*labelled_rows(rows.logits, rows.labels, first=first))


def _read(
    reader: Reader, batches: Iterable[Any], name: str, num_classes: int | None, shown: bool
) -> Iterator[Rows]:
    counted, suspect, total = RowsThatCount(batches), reader.reading.outputs == "logits", 0
    for batch in _with_progress(batches, name) if shown else batches:
        rows = reader.read(batch, num_classes, labelled=name != "target")
        num_classes, total = rows.logits.shape[1], total + len(rows.logits)
        suspect = suspect and look_like_probabilities(rows.logits)
        yield counted(rows)
    if suspect and total >= 8:
        warn(
            f"The {name} outputs look like probabilities, but are read as logits, which "
            "flattens them. If they are probabilities, pass outputs='probs'."
        )


def _with_progress(batches: Iterable[Any], name: str) -> Iterable[Any]:
    from tqdm.auto import tqdm

    try:
        total = len(batches) if isinstance(batches, Sized) else None
    except TypeError:  # a loader over a dataset of unknown length
        total = None
    return tqdm(iter(batches), f"Reading {name} data", total, False, unit="batch", delay=1)


def empty_data_error(name: str) -> ValueError:
    return ValueError(
        f"The {name} data is empty: it gave no row that counts. A generator can be read only "
        "once, and rows labelled -100 are skipped."
    )
