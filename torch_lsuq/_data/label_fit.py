"""One check that a pass's labels belong to its outputs, with the likely cause if they do not."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._stats.sample import Picked, Reservoir
from .._utils.arrays import as_tensor, is_series, is_table
from .._utils.checks import IGNORE_INDEX, usable_rows
from .._utils.messages import warn
from .._utils.random import Draws
from .._utils.tensors import probabilities
from .batches import Parts
from .label_order import mean_confidence, warn_of_label_order
from .layouts import Rows
from .names import class_names_of
from .options import Reading, Seen

_MOST_ROWS, _MOST_CELLS = 2**12, 2**22
_MOST_EXAMPLES, _MOST_POSITIONS, _POSITIONS_AN_EXAMPLE = 2**11, 2**24, 2**10

_NEXT = (
    "each output fits the label one position later, as a causal language model predicts the next "
    "token. Shift the labels: pad(labels[:, 1:], (0, 1), value=ignore_index)"
)
_PREVIOUS = "each output fits the label one position earlier, as if they were shifted twice"
_TRANSPOSED = "the masks fit far better transposed. Pass masks.transpose({}, {})"
_FLIPPED = "the masks fit far better flipped. Pass masks.flip({}), or transform them as the images"
_INDEX = (
    "rows are paired by position, but they fit far better by their pandas index. Pass "
    "labels.loc[table.index]"
)
_SORTED = "the labels are sorted, so they may have been listed apart from shuffled inputs"
_SORTED_SCORES = (
    "every row is in descending order, so the first class always wins. If these are a Hugging Face "
    "pipeline's scores, they are sorted by score and not by class: pass the pipeline itself as the "
    "model, with no output_fn"
)
_UNKNOWN = (
    "check that inputs and labels are in one order (a shuffled loader, a sorted or merged table), "
    "that the trained weights are loaded, and that the inputs are prepared as in training"
)


def index_order(parts: Parts) -> Tensor | None:
    """Where each row of a pandas table finds its label by index, if that is not by position."""
    table: Any = next(iter((*parts.args, *parts.kwargs.values())), None)
    labels = parts.labels
    if not all((is_table(x) or is_series(x)) and hasattr(x, "iloc") for x in (table, labels)):
        return None
    if table.index.equals(labels.index) or not labels.index.is_unique:
        return None
    order = as_tensor(labels.index.get_indexer(table.index))
    return order if (order >= 0).all() else None


def _capacity(num_classes: int) -> int:
    return min(_MOST_ROWS, 1 + _MOST_CELLS // num_classes)


class LabelFit:
    """Keeps a sample of labelled rows, and how other arrangements of the labels would have done."""

    def __init__(self) -> None:
        self._sample = Reservoir(Draws(0, "label fit"), _capacity)
        self._examples = self._positions = 0
        # By cause, for each example: the shares of its positions that would turn right and wrong.
        self._changes: dict[str, list[Tensor]] = {}
        self._ignored = self._any_label = False

    def add(self, rows: Rows, kept: Rows) -> None:
        """``rows`` is the whole batch, and ``kept`` those of its rows that count."""
        if rows.labels is None or kept.labels is None:
            return
        self._sample.add(Picked(kept.logits), labels=kept.labels)
        self._ignored = self._ignored or len(kept.labels) < len(rows.labels)
        self._any_label = self._any_label or bool(kept.labels.any())
        if (
            len(kept.labels)
            and self._examples < _MOST_EXAMPLES
            and self._positions < _MOST_POSITIONS
        ):
            self._examples += rows.examples
            self._positions += len(rows.logits)
            self._try_arrangements(rows, rows.labels)

    def _try_arrangements(self, rows: Rows, labels: Tensor) -> None:
        if not rows.positions and rows.by_index is None:
            return
        step = (rows.rows_an_example // _POSITIONS_AN_EXAMPLE) | 1  # odd, unlike most widths

        def some(values: Tensor) -> Tensor:
            return values.reshape(rows.examples, -1)[:, ::step]

        logits = rows.logits.unflatten(0, (rows.examples, -1))[:, ::step]
        top, given = logits.argmax(dim=2), some(labels)
        for cause, arranged in _arrangements(rows, labels.view(rows.positions or -1)):
            other = some(arranged)
            both = (given != IGNORE_INDEX) & (other != IGNORE_INDEX)
            differ = both & (given != other)
            changes = torch.stack([(differ & (top == x)).sum(dim=1) for x in (other, given)], dim=1)
            shares = changes / both.sum(dim=1, keepdim=True).clamp_min(1)
            self._changes.setdefault(cause, []).append(shares.cpu())

    def warn(self, name: str, reading: Reading, seen: Seen) -> None:
        if not (sample := self._sample.columns()):
            return
        logits, labels = sample["logits"], sample["labels"]
        usable = usable_rows(logits)[:, 0]
        whose = "labelled target rows'" if name == "labelled" else name
        if not usable.all():
            logits, labels = logits[usable], labels[usable]
        skip = reading.ignore_index
        if not len(labels):
            return
        if logits.shape[1] == 2 and (skip or 0) > 1 and self._ignored and not self._any_label:
            warn(
                f"The {whose} labels are all 0 or ignore_index={skip}, so class 1 never counts. If "
                f"{skip} is the object of a binary mask, pass mask > 0 and no ignore_index."
            )
            return
        gains = {cause: _gain(torch.cat(parts)) for cause, parts in self._changes.items()}
        cause = max(filter(gains.get, gains), key=gains.__getitem__, default=None)
        top = logits.max(dim=1).indices
        right = float((top == labels).float().mean())
        names = class_names_of(reading, seen)
        # A forecast that lags also fits the previous label best, but it does not claim too much.
        if cause is not None and (cause != _PREVIOUS or mean_confidence(logits) > right + 0.25):
            warn(f"The {whose} labels do not fit the model's outputs: {cause}.")
        elif name in ("source", "estimation") and _are_sorted_scores(logits, labels, seen):
            warn(f"The {whose} labels do not fit the model's outputs: {_SORTED_SCORES}.")
        elif name != "test" and warn_of_label_order(logits, top, labels, names):
            return  # a report shows for itself which classes a shifted test set confuses
        elif not _beats_chance(top, labels) and _is_right_by_chance(logits, labels):
            cause = cause or (_SORTED if (labels[1:] >= labels[:-1]).all() else _UNKNOWN)
            warn(
                f"The {whose} labels do not fit the model's outputs. It is confident, yet right no "
                f"more often than by chance ({right:.0%}): {cause}."
            )


def _arrangements(rows: Rows, labels: Tensor) -> Iterator[tuple[str, Tensor]]:
    """The labels as they would be without each of the usual slips."""
    if rows.by_index is not None:
        yield _INDEX, labels[rows.by_index.to(labels.device)]
    elif rows.layout == "tokens":
        edge = torch.full_like(labels[:, :1], IGNORE_INDEX)
        yield _NEXT, torch.cat([labels[:, 1:], edge], dim=1)
        yield _PREVIOUS, torch.cat([edge, labels[:, :-1]], dim=1)
    else:
        for axis in range(1 - labels.ndim, 0):
            yield _FLIPPED.format(axis), labels.flip(axis)
            for other in range(axis + 1, 0):
                if labels.shape[axis] == labels.shape[other]:
                    yield _TRANSPOSED.format(axis, other), labels.transpose(axis, other)


def _gain(changes: Tensor) -> float:
    """The accuracy that another arrangement adds, or 0 unless that is large and beyond noise.

    An example's positions depend on each other, so the standard error is cluster-robust.
    """
    wins, losses = changes.unbind(dim=1)
    net = wins - losses
    clear = net.sum() > 3.5 * net.square().sum().sqrt() and wins.sum() > 3 * losses.sum()
    return float(net.mean()) if clear else 0.0


def _are_sorted_scores(logits: Tensor, labels: Tensor, seen: Seen) -> bool:
    """Whether each row's scores were sorted, rather than the first class being always likeliest.

    A model of rare classes may rank them alike in every row. Three signs tell sorting from that:

    - It folds the gap between the first two logits over at 0. The gap's 10% quantile is 0.19 of
      its median for a folded normal, and above 0.4 for a normal that stays positive.
    - It parts the first output from its class. True log-odds with variance v within the classes
      have means that differ by v (exactly so if they are normal), whatever the class mix.
    - It claims the accuracy as the first class's share. So may a model that was trained on another
      mix, so this counts only for inputs that a pipeline takes: texts, paths and images.
    """
    first = labels.cpu() == 0
    if not (logits[:, :-1] >= logits[:, 1:]).all() or min(first.sum(), (~first).sum()) < 5:
        return False
    logits = (logits - logits[:, :1]).float().cpu().clamp_min(-50)
    gaps, odds = -logits[:, 1], -logits[:, 1:].logsumexp(dim=1)
    if odds.max() - odds.min() < 1e-5:  # constant outputs are in some order by chance
        return False
    own, rest, excess = odds[first], odds[~first], odds.sigmoid() - first.float()
    error = (own.var() / len(own) + rest.var() / len(rest)).sqrt()
    parted = own.mean() - rest.mean() + 2 * error < (own.var() + rest.var()) / 4
    folded = 0 < gaps.quantile(0.1) < 0.3 * gaps.median()
    raw = seen.get("form", "").endswith(("text", "object"))
    overclaims = raw and excess.mean() > 3 * excess.std() / len(excess) ** 0.5
    return bool(folded or parted or overclaims)


def _beats_chance(top: Tensor, labels: Tensor) -> bool:
    """Whether far more top labels are right than shuffled labels would give: the quick answer."""
    top, labels = top.cpu(), labels.cpu()
    by_chance = labels.bincount(minlength=int(top.max()) + 1)[top].double().mean()
    return bool((top == labels).sum() > by_chance + 3 * len(labels) ** 0.5)  # 6 standard errors


def _is_right_by_chance(logits: Tensor, labels: Tensor) -> bool:
    """Whether the outputs claim to know much of the labels, and know nothing.

    Skill is the covariance of probabilities p and one-hot labels, summed over the classes. It is 0
    for shuffled labels, and at most 1 - sum(q^2) for a label mix q. If p were calibrated for its
    own mean m, the rows of class k would have density p_k / m_k, which gives the skill that it
    claims under q. So a weak model that says so passes, as does an overconfident one with skill.
    """
    probs, labels = probabilities(logits.float()).cpu(), labels.cpu()
    size, mean = len(labels), probs.mean(dim=0)
    mix = labels.bincount(minlength=len(mean)) / size
    most = 1 - mix @ mix
    if size * most < 40:  # too few rows outside the commonest class
        return False
    centred, density = probs - mean, probs / mean.clamp_min(1e-30)
    usual = centred @ mix
    claimed = (density * centred).mean(dim=0) @ mix - (density @ mix * usual).mean()
    skill = centred.gather(1, labels[:, None])[:, 0] - usual
    found, error = skill.mean(), skill.std() / size**0.5
    return bool(claimed > 0.3 * most and found < 3 * error and found + 3 * error < claimed / 4)
