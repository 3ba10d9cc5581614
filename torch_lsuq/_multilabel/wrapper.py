"""The entry point for several labels a row."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.carried import sample_weights
from .._data.models import check_model
from .._data.names import warn_of_moved_names
from .._engine.module import Wrapper
from .._engine.passes import run_pass
from .._engine.session import Prediction, predict_rows
from .._engine.storage import unpickled
from .._parts.records import exported
from .._report.subgroups import evaluated
from .._utils.checks import IGNORE_INDEX, PerClass
from .._utils.tensors import cpu_by_default
from .correction import OPTIONS, TASK, MultilabelCorrection, MultilabelOptions
from .reading import MultilabelReader, MultilabelSession
from .results import MultilabelEvaluation, MultilabelForecast, MultilabelReport

_FORKABLE = [name for name in OPTIONS if name not in ("outputs", "ignore_index")]


@exported
class MultilabelShiftUQ(Wrapper):
    """Flags and calibrated probabilities for a multi-label model whose prevalences have changed.

    The model gives ``(N, K)`` logits of independent sigmoids, and the labels are ``(N, K)`` zeros
    and ones. A row may have no label. A prediction's ``sets`` are the flags, and its ``probs`` need
    not sum to 1. ``guarantee`` names the promise in force.

    Args:
        model: a module or a function. With ``None``, the inputs are its outputs.
        alpha: the share of misses allowed; one a label is allowed with "label-conditional".
        method: "label-conditional" (each label's recall is ``1 - alpha``) or "weighted" (the
            average row's is, with far fewer flags; it gives up on rare labels).
        assume: "label-shift" vouches that only the mix of label sets has changed.
        outputs: "logits", or "probs" for the sigmoids' values.
        ignore_index: a row is skipped if all its labels are this.
        seed: for the sample that is kept of large data. Predictions draw nothing.
        class_names: the labels' names, as a list or an ``id2label`` dict.
        batch_fn: as for :class:`LabelShiftUQ`.
        output_fn: likewise.
        group_fn: likewise.
        progress: likewise.
        distributed: likewise.

    >>> import torch
    >>> generator = torch.Generator().manual_seed(0)
    >>> def draw(rates):
    ...     labels = torch.rand(20_000, 2, generator=generator) < torch.tensor(rates)
    ...     return 3 * labels - 2 + torch.randn(20_000, 2, generator=generator), labels
    >>> uq = MultilabelShiftUQ().calibrate(draw([0.1, 0.5])).adapt(draw([0.3, 0.2])[0])
    >>> uq.target_prior.round(decimals=1)
    tensor([0.3000, 0.2000])
    """

    _correction: MultilabelCorrection
    _task, _reader_type, _session_type = TASK, MultilabelReader, MultilabelSession
    _from_saved = staticmethod(MultilabelOptions.from_saved)

    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float | Sequence[float] | Mapping[Any, float] | Tensor = 0.1,
        method: str = "label-conditional",
        assume: str | None = None,
        outputs: str = "logits",
        ignore_index: int | None = IGNORE_INDEX,
        seed: int | None = None,
        class_names: Sequence[str] | Mapping[Any, Any] | None = None,
        batch_fn: Callable[[Any], tuple[Any, Any]] | None = None,
        output_fn: Callable[[Any], Any] | None = None,
        group_fn: Callable[[Any], Any] | None = None,
        progress: bool = True,
        distributed: bool = True,
    ) -> None:
        given = {name: x for name, x in locals().items() if name in OPTIONS}
        super().__init__()
        check_model(model, output_fn)
        self._assemble(MultilabelCorrection(MultilabelOptions.of(**given)), model)

    @staticmethod
    def _from_records(records: dict[str, Any]) -> dict[str, Any]:
        record = records["_correction"]
        given = {"assume": None} | MultilabelOptions.from_saved(record["options"], record["own"])
        empty = MultilabelCorrection(MultilabelOptions.of(**given))
        return {"_correction": unpickled(record, empty)}

    def _calibrated(self) -> Any:
        return super()._calibrated()

    def calibrate(self, source: Any) -> "MultilabelShiftUQ":
        """Start afresh from labelled data that the model has not seen."""
        self._session().calibrate(source)
        return self

    def adapt(
        self,
        target: Any = None,
        *,
        labelled: Any = None,
        prior: PerClass | None = None,
        sample_weight: Any = None,
    ) -> "MultilabelShiftUQ":
        """Correct for a target, in place of any earlier one.

        Args:
            target: unlabelled data, from which all prevalences are estimated jointly.
            labelled: about 100 random target rows with labels. With "weighted" they make the
                recall finite-sample whatever has changed. With "label-conditional" they set the
                cutoff of each label that has ``2 / alpha`` positives among them.
            prior: in place of ``target``, each label's known prevalence; a dict gives it by name.
            sample_weight: for each labelled row, the inverse of its chance of being labelled.
        """
        self._calibrated()
        if target is not None or labelled is not None:
            self._warn_of_other_weights()
        self._session().adapt(target, labelled, sample_weight, prior=prior)
        return self

    def fork(self, **options: Any) -> "MultilabelShiftUQ":
        """Return a wrapper that shares the network and the calibration, and adapts on its own.

        ``options`` may change any but ``outputs`` and ``ignore_index``. The network is not run.
        """
        twin, correction = self._copy_for(options, _FORKABLE), self._correction
        named = (
            {"class_names": self.class_names} if isinstance(options.get("alpha"), Mapping) else {}
        )
        twin._correction = correction.with_options(correction.options.changed(**named | options))
        warn_of_moved_names(self.class_names, twin.class_names)
        return twin

    def from_logits(self, logits: Tensor) -> Prediction:
        """Predict from the model's outputs. A NaN is flagged, and gets a NaN probability."""
        correction = self._calibrated()
        return predict_rows(correction, self._reader().from_outputs(logits, correction.num_classes))

    @cpu_by_default
    def forecast(self, level: float = 0.95) -> MultilabelForecast:
        """What :meth:`evaluate` would say of the target, without its labels, with intervals."""
        return MultilabelForecast(self._calibrated(), level)

    def evaluate(self, data: Any, *, by: Any = None, sample_weight: Any = None) -> MultilabelReport:
        """Score labelled data. The keywords are those of :meth:`LabelShiftUQ.evaluate`."""
        correction, session = self._calibrated(), self._session()
        self._warn_of_other_weights()
        run = partial(run_pass, session.reader, session.group, data, "test", correction.num_classes)
        return evaluated(
            MultilabelEvaluation(correction), run, by, carried=sample_weights(sample_weight)
        )

    @property
    def target_prior(self) -> Tensor:
        """``(K,)`` prevalences in the target, as given or expected; at first the source's."""
        return self._calibrated().prevalences.to(torch.float32, copy=True)

    @property
    def thresholds(self) -> Tensor:
        """``(K,)`` logits from which each label is flagged; ``-inf`` flags every row."""
        return self._calibrated().cutoffs.clone()

    @property
    def alarm(self) -> bool:
        """Whether label shift fails to explain the target. One test serves all labels."""
        return self._calibrated().alarm

    @property
    def guarantee(self) -> str:
        """Of the recall: each label's, or with "weighted" the average row's."""
        return str(self._calibrated().guarantee)

    def __repr__(self) -> str:
        options, size = self._correction.options, self._correction.num_classes
        model = "None" if self.model is None else type(self.model).__name__
        state = f"{size} labels, {'not ' * (not self._correction.has_target)}adapted"
        shown = f"{model}, alpha={options.alpha!r}, method={options.method!r}"
        return f"{type(self).__name__}({shown}; {state if size else 'not calibrated'})"
