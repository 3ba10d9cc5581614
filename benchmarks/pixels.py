"""Time and peak memory on many 512 x 512 outputs of 21 classes, with layout="pixels"."""

import argparse
import multiprocessing
import time
import warnings

import torch
from memory import peak_megabytes
from table import write_results

from torch_lsuq import LabelShiftUQ

SIDE, CLASSES, BATCH = 512, 21, 2


def measure(job, images):
    warnings.simplefilter("ignore")  # the images are copies of two, with their classes renamed
    torch.manual_seed(0)
    labels = torch.randint(CLASSES, (BATCH, SIDE, SIDE))
    logits = torch.randn(BATCH, CLASSES, SIDE, SIDE)
    logits.scatter_add_(1, labels[:, None], torch.full((BATCH, 1, SIDE, SIDE), 3.0)).mul_(3)

    def stream(count):
        # Every batch is a new tensor, so that keeping one would show.
        return ((logits.roll(k, 1), (labels + k) % CLASSES) for k in range(count // BATCH))

    uq, before = LabelShiftUQ(layout="pixels", progress=False), peak_megabytes()
    if job != "calibrate":
        uq.calibrate(stream(8))
    start = time.process_time()
    getattr(uq, job)(stream(images))
    seconds, growth = time.process_time() - start, peak_megabytes() - before
    gigabytes = images * SIDE**2 * CLASSES * 4e-9
    return job, f"{images:,}", f"{gigabytes:.1f}", f"{seconds:.1f}", f"{growth:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, nargs="+", default=[40, 200])
    images = parser.parse_args().images
    # evaluate() scores every pixel, so it gets a tenth of the images.
    jobs = [(job, count) for job in ("calibrate", "adapt") for count in images]
    jobs += [("evaluate", max(BATCH, count // 10)) for count in images]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, jobs, chunksize=1)
    header = ["call", "images", "logits, GB", "CPU seconds", "growth of the process, MB"]
    intro = (
        f"Outputs of {SIDE} x {SIDE} pixels and {CLASSES} classes, in batches of {BATCH}, with "
        f'`layout="pixels"` on {torch.get_num_threads()} CPU thread(s) and torch '
        f"{torch.__version__}. The memory of `adapt` and `evaluate` includes a calibration."
    )
    write_results("pixels", "Time and memory on pixels", intro, [("", header, rows)])


if __name__ == "__main__":
    main()
