import torch

from torch_lsuq import LabelShiftUQ
from torch_lsuq._data.distributed import Ranks
from torch_lsuq._data.options import Reading
from torch_lsuq._data.passes import run_pass
from torch_lsuq._data.reader import Reader

NAMES = ["cat", "dog", "emu"]


def outcome(source, target, model=None, **options):
    uq = (
        LabelShiftUQ(model, seed=1, progress=False, calibration=None, **options)
        .calibrate(source)
        .adapt(target)
    )
    return torch.cat([uq.weights, uq.thresholds.float()])


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def reader_of(model=None, **options):
    defaults = {"outputs": "logits", "batch_fn": None, "output_fn": None, "progress": False}
    return Reader(model, Reading(**defaults | options))


def read(reader, data, name="source", group=None):
    """The logits, labels and groups that one pass gives to the mathematics."""
    (found,) = run_pass(reader, group or Ranks(), data, name, None, list)
    columns = zip(*(rows[:3] for rows in found), strict=True)
    return [None if parts[0] is None else torch.cat(parts) for parts in columns]
