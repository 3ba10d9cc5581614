"""One pass over source, target or test data, on all ranks."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import torch

from .._data.batches import batched
from .._data.carried import Carried, partly_weighted, weights_in
from .._data.distributed import Ranks, as_one_model, in_lockstep
from .._data.labels import hashed
from .._data.layouts import Rows
from .._data.models import evaluation_mode, module_of
from .._data.reader import Reader
from .._data.shards import RowsThatCount, Tally, own_batches
from .._guards.rows import mostly_skipped
from .._guards.suites import PassGuards
from .._stats.sample import Picked, Reservoir
from .._utils.checks import require_usable
from .._utils.messages import warn
from .._utils.random import Draws

# A uniform sample of bounded size from the tokens or pixels of a whole pass.


_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 2**18, 2**24, 2**11


def _capacity(num_classes: int) -> int:
    return min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // num_classes))


class Thinned:
    """A reservoir of positions, over all ranks.

    All positions have one chance, so a large image counts for more than a small one, as it does in
    a report. The draws have nothing to do with the data, so one fixed seed serves.

    Blank batches count only if no rank has any other.
    """

    def __init__(self) -> None:
        self._only_blank = True
        self._carried: list[str] = []
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._reservoir = Reservoir(Draws(0, "positions"), _capacity)

    def read(self, batches: Iterable[Rows]) -> None:
        for rows in batches:
            if self._only_blank and not rows.blank and len(rows.logits):
                self._only_blank = False
                self._start_afresh()
            if rows.blank and not self._only_blank:
                continue
            require_usable(rows.logits)
            given = {"labels": rows.labels, "groups": rows.groups, **rows.carried}
            columns = {name: x for name, x in given.items() if x is not None}
            self._carried = list(rows.carried)
            self._reservoir.add(Picked(rows.logits), **columns)

    def rows(self, ranks: Ranks) -> Iterator[Rows]:
        """This rank's part of the sample: its rows among those of lowest priority on any rank."""
        if not all(ranks.gather(lambda: self._only_blank)) and self._only_blank:
            self._start_afresh()
        columns = self._reservoir.columns()
        own = columns["priority"].cpu().clone() if columns else torch.empty(0, device="cpu")
        priorities = torch.cat(ranks.gather(lambda: own))
        if not columns:
            return iter(())
        rows = Rows(columns["logits"], labels=columns.get("labels"), groups=columns.get("groups"))
        rows = rows._replace(carried={name: columns[name] for name in self._carried})
        if len(priorities) > (size := _capacity(rows.logits.shape[1])):
            rows = rows.select(columns["priority"] < float(priorities.kthvalue(size + 1).values))
        return iter([rows])


_CALIBRATING = ("source", "estimation")
_GIVING_GUARANTEES = (*_CALIBRATING, "labelled")


def run_pass(
    reader: Reader,
    ranks: Ranks,
    data: Any,
    name: str,
    num_classes: int | None,
    work: Callable[[Iterator[Rows]], Any],
    carried: Sequence[Carried] = (),
) -> list[Any]:
    """Return every rank's result of ``work`` on its own rows that count.

    The "target" has no labels. The "source" and the "estimation" data fill ``reader.seen``. Every
    token or pixel of the "test" data is read, without groups; other data is thinned. The rows
    of all ranks are tallied in ``reader.counts``. What is ``carried`` comes with the rows.
    """
    reading, module = reader.reading, module_of(reader.model)

    def consume(take: Callable[[Iterator[Rows]], Any]) -> Any:
        with in_lockstep(module if ranks.size > 1 else None):
            return take(rows)

    with evaluation_mode(reader.model), as_one_model(ranks, module):
        data = batched(data, reading, reader.seen, labelled=name != "target")
        own = _Pass(reader, name, ranks.rank, own_batches(ranks, data))
        rows = own.read(data, num_classes, carried)
        if reading.layout != "rows" and name != "test":
            sample = Thinned()
            ranks.each(lambda: consume(sample.read))
            rows = sample.rows(ranks)
        found = ranks.gather(
            lambda: (consume(work), reader.seen, own.counted.tally, own.counted.weighted)
        )
    results, seen, tallies, weighted = zip(*found, strict=True)
    if len(set().union(*weighted)) > 1:
        raise partly_weighted()
    if name in _GIVING_GUARANTEES and ranks.size > 1:
        for noted in reversed(seen):  # a rank without rows saw nothing
            vars(reader.seen).update(noted.plain())
    tally = sum(tallies, Tally())
    reader.counts[name] = tally.count
    if name == "source" and tally.share < 1:
        reader.seen.counted = tally.share
    elif name == "target" and tally.counted and reading.layout != "rows":
        for message in mostly_skipped(tally, reader):
            warn(message)
    return list(results)


class _Pass:
    """Reads one rank's batches, and says at the end what was amiss with them."""

    def __init__(self, reader: Reader, name: str, rank: int, batches: Iterable[Any]) -> None:
        self._batches, self.counted = batches, RowsThatCount(batches)
        self._reader, self._name, self._rank = reader, name, rank
        self._next_id, self._lacks_ids = hashed(f"{name} {rank}"), False

    def read(
        self, data: Any, num_classes: int | None, carried: Sequence[Carried]
    ) -> Iterator[Rows]:
        reader, name = self._reader, self._name
        guards = PassGuards(reader, name, self._batches, data)
        carriers = [reader.carrier(x, data, self._batches) for x in carried]
        labelled, grouped = name != "target", name != "test" or any(x.grouped for x in carried)
        how = {"labelled": labelled, "grouped": grouped, "needs_ids": name != "test"}
        how["weighted"], ignored = labelled and name not in _CALIBRATING, False
        shown = reader.reading.progress and not self._rank
        for batch in _with_progress(guards.batches, name) if shown else guards.batches:
            learn = name in _CALIBRATING and reader.seen.width is None
            rows = reader.read(batch, num_classes, learn=learn, carriers=carriers, **how)
            kept = self.counted(self._with_groups(rows) if grouped else rows)
            num_classes = rows.logits.shape[1]
            ignored |= not how["weighted"] and weights_in(batch) is not None
            yield kept
            guards.update(rows, kept)
        for carrier in carriers:
            carrier.finish()
        if ignored:
            warn(
                f"The sample_weight in the {name} data is ignored. Only labelled target rows, a "
                "history and test data can have weights; see docs/labels.md."
            )
        guards.report(reader)
        self._warn_of_lacking_ids()

    def _with_groups(self, rows: Rows) -> Rows:
        """Without ids, each example is a group that no other batch, rank or pass has."""
        wanted = self._reader.seen.grouped or self._reader.reading.group_fn is not None
        if rows.groups is not None or not (wanted or rows.positions):
            return rows
        self._lacks_ids |= wanted and rows.examples > 0
        own = torch.arange(rows.examples, device=rows.logits.device) + self._next_id
        self._next_id += rows.examples
        return rows._replace(groups=own.repeat_interleave(rows.rows_an_example))

    def _warn_of_lacking_ids(self) -> None:
        if not self._lacks_ids:
            return
        cause, cure = "group_fn found no ids", "Give them as in the source; labels may be None"
        if self._reader.reading.group_fn is None:
            cause, cure = "The source had groups, but there are no ids", "Pass group_fn to load()"
        warn(
            f"{cause} in the {self._name} data, so its examples count as independent. If they are "
            f"not, intervals are too narrow and alarms may be false. {cure}."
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
        "once, drop_last=True drops a short batch, and rows labelled ignore_index (-100 unless you "
        "set it) are skipped. So are positions where an attention_mask or a loss_mask is 0, so "
        "check that it is not inverted, and rows whose sample_weight is 0."
    )
