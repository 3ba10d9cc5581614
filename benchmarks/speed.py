"""The time of what users call, beside TorchCP, MAPIE and one softmax. About five minutes."""

import argparse
import itertools
import os
import statistics
import time
import warnings
from collections import defaultdict
from functools import partial

import torch
import torchvision
from peers import Mapie, TorchCP, installed
from table import print_table, write_results
from trial import LIFTS, file_names, read, synthetic

from torch_lsuq import ConformalPredictor, LabelShiftUQ

SOURCE, TARGET, BATCH = 50_000, 10_000, 1024
MOST_CELLS = 10**8  # beyond this, TorchCP's calibration needs over 8 GB
OPTIONS = {
    "defaults": {},
    'preset="sharp"': {"preset": "sharp"},
    "confidence=0.95": {"confidence": 0.95},
}
PEER = "TorchCP"
INTRO = """
Times are wall-clock medians in milliseconds, with {machine}. A job of over two seconds runs once.
Brackets give the speed as a multiple of that of TorchCP's `SplitPredictor(APS())` in the same run.

Logits are float32 Gaussian noise of deviation 2, with one class a row raised by 5, 9 or 14. The
flat case has deviation 1 and a raise of 1. Prediction follows `adapt` with unequal weights, and
each call takes another batch. The first rows are `LabelShiftUQ`; `ConformalPredictor` and the peers
give sets alone. One softmax is the floor for any of them. TorchCP would need over 8 GB to calibrate
on 500,000 rows of 1,000 classes, so that case is left out.
"""


def resampled(logits, labels, rows):
    index = torch.randint(len(labels), (rows,))
    return logits[index], labels[index]


def milliseconds(device, jobs, budget=1.0):
    """Median times. The jobs take turns, so that a change of load falls on all of them.

    A job that takes over two seconds runs once. The others get at least five turns.
    """

    def timed(job):
        start = time.perf_counter()
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize()
        return 1000 * (time.perf_counter() - start)

    def turn(job):
        times = [timed(job)]
        while sum(times) < 30:
            times.append(timed(job))
        return statistics.median(times)

    first, turns = {name: timed(job) for name, job in jobs.items()}, defaultdict(list)
    quick = [name for name in jobs if first[name] < 2000]
    end = time.perf_counter() + budget
    while quick and (len(turns[quick[0]]) < 5 or time.perf_counter() < end):
        for name in quick:
            turns[name].append(turn(jobs[name]))
    return first | {name: statistics.median(times) for name, times in turns.items()}


class Tables:
    """One table a task, with a row for each job and a column for each case."""

    def __init__(self, device):
        self.device, self.cells = device, defaultdict(lambda: defaultdict(dict))

    def measure(self, task, case, jobs):
        # MAPIE runs last and alone: its BLAS threads spin on, and would slow the next job.
        last = {"MAPIE": jobs.pop("MAPIE")} if "MAPIE" in jobs else {}
        times = milliseconds(self.device, jobs) | milliseconds(self.device, last, budget=0)
        time.sleep(0.3 * len(last))
        for name, own in times.items():
            text = f"{own:,.0f}" if own >= 100 else f"{own:.3g}"
            compared = PEER in times and name not in (PEER, "one softmax")
            ratio = times[PEER] / own if compared else 0
            self.cells[task][name][case] = text + compared * f" ({ratio:.{1 + (ratio < 2)}f}x)"

    def finished(self):
        for task, jobs in self.cells.items():
            cases = list(dict.fromkeys(itertools.chain(*jobs.values())))
            rows = [[name, *(row.get(case, "") for case in cases)] for name, row in jobs.items()]
            yield "", [f"{task}, ms", *cases], rows


def in_turn(predict, batches):
    """Each call takes the next batch, as the time may depend on the values."""
    batches = itertools.cycle(batches)
    return lambda: predict(next(batches))


def measure_case(tables, case, draw, peers, options, scale=1):
    def rows(count):
        return tuple(x.to(tables.device) for x in draw(count))

    batches = rows(4 * scale * BATCH)[0].split(scale * BATCH)
    classes = batches[0].shape[1]
    fits = scale * SOURCE * classes <= MOST_CELLS
    source = rows(scale * SOURCE if fits else SOURCE)
    wrappers = {name: LabelShiftUQ(progress=False, **given) for name, given in options.items()}

    def calibrate(name):
        wrappers[name] = LabelShiftUQ(progress=False, **options[name]).calibrate(source)

    inner = ConformalPredictor()
    others = {"ConformalPredictor": inner, **peers}
    jobs = {name: partial(calibrate, name) for name in options}
    jobs |= {name: partial(other.fit, *source) for name, other in others.items()}
    if fits:
        jobs["one softmax"] = partial(source[0].softmax, 1)
        tables.measure(f"calibrate, {scale * SOURCE:,} rows", case, jobs)
    else:
        for job in jobs.values():
            job()

    weights = torch.rand(classes) * 1.8 + 0.2
    inner.reweight(weights)
    predictors = {name: uq.adapt(weights=weights) for name, uq in wrappers.items()}
    if len(options) > 1:
        predictors["a stream's step, defaults"] = wrappers["defaults"].stream()
    predictors |= others | {"one softmax": partial(torch.softmax, dim=1)}
    tasks = {f"predict {scale * BATCH:,} rows": batches, "predict one row": batches[0].split(1)}
    for task, inputs in list(tasks.items())[: 2 if scale == 1 else 1]:
        tables.measure(task, case, {name: in_turn(x, inputs) for name, x in predictors.items()})

    if fits and len(options) > 1:
        target = rows(scale * TARGET)[0]
        jobs = {f"adapt, {name}": partial(uq.adapt, target) for name, uq in wrappers.items()}
        jobs["forecast(), defaults"] = wrappers["defaults"].forecast
        jobs["one softmax"] = partial(target.softmax, 1)
        tables.measure(f"a target of {scale * TARGET:,} rows", case, jobs)


def around_a_network(device, compiled):
    source = tuple(x.to(device) for x in synthetic(1000, SOURCE, LIFTS[1000]))
    batch, weights = source[0][:BATCH], torch.rand(1000) * 1.8 + 0.2
    uq = LabelShiftUQ(progress=False).calibrate(source).adapt(weights=weights)
    network = torchvision.models.resnet18().to(device).eval()
    images = torch.randn(64, 3, 224, 224, device=device)
    # A difference of two timings of the network would drown in their noise, so the wrapper is
    # timed around a copy that returns ready logits.
    uq.model = torchvision.models.resnet18().eval()
    uq.model.forward = lambda _: batch[:64]
    jobs = {
        "ResNet-18, 64 images": partial(network, images),
        "what the wrapper adds to that": partial(uq, images),
        "adapt(weights=...)": partial(uq.fork().adapt, weights=weights),
        "from_logits, 1,024 rows": partial(uq.from_logits, batch),
    }
    with torch.no_grad():
        if compiled:
            whole = torch.compile(uq.from_logits, fullgraph=True)
            whole(batch)
            jobs["the same, compiled"] = partial(whole, batch)
        times = milliseconds(device, jobs)
    return "", ["defaults, K = 1,000", "ms"], [[name, f"{x:,.1f}"] for name, x in times.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--no-compile", action="store_true", help="torch.compile needs a compiler")
    parser.add_argument("--quick", action="store_true", help="only the defaults, beside TorchCP")
    arguments = parser.parse_args()
    device = arguments.device
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    if device.index is not None:
        torch.accelerator.set_device_index(device)
    machine = f"torch {torch.__version__} on {device} and {torch.get_num_threads()} threads"
    peer = {PEER: TorchCP(device=device)} if installed("torchcp") else {}
    peaked = {f"K = {k:,}": partial(synthetic, k, lift=lift) for k, lift in LIFTS.items()}
    tables, defaults = Tables(device), {"defaults": {}}
    if arguments.quick:
        for case, draw in peaked.items():
            measure_case(tables, case, draw, peer, defaults)
        for _, *table in tables.finished():
            print_table(*table)
        return

    peers = peer | ({"MAPIE": Mapie()} if installed("mapie") else {})
    for case, draw in peaked.items():
        measure_case(tables, case, draw, peers, OPTIONS)
    measure_case(tables, "1,000, flat", partial(synthetic, 1000, lift=1, noise=1.0), peer, defaults)
    if os.environ.get("LSUQ_DATA") and "cifar100" in file_names():
        measure_case(tables, "cifar100", partial(resampled, *read("cifar100")), peer, defaults)
    for case, draw in peaked.items():
        measure_case(tables, case, draw, peer, OPTIONS, scale=10)
    found = [*tables.finished(), around_a_network(device, not arguments.no_compile)]
    write_results("speed", "Each call's time", INTRO.format(machine=machine), found)


if __name__ == "__main__":
    main()
