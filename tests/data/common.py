import torch

from torch_lsuq import LabelShiftUQ
from torch_lsuq._engine.passes import run_pass
from torch_lsuq._wrapper import session_of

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
    """How a wrapper with these arguments reads. It remembers what the source looked like."""
    return session_of(LabelShiftUQ(model, progress=False, **options))


def read(session, data, name="source"):
    """The logits, labels and groups that one pass gives to the mathematics."""
    found = run_pass(session.reader, session.group, data, name, None, list)[0]
    columns = zip(*((rows.logits, rows.labels, rows.groups) for rows in found), strict=True)
    return [None if parts[0] is None else torch.cat(parts) for parts in columns]
