"""What ``LabelShiftUQ.stream`` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._data.batches import Parts
from .._data.distributed import Ranks
from .._data.layouts import Rows
from .._data.masks import with_mask
from .._data.names import class_names_of, names_in
from .._engine.adapting import adapted_to
from .._engine.correction import Correction
from .._engine.module import CalibratedModule
from .._engine.session import Prediction
from .._engine.storage import FilePath
from .._guards.suites import StreamGuards
from .._parts.fitted import all_or_nothing
from .._parts.records import exported
from .._parts.summary import Needs, Summary
from .._report.forecast import Forecast, forecast, forecast_for, forecast_from_late_labels
from .._report.guarantees import premises_of, premises_of_outputs
from .._stats.guarantee import Premises
from .._stats.sample import Sample
from .._utils.checks import check_level, check_logits, usable_rows
from .._utils.messages import warn
from .._utils.tensors import as_tensor, cpu_by_default, may_branch_on_values
from .._utils.torch_internals import is_exporting
from ..shift._inference import MOST_CLASSES_FOR_DRAWS, PosteriorDraws, infer
from ..shift._random_draw import imbalance
from .feedback import misfit_of, read_feedback
from .follower import Follower
from .storage import network_for, pickled_follower, resumed, save, unpickled_follower
from .tracker import WINDOW

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHECK_EVERY = 100  # labels from one check that they fit the outputs to the next


@exported
class LabelShiftStream(CalibratedModule):
    """Predicts each batch with what it knew before, then learns the class mix from it.

    ``LabelShiftUQ.stream`` makes one; it is not built by hand. Its memory does not grow. It needs
    no labels, but coverage under a moving mix is then measured, not guaranteed, except with
    ``method="label-conditional"``. With :meth:`feedback` it holds in the long run.
    A wrapper's history corrects the latest rows as it would a new site.
    Give it the batches in time order, from one thread; with several ranks, each has its own.

    >>> import torch
    >>> from torch_lsuq import LabelShiftUQ
    >>> generator = torch.Generator().manual_seed(0)
    >>> def draw(prior, rows):
    ...     labels = torch.multinomial(torch.tensor(prior), rows, True, generator=generator)
    ...     return 3 * torch.eye(2)[labels] + torch.randn(rows, 2, generator=generator), labels
    >>> live = LabelShiftUQ(seed=0).calibrate(draw([0.9, 0.1], 4000)).stream()
    >>> for _ in range(100):
    ...     sets, probs, logits = live(draw([0.2, 0.8], 20)[0])
    >>> live.target_prior.round(decimals=1), live.alarm
    (tensor([0.2000, 0.8000]), False)
    """

    def __init__(
        self,
        correction: Correction,
        model: Callable[..., Any] | None,
        resume: FilePath | None = None,
    ) -> None:
        super().__init__()
        # Before the model, so that a state dict with other options is refused before it is touched.
        if resume is None:
            self._follower = Follower(correction)
            self._follower.start()
        else:
            self._follower = resumed(correction, resume)
        self.model = model
        self._guards = StreamGuards()
        self._check(always=True)

    def forward(self, *args: Any, **kwargs: Any) -> Prediction:
        """Run the model on the next batch. An ``attention_mask`` among the inputs marks padding."""
        reader = self._reader()
        rows = reader.call(args, kwargs, self._follower.correction.num_classes)
        return self._step(reader.masked(rows, None, Parts(args, kwargs)), None)

    def from_logits(
        self, logits: Tensor, *, u: Tensor | None = None, attention_mask: Tensor | None = None
    ) -> Prediction:
        """As ``forward``, from the model's outputs; ``u`` is one uniform draw a row.

        A row with NaN or +inf gets all labels and NaN probabilities, and is not learned from. Nor
        are tokens or pixels whose ``attention_mask`` is 0.
        """
        reader = self._reader()
        rows = reader.from_outputs(logits, self._follower.correction.num_classes)
        if attention_mask is None:
            rows = reader.masked(rows, logits, Parts((), {}))
        else:
            mask = as_tensor(attention_mask)
            rows = with_mask(rows, "attention_mask", mask)
            if rows.counts is None:
                raise ValueError(
                    "attention_mask needs layout='tokens' or 'pixels', and one value a position; "
                    f"got shape {tuple(mask.shape)} for positions of shape {rows.positions}."
                )
        return self._step(rows, u)

    def feedback(self, prediction: Prediction, labels: Any) -> None:
        """Learn from labels, which may come late, out of order, and for few rows.

        ``prediction`` is what this stream returned, or some of its rows. ``ignore_index`` marks
        rows without a label. Rows that come again are skipped, with a warning. The call waits for
        the device.

        Whatever the data does, the labelled rows' coverage tends to at least ``1 - alpha``. That
        speaks for the other rows if the labelled ones are chosen at random. If their outputs show
        otherwise, the stream warns, and lets them only widen its sets.
        """
        rows = read_feedback(prediction, labels, self._follower.correction)
        follower, earlier = self._follower, self._follower.control.labels
        with all_or_nothing(follower):
            follower.feedback(rows)
            if follower.control.labels // _CHECK_EVERY > earlier // _CHECK_EVERY:
                self._check_labels()

    def names(self, sets: Tensor) -> list[Any]:
        """The class names in each set: a list for each row, nested as tokens or pixels are."""
        correction = self._follower.correction
        return names_in(sets, correction.reading, correction.seen, correction.num_classes)

    def save(self, path: FilePath) -> None:
        """Write the state without the network, atomically, for ``uq.stream(resume=path)``."""
        save(self._follower, path)

    @property
    def target_prior(self) -> Tensor:
        """``(K,)`` class mix that is expected of the next batch."""
        return self._follower.target_prior.float()

    @property
    def alarm(self) -> bool:
        """Whether more than the class mix has changed lately. Reading it waits for the device.

        Under a mix that only moves, it is built to ring in under 10% of streams, however long they
        run. It ends by itself some time after its cause does. With a history, it says instead
        whether the latest rows are unusual among the sites.
        """
        self._check()
        return bool(self._follower.ringing)

    def forecast(self, level: float = 0.95) -> Forecast:
        """As the wrapper's, for the present sets, from the latest rows or the latest labels."""
        faults = self._check(always=True)
        found = forecast_present(self._follower, level)
        found.notes = (*faults, *self._follower.notes.get("misfit", ()), *found.notes)
        return found

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The mix over time, the alarm, and the labels' coverage. Needs the ``plots`` extra."""
        from ..plots._forecast import mix_over_time

        correction = self._follower.correction
        alpha = correction.options.alpha
        promised = None if isinstance(alpha, tuple) else 1 - alpha
        return mix_over_time(self._follower.trace()._asdict(), correction.class_names, promised, ax)

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        """Go on from a stream's state. The network that this stream shares is never changed.

        If the state holds other weights, the stream warns, and runs a copy of its own with them.
        """
        earlier = self._follower.fork(), self.model, self._guards
        try:
            result = super().load_state_dict(state_dict, strict, assign)
            self._check(always=True)
        except BaseException:
            self._follower, self.model, self._guards = earlier
            raise
        return result

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # torch calls this before it loads the children, also as a part of a larger module.
        self.model = network_for(self.model, state_dict, f"{prefix}model.")
        self._guards = StreamGuards()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _held_correction(self) -> Correction:
        return self._follower.correction

    def _records(self) -> dict[str, Any]:
        return {"_follower": pickled_follower(self._follower)}

    @staticmethod
    def _from_records(records: dict[str, Any]) -> dict[str, nn.Module]:
        return {"_follower": unpickled_follower(records["_follower"])}

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_guards"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_guards": StreamGuards()})

    def __copy__(self) -> "LabelShiftStream":
        twin = super().__copy__()
        twin._guards = StreamGuards()
        return twin

    def __repr__(self) -> str:
        model = "None" if self.model is None else type(self.model).__name__
        options = self._follower.correction.options
        return f"{type(self).__name__}({model}, alpha={options.alpha}, method={options.method!r})"

    def _check(self, *, always: bool = False) -> list[str]:
        """Warn of new faults, and return all that stand. It may wait for the device."""
        correction = self._follower.correction
        # The calibration is for rank 0's weights; the others' BatchNorm statistics may differ.
        if self.model is not None and not Ranks.current(correction.options.distributed).rank:
            stamp = correction.notes.get("weights", "")
            self._guards.weights.compare(self.model, stamp, always=always)
        return self._guards.report(self._reader())

    def _check_labels(self) -> None:
        """Warn if the latest labels do not fit the outputs, once while that lasts."""
        follower = self._follower
        latest = follower.recalibration.latest(follower.control.labels)[0]
        misfit = misfit_of(
            latest, class_names_of(follower.correction.reading, follower.correction.seen)
        )
        if misfit and not follower.notes.get("misfit"):
            warn(misfit)
        follower.notes = follower.notes | {"misfit": [misfit] if misfit else []}

    def _step(self, rows: Rows, u: Tensor | None) -> Prediction:
        if is_exporting() or torch.jit.is_tracing():
            raise RuntimeError(
                "A stream changes at every batch, which an exported graph cannot. Export the "
                "model alone and pass its outputs to from_logits(), or export the wrapper."
            )
        if torch.compiler.is_compiling():  # the counters on the host would recompile each batch
            return torch.compiler.disable(self._step)(rows, u)
        follower, logits = self._follower, check_logits(rows.logits)
        if logits.device != follower.device:
            follower.to(logits.device)
        self._guards.update(rows, Rows(logits))
        if may_branch_on_values(logits):
            self._check()
        with follower.whole_step():
            sets, probs = follower(logits, rows.flat(u))
            if rows.counts is not None and not rows.positions:  # NaN teaches nothing
                logits = logits.masked_fill(~rows.counts[:, None], torch.nan)
            follower.learn(logits, rows.counts, rows.examples if rows.positions else None)
        # A copy, as it may wait for labels while the caller reuses its buffer.
        return Prediction(*map(rows.restore, (sets, probs, rows.logits.clone())))


# A stream's forecast.


# Fewer labels say next to nothing, and older ones are not about the present.
_FEWEST_LABELS, _OLDEST_LABELS = 20, 2000  # the second in rows seen since
_UNLIKE = 0.1  # the least difference in a share of rows that makes labels stale, however clear


@cpu_by_default
def forecast_present(follower: Follower, level: float) -> Forecast:
    """Forecast what the stream would do to its next batch. It changes nothing."""
    level = check_level("level", level)
    age = follower.rows_seen - follower.control.last_label
    if follower.control.window >= _FEWEST_LABELS and age <= _OLDEST_LABELS:
        return _from_labels(follower, level)
    return _from_outputs(follower, level)


def _from_outputs(follower: Follower, level: float) -> Forecast:
    correction = follower.correction
    if follower.site.is_started:
        return forecast(adapted_to(correction, follower.site.logits), level, streaming=True)
    if follower.rows_seen:
        mean, draws = follower.target_prior, _recent_mixes(follower)
        basis, drifted = "the stream's latest rows", float((draws.drifts > 0).float().mean())
        premises = premises_of_outputs(correction, bool(follower.alarm.ringing), drifted)
    else:
        mean, draws = correction.posterior.mean, correction.posterior.draws(correction.source)
        basis, premises = "the mix that the stream starts from", premises_of(correction)
    basis = f"for {basis}, under label shift"
    return forecast_for(correction, mean, draws, follower, level, basis, premises)


def _from_labels(follower: Follower, level: float) -> Forecast:
    rows, held_out = follower.recalibration.latest(follower.control.window)
    if follower.correction.options.calibration is None:
        held_out = rows.logits.softmax(dim=1)
    basis, mix = f"from the stream's latest {len(held_out):,} labels", follower.target_prior
    chosen = "the labelled rows are unlike the rows around them" * follower.has_doubted_labels
    doubt, correction, outputs = chosen or _staleness(follower, rows), follower.correction, None
    if doubt and correction.num_classes <= MOST_CLASSES_FOR_DRAWS and len(_usable(follower)):
        basis, outputs = f"{basis} and its latest rows", _from_outputs(follower, level)
    premises = Premises.of_labels(doubt)
    return forecast_from_late_labels(
        correction, rows, held_out, follower, mix, level, basis, premises, outputs
    )


def _staleness(follower: Follower, labelled: Sample) -> str | None:
    """Labels speak for the present only while their rows' outputs are like the latest rows'."""
    age = follower.rows_seen - follower.control.last_label
    fewest = min(WINDOW, len(labelled.logits))  # if all rows are labelled, these are the same
    for rows in sorted({fewest, max(fewest, age)}):
        if len(recent := _usable(follower, rows)):
            found = imbalance(labelled, Sample(recent, groups=_neighbours(follower, recent)))
            if found.significant and abs(found.labelled - found.target) > _UNLIKE:
                return "the stream's latest rows are unlike the labelled ones"
    return None


def _usable(follower: Follower, rows: int | None = None) -> Tensor:
    recent = follower.recorder.last(rows)
    return recent[usable_rows(recent)[:, 0]]


def _neighbours(follower: Follower, rows: Tensor) -> Tensor | None:
    """The stream is given no ids, so neighbours stand for the groups that the source had."""
    if follower.group_rows == 1:
        return None
    return torch.arange(len(rows), device=rows.device) // round(follower.group_rows)


def _recent_mixes(follower: Follower) -> PosteriorDraws:
    """Draws of the mix behind the latest rows.

    The tracker's own mixes would leave out the errors of the source and of the scaling.
    """
    if not len(recent := _usable(follower)):
        raise RuntimeError(
            "The stream's latest rows were all padding or NaN. Give it usable rows, then forecast."
        )
    # The tracker trades lag against noise, but an interval allows for the noise alone.
    recent = recent[-max(1, follower.tracker.memory // 2) :]
    grouped = Sample(recent, groups=_neighbours(follower, recent)).columns()
    correction, target = follower.correction, Summary.of(Needs(sample=True), **grouped)
    found = infer(correction.source, target, None, correction.drift_prior)
    if found.draws is None:
        raise ValueError(f"A stream's forecast takes at most {MOST_CLASSES_FOR_DRAWS:,} classes.")
    return found.draws
