"""Checks that a pass's labels belong to its outputs."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._data.layouts import Rows
from .._data.names import class_names_of
from .._data.reader import Reader
from .._stats.sample import Picked, Reservoir
from .._utils.checks import IGNORE_INDEX, usable_rows
from .._utils.random import Draws
from .._utils.tensors import probabilities, row_chunks
from .base import Guard

_MOST_ROWS, _MOST_CELLS = 2**12, 2**22
_MOST_EXAMPLES, _MOST_POSITIONS, _POSITIONS_AN_EXAMPLE = 2**11, 2**24, 2**10

_NEXT = (
    "each fits the label one position later, as a causal language model's does. Shift the labels: "
    "pad(labels[:, 1:], (0, 1), value=ignore_index)"
)
_PREVIOUS = "each fits the label one position earlier, as if they were shifted twice"
_TRANSPOSED = "the masks fit far better transposed. Pass masks.transpose({}, {})"
_FLIPPED = "the masks fit far better flipped. Pass masks.flip({}), or transform them as the images"
_INDEX = "they fit far better by their pandas index than by position. Pass labels.loc[table.index]"
_TRAINED = (
    "The model gets nearly all source rows right, {}. If it was trained on them, no guarantee "
    "holds and sets are too small: calibrate on held-out rows."
)


def _capacity(num_classes: int) -> int:
    return min(_MOST_ROWS, 1 + _MOST_CELLS // num_classes)


class LabelFit(Guard):
    """Labels that fit far better in another arrangement, or no better than chance.

    It keeps a sample of the labelled rows, and how other arrangements would have done.
    """

    def __init__(self, role: str, loader: Any = None) -> None:
        super().__init__(role, loader)
        self.sample = Reservoir(Draws(0, "label fit"), _capacity)
        self._examples = self._positions = 0
        # By arrangement and example: the shares of positions that would turn right and wrong.
        self._changes: dict[str, list[Tensor]] = {}
        self._ignored = self._any_label = False

    def update(self, rows: Rows, kept: Rows) -> None:
        if rows.labels is None or kept.labels is None:
            return
        self.sample.add(Picked(kept.logits), labels=kept.labels)
        self._ignored = self._ignored or len(kept.labels) < len(rows.labels)
        self._any_label = self._any_label or bool(kept.labels.any())
        wanted = self._examples < _MOST_EXAMPLES and self._positions < _MOST_POSITIONS
        if wanted and len(kept.labels):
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
        for name, arranged in _arrangements(rows, labels.view(rows.positions or -1)):
            other = some(arranged)
            both = (given != IGNORE_INDEX) & (other != IGNORE_INDEX)
            differ = both & (given != other)
            changes = torch.stack([(differ & (top == x)).sum(dim=1) for x in (other, given)], dim=1)
            shares = changes / both.sum(dim=1, keepdim=True).clamp_min(1)
            self._changes.setdefault(name, []).append(shares)

    def findings(self, reader: Reader) -> Iterator[str]:
        if not (sample := self.sample.columns()):
            return
        usable = usable_rows(sample["logits"])[:, 0]
        logits, labels = sample["logits"], sample["labels"]
        if not usable.all():
            logits, labels = logits[usable], labels[usable]
        if not len(labels):
            return
        whose = "labelled target rows'" if self.role == "labelled" else self.role
        misfit = f"The {whose} labels do not fit the model's outputs"
        # Two indices that disagree are a hint already, so less evidence will do.
        gains = {
            name: _gain(torch.cat(parts), 2 if name == _INDEX else 3.5)
            for name, parts in self._changes.items()
        }
        better = max(filter(gains.get, gains), key=gains.__getitem__, default=None)
        top, skip = logits.max(dim=1).indices, reader.reading.ignore_index
        right = float((top == labels).float().mean())
        names = class_names_of(reader.reading, reader.seen)
        if logits.shape[1] == 2 and (skip or 0) > 1 and self._ignored and not self._any_label:
            yield (
                f"The {whose} labels are all 0 or ignore_index={skip}, so class 1 never counts. If "
                f"{skip} is the object of a binary mask, pass mask > 0 and no ignore_index."
            )
        # A forecast that lags also fits the previous label best, but it does not claim too much.
        elif better and (better != _PREVIOUS or _confidence(logits) > right + 0.25):
            yield f"{misfit}: {better}."
        # A report shows for itself which classes a shifted test set confuses.
        elif self.role != "test" and (message := label_order(logits, top, labels, names)):
            yield message
        elif fit_by_chance(logits, top, labels):
            yield (
                f"{misfit}: it is confident, yet right only as often as by chance ({right:.0%}). "
                "Check that inputs and labels are in one order (not shuffled or sorted apart), the "
                "trained weights are loaded, and inputs are prepared as in training."
            )


class TrainingRows(Guard):
    """A source that the model was trained on. It reads the sample of the pass's ``LabelFit``.

    A row's margin is its label's logit less the best other one. On new rows, margins that come
    near 0 also cross it; training pushes them all to one side. Where it pushes them far, the source
    is like an easy task, and only other data can tell: under label shift, each class keeps its
    margins. A target's margins are those of its top labels, which can only be larger.
    """

    def __init__(self, fit: LabelFit) -> None:
        super().__init__(fit.role)
        self._fit, self._rows, self._positions = fit, 0, False
        self._margins: list[Tensor] = []

    def update(self, rows: Rows, kept: Rows) -> None:
        self._positions = bool(rows.positions)
        if self.role == "target" and self._rows < _MOST_ROWS and not rows.positions:
            logits = kept.logits[:: 1 + 4 * len(kept.logits) // _capacity(kept.logits.shape[1])]
            self._margins.append(_margins(logits, logits.argmax(dim=1)))
            self._rows += len(logits)

    def findings(self, reader: Reader) -> Iterator[str]:
        sample, least = self._fit.sample.columns(), reader.seen.least_margin
        if self._positions or not (sample or self._margins):
            return
        margins = _margins(sample["logits"], sample["labels"]) if sample else None
        margins = (torch.cat(self._margins) if margins is None else margins).cpu()
        size, errors = len(margins), int((margins < 0).sum())
        if self.role != "source":
            if least is not None and (margins < least).sum() > 0.04 * size + size**0.5:
                yield _TRAINED.format(f"but does far worse on the {self.role} data")
        elif size >= 100 and errors <= 0.01 * size:
            labels = sample["labels"].cpu()
            usual = _class_quantiles(margins, labels, 0.5).clamp_max(math.log(100))
            near = int(((margins >= 0) & (margins < usual / 3)).sum())
            if near >= max(0.04 * size, 50 + 30 * errors):
                yield _TRAINED.format("even those that it is unsure of")
            elif reader.reading.other_class:
                return  # rows of that class have small margins, and are expected
            elif size >= 300 and errors <= 0.005 * size:  # fewer may all be right by chance
                floors = _class_quantiles(margins, labels, 0.02)
                reader.seen.least_margin = max(float(floors.min()), 0.0)


def _margins(logits: Tensor, labels: Tensor) -> Tensor:
    own = logits.gather(1, labels[:, None])[:, 0]
    rivals = logits.scatter(1, labels[:, None], -torch.inf).amax(dim=1)
    return (own - rivals).nan_to_num(0, 30, -30).float()


def _class_quantiles(values: Tensor, labels: Tensor, level: float) -> Tensor:
    """For each row, that of its class."""
    order = values.argsort()
    order, counts = order[labels[order].argsort(stable=True)], labels.bincount()
    return values[order[(counts.cumsum(0) - counts + (level * counts).long())[labels]]]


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


def _gain(changes: Tensor, errors: float) -> float:
    """The accuracy that another arrangement adds, or 0 unless that is large and beyond noise.

    An example's positions depend on each other, so the standard error is cluster-robust.
    """
    wins, losses = changes.unbind(dim=1)
    net = wins - losses
    clear = net.sum() > errors * net.square().sum().sqrt() and wins.sum() > 3 * losses.sum()
    return float(net.mean()) if clear else 0.0


def fit_by_chance(logits: Tensor, top: Tensor, labels: Tensor) -> bool:
    """Whether confident outputs, with these top labels, are right only as often as by chance."""
    return not _beats_chance(top, labels) and _is_right_by_chance(logits, labels)


def _beats_chance(top: Tensor, labels: Tensor) -> bool:
    """Whether far more top labels are right than shuffled labels would give: the quick answer."""
    by_chance = labels.bincount(minlength=int(top.max()) + 1)[top].float().mean()
    return bool((top == labels).sum() > by_chance + 3 * len(labels) ** 0.5)  # 6 standard errors


def _is_right_by_chance(logits: Tensor, labels: Tensor) -> bool:
    """Whether the outputs claim to know much of the labels, and know nothing.

    Skill is the covariance of probabilities p and one-hot labels, summed over the classes. It is 0
    for shuffled labels, and at most 1 - sum(q^2) for a label mix q. If p were calibrated for its
    own mean m, the rows of class k would have density p_k / m_k, which gives the skill that it
    claims under q. So a weak model that says so passes, as does an overconfident one with skill.
    """
    probs = probabilities(logits.float())
    size, mean = len(labels), probs.mean(dim=0)
    mix = labels.bincount(minlength=len(mean)) / size
    most = 1 - mix.square().sum()
    if size * most < 40:  # too few rows outside the commonest class
        return False
    centred, density = probs - mean, probs / mean.clamp_min(1e-30)
    usual = (centred * mix).sum(dim=1)  # no matrix product, which autocast would round
    claimed = (density * mix * (centred - usual[:, None])).sum(dim=1).mean()

    def skill(values: Tensor) -> tuple[Tensor, Tensor]:
        own = values.gather(1, labels[:, None])[:, 0] - (values * mix).sum(dim=1)
        return own.mean(), 3 * own.std() / size**0.5

    # A class that was rare in training has tiny probabilities, whose skill shows on the log scale.
    logs = probs.clamp_min(1e-9).log()
    (found, noise), on_log_scale = skill(centred), skill(logs - logs.mean(dim=0))
    blind = found < noise and on_log_scale[0] < on_log_scale[1]
    return bool(claimed > 0.3 * most and blind and found + noise < claimed / 4)


def label_order(
    logits: Tensor, top: Tensor, labels: Tensor, names: Sequence[str] | None = None
) -> str | None:
    """A message if a relabelling that is learnt on half of the rows does far better on the rest.

    ``top`` is each row's top label. Only the small sample's labels go to the host.
    """
    size, labels = logits.shape[1], labels.cpu()
    right = top.cpu() == labels
    if (2 * labels[right].bincount(minlength=size) >= labels.bincount(minlength=size)).all():
        return None
    top = _balanced_top(logits, labels.to(logits.device)).cpu()
    if (top == top[0]).all():  # constant outputs say nothing of the order
        return None
    # A model that is sure and mostly wrong is suspect even where it merges classes.
    agreement = float(right.float().mean())
    sure = agreement < 0.5 and _confidence(logits) > max(0.75, agreement + 0.4)
    # Alternate within each class, whatever the order of the rows.
    order, relabelled = labels.argsort(stable=True), labels.clone()
    for learn, test in ((order[::2], order[1::2]), (order[1::2], order[::2])):
        mapping = _relabelling(labels[learn], top[learn], size, merges=bool(sure))
        relabelled[test] = mapping[labels[test]]
    moved = relabelled != labels
    won = moved & (top == relabelled)
    rows, wins, losses = (int(x.sum()) for x in (moved, won, moved & (top == labels)))
    # Four standard errors, and far from the mere confusion of a weak model.
    if wins - losses <= 4 * math.sqrt(wins + losses) or wins < 2 * losses or 4 * wins < rows:
        return None
    if right[moved].sum() >= rows / 2:
        return None
    pairs, counts = (labels * size + top)[won].unique(return_counts=True)
    shown = [repr(name) for name in names] if names and len(names) == size else range(size)
    examples = ", ".join(
        f"label {shown[pair // size]} as output {shown[pair % size]}"
        for pair in pairs[counts.argsort(descending=True, stable=True)[:2]].tolist()
    )
    return (
        "The labels seem to be in another order than the model's outputs: it mostly takes "
        f"{examples}. Number them as in training (folder names sort as text), and check that the "
        "trained weights are loaded."
    )


def _confidence(logits: Tensor) -> float:
    return float(probabilities(logits).amax(dim=1).mean())


def _balanced_top(logits: Tensor, labels: Tensor) -> Tensor:
    """The top label without each output's offset, so that a rare class can come first too."""
    bounded = (logits - logits.amax(dim=1, keepdim=True)).clamp_min_(-50)
    weights = 1 / labels.bincount()[labels].to(bounded.dtype)
    parts = ((weights[x, None] * bounded[x]).sum(dim=0) for x in row_chunks(bounded))
    centre = sum(parts) / weights.sum()
    return bounded.sub_(centre).max(dim=1).indices


def _relabelling(labels: Tensor, top: Tensor, size: int, *, merges: bool) -> Tensor:
    """Each label's commonest output, where that looks like part of a permutation."""
    pairs, counts = (labels * size + top).unique(return_counts=True)
    own = torch.arange(size, device=labels.device)
    best = torch.full_like(own, -1).scatter_reduce(
        0, pairs // size, counts * size + pairs % size, "amax"
    )
    present, commonest = best >= 0, best % size
    if merges:
        claimed = present & (commonest == own)
        return torch.where(present & ~claimed[commonest], commonest, own)
    # A weak model merges classes; another order only exchanges them.
    alone = commonest[present].bincount(minlength=size)[commonest] == 1
    moves = present & alone & (commonest != own)
    return torch.where(moves & (moves | ~present)[commonest], commonest, own)
