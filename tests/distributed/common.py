"""What the cases of several processes share."""

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.rows import TARGET_MIX, rows
from torch_lsuq import LabelShiftUQ

EXACT = {"alpha": 0.3, "randomized": False}
SOURCE, ESTIMATION = rows(21, 11, (0.4, 0.3, 0.3)), rows(61, 12, (0.4, 0.3, 0.3))
TARGET, TEST = rows(23, 13, TARGET_MIX), rows(19, 14, TARGET_MIX)


def whole(data, **settings):
    return DataLoader(TensorDataset(*data), **{"batch_size": 4} | settings)


def part(data, rank, size, empty=None):
    """Shards of very different lengths; the rank ``empty`` gets none."""
    owners = [x for x in range(size) if x != empty]
    owner = torch.tensor(owners[1:] * 2, dtype=torch.int64)
    owner = torch.cat([owner, torch.full((len(data[0]) - len(owner),), owners[0])])
    return tuple(column[owner == rank] for column in data)


def in_one_process(network, **options):
    uq = LabelShiftUQ(network, **EXACT | options, distributed=False)
    return uq.calibrate(whole(SOURCE), estimation=whole(ESTIMATION)).adapt(whole(TARGET))


def everyones(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def assert_same_on_all_ranks(uq):
    first, *others = everyones(uq._correction.state_dict())
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0, equal_nan=True)


def assert_close(uq, expected):
    assert uq.thresholds.isfinite().any()
    for name in ("thresholds", "weights"):
        torch.testing.assert_close(getattr(uq, name), getattr(expected, name), rtol=0, atol=1e-4)
    assert uq.diagnostics.calibration_rows == 21


def assert_same_report(report, expected):
    wanted = expected.evaluate(whole(TEST))
    assert report.rows == wanted.rows == 19
    torch.testing.assert_close(dict(report), dict(wanted), rtol=0, atol=1e-3)
