"""Work over rows stays on the GPU: what each step copies to the host, and how often it waits.

``python -m tests.test_transfers`` prints the counts with 40 MB of logits a side.
"""

import warnings

import pytest
import torch

from benchmarks.gpu_check import POSITIONS, Job
from tests.simulated_cuda import SimulatedCuda
from torch_lsuq import LabelShiftUQ

SETUPS = {
    "default": {},
    "sharp": {"preset": "sharp"},
    "confidence": {"confidence": 0.9},
    "groups": {"group_fn": lambda batch: batch[2]},
}
# At a tenth of the size at which 10 MB is the limit: 4 MB of logits a side.
ROWS, CLASSES, MOST_BYTES, MOST_WAITS = 25_000, 40, 1e6, 2000


def transfers(setup, rows, classes):
    """For each step, the bytes that it copies to the host and its waits, both by line."""
    found = {}
    with SimulatedCuda() as cuda, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        job, ids = Job(cuda.device, rows, classes), torch.arange(rows, device="cuda") // POSITIONS
        source, target = ((*x, ids) if setup == "groups" else x for x in (job.source, job.target))
        few = tuple(x[:1000] for x in target)
        uq = LabelShiftUQ(seed=0, progress=False, **SETUPS[setup]).calibrate(source)
        steps = {
            "adapt": lambda: uq.adapt(target),
            "evaluate": lambda: uq.evaluate(target),
            "forecast": uq.forecast,
            "error policy": lambda: uq.policy(max_error=0.1),
            "recall policy": lambda: uq.policy(recall={0: 0.8}),
            "adapt with labels": lambda: uq.adapt(target, labelled=few),
            "forecast with labels": uq.forecast,
            "policy with labels": lambda: uq.policy(max_error=0.1),
        }
        for name, step in steps.items():
            cuda.reset_counts()
            step()
            found[name] = cuda.copied, cuda.waits
    return found


@pytest.mark.parametrize("setup", SETUPS)
def test_no_step_copies_the_rows_or_waits_for_each(setup):
    for step, (copied, waits) in transfers(setup, ROWS, CLASSES).items():
        assert copied.total() <= MOST_BYTES, (step, copied.most_common(5))
        assert 0 < waits.total() <= MOST_WAITS, (step, waits.most_common(5))


if __name__ == "__main__":
    for classes in (10, 100, 1000):
        for setup in SETUPS:
            for step, (copied, waits) in transfers(setup, 10**7 // classes, classes).items():
                size, worst = copied.total() / 1e6, copied.most_common(1)[0][0]
                print(
                    f"K={classes} {setup}, {step}: {size:.1f} MB ({worst}),", waits.total(), "waits"
                )
