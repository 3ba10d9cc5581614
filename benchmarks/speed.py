"""Time to fit and to predict, beside TorchCP and MAPIE; the wrapper's overhead; compiled speed."""

import argparse
import os
import statistics
import time
import warnings
from functools import partial

import torch
import torchvision
from peers import Mapie, TorchCP, installed
from table import print_table
from trial import file_names, read

from torch_lsuq import ConformalPredictor, LabelShiftUQ

FIT_ROWS, BATCH = 50_000, 1024


def synthetic(classes, lift, noise=2.0):
    logits = noise * torch.randn(FIT_ROWS + BATCH, classes)
    logits[torch.arange(len(logits)), torch.randint(classes, (len(logits),))] += lift
    return logits, torch.multinomial(logits.softmax(dim=1), 1)[:, 0]


def cases():
    for classes, lift in ((10, 5), (100, 9), (1000, 14)):
        yield f"K = {classes:,}", *synthetic(classes, lift)
    yield "K = 1,000, flat", *synthetic(1000, 1, noise=1.0)
    if os.environ.get("LSUQ_DATA") and "cifar100" in file_names():
        logits, labels = read("cifar100")
        rows = torch.randint(len(labels), (FIT_ROWS + BATCH,))
        yield "cifar100", logits[rows], labels[rows]


def milliseconds(device, *jobs, budget=3.0):
    """Median times. The jobs take turns, so that a change of load falls on all of them."""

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

    for job in jobs:
        timed(job)
    rounds, end = [], time.perf_counter() + budget
    while len(rounds) < 5 or time.perf_counter() < end:
        rounds.append([turn(job) for job in jobs])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def beside(device, own, peers):
    """Our time, then each peer's with how many times longer it is."""
    # MAPIE runs last and alone: its BLAS threads spin on, and would slow the next job.
    mine, *theirs = milliseconds(device, own, *peers[:1])
    theirs += [milliseconds(device, job)[0] for job in peers[1:]]
    time.sleep(0.5)
    return [f"{mine:.3g}", *(f"{t:,.{1 if t >= 10 else 2}f} ({t / mine:.1f}x)" for t in theirs)]


def against_peers(device, peers):
    fits, predictions = [], []
    for name, logits, labels in cases():
        data = logits[BATCH:].to(device), labels[BATCH:].to(device)
        batch, weights = logits[:BATCH].to(device), torch.rand(logits.shape[1]) * 1.8 + 0.2
        own = ConformalPredictor()

        def fit(own=own, data=data, weights=weights):
            own.fit(*data).reweight(weights)

        fits.append([name, *beside(device, fit, [partial(p.fit, *data) for p in peers.values()])])
        jobs = [partial(peer, batch) for peer in peers.values()]
        predictions.append([name, *beside(device, partial(own, batch), jobs)])
    print_table([f"fit {FIT_ROWS:,} rows, ms", "torch_lsuq", *peers], fits)
    print_table([f"predict {BATCH:,} rows, ms", "torch_lsuq", *peers], predictions)


def whole_wrapper(device, compiled):
    logits, labels = (x.to(device) for x in synthetic(1000, 14))
    network = torchvision.models.resnet18().to(device).eval()
    source, batch = (logits[BATCH:], labels[BATCH:]), logits[:BATCH]
    uq = LabelShiftUQ(progress=False).calibrate(source, estimation=synthetic(1000, 14))
    weights, images = torch.rand(1000) * 1.8 + 0.2, torch.randn(64, 3, 224, 224, device=device)
    uq.adapt(weights=weights)
    # A difference of two timings of the network would drown in their noise, so the wrapper is
    # timed around a copy that returns ready logits.
    shell = torchvision.models.resnet18().eval()
    shell.forward = lambda _: batch[:64]
    uq.model = shell
    with torch.no_grad():
        forward, added = milliseconds(device, lambda: network(images), lambda: uq(images))
    jobs = {
        "adapt(weights=...), 50,000 rows": lambda: uq.adapt(weights=weights),
        "from_logits, 1,024 rows": lambda: uq.from_logits(batch),
    }
    if compiled:
        jobs["the same, compiled"] = partial(torch.compile(uq.from_logits, fullgraph=True), batch)
    rows = [
        ["ResNet-18, 64 images", f"{forward:.0f}"],
        ["what the wrapper adds to that", f"{added:.2f} ({added / forward:.2%})"],
        *([name, f"{milliseconds(device, job)[0]:.3g}"] for name, job in jobs.items()),
    ]
    print_table(["LabelShiftUQ at K = 1,000", "ms"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--no-compile", action="store_true", help="torch.compile needs a compiler")
    arguments = parser.parse_args()
    device, peers = arguments.device, {}
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    if device.index is not None:
        torch.accelerator.set_device_index(device)
    if installed("torchcp"):
        peers["TorchCP"] = TorchCP(device=device)
    if installed("mapie"):
        peers["MAPIE"] = Mapie()
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads")
    against_peers(device, peers)
    whole_wrapper(device, not arguments.no_compile)


if __name__ == "__main__":
    main()
