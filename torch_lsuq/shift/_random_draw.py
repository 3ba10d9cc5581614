"""Tests whether labelled rows are a random draw from the target, by their outputs alone.

Each row gets marks: whether its confidence is above each decile, which class it is predicted as,
whether each class's probability is above its median, and whether the source has it or its group.
The cuts come from the pooled rows, so for a random draw the number of labelled rows with a mark is
hypergeometric, and Fisher's exact test applies. Bonferroni's rule joins the marks of a family, and
then the four families. Labelled rows that are also among the target's make the test conservative.
With sampling weights a row counts as its weight over the largest, and the test is approximate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._stats.design import Clusters, design_effect, relative_weights
from .._stats.sample import Sample
from .._utils.tensors import kth_smallest, off_mps
from ..functional._scores import log_odds_against

_LEVEL = 0.01  # a bound on false warnings; as the counts are whole, they are rarer
_AMPLE_ROWS = 20_000  # more of the target add no power, and slow the exact tails
_WORDS = {
    "source": "are also in the source, or in its groups",
    "confidence": "are above decile {decile} of confidence",
    "prediction": "are predicted as {name}",
    "probability": "give {name} more than its median probability",
}


class Imbalance(NamedTuple):
    """The mark on which the labelled rows differ most clearly from the target's."""

    p_value: float  # of the whole test
    family: str  # a key of _WORDS
    which: int  # the decile less one, or the class
    labelled: float  # the shares of rows that have the mark
    target: float

    @property
    def significant(self) -> bool:
        return self.p_value < _LEVEL

    def words(self, class_names: Sequence[str]) -> str:
        name = "" if self.family == "confidence" else f"class {class_names[self.which]}"
        mark = _WORDS[self.family].format(decile=self.which + 1, name=name)
        return f"{self.labelled:.0%} of them {mark}, against {self.target:.0%} of the target's rows"


def imbalance(labelled: Sample, target: Sample, source: Sample | None = None) -> Imbalance:
    """Rows or whole groups may have been drawn, so the p-value is the larger of those two cases."""
    labelled = labelled.map(off_mps)
    target = target.thinned(max(_AMPLE_ROWS, 10 * len(labelled.logits))).map(off_mps)
    groups = labelled.groups, target.groups
    families = _marks(torch.cat([labelled.logits, target.logits]))
    if source is not None:
        families["source"] = _in_source(labelled, target, source.map(off_mps))[:, None]
    found = []
    for by_group in (False, True) if any(x is not None for x in groups) else (False,):
        masses = [_masses(side, by_group) for side in (labelled, target)]
        tests = [_fisher(family, marks, *masses) for family, marks in families.items()]
        clearest = min(tests)
        found.append(clearest._replace(p_value=min(1.0, len(tests) * clearest.p_value)))
    return max(found)


def _marks(logits: Tensor) -> dict[str, Tensor]:
    odds = log_odds_against(logits)  # unlike probabilities, they do not saturate
    doubt, top = odds.min(dim=1, keepdim=True)
    tenths = [tenth * len(doubt) // 10 for tenth in range(1, 10)]
    deciles = doubt[:, 0].sort(descending=True).values[tenths]
    return {
        "confidence": doubt < deciles,
        "prediction": top == torch.arange(logits.shape[1], device=logits.device),
        "probability": odds < kth_smallest(odds, (len(odds) + 1) // 2),
    }


def _in_source(labelled: Sample, target: Sample, source: Sample) -> Tensor:
    own, other = (torch.isin(_hashes(x.logits), _hashes(source.logits)) for x in (labelled, target))
    # If the target's ids meet the source's too, each data set may just be numbered from 0.
    if labelled.groups is not None and source.groups is not None and target.groups is not None:
        apart = ~torch.isin(target.groups, source.groups).any()
        own |= torch.isin(labelled.groups, source.groups) & apart
    return torch.cat([own, other])


def _hashes(logits: Tensor) -> Tensor:
    """Equal for equal rows. A few columns tell most others apart."""
    bits = logits[:, :16].float().contiguous().view(torch.int32).long()
    return (bits * (1 + 2 * 7919 * torch.arange(bits.shape[1], device=bits.device) ** 3)).sum(dim=1)


def _masses(side: Sample, by_group: bool) -> Tensor:
    """Each row's part in the effective sample size, taking a group's rows to be all alike."""
    masses = relative_weights(side.weights, side.logits)
    if by_group and side.groups is not None:
        clusters = Clusters(side.groups)
        return masses / clusters.sizes[clusters.index]
    return masses / design_effect(side.groups)


def _fisher(family: str, marks: Tensor, ours: Tensor, theirs: Tensor) -> Imbalance:
    """Two-sided, for ``(n + N, M)`` marks and the masses of the ``n`` and of the ``N`` rows."""
    from scipy.stats import hypergeom

    sides = zip((ours, theirs), marks.split([len(ours), len(theirs)]), strict=True)
    own, other = ((mass @ part.double() / mass.sum()).cpu().numpy() for mass, part in sides)
    n, total = (round(float(x)) for x in (ours.sum(), ours.sum() + theirs.sum()))
    hits, rest = np.rint(own * n), np.rint(other * (total - n))
    # By symmetry, the upper tail of the marked rows is the lower tail of the unmarked.
    lower = hypergeom.cdf(hits, total, hits + rest, n)
    upper = hypergeom.cdf(n - hits, total, total - hits - rest, n)
    tails = np.minimum(lower, upper)
    index = int(tails.argmin())
    p_value = float(2 * len(tails) * tails[index])
    return Imbalance(p_value, family, index, float(own[index]), float(other[index]))
