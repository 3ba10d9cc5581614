"""A population of correlated labels, in which only the mix of label sets can change."""

import torch

NAMES = ["cat", "dog", "bird", "fish", "frog"]
THETA = torch.tensor([1.2, -1.0, 0.8, 0.0, -0.5])
SETS = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 5)


def mix(theta=None):
    """The chance of each of the 32 sets. Cats come with dogs."""
    logs = SETS @ torch.tensor([-1.6, -1.3, -2.0, -1.5, -1.8]) + 1.2 * SETS[:, 0] * SETS[:, 1]
    return (logs if theta is None else logs + SETS @ theta).softmax(0)


def draw(rows, theta=None, *, chances=None, leak=0.5):
    """With ``leak``, each label also raises its neighbour's logit."""
    y = SETS[torch.multinomial(mix(theta) if chances is None else chances, rows, True)]
    return 2.5 * y + leak * y.roll(1, 1) - 2 + torch.randn(rows, 5), y.long()


def row_recall(sets, labels):
    return float(((sets & (labels > 0)).sum(1) / labels.sum(1)).nanmean())
