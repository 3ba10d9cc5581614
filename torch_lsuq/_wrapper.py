"""The user's entry point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ._backtest import Backtest, backtest
from ._data.models import check_model
from ._data.names import warn_of_moved_names
from ._decisions.policy import Policy, checked_aim
from ._engine.adapting import adapt_again, with_options
from ._engine.correction import Correction
from ._engine.limits import require
from ._engine.module import Wrapper
from ._engine.options import FORKABLE, NAMES, Options, with_preset
from ._engine.session import Prediction, Session, predict_rows
from ._engine.storage import (
    FilePath,
)
from ._parts.records import exported
from ._report.diagnostics import Diagnostics, diagnose, status
from ._report.evaluation import evaluate
from ._report.forecast import Forecast, forecast
from ._report.guarantees import bin_bounds
from ._report.report import Report
from ._stream.stream import LabelShiftStream
from ._utils.checks import IGNORE_INDEX, PerClass, check_level, check_logits
from ._utils.messages import quietly, warn
from .calibration._base import Calibrator
from .conformal._scores import ScoreOption
from .shift._estimators import EstimatorOption


@exported
class LabelShiftUQ(Wrapper):
    """Prediction sets and calibrated probabilities for a classifier whose class mix has changed.

    Coverage is finite-sample with labelled target rows. Under label shift it is so too with a known
    prior or weights, and with the methods "label-conditional", "macro" and "robust", unless
    ``folds`` or groups weaken it. It is asymptotic with an estimated mix. ``diagnostics`` names
    the guarantee in force. A module runs in evaluation mode and gets its own flags back; a plain
    function is called as it is.

    Args:
        model: a module, a function, a fitted scikit-learn classifier or a Hugging Face pipeline.
            With ``None``, the inputs are its outputs, already computed.
        alpha: the share of misses allowed; one a class is allowed with "label-conditional".
        preset: "default" (the values below); "sharp", the best we know (``score="adapted"``,
            ``estimator="moments"``, ``calibration="scaling"``, ``folds=5``); or "paper", the
            paper's method exactly, with BBSE's own weights, plain bins and ``include_top=False``.
            An option that you give wins.
        assume: "label-shift" vouches that only the class mix has changed, so that nothing allows
            for other drift. The alarm still tests that, and voids the guarantee when it rings.
        confidence: the chance that this very calibration covers at least ``1 - alpha``. Without
            it, coverage is right on average, and about half of all calibrations fall a bit short.
        method: "weighted" (Theorem 2), "label-conditional" (each class is covered), "macro" (the
            classes are, on average), "standard" (ignores the shift) or "robust" (the worst case
            over all weights that the data allow).
        score: "aps" (the paper's), "lac", "raps", "saps", "adapted" (smallest sets; keeps the
            calibration logits), a :class:`RAPS` or :class:`SAPS`, or ``score(logits, u)``.
        randomized: ``True`` (scheme 1), ``False`` (u = 0) or "except-top" (scheme 2).
        include_top: add the label that the score ranks first, so that no set is empty.
        tie_break: "shared" (tied labels get one score) or "random" (Appendix B.1).
        estimator: "bbse-soft", "bbse-hard", "rlls", "mlls", "moments", a :class:`BBSE`,
            :class:`RLLS` or :class:`MLLS`, or ``estimator(source_logits, labels, target_logits)``.
        folds: any number from 2 lets every source row serve both the scaling and the thresholds.
            Each row is then left out of its own scaling, so the number does not matter.
        calibration: "binning", "classwise", "scaling", ``None`` (the model's softmax), or "auto",
            which bins when the calibration part averages 50 rows a class and else scales.
        bins: the number of bins; by default it grows with the data.
        delta: with "robust", the part of alpha spent on bounding the weights; by default a tenth,
            and at most half of ``1 - confidence``.
        outputs: "logits" (log-probabilities too) or "probs".
        layout: "rows", "tokens" for ``(N, L, K)`` outputs or "pixels" for ``(N, K, ...)``.
        ignore_index: the label of rows or positions to skip.
        seed: ``None`` draws from torch's global generator; an int gives private draws.
        class_names: a list or an ``id2label`` dict, for reports, :meth:`names` and text labels.
        other_class: the name of one more class, "none of the model's". Its label is ``K`` or that
            name, and results have ``K + 1`` columns. Without such a labelled row in the source or
            the target, its share is estimated and no guarantee holds.
        batch_fn: maps a batch to ``(inputs, labels)``. A tuple of inputs is passed by position
            and a dict by keyword.
        output_fn: maps the model's output to a tensor.
        group_fn: maps a batch to one id a row; rows with one id are dependent.
        progress: show a bar once a pass has taken a second.
        distributed: pool the data of all ranks when a process group is up.

    >>> import torch
    >>> generator = torch.Generator().manual_seed(0)
    >>> def draw(prior):
    ...     labels = torch.multinomial(torch.tensor(prior), 20_000, True, generator=generator)
    ...     return 2 * torch.eye(2)[labels] + torch.randn(20_000, 2, generator=generator), labels
    >>> uq = LabelShiftUQ(seed=0).calibrate(draw([0.9, 0.1])).adapt(draw([0.3, 0.7])[0])
    >>> uq.target_prior.round(decimals=1)
    tensor([0.3000, 0.7000])
    """

    _correction: Correction

    @with_preset
    def __init__(
        self,
        model: Any = None,
        *,
        alpha: float | Sequence[float] | Tensor = 0.1,
        preset: str = "default",
        assume: str | None = None,
        confidence: float | None = None,
        method: str = "weighted",
        score: ScoreOption = "aps",
        randomized: bool | str = True,
        include_top: bool = True,
        tie_break: str = "shared",
        estimator: EstimatorOption = "bbse-soft",
        folds: int | None = None,
        calibration: str | None = "auto",
        bins: int | None = None,
        delta: float | None = None,
        outputs: str = "logits",
        layout: str = "rows",
        ignore_index: int | None = IGNORE_INDEX,
        seed: int | None = None,
        class_names: Sequence[str] | Mapping[Any, Any] | None = None,
        other_class: str | None = None,
        batch_fn: Callable[[Any], tuple[Any, Any]] | None = None,
        output_fn: Callable[[Any], Any] | None = None,
        group_fn: Callable[[Any], Any] | None = None,
        progress: bool = True,
        distributed: bool = True,
    ) -> None:
        given = {name: x for name, x in locals().items() if name in NAMES}
        super().__init__()
        check_model(model, output_fn)
        self._assemble(Correction(Options(**given)), model)

    def calibrate(self, source: Any, *, estimation: Any = None) -> "LabelShiftUQ":
        """Start afresh from labelled data that the model has not seen, with all weights 1.

        A random half of ``source`` fits the shift estimator, the scaling and the bin edges; the
        other half gives the scores and bin counts. With ``estimation``, that data does the first
        job and all of ``source`` the second. With ``folds`` instead, every row does both.
        """
        self._session().calibrate(source, estimation)
        return self

    def adapt(
        self,
        target: Any = None,
        *,
        labelled: Any = None,
        sample_weight: Any = None,
        prior: PerClass | None = None,
        weights: PerClass | None = None,
        prior_range: tuple[PerClass, PerClass] | None = None,
        weight_range: tuple[PerClass, PerClass] | None = None,
    ) -> "LabelShiftUQ":
        """Correct for a target, in place of any earlier one. Give one argument besides
        ``labelled``, which may also come alone.

        Args:
            target: unlabelled data; any labels are ignored.
            labelled: about 100 random target rows with labels. They set the thresholds, so that
                coverage is finite-sample whatever has changed, and correct the probabilities
                and the mix. Rows that are unlike ``target`` raise a warning.
            sample_weight: for ``labelled`` rows that are not a uniform draw, 1 over each one's
                chance of being labelled. A batch that is a mapping may hold it under this key.
            prior: the target's class mix, summing to 1; a dict may give it by class.
            weights: the ratio of target to source class mix.
            prior_range: with "robust", ``(lower, upper)`` shares of each class.
            weight_range: with "robust", ``(lower, upper)`` weights.
        """
        self._calibrated()
        if target is not None or labelled is not None:
            self._warn_of_other_weights()
        ranges = {"prior_range": prior_range, "weight_range": weight_range}
        self._session().adapt(
            target, labelled, sample_weight, prior=prior, weights=weights, **ranges
        )
        return self

    def add_history(self, sites: Mapping[Any, Any], *, ordered: bool = False) -> "LabelShiftUQ":
        """Learn from labelled data of earlier sites or periods how a new one may differ.

        Probabilities, sets, forecasts, policies and the alarm for target data then rest on that.
        The guarantee is approximate, is about a new site that is like the earlier ones, and fails
        under a trend; :meth:`backtest` shows how it would have gone. Give at least three sites.
        At most 1,000 random rows of each are kept, as the model's outputs.

        Args:
            sites: maps a name to labelled data. Later calls add to the history, and a name that is
                given again replaces its data in its place.
            ordered: whether the sites are periods, in the order given, and the target comes after
                them. Recent ones then count more. A history that was ordered once stays so.
        """
        self._calibrated()
        self._warn_of_other_weights()
        self._session().add_history(sites, ordered)
        return self

    def backtest(self, **aim: Any) -> Backtest:
        """How each site of the history would have fared, from the others or the earlier periods.

        ``aim`` is optional, and takes the arguments of :meth:`policy`.
        """
        self._calibrated()
        super()._warn_of_other_weights()  # which, like the backtest, needs no other rank
        return backtest(self._correction, checked_aim(**aim) if aim else None)

    def fork(self, **options: Any) -> "LabelShiftUQ":
        """Return a wrapper that shares the network and the calibration, and adapts on its own.

        It starts at this one's target. ``options`` may change ``alpha``, ``confidence``,
        ``assume`` and what :meth:`load` may change. The network is neither run nor copied.
        """
        twin, correction = self._copy_for(options, FORKABLE), self._correction
        twin._correction = with_options(correction, correction.options.changed(**options))
        if "class_names" in options:
            warn_of_moved_names(self.class_names, twin.class_names)
        return twin

    def stream(self, *, resume: FilePath | None = None) -> LabelShiftStream:
        """Return a module that follows a moving class mix, starting from this one's.

        It shares the network, and never changes this wrapper. Without late labels its coverage is
        measured, not guaranteed. With ``resume`` it goes on from a file of a stream's ``save``.
        """
        return LabelShiftStream(self._calibrated(), self.model, resume)

    def policy(
        self,
        *,
        max_error: float | None = None,
        recall: Mapping[Any, float] | None = None,
        precision: Mapping[Any, float] | None = None,
        costs: Any = None,
        abstain_cost: float | None = None,
        confidence: float = 0.95,
    ) -> Policy:
        """Return a module that decides each row, for one kind of aim and the present target.

        It shares the network, and later calls of :meth:`adapt` leave it alone. If the rows cannot
        show that the aim is met, it warns of what they can show, and takes the safe side.

        Args:
            max_error: the most errors among the answered rows, as a share. The rest abstain.
            recall: maps a class, by name or index, to the least share of its rows to flag.
            precision: likewise, to the least share of its flags that are right.
            costs: ``(K, K)``, as ``costs[label, action]``; a row gets the least expected cost.
            abstain_cost: with ``costs``, the cost of leaving a row to people.
            confidence: the chance that this very policy meets its aim, for all named classes.
        """
        aim = checked_aim(
            max_error=max_error,
            recall=recall,
            precision=precision,
            costs=costs,
            abstain_cost=abstain_cost,
            confidence=confidence,
        )
        return Policy(self._calibrated(), self.model, aim)

    def from_logits(self, logits: Tensor, *, u: Tensor | None = None) -> Prediction:
        """Predict from the model's outputs; ``u`` is one uniform draw a row.

        A row with NaN or +inf gets all labels, and NaN probabilities.
        """
        correction = self._calibrated()
        rows = self._reader().from_outputs(logits, correction.num_classes)
        return predict_rows(correction, rows, u)

    def p_values(self, logits: Tensor, *, u: Tensor | None = None) -> Tensor:
        """``(N, K)`` conformal p-values from the model's outputs, with the sets' guarantee.

        For the same ``u``, a set is the labels with ``p > alpha``, before ``include_top``. The
        labels that ``confidence`` adds have their p-values raised to just above alpha.
        """
        correction = self._calibrated()
        require(correction, "p_values()")
        rows = self._reader().from_outputs(logits, correction.num_classes)
        scored = correction.scored(check_logits(rows.logits))
        return rows.restore(correction.conformal.p_values(scored, u=rows.flat(u)))

    def forecast(self, level: float = 0.95) -> Forecast:
        """What :meth:`evaluate` would say of the target, without its labels, with intervals.

        Its intervals are approximate, and widen with the drift that the outputs show.
        """
        return forecast(self._calibrated(), level)

    def evaluate(self, data: Any, *, by: Any = None, sample_weight: Any = None) -> Report:
        """Score labelled data. With a seed, the same data gives the same report each time.

        ``by`` is each example's subgroup, in the data's order, or a function that gives them for a
        batch. The report then compares the subgroups, and its ``by`` has the report of each.
        ``sample_weight`` is as in :meth:`adapt`; the verdict then goes by the effective rows.
        """
        self._calibrated()
        self._warn_of_other_weights()
        return evaluate(self._session(), data, by, sample_weight)

    @property
    def weights(self) -> Tensor:
        """``(K,)`` target over source class mix; ``inf`` for a known class the source lacks.

        Under drift they keep only the part of the change that is believed to be label shift.
        """
        return _handed_out(self._calibrated().posterior.weights)

    @property
    def source_prior(self) -> Tensor:
        """``(K,)`` class mix of the source's estimation part."""
        return _handed_out(self._calibrated().source.prior)

    @property
    def target_prior(self) -> Tensor:
        """``(K,)`` class mix of the target, as given or expected. The forecast has the same."""
        return _handed_out(self._calibrated().posterior.mean)

    @property
    def thresholds(self) -> Tensor:
        """``(K,)`` score thresholds; ``inf`` puts a label in every set."""
        return self._calibrated().conformal.thresholds

    @property
    def calibrator(self) -> Calibrator | None:
        """A copy of the module that gives the probabilities."""
        calibrator = self._calibrated().calibrator
        return calibrator and calibrator.fork()

    @property
    def diagnostics(self) -> Diagnostics:
        """Whether to trust the correction, judged without target labels."""
        return diagnose(self._calibrated())

    def weight_bounds(self, delta: float = 0.05) -> tuple[Tensor, Tensor]:
        """``(lower, upper)``, holding for all classes at once with probability ``1 - delta``.

        Finite-sample under label shift. From target data it takes at most 100 classes, and warns
        where the data cannot bound a weight.
        """
        correction = self._calibrated()
        bounds = correction.posterior.bounds(correction.source, check_level("delta", delta))
        lower, upper = (_handed_out(end).to(self.weights.device) for end in bounds)
        return lower, upper

    def calibration_certificate(self, delta: float = 0.05) -> Tensor:
        """``(M,)`` bounds on each bin's L1 error on the target, all true with chance ``1 - delta``.

        Finite-sample under label shift; 2 says nothing. ``calibrator.bin_index(logits)`` gives
        each row's bin. Before ``adapt`` the bounds are for the source.
        """
        bounds = bin_bounds(self._calibrated(), check_level("delta", delta))
        return _handed_out(bounds).to(self.weights.device)

    def _warn_of_other_weights(self) -> None:
        """The history is of the calibrated network's outputs, so another network voids it."""
        super()._warn_of_other_weights()
        correction = self._correction
        if not correction.history.names:
            return
        if self._session().group.from_first(self._has_other_weights):
            warn(
                "The network has changed, which voids the history, so it is dropped. Calibrate "
                "again, and then call add_history() again."
            )
            correction.history.clear(correction.device)
            with quietly():
                adapt_again(correction)

    def __repr__(self) -> str:
        correction, plain = self._correction, self._correction.options.plain()
        model = "None" if self.model is None else type(self.model).__name__
        shown = ("alpha", "method", "score", "estimator", "calibration")
        options = ", ".join(f"{name}={plain[name]!r}" for name in shown)
        return f"{type(self).__name__}({model}, {options}; {status(correction)})"


def session_of(uq: LabelShiftUQ) -> Session:
    """The way into a wrapper for the package's own use. A trainer swaps in its reader and group."""
    return uq._session()


def _handed_out(tensor: Tensor) -> Tensor:
    return tensor.to(torch.float32, copy=True)
