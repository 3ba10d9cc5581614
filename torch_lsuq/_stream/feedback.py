"""Late labels: reading them, screening them, and recalibrating on the latest ones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._data.labels import with_labels
from .._data.layouts import Rows, flatten
from .._engine.correction import Correction
from .._guards.labels import fit_by_chance, label_order
from .._parts.fitted import Running
from .._stats.sample import Sample
from .._stats.scaling import fit_near_identity, leave_one_out_bias
from .._utils.arrays import as_tensor
from .._utils.checks import IGNORE_INDEX, check_logits
from .._utils.messages import warn
from .._utils.tensors import cpu_by_default, like, moved, sums_by_index
from ..calibration._base import SLOPE_DEVIATION, apply_refit, floored_log
from .trace import empty_queue, pushed

_PRIOR = SLOPE_DEVIATION**-2, 1.0  # precisions: the middle one of fit_refit's priors
_TOLERANCE = 0.004  # nats a row that Newton's last step may gain; what it leaves is far less
_FINGERPRINTS = 4096
_MEMORY, _LEVEL = 200, 1e-4  # the labels that the test of their choice looks back on; its level

_HOW = (
    "Pass the Prediction that the stream returned, or some of its rows as "
    "Prediction(*(part[rows] for part in prediction))."
)


class Feedback(NamedTuple):
    """The rows that have a label, with what the stream gave them."""

    sets: Tensor
    probs: Tensor
    logits: Tensor
    labels: Tensor
    examples: int | None  # how many the rows come from, if they are tokens or pixels
    whole: Tensor  # the logits of all rows that were passed, with a label or not
    places: Tensor  # where among them the labelled rows are

    def take(self, index: Tensor) -> "Feedback":
        columns = ("sets", "probs", "logits", "labels", "places")
        return self._replace(**{name: getattr(self, name)[index] for name in columns})


@cpu_by_default
def read_feedback(prediction: Any, labels: Any, correction: Correction) -> Feedback:
    """Check everything before anything is learned."""
    reading, seen, size = correction.reading, correction.seen, correction.num_classes
    if not isinstance(prediction, tuple | list) or len(prediction) != 3:
        raise TypeError(f"Expected sets, probs and logits; got {type(prediction).__name__}. {_HOW}")
    if isinstance(prediction[0], tuple):
        raise TypeError(f"Got several predictions. Call feedback() once for each. {_HOW}")
    if labels is None:
        mark = f", or mark the others as {reading.ignore_index}" * (
            reading.ignore_index is not None
        )
        raise TypeError(f"labels is None. Give only rows that have a label{mark}.")
    parts, positions = [as_tensor(part).detach() for part in prediction], tuple[int, ...]()
    shapes = ", ".join(str(tuple(part.shape)) for part in parts)
    alike = len({part.shape for part in parts}) == 1
    if alike and parts[0].ndim == 1:
        parts = [part[None] for part in parts]
    elif alike and reading.layout == "pixels" and parts[0].ndim == (seen.position_axes or 2):
        raise ValueError(
            f"Got one image, of shape {shapes}. Keep its batch axis, as part[:1] does."
        )
    elif alike and parts[0].ndim > 2 and reading.layout != "rows":
        positions = flatten(parts[0], reading.layout)[1]
        parts = [flatten(part, reading.layout)[0] for part in parts]
    sets, probs, logits = parts
    if not alike or sets.shape[1:] != (size,) or sets.dtype != torch.bool:
        raise ValueError(
            f"Expected boolean sets, probs and logits of one shape, over {size} classes; got "
            f"{sets.dtype} sets, and shapes {shapes}. {_HOW}"
        )
    if ((probs.float().sum(dim=1) - 1).abs() > 0.05).any():  # NaN passes
        raise ValueError(f"The second of sets, probs and logits does not sum to 1. {_HOW}")
    layout = reading.layout if positions else "rows"
    rows = Rows(check_logits(logits), positions=positions, layout=layout)
    indices = with_labels(rows, None, labels, reading, seen).labels
    assert indices is not None
    places = (indices != IGNORE_INDEX).nonzero()[:, 0].to(correction.device)
    sets, probs, logits, indices = (
        moved(x, correction.device) for x in (sets, probs, rows.logits, indices)
    )
    sets, probs, own, indices = (x.index_select(0, places) for x in (sets, probs, logits, indices))
    return Feedback(sets, probs, own, indices, positions[0] if positions else None, logits, places)


def misfit_of(rows: Sample, names: Sequence[str] | None) -> str | None:
    """A message if the labels seem numbered in another order, or unrelated to the outputs."""
    logits, labels, top = rows.logits, rows.labels, rows.logits.argmax(dim=1)
    assert labels is not None
    # Both slips make some classes mostly wrong, which takes far fewer operators to rule out.
    wrong = (top != labels).cpu().float()
    excess = sums_by_index(labels.cpu(), wrong - 0.4, logits.shape[1]).clamp_min(0)
    if float(excess.sum()) < 5 + len(labels) / 100:
        return None
    if message := label_order(logits, top, labels, names):
        return message
    if not fit_by_chance(logits, top, labels):
        return None
    return (
        "The stream's labels do not fit the model's outputs: it is confident, yet right only as "
        "often as by chance. Check that each label goes with its own prediction. If it does, the "
        "model has lost its skill."
    )


class Screen(Running):
    """Drops labels that came before, and tests whether rows were chosen for labelling by chance.

    The test compares each labelled row with its two neighbours in the stream, so it needs no steady
    mix. With f the model's probabilities and its confidence, ``g_i = 2 f_i - f_(i-1) - f_(i+1)``
    sums to 0 over all rows. Over rows that are chosen without regard to f, singly or in stretches,
    ``sum(g) / sqrt(sum(g^2))`` is about 0 with a variance of at most 1.
    """

    _fingerprints: Tensor  # of the latest labelled rows' logits and probabilities
    _sums: Tensor  # (2, K + 1): of g and of its square, with older labels forgotten

    @property
    def is_started(self) -> bool:
        return self._sums.numel() > 0

    def start(self, mix: Tensor) -> None:
        unused = torch.full((_FINGERPRINTS,), -1)
        self._store(mix.device, _fingerprints=unused, _sums=torch.zeros(2, len(mix) + 1))

    def forward(self, rows: Feedback, recent: Tensor, room: float) -> tuple[Feedback, bool]:
        """The rows that are new, and whether the latest labels seem chosen by their outputs.

        ``recent`` are the stream's latest logits, and ``room`` how many of its rows lack a label.
        """
        own, (keys, order) = _hashes(rows.logits), _hashes(recent).sort()
        first, matches = _found(keys, own)
        # Equal outputs at different times get other probabilities, as the weights always move.
        prints = own + 3 * _hashes(rows.probs)
        repeated = torch.isin(prints, self._fingerprints)
        if len(own) <= room:  # a model with few distinct outputs repeats them within a batch
            repeated &= matches < 2
        if 4 * (count := int(repeated.sum())) >= min(len(own), _FINGERPRINTS):
            warn(
                f"feedback() has already had labels for {count:,} of these rows, and skips them. "
                "Give each label once."
            )
            rows = rows.take(~repeated)
            prints, first, matches = (x[~repeated] for x in (prints, first, matches))
        self._advance(_fingerprints=pushed(self._fingerprints, prints))
        if rows.examples is not None or not len(prints):  # padding would pass for a choice
            return rows, False
        if len(rows.whole) > len(own):
            return rows, self._seem_chosen(rows.whole, rows.places)
        # Only a row whose outputs are unique can be found, so only such rows are its neighbours.
        alone = order[_found(keys, keys)[1] == 1].sort().values
        places = torch.searchsorted(alone, order[first[matches == 1]])
        return rows, self._seem_chosen(recent.index_select(0, alone), places)

    def _seem_chosen(self, logits: Tensor, places: Tensor) -> bool:
        three = torch.stack([places, places - 1, places + 1]).clamp(0, len(logits) - 1)
        probs = logits[three].float().softmax(dim=2)
        own, before, after = torch.cat([probs, probs.amax(dim=2, keepdim=True)], dim=2)
        gaps, kept = (2 * own - before - after).nan_to_num(0.0), math.exp(-len(places) / _MEMORY)
        earlier = self._sums
        total = gaps.sum(dim=0).add(earlier[0], alpha=kept)
        squares = gaps.square().sum(dim=0).add(earlier[1], alpha=kept**2)
        self._advance(_sums=torch.stack([total, squares]))
        # A sub-Gaussian tail, joined by Bonferroni's rule. The 0.01 keeps specks from counting.
        limit = 2 * math.log(2 * len(total) / _LEVEL)
        return float((total.square() / (squares + 0.01)).max()) > limit


def _found(ascending: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each key's first place, and how often it is there."""
    first = torch.searchsorted(ascending, keys)
    return first, torch.searchsorted(ascending, keys, right=True) - first


def _hashes(rows: Tensor) -> Tensor:
    """Equal for equal rows."""
    factors = torch.arange(1001, 1001 + 2 * rows.shape[1], 2, device=rows.device) ** 3
    return (rows.float().contiguous().view(torch.int32) * factors).sum(dim=1)


class Recalibration(Running):
    """``softmax(slope * log(probs) + log(weights) + bias)``, fitted to the latest labelled rows.

    This is the wrapper's refit on a sliding window. Each row enters with the weights of its own
    time, so the fit mends only what the weights leave. It is averaged with no change at all, by
    the Bayes factor between the two, so that right probabilities stay nearly as they are.
    """

    slope: Tensor
    bias: Tensor  # (K,)
    # The latest labelled rows, the newest last:
    _logits: Tensor
    _labels: Tensor
    _log_weights: Tensor  # when each was predicted
    _held_out: Tensor  # their probabilities under a fit without their own labels

    def start(self, mix: Tensor) -> None:
        empty = empty_queue(mix)
        self._store(mix.device, _logits=empty, _log_weights=empty, _held_out=empty)
        self._store(mix.device, _labels=torch.full((len(empty),), IGNORE_INDEX))
        self._store(mix.device, slope=mix.new_ones(()), bias=torch.zeros_like(mix))

    def forward(self, probs: Tensor, log_weights: Tensor) -> Tensor:
        """The target's probabilities, from the source's."""
        return apply_refit(probs, torch.cat([self.slope[None], log_weights + self.bias]))

    def latest(self, rows: int) -> tuple[Sample, Tensor]:
        """At most so many rows, and their held-out probabilities."""
        return Sample(self._logits[-rows:], self._labels[-rows:]), self._held_out[-rows:]

    def window(self, logits: Tensor, size: int) -> Tensor:
        """The logits of the latest rows, once these have joined them."""
        return torch.cat([self._logits, logits.float()])[-size:]

    def update(
        self, probs: Tensor, logits: Tensor, labels: Tensor, log_weights: Tensor, refit: bool
    ) -> Tensor:
        """Take in rows, refit on the ``window``'s ``probs``, and return the held-out biases.

        A few rows are held out by taking the fit from before they came. If they are most of the
        window, that fit is not like the new one, so each is left out of the new one instead.
        Without ``refit``, the probabilities go back to what the weights alone make them.
        """
        log_probs, count, rows = floored_log(probs), len(labels), len(probs)
        targets = torch.cat([self._labels, labels])[-rows:]
        offsets = torch.cat([self._log_weights, log_weights.float()])[-rows:]
        point = (
            _refit(log_probs, targets, offsets) if refit else offsets.new_zeros(1 + len(self.bias))
        )
        point = like(point, self.bias)
        slope, bias = point[0].exp(), point[1:].clone()

        if refit and 2 * count > rows:
            fitted = log_probs * slope.float() + offsets + bias.float()
            left_out = leave_one_out_bias(Sample(fitted, targets), rows)[-count:]
            held_slope, held_bias = slope, bias - left_out
        else:
            held_slope, held_bias = self.slope, self.bias
        held_out = (held_slope * log_probs[-count:] + log_weights + held_bias).softmax(dim=1)

        self._advance(
            slope=slope,
            bias=bias,
            _logits=pushed(self._logits, logits.float()),
            _labels=pushed(self._labels, labels),
            _log_weights=pushed(self._log_weights, offsets[-count:]),
            _held_out=pushed(self._held_out, held_out.float()),
        )
        return held_bias


def _refit(log_probs: Tensor, labels: Tensor, offsets: Tensor) -> Tensor:
    """The log slope and the bias, drawn toward no change by the chance that there is none."""
    tolerance = _TOLERANCE * len(labels) / (1 + log_probs.shape[1])
    (point,), (evidence,) = fit_near_identity(log_probs, labels, [_PRIOR], offsets, tolerance)
    unchanged = -cross_entropy(log_probs + offsets, labels, reduction="sum")
    return point * (evidence - like(unchanged, evidence)).sigmoid()
