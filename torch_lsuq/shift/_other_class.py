"""A class that the model has no output for: one more column of logits, and rows to stand for it."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._parts.fitted import Fitted
from .._stats.design import effective_sample_size
from .._stats.sample import Sample
from .._stats.scaling import apply_scaling, fit_near_identity, fit_scaling
from .._stats.solvers import cholesky_root
from .._utils.messages import quietly
from .._utils.tensors import at_least_float32, in_float64, like, off_mps
from ._likelihood import pilot_weights

_LEANING = 0.03  # the share of the known classes' rows whose highest logit is the new column
_SLOPE = 2.0  # log-odds for each standard deviation of novelty, unless labelled rows say otherwise


class OtherClass(Fitted):
    """Appends the logit of "none of these" to the model's: ``max(z) + slope * (novelty - cutoff)``.

    The novelty of logits z is the sum of three standardised scores: the Mahalanobis distance to
    the nearest class mean (Lee, Lee, Lee and Shin, 2018), minus the largest logit, and minus the
    top class's log-odds. Until it is fitted, the column is a placeholder that never comes first.
    """

    _floor: Tensor  # stands in for a logit of -inf
    _centre: Tensor  # (K,)
    _whitening: Tensor  # (K, K)
    _means: Tensor  # (C, K) whitened, of the classes that have rows
    _line: Tensor  # a weight for each of the three scores, and then the intercept

    def forward(self, logits: Tensor) -> Tensor:
        """``(N, K + 1)`` from ``(N, K)``. A row that was unusable stays so."""
        logits, kind = at_least_float32(logits), logits.device.type
        rounds = not logits.is_meta and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if rounds else nullcontext():
            plain = logits.detach()
            if self._line.numel():
                column = self._column(plain, self._squared_distances(plain))
            else:
                column = plain.amin(dim=1) - 1
            return torch.cat([logits, column[:, None]], dim=1)

    def fit(self, rows: Sample) -> Tensor:
        """Fit to ``(n, K)`` logits and labels up to K. Returns the rows' ``(n, K + 1)`` logits.

        In those, each row is left out of its class's mean and of the covariance, so that it is as
        far from them as a new row would be.
        """
        assert rows.labels is not None
        device, known = rows.logits.device, rows.labels < rows.logits.shape[1]
        if int(known.sum()) < 2:
            raise ValueError(
                "With other_class, the source still needs rows of the model's own classes, and "
                "it has next to none. Add some."
            )
        logits, labels = rows.logits[known], rows.labels[known]
        self._store(device, _floor=logits.where(logits > -5000, 0).min())  # less is a mask
        squares = self._fit_distances(rows.logits, rows.labels, known)
        scores = in_float64(self._scores(rows.logits, squares))
        of_known = scores[off_mps(known)]
        weights = 1 / of_known.std(dim=0).clamp_min(1e-3)
        weights = weights / (of_known @ weights).std().clamp_min(1e-3)
        line = _SLOPE * torch.cat([weights, -(of_known @ weights).quantile(1 - _LEANING)[None]])
        with quietly():  # the calibration that follows says what is wrong with these rows
            if not known.all():  # a logistic fit, with a prior on its slope and a free intercept
                odds = pad((scores @ line[:-1] + line[-1])[:, None], (1, 0))
                (found,), _ = fit_near_identity(odds, (~known).long(), [(4.0, 0.01)])
                line = line * found[0].exp()
            # All columns will share one temperature, which must leave this one its slope.
            self._store(device, _line=(line * fit_scaling(logits, labels)[0]).float())
        return torch.cat([rows.logits, self._column(rows.logits, squares)[:, None]], dim=1)

    def _fit_distances(self, logits: Tensor, labels: Tensor, known: Tensor) -> Tensor:
        """Returns the ``(n, C)`` squared distances, each row being left out.

        With c = n_k / (n_k - 1), leaving a row out takes its squared distance d to its own class
        to ``c**2 d / (1 - c d / n)``, by the formula of Sherman and Morrison.
        """
        points = in_float64(logits[known].clamp_min(self._floor))
        _, index, counts = off_mps(labels[known]).unique(return_inverse=True, return_counts=True)
        (rows, size), centre = points.shape, points.mean(dim=0)
        means = points.new_zeros(len(counts), size).index_add_(0, index, points) / counts[:, None]
        residuals = points - means[index]
        scatter = residuals.T @ residuals
        # One made-up row a dimension keeps the covariance regular.
        scatter = scatter + (scatter.diagonal().sum() / rows + 1e-3).expand(size).diag()
        root, identity = cholesky_root(scatter / rows), torch.ones_like(centre).diag()
        whitening = torch.linalg.solve_triangular(root, identity, upper=False).T
        found = {"_centre": centre, "_whitening": whitening, "_means": (means - centre) @ whitening}
        self._store(logits.device, **{name: x.float().contiguous() for name, x in found.items()})
        own, c = (residuals @ whitening).square().sum(dim=1), (counts / (counts - 1))[index]
        left_out = c**2 * own / (1 - c * own / rows).clamp_min(1 / rows)
        squares = self._squared_distances(logits)
        own_class = known.nonzero()[:, 0], index.to(known.device)
        # A class's only row has no mean of its own to be near.
        return squares.index_put(own_class, like(left_out.nan_to_num(float(rows)), squares))

    def _squared_distances(self, logits: Tensor) -> Tensor:
        floor, centre, whitening, means = (
            like(x, logits) for x in (self._floor, self._centre, self._whitening, self._means)
        )
        white = (logits.maximum(floor) - centre) @ whitening
        return white.square().sum(dim=1, keepdim=True) - 2 * white @ means.T + means.square().sum(1)

    def _scores(self, logits: Tensor, squares: Tensor) -> Tensor:
        floored = logits.maximum(like(self._floor, logits))
        top, index = floored.max(dim=1, keepdim=True)
        rest = floored.scatter(1, index, -1e30).logsumexp(dim=1, keepdim=True)
        return torch.cat([squares.amin(1, keepdim=True).clamp_min(0).sqrt(), -top, rest - top], 1)

    def _column(self, logits: Tensor, squares: Tensor) -> Tensor:
        line = like(self._line, logits)
        return logits.amax(dim=1) + (self._scores(logits, squares) * line[:-1]).sum(1) + line[-1]


def stand_ins(source: Sample, target: Tensor) -> Tensor:
    """Which of the target's ``(m, K + 1)`` rows to take for the class that ``source`` has none of.

    Let S(t) and T(t) be the shares of source and target rows with a novelty below t, the source
    being reweighted to the target's mix. T / S bounds the share of known rows from above, and the
    t with the least upper confidence limit gives the estimate r: best bin estimation (Garg, Wu,
    Smola, Balakrishnan and Lipton, 2021, with their limit at delta = 0.1). Going down from the most
    novel row, one is taken whenever the target's count gets one further ahead of the
    ``m r (1 - S)`` known rows expected. At least a hundredth are, so that the class can be tracked.
    """
    assert source.labels is not None
    ours, theirs, labels = off_mps(source.logits), off_mps(target), off_mps(source.labels)
    with quietly():
        scaling = fit_scaling(ours[:, :-1], labels)
    prior, probs = (
        apply_scaling(x[:, :-1], scaling).softmax(dim=1).float().clamp_min(1e-12)
        for x in (ours, theirs)
    )
    weights, rows = pilot_weights(probs, prior.mean(dim=0)).double()[labels], len(theirs)
    (own, own_order), (usual, order) = (
        (x[:, :-1].amax(dim=1) - x[:, -1]).float().sort(stable=True) for x in (ours, theirs)
    )
    # Position i is for the cut below the i most novel target rows, and any that tie with them.
    tail = pad((weights[own_order] / weights.sum()).cumsum(dim=0), (1, 0))
    above = pad(tail[torch.searchsorted(own, usual, right=True)], (1, 0))
    of_target = 1 - pad(torch.searchsorted(usual, usual, right=True).double(), (1, 0)) / rows
    noise = sum(math.sqrt(math.log(40) / 2 / n) for n in (rows, effective_sample_size(weights)))
    of_source = (1 - above).clamp_min(1e-9)
    known = float((of_target / of_source)[((of_target + noise) / of_source).argmin()].clamp_max(1))
    ranks = torch.arange(rows + 1, device=order.device)
    ahead = (ranks - rows * known * above).cummax(dim=0).values.clamp_max(rows * (1 - known))
    taken = ahead.round().maximum(ranks.clamp_max(max(2, rows // 100))).diff() > 0
    return order[taken].to(target.device)
