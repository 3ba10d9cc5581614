"""The cluster-robust variance of a target's mean less a mix of the source's class means.

The contrast is a weighted sum over rows: a target row has the weight ``1 / m``, and a source row of
class k has ``-q_k / n_k``. So its covariance is the sum, over independent groups, of the outer
products of their weighted residuals (the sandwich of Liang and Zeger, 1986). Three small-sample
corrections follow, each where it is made.
"""

import torch
from torch import Tensor

from .._stats.design import Clusters, intraclass_correlation
from .._stats.solvers import gram
from .._utils.tensors import row_chunks

# Under label shift either sample can estimate either mean's variance. Its own rows alone (as in
# Wald's test) are too bold where they lack a rare value, and the other's alone (as in the score
# test) where they hold one. At a third the errors cancel to first order, as in a likelihood ratio.
_OWN = 1 / 3

Groups = tuple[Tensor | None, Tensor | None]


class Contrast:
    """Compares the source's rows, which come first in every argument, with the target's.

    Args:
        labels: the source's classes, numbered so that none is absent.
        groups: the ids of the source's and of the target's groups, where they have any. A target
            without ids is taken to be as dependent as the source.
        features: ``(N, D)``, which become the residuals.

    Attributes:
        gaps: ``(K, D)`` class means less the target's mean.
        residuals: ``(N, D)`` features less their class's mean, or the target's.
    """

    def __init__(self, labels: Tensor, groups: Groups, features: Tensor) -> None:
        self.labels, self.class_rows = labels, labels.bincount().double()
        self._sizes = rows = [len(labels), len(features) - len(labels)]
        self.residuals, (ours, theirs) = features, features.split(rows)
        sums = self.class_rows.new_zeros(len(self.class_rows), features.shape[1])
        for chunk in row_chunks(ours, copies=2):  # long sums by index need float64
            sums.index_add_(0, labels[chunk], ours[chunk].double())
        means, of_target = sums / self.class_rows[:, None], theirs.mean(dim=0)
        self.gaps, means = means - of_target, means.to(features)
        theirs.sub_(of_target)
        for chunk in row_chunks(ours, copies=2):
            ours[chunk].sub_(means.index_select(0, labels[chunk]))

        source, target = (
            torch.arange(count, device=labels.device) if ids is None else Clusters(ids).index
            for ids, count in zip(groups, rows, strict=True)
        )
        self._clusters, sizes = None, self.class_rows.new_ones(len(features))
        if any(ids is not None for ids in groups):
            self._clusters = Clusters(torch.cat([source, target + source.max() + 1]))
            sizes = self._clusters.sizes[self._clusters.index].double()
        together = sizes[: len(labels)]  # the rows of one group and class
        if groups[0] is not None:
            cells = Clusters(source * len(self.class_rows) + labels)
            together = cells.sizes[cells.index]
        # A group of leverage h draws its mean toward itself, and hides that share of its variance.
        leverages = [together / self.class_rows[labels], sizes[len(labels) :] / rows[1]]
        self._leverage_correction = 1 / (1 - torch.cat(leverages)).clamp_min(0.1)
        self._target_leverage = float(leverages[1].mean())

        self._design_effects = sizes  # of each row
        if sizes.max() > 1:
            scales = self._leverage_correction[: len(labels), None].sqrt().to(features.dtype)
            corrected = self.residuals[: len(labels)] * scales
            self._design_effects = 1 + (sizes - 1) * intraclass_correlation(corrected, source)
        if groups[1] is None:
            effect = self._design_effects[: len(labels)].mean().clamp_max(rows[1])
            self._design_effects[len(labels) :] = effect
            self._leverage_correction[len(labels) :] *= effect

    @property
    def effective_target_rows(self) -> float:
        return self._sizes[1] / float(self._design_effects[len(self.labels) :].mean())

    def scales(self, mix: Tensor, like_source: Tensor) -> Tensor:
        """``(N, 1)`` weights of the residuals, if the target's classes are ``mix``.

        ``like_source`` is the weight ``q_k / n_k`` that each target row would have in the source.
        """
        source, target = (mix / self.class_rows)[self.labels], 1 / self._sizes[1]
        # One side's groups stand in for the other's, which may be of another size.
        ours, theirs = self._design_effects.split(self._sizes)
        # A target of few groups tells little of its own noise.
        for_target = (1 - _OWN * (1 - self._target_leverage)) * target * theirs.mean() / ours
        for_source = (1 - _OWN) * like_source * (source @ ours) / theirs
        variances = [source * (_OWN * source + for_target), target * (_OWN * target + for_source)]
        return (torch.cat(variances) * self._leverage_correction).sqrt()[:, None].to(self.residuals)

    def cluster_sums(self, weighted: Tensor) -> Tensor:
        """One row for each group. Of weighted residuals, their Gram matrix is the covariance."""
        return weighted if self._clusters is None else self._clusters.sums(weighted)

    def covariance(self, scales: Tensor) -> Tensor:
        """``(D, D)``, to about seven digits."""
        if self._clusters is None:
            return gram(self.residuals, scales[:, 0], rough=True)
        errors = self._clusters.sums(self.residuals * scales)
        return gram(errors, torch.ones_like(errors[:, 0]), rough=True)

    def unit_variance(self, mix: Tensor) -> float:
        """The contrast's variance, for a feature of variance 1."""
        ours = self._design_effects[: len(self.labels)]
        source = (mix / self.class_rows)[self.labels]
        return float(source.square() @ ours) + 1 / self.effective_target_rows

    def centring_correction(self, scales: Tensor) -> float:
        """The c in the small-sample correction ``T / (1 + c T)`` of a chi-square statistic T.

        Centring the target's rows where label shift puts them, not on their own mean, adds
        ``c d d'`` to the covariance of a contrast d, where c is the sum of their groups' squared
        weights. Sherman and Morrison's formula then gives the correction. It bounds T by 1 / c, as
        it must where few groups span the features; many groups keep that above five a feature.
        """
        of_target = torch.arange(len(scales), device=scales.device) >= self._sizes[0]
        added = float(self.cluster_sums(of_target[:, None] * scales).square().sum())
        return min(added, max(2 * self._target_leverage, 1 / (5 * self.gaps.shape[1])))
