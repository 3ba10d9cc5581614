"""A stream's forecast."""

import torch

from .._parts import Needs, Summary
from .._report import Footing, Forecast, footing_for, forecast_for, forecast_from_late_labels
from .._stats import Sample
from .._utils.checks import check_level, usable_rows
from .._utils.tensors import cpu_by_default
from ..shift.internal import MOST_CLASSES_FOR_DRAWS, PosteriorDraws, SourceModel, infer
from .follower import Follower

# Fewer labels say next to nothing, and older ones are not about the present.
_FEWEST_LABELS, _OLDEST_LABELS = 20, 2000  # the second in rows seen since


@cpu_by_default
def forecast_present(follower: Follower, level: float) -> Forecast:
    """Forecast what the stream would do to its next batch. It changes nothing."""
    level, correction = check_level("level", level), follower.correction
    if follower.control.window >= _FEWEST_LABELS and follower.label_age <= _OLDEST_LABELS:
        return _from_labels(follower, level)
    if follower.started:
        mean, draws = follower.target_prior, _recent_mixes(follower, correction.source)
        basis, drifted = "the stream's latest rows", float((draws.drifts > 0).float().mean())
        footing = Footing.of_outputs(bool(follower.alarm.ringing), drifted)
    else:
        mean, draws = correction.posterior.mean, correction.posterior.draws(correction.source)
        basis, footing = "the mix that the stream starts from", footing_for(correction)
    basis = f"for {basis}, under label shift"
    return forecast_for(
        correction, mean, draws, follower, level, basis=basis, footing=footing, streaming=True
    )


def _from_labels(follower: Follower, level: float) -> Forecast:
    logits, foretold, labels = follower.history.last_labelled(follower.control.window)
    basis, mix = f"from the stream's latest {len(labels):,} labels", follower.target_prior
    footing = Footing.SUSPECT_LABELS if follower.has_doubted_labels else Footing.LABELS
    return forecast_from_late_labels(
        follower.correction, Sample(logits, labels), foretold, follower, mix, level, basis, footing
    )


def _recent_mixes(follower: Follower, source: SourceModel) -> PosteriorDraws:
    """Draws of the mix behind the latest rows.

    The tracker's own mixes would leave out the errors of the source and of the scaling.
    """
    recent = follower.history.last()
    recent = recent[usable_rows(recent)[:, 0]]
    if not len(recent):
        raise RuntimeError(
            "The stream's latest rows were all padding or NaN. Give it usable rows, then forecast."
        )
    # The tracker trades lag against noise, but an interval allows for the noise alone.
    recent = recent[-max(1, follower.tracker.memory // 2) :]
    # The stream is given no ids, so neighbours stand for the groups that the source had.
    groups = torch.arange(len(recent), device=recent.device) // round(follower.group_rows)
    grouped = {} if follower.group_rows == 1 else {"groups": groups}
    found = infer(source, Summary.of(Needs(sample=True), recent, **grouped), None)
    if found.draws is None:
        raise ValueError(f"A stream's forecast takes at most {MOST_CLASSES_FOR_DRAWS:,} classes.")
    return found.draws
