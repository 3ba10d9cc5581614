import torch

from tests import populations
from torch_lsuq import LabelShiftUQ

FIRST, SECOND = (0.8, 0.1, 0.1), (0.05, 0.15, 0.8)


def calibrated(model=None, rows=2000, **options):
    return LabelShiftUQ(model, **{"seed": 0, **options}).calibrate(populations.source(rows))


def batches(mix, count, rows=20, gap=2.0):
    """``count`` batches of logits, and their labels."""
    logits, labels = populations.draw(mix, count * rows, source=populations.SOURCE, gap=gap)
    return logits.view(count, rows, -1), labels.view(count, rows)


def feed(live, logits):
    """The sets and the probabilities of each batch, stacked."""
    sets, probs, _ = zip(*map(live.from_logits, logits), strict=True)
    return torch.stack(sets), torch.stack(probs)


def same_state(one, other):
    return one.keys() == other.keys() and all(
        torch.equal(one[key].nan_to_num(), other[key].nan_to_num()) for key in one
    )
