"""Time and memory of the whole job, beside TorchCP with abstention's EM, and another checkout."""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings

import torch
from memory import peak_megabytes
from peers import TorchCP, abstention_em, installed
from table import write_results
from trial import LIFTS, synthetic

ROWS, BATCH = 10_000, 1024
MOST_CELLS_FOR_PEER = 10**7  # it takes a minute there
OURS, PEER = "torch_lsuq", "TorchCP and abstention"
PRESETS = ("sharp", "paper")
JOB, MEMORY = 'the job with `preset="{}"`', "memory of the first job, MB"
INTRO = """
The job is to calibrate, adapt and predict, on as many source as target rows of synthetic logits,
with a target mix from Dirichlet(0.3). The peer is TorchCP's APS for the sets, and abstention's EM
with bias-corrected scaling for the probabilities. Unlike the peer, both presets also test whether
label shift holds. `"paper"` repeats that test more carefully if its p-value is below 0.1, which is
common here because the target repeats rows.

Each column of each package runs in a process of its own, one after the other, with {threads}
threads on a CPU. Times are median seconds. Brackets say how many times as long as `torch_lsuq` a
row takes. Memory is the growth of the process's peak.
"""


def data(classes, rows):
    torch.manual_seed(0)
    logits, labels = synthetic(classes, rows, LIFTS[classes])
    weights = torch.distributions.Dirichlet(torch.full((classes,), 0.3)).sample()
    pool, pooled_labels = synthetic(classes, rows, LIFTS[classes])
    return (logits, labels), pool[torch.multinomial(weights[pooled_labels], rows, True)]


def seconds(job, clock, budget=3.0):
    times = []
    while sum(times) < budget:
        start = clock()
        job()
        times.append(clock() - start)
    return statistics.median(times)


def our_jobs(source, target):
    from torch_lsuq import LabelShiftUQ

    def calibrated(**options):
        return LabelShiftUQ(progress=False, **options).calibrate(source)

    for preset in PRESETS:
        yield JOB.format(preset), lambda x=preset: calibrated(preset=x).adapt(target)(target)
    sharp, default = calibrated(preset="sharp"), calibrated().adapt(target)
    yield "adapt and forecast", lambda: sharp.adapt(target).forecast()
    yield "the default's calibrate", calibrated
    yield f"the default's prediction of {BATCH:,} rows", lambda: default(target[:BATCH])


def peer_jobs(source, target):
    yield PEER, lambda: (TorchCP().fit(*source)(target), abstention_em(*source)(target))


def measure(package, path, classes, rows, clock):
    sys.path[:0] = [path] if path else []
    warnings.simplefilter("ignore")
    jobs = peer_jobs if package == PEER else our_jobs
    for _, job in jobs(*data(10, 500)):  # loads what is imported late
        job()
    source, target = data(classes, rows)
    found, before = {}, peak_megabytes()
    for name, job in jobs(source, target):
        first = seconds(job, clock, 1e-9)
        found.setdefault(MEMORY, peak_megabytes() - before)
        found[name] = first if first > 5 else seconds(job, clock)
    return found | {JOB.format(x): found[PEER] for x in PRESETS if package == PEER}


def table(packages, rows, clock):
    cases = [
        (x, k) for k in LIFTS for x in packages if x != PEER or k * rows <= MOST_CELLS_FOR_PEER
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        arguments = [(x, packages[x], k, rows, clock) for x, k in cases]
        found = dict(zip(cases, pool.starmap(measure, arguments, chunksize=1), strict=True))

    def cell(name, package, classes):
        own = found.get((package, classes), {}).get(name)
        if own is None or "MB" in name:
            return "" if own is None else f"{own:.0f}"
        return f"{own:.3g}" + f" ({own / found[OURS, classes][name]:.1f}x)" * (package != OURS)

    lines = [
        [name, package, *(cell(name, package, k) for k in LIFTS)]
        for name in sorted(found[cases[0]], key=lambda name: "MB" in name)
        for package in packages
    ]
    header = ["", "", *(f"K = {k:,}" for k in LIFTS)]
    return f"## {rows:,} rows", header, [line for line in lines if any(line[2:])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", help="a folder with another release, named after it")
    parser.add_argument("--rows", type=int, nargs="+", default=[ROWS])
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine, on one thread")
    arguments = parser.parse_args()
    packages = {OURS: None} | ({PEER: None} if installed("torchcp", "abstention") else {})
    if arguments.baseline:
        packages[arguments.baseline.rstrip("/").rpartition("/")[2]] = arguments.baseline
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    tables = [table(packages, rows, clock) for rows in arguments.rows]
    write_results("job", "The whole job", INTRO.format(threads=torch.get_num_threads()), tables)


if __name__ == "__main__":
    main()
