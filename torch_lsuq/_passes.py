"""One pass over source, target or test data, pooled over all ranks."""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor

from ._batches import Reader, look_like_probabilities
from ._checks import labelled_rows, require_usable
from ._correction import Correction
from ._distributed import Group, as_one_model
from ._messages import warn
from ._models import evaluation_mode, module_of
from ._random import Stream, uniform_at
from ._shards import own_batches, rows_before_padding
from ._summary import Summary
from ._tensors import row_chunks

_CPU = torch.device("cpu")


class Passes:
    def __init__(self, reader: Reader, correction: Correction, group: Group, seed: int) -> None:
        self.reader, self.correction, self.group, self.seed = reader, correction, group, seed

    def stream(self, purpose: str) -> Stream:
        return Stream(self.seed, f"{purpose} {self.group.rank}")

    def run(self, data: Any, work: Callable[[Iterable[Any]], Any]) -> list[Any]:
        """Every rank's result of ``work`` on its own batches."""
        model = self.reader.model
        with evaluation_mode(model), as_one_model(self.group, module_of(model)):
            batches = own_batches(self.group, data)
            return self.group.gather(lambda: work(batches))

    def read(
        self, batches: Iterable[Any], name: str, num_classes: int | None
    ) -> Iterator[tuple[Tensor, Any]]:
        """Logits and labels of the rows that count. The target has no labels."""
        labelled, remaining = name != "target", rows_before_padding(batches)
        suspect, rows = self.reader.options.outputs == "logits", 0
        for batch in self._with_progress(batches, name):
            logits, labels = self.reader.read(batch, num_classes, labelled=labelled)
            num_classes, size = logits.shape[1], len(logits)
            suspect, rows = suspect and look_like_probabilities(logits), rows + size
            if labelled:
                yield labelled_rows(logits, labels, first=remaining)
            else:
                yield logits[:remaining], None
            remaining = None if remaining is None else max(0, remaining - size)
        if suspect and rows >= 8:
            warn(
                f"The {name} outputs look like probabilities, but are read as logits, which "
                "flattens them. If they are probabilities, pass outputs='probs'."
            )

    def _with_progress(self, batches: Iterable[Any], name: str) -> Iterable[Any]:
        if not self.reader.options.progress or self.group.rank:
            return batches
        from tqdm.auto import tqdm

        try:
            total = len(batches) if isinstance(batches, Sized) else None
        except TypeError:  # a loader over a dataset of unknown length
            total = None
        return tqdm(iter(batches), f"Reading {name} data", total, False, unit="batch", delay=1)

    def source(self, source: Any, estimation: Any) -> tuple[Summary, Summary]:
        """The estimation part and the calibration part."""
        for_estimation, for_calibration, _ = self.correction.needs()
        first = Summary(for_estimation, self.stream("estimation sample"))
        second = Summary(for_calibration, self.stream("calibration sample"))
        draws, split = self.stream("fit"), self.stream("split")

        def calibrate_on(logits: Tensor, labels: Tensor) -> None:
            if self.correction.adapted:  # it is scored later, once the scaling is fitted
                second.add(logits, labels)
                return
            scorer = self.correction.conformal._scorer
            scores = scorer.true_label(logits, labels, draws.draw(logits)[:, None].to(logits))
            second.add(logits, labels, scores=scores)

        def divide(logits: Tensor, labels: Tensor) -> None:
            # A coin for each pair of rows gives exact halves of a stream of unknown length.
            position = split.positions(logits)
            coin = (uniform_at(split.key, position // 2) < 0.5) | (position < 2)
            calibrates = coin ^ (position % 2 == 1)
            first.add(logits[~calibrates], labels[~calibrates])
            calibrate_on(logits[calibrates], labels[calibrates])

        if estimation is None:
            first, second = self._collect(source, "source", None, divide, [first, second])
        elif estimation is source:
            raise ValueError(
                "estimation must be other rows than source, or the guarantees are lost. "
                "Leave it out to have source split."
            )
        else:
            (first,) = self._collect(estimation, "estimation", None, first.add, [first])
            (second,) = self._collect(source, "source", first.num_classes, calibrate_on, [second])
        return first.move(second.device) if first.device != second.device else first, second

    def target(self, data: Any) -> Summary:
        part = Summary(self.correction.needs()[2], self.stream("target sample"))
        (part,) = self._collect(data, "target", self.correction.num_classes, part.add, [part])
        device = self.correction.weights.device
        return part if part.device == device else part.move(device)

    def _collect(
        self,
        data: Any,
        name: str,
        num_classes: int | None,
        take: Callable[[Tensor, Any], None],
        parts: list[Summary],
    ) -> list[Summary]:
        device = self.correction.weights.device

        def work(batches: Iterable[Any]) -> list[Summary]:
            nonlocal device
            for index, (logits, labels) in enumerate(self.read(batches, name, num_classes)):
                if index == 0 and num_classes is None:
                    self.correction.check_classes(logits.shape[1])
                require_usable(logits)
                device = logits.device
                for chunk in row_chunks(logits):
                    take(logits[chunk], None if labels is None else labels[chunk])
            return parts if self.group.size == 1 else [part.move(_CPU) for part in parts]

        ranks = [found for found in self.run(data, work) if any(map(len, found))]
        if not ranks:
            raise empty_data_error(name)
        if self.group.size == 1:
            return parts
        return [part.move(device) for part in _merged(ranks, name)]


def empty_data_error(name: str) -> ValueError:
    return ValueError(
        f"The {name} data is empty: it gave no row that counts. A generator can be read only "
        "once, and rows labelled -100 are skipped."
    )


def _merged(ranks: list[list[Summary]], name: str) -> list[Summary]:
    sizes = sorted({parts[0].num_classes for parts in ranks})
    if len(sizes) > 1:
        raise ValueError(f"The ranks' {name} outputs differ in their number of classes: {sizes}.")
    margins = [torch.cat([part.rows["margin"] for part in parts]).sort().values for parts in ranks]
    varied = len(ranks) > 1 and margins[0][0] != margins[0][-1]
    if varied and all(
        m.shape == margins[0].shape and m.allclose(margins[0], 1e-4) for m in margins
    ):
        warn(
            f"Every rank read the same {name} rows; they are counted once. To share the work, give "
            "each rank its own shard."
        )
        return ranks[0]
    for parts in ranks[1:]:
        for whole, part in zip(ranks[0], parts, strict=True):
            whole.merge(part)
    return ranks[0]
