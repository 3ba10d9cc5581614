"""Sites that differ in their class mix, and in a drift that the outputs do not show."""

import torch

from tests import populations
from torch_lsuq import LabelShiftUQ


def site(rows=400, gap=1.3, spread=0.15):
    """The model takes every site to be as easy as the source, whose gap is 2."""
    mix = torch.tensor(populations.TARGET) * (0.3 * torch.randn(3)).exp()
    labels = torch.multinomial(mix, rows, replacement=True)
    features = torch.randn(rows, 3) + (gap + spread * torch.randn(())) * torch.eye(3)[labels]
    return 2 * features + torch.tensor(populations.SOURCE).log(), labels


def sites(count, rows=400, **more):
    return {f"site {s}": site(rows, **more) for s in range(count)}


def calibrated(model=None, **options):
    options = {"preset": "sharp", "seed": 0} | options
    return LabelShiftUQ(model, **options).calibrate(populations.source(3000))
