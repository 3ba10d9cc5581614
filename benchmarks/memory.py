"""Time and peak memory at ten times the usual rows and classes, and over a long pass."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings

import torch
from table import write_results
from trial import LIFTS, synthetic

PRESETS, BATCH = ("default", "sharp", "paper"), 500
SIZES = ["10000x1000", "100000x10", "100000x100", "100000x1000", "200x10000", "10000x10000"]
INTRO = """
Each line runs in a process of its own on a CPU, on synthetic logits. Memory is the growth of the
process's peak, beyond the data. The usual job has 10,000 rows and up to 1,000 classes.
"""


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def wrapper(**options):
    from torch_lsuq import LabelShiftUQ  # late, so that job.py can import another release

    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    logits, labels = synthetic(10, 200, LIFTS[10])
    LabelShiftUQ(progress=False, **options).calibrate((logits, labels)).adapt(logits)  # warms up
    return LabelShiftUQ(progress=False, **options)


def rows_of(rows, classes):
    """Made in batches, so that making them leaves no peak behind."""
    logits, labels = torch.empty(rows, classes), torch.empty(rows, dtype=torch.int64)
    for some, own in zip(logits.split(BATCH), labels.split(BATCH), strict=True):
        some[:], own[:] = synthetic(classes, len(own), LIFTS.get(classes, 18))
    return logits, labels


def cost(step, before):
    start = time.perf_counter()
    step()
    return f"{time.perf_counter() - start:.2f}", f"{peak_megabytes() - before:.0f}"


def whole_job(rows, classes, preset):
    uq, source, (target, _) = wrapper(preset=preset), rows_of(rows, classes), rows_of(rows, classes)
    before = peak_megabytes()
    found = *cost(lambda: uq.calibrate(source), before), *cost(lambda: uq.adapt(target), before)
    stored = sum(x.nbytes for x in uq.state_dict().values())
    size = f"{rows:,}", f"{classes:,}", f"{target.nbytes / 1e6:.0f}"
    return *size, preset, *found, f"{stored / 1e6:.0f}"


def long_pass(rows):
    uq, (logits, labels) = wrapper(), rows_of(1000, 1000)
    # Every batch is a new tensor, so that keeping one would show.
    stream = (
        (logits.roll(k, 1) * (1 + k * 1e-5), (labels + k) % 1000) for k in range(rows // 1000)
    )
    return f"{rows:,}", f"{rows * 4e-3:.0f}", *cost(lambda: uq.calibrate(stream), peak_megabytes())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=SIZES, help="as ROWSxCLASSES")
    parser.add_argument("--rows", type=int, nargs="+", default=[50_000, 500_000], help="of a pass")
    arguments = parser.parse_args()
    cases = [(*map(int, x.split("x")), preset) for x in arguments.sizes for preset in PRESETS]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_lsuq", "scipy.special"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        jobs = pool.starmap(whole_job, cases, chunksize=1)
        passes = pool.map(long_pass, arguments.rows, chunksize=1)
    steps = ["calibrate, s", "peak, MB", "adapt, s", "peak by then, MB", "stored, MB"]
    tables = [
        (
            "## As many source as target rows",
            ["rows", "classes", "logits, MB", "preset", *steps],
            jobs,
        ),
        (
            "## A stream of 1,000-class logits, with the defaults",
            ["rows", "logits, MB", *steps[:2]],
            passes,
        ),
    ]
    write_results("memory", "Large data", INTRO, tables)


if __name__ == "__main__":
    main()
