"""The noise in a target's mean less a mix of the source's class means, counting groups."""

import torch
from torch import Tensor

from ._features import rebalanced
from ._sample import effective_rows
from ._tails import f_tail

# A mean's variance comes by this share from its own rows, and otherwise from the other sample's.
# Own rows alone are too bold where they lack a rare value, and the other's alone where they hold
# one. At a third the two errors cancel to first order, as in a likelihood-ratio test.
_OWN = 1 / 3
_BIAS = 0.3  # in a row's deviations, for classes of one row; simulations gave up to this

Groups = tuple[Tensor | None, Tensor | None]


def rows_per_group(groups: Tensor | None) -> float:
    """The mean size of a row's group: the most by which groups can multiply a variance."""
    return 1.0 if groups is None else len(groups) / effective_rows(torch.ones_like(groups), groups)


def rows_per_group_by_class(groups: Tensor, labels: Tensor, num_classes: int) -> Tensor:
    """``(K,)`` the same among each class's rows, or among all rows if that is more."""
    pairs = groups.unique(return_inverse=True)[1] * num_classes + labels
    _, index, together = pairs.unique(return_inverse=True, return_counts=True)
    sums = labels.bincount(together[index].double(), minlength=num_classes)
    means = sums / labels.bincount(minlength=num_classes).clamp_min(1)
    return means.clamp_min(rows_per_group(groups))


class Contrast:
    """Compares the source's rows, which come first in every argument, with the target's.

    Args:
        labels: the source's classes, numbered so that none is absent.
        groups: the ids of the source's and of the target's groups, where they have any. A target
            without ids is taken to be as dependent as the source.
        features: ``(N, D)``, from which the likeness of a group's rows is judged.
    """

    def __init__(self, labels: Tensor, groups: Groups, features: Tensor) -> None:
        self.labels, self.class_rows = labels, labels.bincount().double()
        self.source_rows, self.target_rows = len(labels), len(features) - len(labels)
        source, target = (
            torch.arange(rows, device=labels.device)
            if ids is None
            else ids.unique(return_inverse=True)[1]
            for ids, rows in zip(groups, (self.source_rows, self.target_rows), strict=True)
        )
        self._units = torch.cat([source, target + source.max() + 1])
        sizes = self._units.bincount()[self._units].double()
        # A group pulls its class's mean towards itself, which shrinks its residuals.
        pairs = source * len(self.class_rows) + labels
        _, index, together = pairs.unique(return_inverse=True, return_counts=True)
        pull = [together[index] / self.class_rows[labels], sizes[len(labels) :] / self.target_rows]
        self._unshrink = 1 / (1 - torch.cat(pull)).clamp_min(0.1)
        self._target_pull = float(pull[1].mean())
        # How many times a row's group multiplies its variance.
        self._effects = sizes if sizes.max() == 1 else 1 + (sizes - 1) * self._likeness(features)
        if groups[1] is None:
            effect = self._effects[: len(labels)].mean().clamp_max(self.target_rows)
            self._effects[len(labels) :] = effect
            self._unshrink[len(labels) :] *= effect

    def _likeness(self, features: Tensor) -> float:
        """The correlation of two source rows of one group; near 1 if few groups tell of it."""
        units = self._units[: self.source_rows]
        residuals = (self.residuals(features) * self._unshrink.sqrt()[:, None])[: len(units)]
        sizes = units.bincount()
        sums = residuals.new_zeros(len(sizes), residuals.shape[1]).index_add_(0, units, residuals)
        own = units.bincount(residuals.square().sum(dim=1))
        shared = (sums.square().sum(dim=1) - own) / (sizes - 1)
        shared, own = (shared / sizes)[sizes > 1], (own / sizes)[sizes > 1]
        found = float((shared.sum() / own.sum()).nan_to_num(1).clamp(0, 1))
        return (len(own) * found + 1) / (len(own) + 1)

    def means(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """``(K, D)`` class means, and the target's ``(D,)`` mean."""
        source, target = features.split([self.source_rows, self.target_rows])
        sums = features.new_zeros(len(self.class_rows), features.shape[1])
        sums.index_add_(0, self.labels, source)
        return sums / self.class_rows[:, None], target.mean(dim=0)

    def residuals(self, features: Tensor) -> Tensor:
        classes, target = self.means(features)
        return features - torch.cat([classes[self.labels], target.expand(self.target_rows, -1)])

    def scales(self, mix: Tensor, probs: Tensor) -> Tensor:
        """What multiplies each row's residual in ``errors``, if the target's classes are ``mix``.

        The ``probs`` of the target's rows say which class's noise each of them tells of.
        """
        source, target = mix / self.class_rows, 1 / self.target_rows
        like_source = rebalanced(probs + 1e-6, mix) @ source
        # One side's groups stand in for the other's, which may be of another size.
        ours, theirs = self._effects.split([self.source_rows, self.target_rows])
        source = source[self.labels]
        # A target of few groups tells little of its own noise.
        for_target = (1 - _OWN * (1 - self._target_pull)) * target * theirs.mean() / ours
        for_source = (1 - _OWN) * like_source * (source @ ours) / theirs
        variances = [source * (_OWN * source + for_target), target * (_OWN * target + for_source)]
        return (torch.cat(variances) * self._unshrink).sqrt()[:, None]

    def errors(self, residuals: Tensor, scales: Tensor) -> Tensor:
        """One row for each group. Their Gram matrix is the covariance of the contrast."""
        errors, units = residuals * scales, int(self._units.max()) + 1
        if units == len(errors):
            return errors
        return errors.new_zeros(units, errors.shape[1]).index_add_(0, self._units, errors)

    def bias_over_noise(self, mix: Tensor) -> float:
        """An allowance for the bias of a fitted contrast, in its standard errors.

        A mix fitted to noisy class means errs the same way in every class, by about the inverse
        of the class's rows. Unlike noise, that does not average out over many small classes.
        """
        ours, theirs = self._effects.split([self.source_rows, self.target_rows])
        shares = (mix / self.class_rows)[self.labels]
        bias = _BIAS * shares @ (ours / self.class_rows[self.labels])
        return float(bias / (shares.square() @ ours + theirs.mean() / self.target_rows).sqrt())

    def self_noise(self, scales: Tensor, features: int) -> float:
        """How much of its own square a contrast would add to its variance, if it were noise.

        Its inverse bounds a statistic. A target of many groups spans every feature however few
        source rows its classes have, so it leaves the bound well above the number of features.
        """
        of_target = torch.arange(len(scales), device=scales.device) >= self.source_rows
        added = float(self.errors(of_target[:, None], scales).square().sum())
        return min(added, max(2 * self._target_pull, 1 / (5 * features)))


def fisher_tail(statistics: Tensor, errors: Tensor, freedom: float = 1, spent: int = 0) -> Tensor:
    """The p-values of chi-square ``statistics``, whose variances came from columns of ``errors``.

    The fewer groups carry a column, the heavier the tail; ``spent`` of them went into a fit.
    """
    squares = errors.square()
    groups = (3 * squares.sum(dim=0) ** 2 / squares.square().sum(dim=0)).nan_to_num(torch.inf)
    groups = (groups.clamp_max(len(errors) - 2) - spent).clamp_min(1)
    return f_tail(statistics / freedom, freedom, groups)
