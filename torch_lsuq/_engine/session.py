"""One piece of work on a calibration: what the wrapper and the callback both use."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.carried import sample_weights
from .._data.distributed import Ranks
from .._data.layouts import Rows
from .._data.models import module_of
from .._data.names import by_class
from .._data.options import SourceProfile
from .._data.reader import Reader
from .._guards.weights import fingerprint
from .._parts.fitted import all_or_nothing
from .._parts.records import exported
from .._parts.summary import Needs, Split, Summary
from .._stats.sample import Sample
from .._utils.checks import check_choice, check_logits, require_usable
from .._utils.messages import warn
from .._utils.random import Draws, seed_or_drawn
from .._utils.tensors import cpu_by_default
from .._utils.torch_internals import name_for_export
from ..conformal._quantiles import ScoredRows
from ..shift._history import rows_to_keep
from ..shift._other_class import OtherClass
from .adapting import adapt, adapt_to_history
from .collector import Collector, add_rows, add_scored_rows, check_groups
from .correction import Correction
from .history import add_sites
from .labelled import LabelledTarget
from .limits import require
from .other_class import fit_with_column, take_stand_ins
from .passes import empty_data_error, run_pass
from .storage import payload_of

_CPU = torch.device("cpu")


@exported
class Prediction(NamedTuple):
    """Three ``(N, K)`` tensors: boolean sets, calibrated probabilities and the model's logits."""

    sets: Tensor
    probs: Tensor
    logits: Tensor


name_for_export(Prediction, "torch_lsuq.Prediction")


def predict_rows(correction: Correction, rows: Rows, u: Tensor | None = None) -> Prediction:
    logits, size = rows.logits, correction.num_classes
    if logits.dtype != torch.float32 or logits.requires_grad or logits.shape[1] != size:
        logits = check_logits(logits, size)
    if not rows.positions:
        return Prediction(*correction.forward(logits, u), rows.logits)
    sets, probs = correction.forward(logits, rows.flat(u))
    return Prediction(rows.restore(sets), rows.restore(probs), rows.restore(rows.logits))


@dataclass
class Session:
    """Reads data through ``reader``, pools it over ``group``, and updates ``correction``.

    It is made for one call and never stored. A call that fails leaves the correction as it was.
    """

    correction: Correction
    reader: Reader
    group: Ranks

    def streams(self) -> Callable[[str], Draws]:
        """This rank's draws for each purpose. Without a seed, each call takes a new one."""
        seed = seed_or_drawn(self.correction.options.seed)
        return lambda purpose: Draws(seed, f"{purpose} {self.group.rank}")

    def calibrate(self, source: Any, estimation: Any = None) -> None:
        if estimation is not None and estimation is source:
            raise ValueError(
                "estimation must be other rows than source, or the guarantees are lost. "
                "Leave it out to have source split."
            )
        with all_or_nothing(self.correction):
            self.correction.use_options(self.correction.options.as_asked())
            self._calibrate(source, estimation)

    def _calibrate(self, source: Any, estimation: Any) -> None:
        self.correction.options.warn_of_ignored()
        folds = self.correction.options.folds
        if folds and estimation is not None:
            folds = None
            warn("folds is ignored when estimation is given. Pass folds=None, or no estimation.")
        stream = self.streams()
        group_key = self.group.from_first(lambda: stream("groups").key)
        collector = Collector(self.correction, stream, group_key, folds)
        other = self.correction.other and OtherClass()
        reader = replace(self.reader, seen=SourceProfile(), counts={}, other=other)
        fresh = replace(self, reader=reader)
        first, second = parts = [collector.estimation, collector.calibration]
        if estimation is None:
            first, second = fresh._collect(source, "source", None, collector.divide, parts)
        else:
            take = collector.add_to_estimation
            (first,) = fresh._collect(estimation, "estimation", None, take, [first])
            take = collector.add_to_calibration
            (second,) = fresh._collect(source, "source", first.num_classes, take, [second])
        first = first.move(second.device) if first.device != second.device else first
        check_groups(first, second, split=estimation is None)
        module = module_of(self.reader.model)
        notes = {
            "seen": fresh.reader.seen.plain(),
            "source_rows": [sum(x) for x in zip(*fresh.reader.counts.values(), strict=True)],
            "weights": "" if module is None else fingerprint(module),
        }
        split = Split.of(first, second, crossed=folds is not None)
        fit = self.correction.fit if other is None else partial(fit_with_column, self.correction)
        self._update(partial(fit, split, notes))

    def adapt(
        self, target: Any = None, labelled: Any = None, sample_weight: Any = None, **known: Any
    ) -> None:
        """As the wrapper's ``adapt``. Only data makes the ranks meet."""
        correction, reader = self.correction, self.reader
        if sample_weight is not None and labelled is None:
            raise ValueError(
                "sample_weight is for the labelled rows, so pass labelled= too. Unlabelled target "
                "rows cannot have weights; class weights are weights=."
            )
        origin, value = only_target(labelled is not None, target=target, **known)
        if target is None and value is not None:
            value = by_class(origin, value, reader.reading, reader.seen, correction.num_classes)
        if target is None and labelled is None:
            with all_or_nothing(correction):
                take_stand_ins(correction, None)
                self._adapt(origin, value)
                if correction.lacks_other_rows and correction.posterior.mean[-1] > 0:
                    warn(
                        "No source row is of the other class, so a known mix cannot tell which "
                        "rows are, and the probabilities will be poor. Adapt to the target's rows, "
                        "or calibrate with about 50 such rows; see docs/labels.md."
                    )
                return None
        stream = self.streams()
        if target is not None:
            correction.require_estimable(correction.num_classes)
            part = Summary(correction.needs()[2], stream("target sample"))
            value = self._summarise(target, "target", part, partial(add_rows, part))
        with all_or_nothing(correction):
            if correction.lacks_other_rows:  # before the labelled rows are scored
                rows = None if target is None else Sample.of(value.sample)
                self._update(partial(take_stand_ins, correction, rows))
            few = None if labelled is None else self._read_labelled(labelled, sample_weight, stream)
            return self._update(partial(self._adapt, origin, value, few))

    def add_history(self, sites: Any, ordered: bool) -> None:
        """As the wrapper's ``add_history``."""
        correction, named = self.correction, checked_sites(sites)
        check_choice("ordered", ordered, (True, False))
        require(correction, "add_history()")
        if len(set(self.group.gather(lambda: tuple(named)))) > 1:
            raise ValueError(
                "Every rank must give add_history() the same names, in the same order."
            )
        stream, samples = self.streams(), {}
        for name, data in named.items():
            part = Summary(Needs(sample=True), stream(f"site {name}"))
            site = replace(self, reader=replace(self.reader, seen=replace(self.reader.seen)))
            try:
                part = site._summarise(data, f"history {name!r}", part, partial(add_rows, part))
            except (TypeError, ValueError) as error:
                if repr(name) not in str(error):
                    error.args = (f"In the history's {name!r}: {error}",)
                raise
            samples[name] = Sample.of(part.sample).thinned(rows_to_keep(correction.num_classes))

        def add() -> None:
            add_sites(correction, samples, ordered)
            adapt_to_history(correction)

        self._update(add)

    def _adapt(self, origin: str, *given: Any) -> None:
        correction = self.correction
        adapt(correction, origin, *given)
        notes = {key: x for key, x in correction.notes.items() if key != "target_rows"}
        count = self.reader.counts.get(origin)  # of the target, or of labelled rows that came alone
        correction.notes = notes if count is None else notes | {"target_rows": list(count)}

    def _read_labelled(
        self, data: Any, given: Any, stream: Callable[[str], Draws]
    ) -> LabelledTarget:
        correction, draws = self.correction, stream("labelled")
        few = Summary(Needs(sample=True, logits=correction.score_moves), stream("labelled sample"))
        seen = replace(self.reader.seen, resampled=False)  # that was the source's
        few = replace(self, reader=replace(self.reader, seen=seen))._summarise(
            data, "labelled", few, partial(add_scored_rows, few, correction, draws), given
        )
        rows = few.rows.columns()
        absent = rows["margin"][:0]
        logits = correction.scored(rows["logits"]) if correction.score_moves else absent
        scores = rows["scores"] if "scores" in rows else logits.new_zeros(len(logits))
        weights, sample = rows.get("weights"), Sample.of(few.sample)
        if weights is None or weights.min() == weights.max():
            weights, sample = None, sample._replace(weights=None)
        scored = ScoredRows(scores, rows["labels"], rows.get("groups", absent), logits, weights)
        return LabelledTarget(scored, sample, seen.resampled)

    def _summarise(
        self, data: Any, name: str, part: Summary, take: Callable[[Rows], None], weights: Any = None
    ) -> Summary:
        (part,) = self._collect(data, name, self.correction.num_classes, take, [part], weights)
        device = self.correction.device
        return part if part.device == device else part.move(device)

    @cpu_by_default
    def _update(self, change: Callable[[], None]) -> None:
        with all_or_nothing(self.correction):
            self.group.gather(change)
            if self.group.size > 1:  # the same sums may round differently on different hardware
                payload = self.group.from_first(partial(payload_of, self.correction))
                self.correction.load_state_dict(payload["state"])

    def _collect(
        self,
        data: Any,
        name: str,
        num_classes: int | None,
        take: Callable[[Rows], None],
        parts: list[Summary],
        weights: Any = None,
    ) -> list[Summary]:
        """Feed ``data`` to ``take``, which fills ``parts``; return those, pooled over the ranks."""
        device = self.correction.device

        def work(batches: Iterator[Rows]) -> list[Summary]:
            nonlocal device
            for index, rows in enumerate(batches):
                logits = rows.logits
                if index == 0 and num_classes is None:
                    self.correction.check_classes(logits.shape[1])
                if not logits.sum().isfinite():  # the quicker pass
                    require_usable(logits)
                device = logits.device
                take(rows)
            return parts if self.group.size == 1 else [part.move(_CPU) for part in parts]

        ranks = run_pass(
            self.reader, self.group, data, name, num_classes, work, sample_weights(weights)
        )
        ranks = [found for found in ranks if any(map(len, found))]
        if not ranks:
            raise empty_data_error(name)
        if self.group.size == 1:
            return parts
        if _are_copies(ranks, name):
            count = self.reader.counts[name]
            self.reader.counts[name] = count._replace(counted=count.counted // len(ranks))
            ranks = ranks[:1]
        for others in ranks[1:]:
            for whole, part in zip(ranks[0], others, strict=True):
                whole.merge(part)
        return [part.move(device) for part in ranks[0]]


def checked_sites(sites: Any) -> dict[str, Any]:
    """A history's data by name, as text."""
    if not isinstance(sites, Mapping):
        raise TypeError(
            "A history must map each site's name to its labelled data, such as {'2025-01': "
            f"loader}}; got {type(sites).__name__}."
        )
    named = {str(name): data for name, data in sites.items()}
    if not named or len(named) < len(sites):
        raise ValueError("A history needs at least one site, and names that differ as text.")
    return named


def only_target(labelled: bool = False, /, **given: Any) -> tuple[str, Any]:
    """The name and value of the one argument that gives the target."""
    named = [(name, value) for name, value in given.items() if value is not None]
    if labelled and not named:
        return "labelled", None
    if len(named) != 1:
        raise ValueError(
            f"Give exactly one of {', '.join(given)}; got "
            f"{' and '.join(name for name, _ in named) or 'none'}."
        )
    return named[0]


def _are_copies(ranks: list[list[Summary]], name: str) -> bool:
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
        return True
    return False
