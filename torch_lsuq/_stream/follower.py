"""A stream's state, on logits alone."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._engine import Correction, require
from .._stats import Sample
from .._utils.checks import usable_rows
from .._utils.messages import warn
from .._utils.tensors import cpu_by_default, in_float64
from .alarm import Alarm
from .history import BLOCK, History, Trace
from .positions import ROWS_AN_EXAMPLE, spread_sample
from .running import Running
from .thresholds import Thresholds
from .tracker import Tracker

_START_ROWS, _START_ROWS_IF_ADAPTED = 5, 200  # how many rows the wrapper's mix is worth
_HEDGE = 0.015  # the thresholds allow for this much of the even mix, as the next batch may differ
_SCORE_FLOOR = 0.11  # added to a moving score's weights, so that a class thought absent still ranks


class Follower(Running):
    """Moves its own fork of a correction after the mix, with no host sync.

    The mix and the thresholds move at every batch. The alarm, the history and a score that moves
    wait for a block of rows, which the host can count from the batches' shapes.
    """

    _weights: Tensor  # for the probabilities; the fork's calibrator stays at the source's mix
    _source_prior: Tensor
    _group_rows: Tensor

    @cpu_by_default
    def __init__(self, correction: Correction) -> None:
        super().__init__()
        source, device = _source_for_stream(correction), correction.device
        assert source.labels is not None
        self.correction = correction = correction.fork()
        self.tracker, self.alarm = Tracker(), Alarm()
        self.thresholds, self.history = Thresholds(), History()
        self._rows = self._blocks = self._waiting = self._unscored = 0

        logits, labels = source.logits.cpu(), source.labels.cpu()
        groups = None if source.groups is None else source.groups.cpu()
        start = correction.posterior.mean.cpu()
        start_rows = _START_ROWS_IF_ADAPTED if correction.posterior.origin.shifted else _START_ROWS
        self.tracker.fit(logits, labels, start, start_rows)
        group_rows = _group_rows(correction, groups)
        log_probs, likelihoods = self.tracker.read(logits)
        self.alarm.fit(log_probs, likelihoods, labels, groups, group_rows)
        if groups is not None:
            self.tracker.allow_for_groups(likelihoods, groups, group_rows)
        self.history.start(self.tracker.mix)
        if correction.conformal.rule.uses_weights:
            self.thresholds.fit(correction.conformal, correction.num_classes)
        if correction.calibrator is not None:
            correction.calibrator.reweight(torch.ones_like(correction.source.prior))
        prior = in_float64(correction.source.prior).cpu()
        prior = prior.where(prior > 0, 0.5 / len(labels))  # half a row, for a class with none
        weights = (start / prior).clamp_min(1e-12)
        if correction.calibrator is not None:
            # Bayes' rule divides by the probabilities' own mean, which may far exceed a rare share.
            implied = correction.calibrator(source.logits).mean(dim=0)
            prior = prior.maximum(in_float64(implied).cpu())
        self._store(
            device, _weights=weights, _source_prior=prior, _group_rows=prior.new_tensor(group_rows)
        )
        self.to(device)

    @property
    def device(self) -> torch.device:
        return self._weights.device

    @property
    def group_rows(self) -> float:
        return float(self._group_rows)

    @property
    def started(self) -> bool:
        return self._rows > 0

    def get_extra_state(self) -> Tensor:
        counters = [self._rows, self._blocks, self._waiting, self._unscored]
        return torch.tensor(counters, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        self._rows, self._blocks, self._waiting, self._unscored = state.tolist()

    def trace(self) -> Trace:
        rows = usable_rows(self.history.last(self._waiting)).sum()
        return self.history.trace(rows, self.tracker.estimate, self.alarm.ringing)

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities for the present mix, from checked logits. Nothing is learned."""
        correction = self.correction
        sets, probs = correction(logits, u)
        if correction.options.calibration is None:
            return sets, probs
        weighted = probs * self._weights.to(probs)
        return sets, weighted.div_(weighted.sum(dim=1, keepdim=True))

    def learn(self, logits: Tensor, real: Tensor | None, examples: int | None) -> None:
        """Take in a batch. Tokens and pixels come with ``examples``; ``real`` omits padding."""
        if not len(logits):
            return
        with torch.inference_mode(), _full_precision(logits.device):
            if examples is not None:
                size = min(len(logits), examples * ROWS_AN_EXAMPLE)
                logits = spread_sample(logits, real, size, self._rows)
            self.tracker.update(logits)
            self._follow(ended_block=self._record(logits))

    def _record(self, logits: Tensor) -> bool:
        """Return whether these rows end a block."""
        tracker, history, rows = self.tracker, self.history, len(logits)
        self._rows, self._unscored = self._rows + rows, self._unscored + rows
        if self._waiting + rows < BLOCK:
            self._waiting += rows
        else:
            log_probs, likelihoods = tracker.read(torch.cat([history.last(self._waiting), logits]))
            usable = (likelihoods[:, 0] >= 0).sum(dtype=likelihoods.dtype)
            self.alarm.update(log_probs, likelihoods, usable)
            self._waiting, self._blocks = 0, self._blocks + 1
            history.add(self._blocks, usable, tracker.estimate, self.alarm.ringing)
        history.remember(logits)
        return not self._waiting

    def _follow(self, ended_block: bool) -> None:
        correction, mix = self.correction, self.tracker.mix
        self._advance(_weights=mix / self._source_prior)
        conformal, thresholds, offsets = correction.conformal, self.thresholds, None
        if not conformal.rule.uses_weights:
            return
        score = conformal.scorer.score
        if ended_block and score.moves_with_weights and self._unscored >= thresholds.scoring_gap:
            offsets = score.offsets(mix / self.tracker.implied_prior + _SCORE_FLOOR)
            thresholds.rescore(offsets)
            self._unscored = 0
        cutoffs = thresholds.at(mix + _HEDGE / len(mix), correction.options.alpha)
        conformal.set_cutoffs(cutoffs, offsets)


def _source_for_stream(correction: Correction) -> Sample:
    """Refuse what a stream could not make good."""
    require(correction, "stream()")
    source = correction.source.sample
    assert source is not None
    if correction.alarm:
        warn(
            "Label shift does not explain this wrapper's target, and a stream assumes label shift "
            "too. Its own alarm starts afresh, and needs rows before it can ring."
        )
    return source


def _group_rows(correction: Correction, groups: Tensor | None) -> float:
    """How many of the rows that are learned from depend on each other, going by the source."""
    if groups is None:
        return 1.0
    sizes, options = groups.unique(return_counts=True)[1].double(), correction.options
    thinning = int(correction.source.class_rows.sum()) / len(groups)
    rows = 1 + float(sizes @ (sizes - 1) / sizes.sum()) * thinning
    return rows if options.layout == "rows" or options.group_fn else min(rows, ROWS_AN_EXAMPLE)


def _full_precision(device: torch.device) -> AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
