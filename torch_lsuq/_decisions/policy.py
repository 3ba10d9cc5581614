"""The module that ``LabelShiftUQ.policy`` returns, and the aim that it is made from."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._data.batches import in_order, listed
from .._data.carried import sample_weights
from .._data.layouts import Rows
from .._data.names import by_class
from .._engine.correction import Correction
from .._engine.module import CalibratedModule
from .._engine.passes import run_pass
from .._engine.storage import unpickled
from .._parts.pages import printable
from .._parts.records import exported
from .._report.subgroups import evaluated
from .._utils.arrays import as_array, as_tensor, column_names, is_series, is_table
from .._utils.checks import check_level, check_logits
from .._utils.messages import warn
from .._utils.tensors import by_chunks, cpu_by_default
from . import across_sites
from .cutoffs import for_costs, for_error, for_precision, for_recall
from .evidence import MOST_DRAWS, Evidence, on_cpu
from .figures import PolicyEvaluation, figures_of, priced, trade_offs
from .results import PolicyForecast, PolicyReport
from .rule import ABSTAIN, DecisionRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = ("max_error", "recall", "precision", "costs")


class Aim(NamedTuple):
    """What the user asks of a policy."""

    kind: str
    value: Any
    abstain_cost: float | None
    confidence: float


@exported
class Policy(CalibratedModule):
    """Gives each row a class or ``ABSTAIN``. Made by :meth:`LabelShiftUQ.policy`, not by hand.

    It holds the calibration and the target as they were then. Printing it shows its aim, its
    guarantee and any warnings.
    """

    def __init__(self, correction: Correction, model: Callable[..., Any] | None, aim: Aim) -> None:
        super().__init__()
        self._correction, self._rule = correction.fork(), fitted_rule(correction, aim)
        self.model = model
        for warning in self._rule.notes["warnings"]:
            warn(warning)

    @property
    def cutoffs(self) -> Tensor:
        """``(K,)``, on the corrected probabilities; ``inf`` for a class that is never given.

        A class that ``recall`` or ``precision`` does not name has 0. With ``costs``, a class is
        sure to be the action above its cutoff, and may be below it if there are more than two.
        """
        return self._rule.cutoffs.clone()

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Run the model on one batch. The int64 actions are ``(N,)``, or one a token or pixel."""
        return self._actions(self._reader().call(args, kwargs, self._correction.num_classes))

    def from_logits(self, logits: Tensor) -> Tensor:
        """Decide from the model's outputs. A row with NaN or +inf abstains."""
        return self._actions(self._reader().from_outputs(logits, self._correction.num_classes))

    def names(self, actions: Tensor) -> Any:
        """Each action's class name, or ``None`` for ``ABSTAIN``, nested as the actions are."""
        names, given = self._correction.class_names, as_array(actions)
        whole = given.dtype.kind in "iu" or not given.size
        if not whole or ((given < ABSTAIN) | (given >= len(names))).any():
            raise ValueError(
                f"Expected whole numbers from {ABSTAIN} to {len(names) - 1}, as the policy gives."
            )
        return np.array([*names, None], object)[given[None].astype(int)].tolist()[0]

    @cpu_by_default
    def forecast(self, level: float = 0.95) -> PolicyForecast:
        """What :meth:`evaluate` would say of the target, with approximate intervals."""
        level, names = check_level("level", level), self._correction.class_names
        if self._correction.conformal.from_history:
            found = across_sites.figures_of(self._correction, self._rule, level)
            return PolicyForecast(found, names, self._rule.notes, level, self.plot)
        # Each class's figures take a pass over all draws of the mix.
        evidence = Evidence(self._correction, min(MOST_DRAWS, max(50, 2**16 // len(names))))
        actions = on_cpu(self._rule(evidence.probs))
        found = figures_of(evidence, actions, priced(self._rule.costs), level)
        return PolicyForecast(found, names, self._rule.notes, level, self.plot)

    def evaluate(self, data: Any, *, by: Any = None, sample_weight: Any = None) -> PolicyReport:
        """Score labelled data, pooled over the ranks.

        ``answered``, ``error`` (among the answered; 0 without any) and, with costs, ``cost`` (a
        row) are floats. ``precision``, ``recall`` and ``flagged`` (the share of all rows that get
        each class) are ``(K,)`` tensors on the CPU, with NaN where there is no row to count.
        ``by`` and ``sample_weight`` are as in :meth:`LabelShiftUQ.evaluate`.
        """
        self._warn_of_other_weights()
        ranks, size = self._session().group, self._correction.num_classes
        run = partial(run_pass, self._reader(), ranks, data, "test", size)
        return evaluated(evaluation_of(self), run, by, carried=sample_weights(sample_weight))

    @cpu_by_default
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The forecast at every cutoff, with this policy marked. Needs the ``plots`` extra.

        It shows precision against recall for named classes, and else error against the share
        answered.
        """
        from ..plots._forecast import trade_off

        notes = self._rule.notes
        if self._correction.conformal.from_history:
            curves = across_sites.trade_offs(self._correction, self.forecast(), named_classes(self))
        else:
            curves = trade_offs(Evidence(self._correction), self.forecast(), named_classes(self))
        title = notes["aim"], f"forecast with 95% intervals; guarantee: {notes['guarantee']}"
        return trade_off(curves, notes["kind"], notes["levels"], title, ax)

    def _records(self) -> dict[str, Any]:
        return super()._records() | {"_rule": self._rule.record()}

    @staticmethod
    def _from_records(records: dict[str, Any]) -> dict[str, nn.Module]:
        correction = unpickled(records["_correction"])
        rule = DecisionRule.of_record(records["_rule"]).to(correction.device)
        return {"_correction": correction, "_rule": rule}

    def __repr__(self) -> str:
        notes = self._rule.notes
        lines = [f"Policy({notes['aim']})", f"guarantee: {notes['guarantee']}"]
        return "\n  ".join(map(printable, lines + [f"WARNING: {x}" for x in notes["warnings"]]))

    def _actions(self, rows: Rows) -> Tensor:
        actions = self._decide(rows.logits)
        return actions.reshape(rows.positions) if rows.positions else actions

    def _decide(self, logits: Tensor) -> Tensor:
        correction = self._correction
        logits = check_logits(logits, correction.num_classes)
        return by_chunks(lambda x: self._rule.forward(correction.probs(x)), logits)


def evaluation_of(policy: Policy) -> PolicyEvaluation:
    """For a trainer, which reads the batches itself."""
    return PolicyEvaluation(policy._decide, policy._rule, policy._correction.class_names)


def named_classes(policy: Policy) -> dict[int, str]:
    """Those of a ``recall`` or a ``precision``."""
    return {k: policy._correction.class_names[k] for k in policy._rule.notes["classes"]}


@cpu_by_default
def fitted_rule(correction: Correction, aim: Aim) -> DecisionRule:
    names, delta, levels = correction.class_names, 1 - aim.confidence, {}
    named, costs = torch.ones(len(names), dtype=torch.bool), torch.empty(0)
    by_history = correction.conformal.from_history
    if aim.kind == "costs":
        named, costs = named[:0], cost_matrix(aim, correction)
        found = for_costs(correction, costs)
        found.warnings.extend(_reversed_costs(costs))
        words = "costs" + f", abstain_cost={aim.abstain_cost}" * (aim.abstain_cost is not None)
    elif aim.kind == "max_error":
        found = (across_sites.for_error if by_history else for_error)(correction, aim.value, delta)
        words = f"max_error={aim.value:g}, confidence={aim.confidence:g}"
    else:
        levels = class_levels(aim, correction)
        named = torch.tensor([k in levels for k in range(len(names))])
        if by_history:
            found = across_sites.for_classes(aim.kind, correction, levels, delta)
        else:
            found = (for_recall if aim.kind == "recall" else for_precision)(
                correction, levels, delta
            )
        shown = {names[k]: level for k, level in levels.items()}
        words = f"{aim.kind}={shown}, confidence={aim.confidence:g}"
    notes: dict[str, Any] = {
        "aim": words,
        "kind": aim.kind,
        "classes": list(levels),
        "levels": [aim.value] if aim.kind == "max_error" else list(levels.values()),
        "guarantee": str(found.guarantee),
        "warnings": found.warnings,
    }
    rule = DecisionRule()
    rule.take(correction.device, notes, cutoffs=found.cutoffs.float(), named=named, costs=costs)
    return rule


def checked_aim(*, abstain_cost: Any = None, confidence: Any = 0.95, **aims: Any) -> Aim:
    """As far as that can be done without knowing the classes."""
    if unknown := [name for name in aims if name not in _KINDS]:
        known = ", ".join((*_KINDS, "abstain_cost", "confidence"))
        raise ValueError(f"A policy has no option {unknown[0]!r}. Its options are {known}.")
    given = [name for name, value in aims.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"A policy takes exactly one of {', '.join(_KINDS)}; got "
            f"{' and '.join(given) or 'none'}."
        )
    kind, value = given[0], aims[given[0]]
    if abstain_cost is not None:
        if kind != "costs":
            raise ValueError(f"abstain_cost goes with costs, not with {kind}. Leave it out.")
        abstain_cost = float(_checked_costs("abstain_cost", abstain_cost, "one number", 0))
    if kind == "max_error":
        value = _level(kind, value)
    elif kind == "costs":
        _checked_costs(kind, value, "a K x K matrix of numbers, as costs[label, action]", 2)
    elif not (isinstance(value, Mapping) or is_series(value)):
        raise TypeError(f"{kind} must map a class to its level, such as {{1: 0.9}}; got {value!r}.")
    elif not (value := {key: _level(f"{kind}[{key!r}]", x) for key, x in value.items()}):
        raise ValueError(f"{kind} names no class. Give one with its level, such as {{1: 0.9}}.")
    return Aim(kind, value, abstain_cost, _level("confidence", confidence))


def _level(name: str, value: Any) -> float:
    if isinstance(value, Mapping | list | tuple):
        raise TypeError(f"{name} must be one number between 0 and 1; got {value!r}.")
    return check_level(name, value)


def _checked_costs(name: str, value: Any, form: str, ndim: int) -> Tensor:
    try:
        costs = as_tensor(value).detach().cpu().double()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be {form}; got {value!r:.80}.") from None
    if costs.ndim != ndim or len(set(costs.shape)) > 1:
        raise ValueError(f"{name} must be {form}; got shape {tuple(costs.shape)}.")
    if not (costs.isfinite() & (costs >= 0)).all():
        raise ValueError(
            f"{name} must be finite and not negative. Give a forbidden action a large cost. "
            "If these are gains, subtract them from the largest. If they are costs, add one number "
            "to all, which changes no action."
        )
    return costs


def class_levels(aim: Aim, correction: Correction) -> dict[int, float]:
    """The level of each class that a recall or a precision names, by index."""
    reading, seen, size = correction.reading, correction.seen, correction.num_classes
    levels = by_class(aim.kind, aim.value, reading, seen, size, partial=True)
    return {k: level for k, level in enumerate(levels) if level}


def _reversed_costs(costs: Tensor) -> Iterator[str]:
    excess = (costs.diagonal()[:, None] - costs[:, : len(costs)]).sum(dim=1)
    if (excess >= 0).all() and (excess > 0).any():
        yield (
            "costs charges more for the right action than for wrong ones, so the policy seeks "
            "errors. If these are gains, pass gains.max() - gains."
        )


def _names_actions(axis: Any) -> bool | None:
    """Whether an axis's name says that it holds actions or labels; None if it says neither."""
    name = str(axis).lower()
    if re.search(r"pred|(?<![a-z])action|deci[ds]|chosen|assigned|output|hat$", name):
        return True
    return False if re.search("true|truth|actual|label|observed|real|reference", name) else None


def _by_label_and_action(table: Any, names: list[str]) -> Any:
    """A table of costs as ``[label, action]``, going by what its axes and their labels say."""
    if not hasattr(table, "loc"):  # it has no index
        ordered = in_order(table, names, "the classes are", renamed_warns=False)
        if (found := column_names(table)) != column_names(ordered):
            raise ValueError(
                f"The columns of costs are {listed(found)}, and nothing names its rows. Put both "
                f"in the order of the classes, {listed(names)}."
            )
        return table
    rows, columns = _names_actions(table.index.name), _names_actions(table.columns.name)
    if rows != columns and (rows or columns is False):
        table = table.T
    table = table.rename(index=str, columns=str)
    for order in (names, list(map(str, range(len(names))))):
        if set(table.index) == set(table.columns) == set(order):
            return table.loc[order, order]
    raise ValueError("The index and the columns of costs must both be the classes.")


def cost_matrix(aim: Aim, correction: Correction) -> Tensor:
    """``(K, K)``, with one more column if abstaining has a cost."""
    value, names = aim.value, list(correction.class_names)
    if is_table(value):
        value = _by_label_and_action(value, names)
    costs, size = as_tensor(value).detach().cpu().double(), len(names)
    if len(costs) != size:
        raise ValueError(
            f"costs must be {size} x {size}, a row for each label and a column for each action; "
            f"got shape {tuple(costs.shape)}."
        )
    if aim.abstain_cost is None:
        return costs
    return torch.nn.functional.pad(costs, (0, 1), value=aim.abstain_cost)
