import torch

from tests import populations
from torch_lsuq import LabelShiftUQ

NAMES = ["ill", "well", "unclear"]
COSTS = [[0, 9, 4], [1, 0, 1], [2, 3, 0]]
AIMS = {
    "max_error": {"max_error": 0.08},
    "recall": {"recall": {"ill": 0.9}},
    "precision": {"precision": {"ill": 0.85, "unclear": 0.85}},
    "costs": {"costs": COSTS, "abstain_cost": 0.5},
}


def adapted(model=None, **options):
    uq = LabelShiftUQ(model, **{"seed": 0, "class_names": NAMES} | options)
    return uq.calibrate(populations.source()).adapt(populations.target())


def awkward_rows(rows=60):
    logits = populations.target(rows)[0]
    logits[0, 1], logits[1, 2], logits[2], logits[3, 0] = torch.nan, torch.inf, 0, -torch.inf
    return logits


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, equal_nan=True)
