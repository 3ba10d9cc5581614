"""Synthetic sources and targets, in groups or with a class that is never the top label."""

import torch
from scipy import stats

from torch_lsuq import LabelShiftUQ


def videos(prior, count, frames=12, *, gap=2.0):
    """Logits, labels and ids of ``count`` groups of uneven size, each of one class and look."""
    prior = torch.as_tensor(prior, dtype=torch.float32)
    groups = torch.repeat_interleave((frames * (0.6 * torch.randn(count)).exp()).ceil().long())
    labels = torch.multinomial(prior, count, replacement=True)[groups]
    noise = 0.8 * torch.randn(count, len(prior))[groups] + 0.6 * torch.randn(
        len(groups), len(prior)
    )
    return gap * (noise + gap * torch.eye(len(prior))[labels]), labels, groups


def grouped(**options):
    """A wrapper for batches whose last item is the ids."""
    return LabelShiftUQ(group_fn=lambda batch: batch[-1], **options)


def patients(share, rows, classes=2):
    """The last class has ``share`` of the rows and is never first. Its logit takes four values."""
    prior = torch.tensor([(1 - share) / (classes - 1)] * (classes - 1) + [share])
    labels = torch.multinomial(prior, rows, replacement=True)
    symptoms = torch.rand(rows, 3) < torch.where(labels == classes - 1, 0.5, 0.05)[:, None]
    seems = torch.where(labels < classes - 1, labels, torch.randint(classes - 1, (rows,)))
    logits = 4 * torch.eye(classes)[seems]
    logits[:, -1] = 0.8 * symptoms.sum(dim=1) - 3
    return logits, labels


def at_most(events, chance):
    """Whether an exact binomial test at level 1% lets the events have at most this ``chance``.

    It refuses so few trials that a chance 0.3 higher would pass more than one time in five.
    """
    limit = stats.binom.ppf(0.99, len(events), chance)
    assert stats.binom.cdf(limit, len(events), chance + 0.3) < 0.2, "too few trials to fail"
    return sum(events) <= limit
