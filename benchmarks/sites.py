"""Many sites from one calibration: the time and memory of a fork that adapts, and its coverage."""

import argparse
import itertools
import time
import warnings

import torch
from table import write_results
from trial import draw_trial, exact_coverage, file_names, read

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

INTRO = """
Each site has 2,000 unlabelled rows at a mix from Dirichlet(0.3), and all share one source of 4,000
rows. The network holds 100 MB of weights and passes stored logits on, so the times, in CPU
milliseconds a site, leave out its forward pass. Memory is that of all tensors. Coverage is the
sites' mean at alpha 0.1, with the share of sites below 0.88.
"""


def megabytes(modules):
    """Of all their tensors, with those that they share counted once."""
    tensors = (x for m in modules for x in itertools.chain(m.parameters(), m.buffers()))
    storages = {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in tensors}
    return sum(storages.values()) / 1e6


def measure(name, preset, count):
    torch.manual_seed(0)
    logits, labels = read(name)
    network = torch.nn.Identity()
    network.weight = torch.nn.Parameter(torch.empty(25_000_000))  # as large as a ResNet-50
    uq = LabelShiftUQ(network, preset=preset, include_top=False, progress=False)
    uq.calibrate(draw_trial(logits, labels).source).fork().adapt(logits[:500])  # warms up

    sites, seconds, coverages = [], torch.zeros(2), []
    for _ in range(count):
        trial = draw_trial(logits, labels)
        start = time.process_time()
        site = uq.fork()
        forked = time.process_time()
        sites.append(site.adapt(trial.target))
        seconds += torch.tensor([forked - start, time.process_time() - forked])
        coverages.append(
            [
                exact_coverage(lambda x, m=module: m(x).sets, logits, labels, trial.weights)
                for module in (site, uq)
            ]
        )
    one, coverages = megabytes([uq]), torch.tensor(coverages).T
    return [
        name,
        preset,
        *(f"{1e3 * x / count:.1f}" for x in seconds),
        f"{one:.1f}",
        f"{megabytes([uq, *sites]):.1f}",
        *(f"{x.mean():.3f} ({(x < 0.88).float().mean():.0%})" for x in coverages),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", nargs="+")
    parser.add_argument("--sites", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    rows = [
        measure(name, preset, arguments.sites)
        for name in arguments.files or file_names()
        for preset in ("default", "sharp")
    ]
    header = ["fork, ms", "adapt, ms", "one wrapper, MB", "with all sites, MB"]
    header = ["file", "preset", *header, "sites' coverage", "not adapted"]
    write_results("sites", f"{arguments.sites} sites", INTRO, [("", header, rows)])


if __name__ == "__main__":
    main()
