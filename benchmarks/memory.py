"""Time and peak memory of calibrate() on a stream of 1,000-class logits, default options."""

import argparse
import multiprocessing
import resource
import sys
import time

import torch
from table import write_results


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(rows):
    from torch_lsuq import LabelShiftUQ  # late, so that job.py can import another release

    torch.manual_seed(0)
    logits = 2 * torch.randn(1000, 1000) + 14 * torch.eye(1000)
    labels = torch.multinomial(logits.softmax(dim=1), 1)[:, 0]
    # Every batch is a new tensor, so that keeping one would show.
    stream = (
        (logits.roll(k, 1) * (1 + k * 1e-5), (labels + k) % 1000) for k in range(rows // 1000)
    )
    before, start = peak_megabytes(), time.perf_counter()
    LabelShiftUQ(progress=False).calibrate(stream)
    seconds, growth = time.perf_counter() - start, peak_megabytes() - before
    return f"{rows:,}", f"{rows * 4e-6:g}", f"{seconds:.1f}", f"{growth:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[50_000, 500_000, 5_000_000])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(measure, parser.parse_args().rows, chunksize=1)
    header = ["rows", "logits, GB", "seconds", "growth of the process, MB"]
    intro = "This is `calibrate` with the defaults on a CPU, on a stream of 1,000-class logits."
    write_results("memory", "Memory of a long pass", intro, [("", header, rows)])


if __name__ == "__main__":
    main()
