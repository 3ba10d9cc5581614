"""A stream's state, on logits alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.limits import require
from .._parts.fitted import UPGRADES, Running
from .._stats.design import intraclass_correlation
from .._stats.sample import Sample
from .._utils.checks import usable_rows
from .._utils.messages import warn
from .._utils.random import make_key, uniform_at, uniform_on_cpu
from .._utils.tensors import cpu_by_default, in_float64, like
from .._utils.torch_internals import own_buffers, own_children, without_autocast
from ..calibration._base import floored_log
from ..functional._thresholds import per_class_levels
from ..functional._weights import bayes_rule
from .alarm import Alarm
from .feedback import Feedback, Recalibration, Screen
from .sites import LatestSite, at_first_site, rests_on_history
from .thresholds import MOST_SCORES, Control, Thresholds, joined
from .trace import BLOCK, Recorder, Snapshot, Trace
from .tracker import WINDOW, Tracker

ROWS_AN_EXAMPLE = 32  # more positions of one example would say little more about the next
_REFIT_ROWS = 100  # the fewest labels in a refit, once so many have come
_START_ROWS, _START_ROWS_IF_ADAPTED = 5, 200  # the wrapper's mix counts as so many rows
_SHUFFLE, _DRAWS = make_key(0, "feedback order"), make_key(0, "feedback draws")
_POSITIONS, _THINNING = make_key(0, "stream positions"), make_key(0, "stream labels")


class Follower(Running):
    """Moves its own fork of a correction after the mix, with no host sync, and after late labels.

    The mix and the thresholds move at every batch. The alarm, the trace and a score that moves
    wait for a block of rows, which the host can count from the batches' shapes. With a history,
    ``site`` takes the place of the tracker, the alarm and the source's thresholds.
    """

    _weights: Tensor  # from the unlabelled rows; the fork's calibrator stays at the source's mix
    _source_prior: Tensor  # or the calibrator's mean on the source, where that is larger
    _group_rows: Tensor
    _mean_probs: Tensor  # (K,): of the latest rows, if labels or a history correct them
    _fixed_cutoffs: Tensor  # the wrapper's, for a method without weights

    @cpu_by_default
    def __init__(self, correction: Correction) -> None:
        """Empty, until ``start`` or a state dict fills it."""
        super().__init__()
        self.correction = correction.fork()
        self.tracker, self.alarm = Tracker(), Alarm()
        self.thresholds, self.recorder = Thresholds(), Recorder()
        self.recalibration, self.control = Recalibration(), Control()
        self.screen, self.site = Screen(), LatestSite()
        self._rows = self._blocks = self._waiting = self._unscored = 0
        self.register_load_state_dict_post_hook(_bring_up_to_date)

    @cpu_by_default
    def start(self) -> None:
        """Begin where the correction is, with any labelled target rows as the first labels."""
        correction, device = self.correction, self.correction.device
        require(correction, "stream()")
        source, labelled = correction.source.sample, correction.labelled.sample
        assert source is not None
        by_history = rests_on_history(correction)
        if by_history:
            self.correction = at_first_site(correction)
        elif labelled is not None:
            self.correction = correction.uncorrected()
        elif correction.alarm:
            warn(
                "Label shift does not explain this wrapper's target, and a stream assumes label "
                "shift too. Its own alarm starts afresh, and needs rows before it can ring."
            )
        self._fit_tracker_and_alarm(source.cpu(), with_alarm=not by_history)
        self._start_predictions(source, by_history)
        self.recalibration.start(self.tracker.mix)
        self.screen.start(self.tracker.mix)
        self.to(device)
        self.recorder.start(self._now())
        if labelled is not None:
            self._replay(correction.posterior.sample, labelled, correction.labelled.doubt)

    def _fit_tracker_and_alarm(self, source: Sample, with_alarm: bool) -> None:
        (logits, labels, groups, _), correction, tracker = source, self.correction, self.tracker
        assert labels is not None
        tracker.fit(logits, labels)
        log_probs, likelihoods = tracker.read(logits)
        group_rows, design_effect = _group_rows(correction, groups), 1.0
        if groups is not None:  # or one misread group would pass for a new mix
            centred = likelihoods - likelihoods.mean(dim=0)
            design_effect += (group_rows - 1) * intraclass_correlation(centred, groups)
        rows = _START_ROWS_IF_ADAPTED if correction.posterior.origin.shifted else _START_ROWS
        tracker.start(correction.posterior.mean.cpu(), rows, design_effect)
        tracker.drift.fit(log_probs, likelihoods, labels, design_effect)
        if with_alarm:
            self.alarm.fit(log_probs, likelihoods, labels, groups, group_rows)
        self._store(logits.device, _group_rows=likelihoods.new_tensor(group_rows))

    def _start_predictions(self, source: Sample, by_history: bool) -> None:
        """The first batch gets the wrapper's own."""
        correction, conformal = self.correction, self.correction.conformal
        levels = per_class_levels(correction.options.alpha, correction.num_classes)
        self.control.start(levels if conformal.rule.per_class else levels[:1], conformal.scores)
        if by_history:
            self.site.start(correction, self.group_rows)
        elif conformal.rule.uses_weights:
            self.thresholds.fit(conformal, correction.num_classes)
        else:
            self._store(correction.device, _fixed_cutoffs=conformal.cutoffs)
        prior = self.tracker.implied_prior
        weights = self.tracker.mix / prior
        if (calibrator := correction.calibrator) is not None:
            weights = in_float64(calibrator.relative_weights).clamp_min(1e-12)
            refit = calibrator.history_refit
            calibrator.reweight(torch.ones_like(prior))
            prior = prior.maximum(in_float64(calibrator(source.logits).mean(dim=0)).cpu())
            if by_history:  # its biases move, as the weights do
                weights = in_float64(refit[1:]).softmax(dim=0).clamp_min(1e-12)
                calibrator.take_history(torch.cat([refit[:1], torch.zeros_like(refit[1:])]))
        mean = in_float64(correction.posterior.mean)
        self._store(prior.device, _weights=weights, _source_prior=prior, _mean_probs=mean)

    def _replay(self, target: Sample | None, labelled: Sample, doubt: str | None) -> None:
        """Labels mend what the weights leave, so the weights must first be the stream's own."""
        if (weights := labelled.weights) is not None:  # rejection sampling leaves a random draw
            u = like(uniform_on_cpu(_THINNING, 0, len(weights))[:, 0], weights)
            labelled = labelled.map(lambda column: column[u * weights.max() < weights])
        logits = (target or labelled).logits
        logits = logits[_shuffled(0, len(logits))[:MOST_SCORES].to(self.device)]
        with torch.inference_mode(), without_autocast():
            for batch in () if self.site.is_started else logits.split(BLOCK):
                self._track(batch)
            self.recorder.remember(logits)
        assert labelled.labels is not None
        if doubt:
            self._doubt(
                len(labelled.labels), f"The stream starts from this wrapper's labels, but {doubt}"
            )
        self._learn_labels(labelled.logits, None, labelled.labels, MOST_SCORES)
        self.notes = self.notes | {"first_labels": self.control.labels}

    def _doubt(self, new: int, why: str) -> None:
        """Distrust all labels so far, and so many more."""
        if not self.has_doubted_labels:
            warn(
                f"{why}. Until others come, they can only widen its sets. Choose the rows to label "
                "at random. See docs/streams.md."
            )
        self.notes = self.notes | {"doubted_labels": self.control.labels + min(new, MOST_SCORES)}

    @property
    def has_doubted_labels(self) -> bool:
        """Whether the latest labels still include some that did not seem a random draw."""
        return self.control.labels - self.control.window < self.notes.get("doubted_labels", 0)

    @property
    def ringing(self) -> Tensor:
        return (self.site if self.site.is_started else self.alarm).ringing

    @property
    def device(self) -> torch.device:
        return self._weights.device

    @property
    def group_rows(self) -> float:
        return float(self._group_rows)

    @property
    def rows_seen(self) -> int:
        return self._rows

    @property
    def target_prior(self) -> Tensor:
        """The mean corrected probability of the latest rows."""
        corrected = self.control.labels or self.site.is_started
        return self._mean_probs if corrected else self.tracker.estimate

    def get_extra_state(self) -> Tensor:
        counters = [self._rows, self._blocks, self._waiting, self._unscored]
        return torch.tensor(counters, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        self._rows, self._blocks, self._waiting, self._unscored = state.tolist()

    def trace(self) -> Trace:
        waiting = self.recorder.last(self._waiting)
        return self.recorder.trace(usable_rows(waiting).sum(), self._now())

    def forward(self, logits: Tensor, u: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Sets and probabilities for the present, from checked logits. Nothing is learned."""
        sets, probs = self.correction(logits, u)
        if self.correction.options.calibration is None:
            return sets, probs
        return sets, self._recalibrated(probs) if self.control.labels else self._weighted(probs)

    @contextmanager
    def whole_step(self) -> Iterator[None]:
        """As ``all_or_nothing``, for just what a step changes, as walking all parts takes long."""
        parts = own_children(self)
        moving = self, *parts.values(), parts["tracker"].drift, parts["correction"].conformal
        earlier = [(table, table.copy()) for table in (vars(self), *map(own_buffers, moving))]
        try:
            yield
        except BaseException:
            for now, then in earlier:
                now.update(then)
            raise

    def learn(self, logits: Tensor, real: Tensor | None, examples: int | None) -> None:
        """Take in a batch. Tokens and pixels come with ``examples``; ``real`` omits padding."""
        if not len(logits):
            return
        with torch.inference_mode(), without_autocast():
            if examples is not None:
                size = min(len(logits), examples * ROWS_AN_EXAMPLE)
                logits = spread_sample(logits, real, size, self._rows)
            if self.site.is_started:
                self._follow_site(logits)
                return
            self._track(logits)
            if self._record(logits):
                self._refresh(rescore=self._unscored >= self.thresholds.scoring_gap)
            elif not self.control.labels:  # with labels, the mix matters too little for a sort
                self._refresh(rescore=False)

    def _follow_site(self, logits: Tensor) -> None:
        self.site.remember(logits)
        if self._record(logits) and self._unscored >= self.site.gap:
            self._advance(_weights=like(self.site.read(self.correction), self._weights))
            self._unscored = 0
            self._refresh(rescore=True)

    def _track(self, logits: Tensor) -> None:
        correction = self.correction
        may_drift = correction.drift_prior.chance > 0 and not correction.options.plug_in
        self.tracker.update(logits, may_drift)
        # Smoothed bins may give a rare class far more than its share, and Bayes' rule divides by
        # what they give. So its weight rises from 1 at that slower rate.
        prior, mix = self.tracker.implied_prior, self.tracker.mix
        self._advance(_weights=(mix / prior).minimum((mix - prior) / self._source_prior + 1))

    def feedback(self, rows: Feedback) -> None:
        """Take in labels. Unlike a step, this reads values."""
        if len(rows.labels):
            given = self.control.labels - self.notes.get("first_labels", 0)
            by_rows = self.correction.options.layout == "rows"  # others count only a sample
            room = self._rows - given if by_rows else math.inf
            rows, chosen = self.screen(rows, self.recorder.last(), room)
            if chosen and by_rows:
                why = "The stream's labelled rows are no random draw, going by their outputs"
                self._doubt(len(rows.labels), why)
        sets, probs, logits, labels, examples, *_ = rows
        self.control.arrive(len(labels), self._rows)
        if not len(labels):
            return
        covered = sets.gather(1, labels[:, None])[:, 0]
        self.control.charge(~covered, labels)
        self.recorder.count_labels(covered)
        usable = usable_rows(logits)[:, 0]
        most = MOST_SCORES if examples is None else min(MOST_SCORES, examples * ROWS_AN_EXAMPLE)
        if usable.any():
            self._learn_labels(logits[usable], probs[usable], labels[usable], most)

    def _learn_labels(
        self, logits: Tensor, given: Tensor | None, labels: Tensor, most: int
    ) -> None:
        """``given`` are the probabilities that the rows got from this stream, if they did."""
        correction, conformal = self.correction, self.correction.conformal
        with torch.inference_mode(), without_autocast():
            seen = self.control.labels
            order = _shuffled(seen, len(labels))[:most]  # they may come sorted by class
            u = uniform_on_cpu(_DRAWS, seen, len(order))
            order = order.to(labels.device)
            logits, labels = logits[order], labels[order]
            size = min(max(self.control.window_after(len(order)), _REFIT_ROWS), seen + len(order))
            trusted = seen + len(order) - size >= self.notes.get("doubted_labels", 0)
            probs = self._source_probs(self.recalibration.window(logits, size))
            if given is None or correction.options.calibration is None:
                log_weights = self._weights.log().expand_as(logits)
            else:
                log_weights = self._past_log_weights(probs[-len(order) :], given[order])
            biases = self.recalibration.update(probs, logits, labels, log_weights, trusted)

            scored = correction.scored(logits)
            if correction.score_moves:
                offsets = log_weights + biases if conformal.rule.uses_weights else conformal.offsets
                scored = conformal.sloped(scored) + like(offsets, scored)
            scored = scored.to(conformal.scores.dtype)
            scores = conformal.scorer.true_label(scored, labels, u.to(scored))
            self.control.remember(scores.nan_to_num(-torch.inf, torch.inf, -torch.inf), labels)
            if self._fixed_cutoffs.numel():
                conformal.set_cutoffs(self.control.widened(self._fixed_cutoffs))
            self._refresh(rescore=True)

    def _past_log_weights(self, probs: Tensor, given: Tensor) -> Tensor:
        """The weights of each row's own time.

        With today's weights, an old label would blame the model for a mix that has since moved.
        The row was predicted from the stretch whose probabilities have the least cross-entropy
        from ``given``. Those weights lagged behind its mix, so it takes the next stretch's.
        """
        past = self.recorder.past(self._now())
        offsets = (past.log_weights + past.bias).log_softmax(dim=1)
        tempered = (floored_log(like(probs, offsets)) * self.recalibration.slope).softmax(dim=1)
        losses = (tempered @ offsets.exp().T).log() - like(given, offsets) @ offsets.T
        return past.log_weights[(losses.nan_to_num(0.0).argmin(dim=1) - 1).clamp_min(0)]

    def _source_probs(self, logits: Tensor) -> Tensor:
        calibrator = self.correction.calibrator
        return logits.softmax(dim=1) if calibrator is None else calibrator(logits)

    def _weighted(self, probs: Tensor) -> Tensor:
        return bayes_rule(probs, like(self._weights, probs))

    def _recalibrated(self, probs: Tensor) -> Tensor:
        return self.recalibration(probs, self._weights.log())

    def _now(self) -> Snapshot:
        return Snapshot(
            self.target_prior, self.ringing, self._weights.log(), self.recalibration.bias
        )

    def _record(self, logits: Tensor) -> bool:
        """Return whether these rows end a block."""
        tracker, recorder, rows = self.tracker, self.recorder, len(logits)
        self._rows, self._unscored = self._rows + rows, self._unscored + rows
        if self._waiting + rows < BLOCK:
            self._waiting += rows
        else:
            log_probs, likelihoods = tracker.read(torch.cat([recorder.last(self._waiting), logits]))
            usable = (likelihoods[:, 0] >= 0).sum(dtype=likelihoods.dtype)
            self.alarm.update(log_probs, likelihoods, usable)
            self._waiting, self._blocks = 0, self._blocks + 1
            recorder.add(self._blocks, usable, self._now())
        recorder.remember(logits)
        return not self._waiting

    def _refresh(self, rescore: bool) -> None:
        """Bring the thresholds, and what the labels do to the mix, up to date."""
        control = self.control
        if control.labels:
            # As many rows as were labelled together, and fewer again as those grow old.
            rows = min(control.window, 2 * control.window - (self._rows - control.last_label))
            probs = self._recalibrated(self._source_probs(self.recorder.last(max(WINDOW, rows))))
            sums = like(probs.nansum(0), self._mean_probs).add(self._mean_probs, alpha=1e-3)
            self._advance(_mean_probs=sums / sums.sum())
        if self.site.is_started:
            self._thresholds_from_history()
        elif self.correction.conformal.rule.uses_weights:
            self._thresholds_from_source(rescore)

    def _thresholds_from_source(self, rescore: bool) -> None:
        conformal, thresholds, control = self.correction.conformal, self.thresholds, self.control
        score, mix, offsets = conformal.scorer.score, self.tracker.mix, None
        if rescore and score.moves_with_weights:
            offsets = score.offsets(self._weights * self.recalibration.bias.softmax(dim=0))
            thresholds.rescore(offsets)
            self._unscored = 0
        if control.labels:
            cutoffs = thresholds.joined(mix, control.levels, control.scores, control.source_rows)
            if self.has_doubted_labels:
                cutoffs = cutoffs.maximum(thresholds.at(mix, self.correction.options.alpha))
        else:
            cutoffs = thresholds.at(mix, self.correction.options.alpha)
        conformal.set_cutoffs(cutoffs, offsets)

    def _thresholds_from_history(self) -> None:
        conformal, site, control = self.correction.conformal, self.site, self.control
        weighted, weights = conformal.rule.uses_weights, self._weights
        probs = self._weighted(self._source_probs(site.logits))
        conformal.set_offsets(weights * self.recalibration.bias.softmax(0) if weighted else weights)
        site.carry(self.correction, probs)
        cutoffs = site.cutoffs
        if not control.labels:
            self._advance(_mean_probs=like(probs.mean(dim=0), weights))
        elif weighted:
            masses, own = weights.new_full(site.scores.shape, 1 / len(probs)), 0 * weights
            found = joined(
                site.scores, masses, own, control.levels, control.scores, control.source_rows
            )
            cutoffs = found.maximum(cutoffs) if self.has_doubted_labels else found
        else:
            cutoffs = control.widened(cutoffs)
        conformal.set_cutoffs(cutoffs)


def _bring_up_to_date(follower: Follower, _: Any) -> None:
    """A state dict of an earlier release lacks parts, as a pickle of it does."""
    UPGRADES[Follower](follower)


def _shuffled(start: int, rows: int) -> Tensor:
    """An order of so many rows, on the CPU, that depends only on how many came before."""
    return uniform_on_cpu(_SHUFFLE, start, rows)[:, 0].argsort()


def _group_rows(correction: Correction, groups: Tensor | None) -> float:
    """How many of the rows that are learned from depend on each other, going by the source."""
    if groups is None:
        return 1.0
    sizes, options = groups.unique(return_counts=True)[1].double(), correction.options
    thinning = int(correction.source.class_rows.sum()) / len(groups)
    rows = 1 + float(sizes @ (sizes - 1) / sizes.sum()) * thinning
    return rows if options.layout == "rows" or options.group_fn else min(rows, ROWS_AN_EXAMPLE)


def spread_sample(logits: Tensor, real: Tensor | None, size: int, drawn: int) -> Tensor:
    """``size`` rows, one from each equal stretch of those that are ``real``. No host sync.

    If the real rows are fewer, NaN fills the rest. ``drawn`` counts the rows sampled earlier.
    """
    slots = torch.arange(size, device=logits.device)
    real = logits.new_ones(len(logits), dtype=torch.bool) if real is None else real
    passed = real.to(logits.device).cumsum(dim=0)
    span = passed[-1].clamp_min(size)
    within = (uniform_at(_POSITIONS, slots + drawn) * span).long().minimum(span - 1)
    ranks = (slots * span + within) // size
    rows = torch.searchsorted(passed[:-1], ranks, right=True)
    return logits.index_select(0, rows).masked_fill((ranks >= passed[-1])[:, None], torch.nan)
