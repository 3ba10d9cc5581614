"""A stream that rests on a history: its latest rows are a new site, which moves along."""

import torch
from torch import Tensor

from .._engine.adapting import adapted_to
from .._engine.correction import Correction
from .._engine.history import SiteEvidence
from .._parts.fitted import Running
from .._stats.across_sites import Tail
from .._stats.design import systematic_sample
from .._utils.checks import usable_rows
from .._utils.random import Draws
from .._utils.tensors import like
from ..shift._constants import ALARM_LEVEL
from ..shift._history import rows_to_keep, site_figures

_ROWS = 400  # about as many as a site has, as the history judged apparent shifts of that noise
_CELLS = 256  # the site is read again as often as costs this many sorted scores a row


def rests_on_history(correction: Correction) -> bool:
    """As ``uses_history``, for a wrapper that need not have seen a target."""
    waits = correction.posterior.origin.name == "source" and not correction.options.assume
    return correction.uses_history or (waits and bool(correction.history.names))


def at_first_site(correction: Correction) -> Correction:
    """At the wrapper's target; or else at a mixture of the sites, as the history weighs them."""
    if correction.conformal.from_history:
        return correction.fork()
    if (known := correction.posterior.sample or correction.labelled.sample) is not None:
        return adapted_to(correction, known.logits)
    sites = correction.history.sites
    masses, rows = (sites.shares * sites.masses[:, None]).flatten(), sites.logits.flatten(0, 1)
    places = systematic_sample(masses, rows_to_keep(correction.num_classes))
    return adapted_to(correction, rows[places])


class LatestSite(Running):
    """Does for the latest rows what ``adapt`` does for a target, without waiting for the device.

    The history's thresholds are fixed as shares of rows that the probabilities expect to be missed.
    The latest rows' scores then give each share its threshold.
    """

    logits: Tensor  # the latest usable rows, the newest last; empty without a history
    _draws: Tensor
    _missed: Tensor  # (1, K): the share for each class's threshold, or -1 for an infinite one
    _shares: Tensor  # (1, n) ascending: evenly spaced quantiles of the history's rows' shares
    _usual: Tensor  # (2, K + 1): the range of the site's figures, beyond which the alarm rings
    cutoffs: Tensor
    scores: Tensor  # those of _shares: the history's rows, carried to this site
    ringing: Tensor

    @property
    def is_started(self) -> bool:
        return self.logits.numel() > 0

    @property
    def gap(self) -> int:
        """The fewest rows from one reading to the next."""
        return min(self.logits.numel() // _CELLS, len(self.logits) // 2)

    def start(self, correction: Correction, group_rows: float) -> None:
        """Begin with the target that ``correction`` is adapted to."""
        conformal, target = correction.conformal, correction.posterior.sample
        assert target is not None
        assert conformal.row_weights is not None
        size = min(_ROWS, rows_to_keep(correction.num_classes))
        above = SiteEvidence(correction).scores[1][1].above
        order = Draws(0, "first site").draw(target.logits).argsort()
        logits = target.logits[order[torch.arange(size, device=order.device) % len(order)]].float()
        places = systematic_sample(conformal.row_weights, size).flip(0)
        scores, cutoffs = conformal.scores[places], conformal.cutoffs
        self._store(
            correction.device,
            logits=logits,
            _draws=Draws(0, "latest site").draw(logits)[:, None].float(),
            _missed=above(cutoffs[None]).masked_fill(cutoffs.isposinf(), -1),
            _shares=above(scores[None]),
            _usual=correction.history.usual_range(size / group_rows, ALARM_LEVEL).float(),
            cutoffs=cutoffs,
            scores=scores,
            ringing=torch.tensor(correction.alarm),
        )

    def remember(self, logits: Tensor) -> None:
        rows = torch.cat([self.logits, logits.float()])
        usable_last = usable_rows(rows)[:, 0].byte().argsort(stable=True)
        self._advance(logits=rows.index_select(0, usable_last[len(logits) :]))

    def read(self, correction: Correction) -> Tensor:
        """Move the alarm, and return the class weights that the history believes."""
        assert correction.calibrator is not None
        probs = correction.calibrator.before_history(self.logits)
        figures, bias = site_figures(probs), correction.history.refit_for(probs)[1:]
        self._advance(ringing=((figures < self._usual[0]) | (figures > self._usual[1])).any())
        return bias.softmax(dim=0).clamp_min(1e-12)

    def carry(self, correction: Correction, probs: Tensor) -> None:
        """Move the thresholds to the present score, for the rows' corrected ``probs``."""
        logits = correction.conformal.shifted(correction.scored(self.logits))
        scores = correction.conformal.scorer.all_labels(logits, like(self._draws, logits))
        tail = Tail(like(scores, self.scores).reshape(1, -1), probs.reshape(1, -1) / len(probs))
        cutoffs = tail.value_at(self._missed).masked_fill(self._missed < 0, torch.inf)
        self._advance(cutoffs=cutoffs[0], scores=tail.value_at(self._shares)[0])
