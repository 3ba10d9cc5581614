"""A stream's forecast."""

import torch
from torch import Tensor

from .._report.forecast import Forecast, forecast_for_mixes
from .._utils.checks import check_level, usable_rows
from .._utils.tensors import cpu_by_default
from ..functional._sample import Sample
from ..shift._mix_draws import observed_mixes, plausible_mixes
from .follower import Follower


@cpu_by_default
def forecast_present(follower: Follower, level: float) -> Forecast:
    """Forecast what the stream would do to its next batch. It changes nothing."""
    level, correction = check_level("level", level), follower.correction
    kept, rows = correction.kept, correction.evidence.class_rows
    assert kept.source is not None
    if follower.started:
        mixes, basis = _recent_mixes(follower, kept.source), "the stream's latest rows"
        alarm = bool(follower.alarm.ringing)
    else:
        mixes = plausible_mixes(correction.target, kept.source, kept.target, rows)
        basis, alarm = "the mix that the stream starts from", correction.alarm
    return forecast_for_mixes(
        correction, mixes, follower, level, basis=f"for {basis}, under label shift", alarm=alarm
    )


def _recent_mixes(follower: Follower, source: Sample) -> Tensor:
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
    return observed_mixes(source, Sample(recent, None, None if source.groups is None else groups))
