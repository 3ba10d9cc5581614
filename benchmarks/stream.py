"""A stream under a moving class mix: coverage, set size, forecasts and the alarm."""

import argparse
import gzip
import math
import os
import statistics
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import torch
from table import print_table
from torch import nn
from trial import file_names, read

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

BATCHES, ROWS, SOURCE_ROWS = 300, 20, 4000
STEPS = torch.arange(BATCHES)
PACES = {  # the share of the second mix in each batch
    "stays": STEPS * 0.0,
    "drifts": STEPS / (BATCHES - 1),
    "season": (1 - torch.cos(2 * math.pi * STEPS / 100)) / 2,
    "jumps": (STEPS // 50 % 2).float(),
}
PRESETS = ("paper", "sharp")


def miscalibrated():
    """Five Gaussian classes of unequal spread, with logits that no temperature mends."""
    labels = torch.multinomial(torch.tensor([0.4, 0.3, 0.15, 0.1, 0.05]), 20_000, True)
    spread = torch.tensor([0.6, 1.0, 1.5, 1.0, 0.8])[labels, None]
    x = spread * torch.randn(20_000, 5) + 1.8 * torch.eye(5)[labels]
    return x * torch.tensor([4.0, 1.0, 2.0, 0.7, 3.0]) + 0.3 * x.square(), labels


def populations(arguments):
    """Each file, with its number of trials."""
    for name in arguments.files or [*file_names(), "synthetic"]:
        torch.manual_seed(0)
        logits, labels = miscalibrated() if name == "synthetic" else read(name)
        yield name, logits, labels, max(2, arguments.trials // (1 if logits.shape[1] <= 10 else 4))


def calibrated(logits, labels, preset):
    rows = torch.randint(len(labels), (SOURCE_ROWS,))
    uq = LabelShiftUQ(preset=preset, include_top=False, progress=False)
    return uq.calibrate((logits[rows], labels[rows]))


def moving_mix(labels, pace):
    """``(300, K)`` mixes, and the ``(300, 20)`` rows drawn at them."""
    counts = labels.bincount()
    first, second = torch.distributions.Dirichlet(torch.full((len(counts),), 0.3)).sample((2,))
    mixes = first.lerp(second, pace[:, None])
    return mixes, rows_at(labels, mixes)


def rows_at(labels, mixes, rows=ROWS):
    counts, drawn = labels.bincount(), torch.multinomial(mixes, rows, replacement=True)
    within = (torch.rand(drawn.shape) * counts[drawn]).long()
    return labels.argsort()[(counts.cumsum(0) - counts)[drawn] + within]


def run(live, batches):
    """The sets of all rows, and whether the alarm rang after each batch."""
    sets, alarms = zip(*((live(batch).sets, live.alarm) for batch in batches), strict=True)
    return torch.cat(sets), alarms


def covered(sets, labels):
    return float(sets.gather(1, labels.reshape(-1, 1)).float().mean())


def mean_size(sets):
    return float(sets.sum(dim=1).float().mean())


def one_run(uq, logits, labels, pace):
    """Coverage and size of the stream, of adapting once, and of knowing the mix; and any alarm."""
    mixes, rows = moving_mix(labels, pace)
    sets, alarms = run(uq.stream(), logits[rows])
    uq, once = uq.fork(), uq.fork().adapt(prior=mixes[0])(logits[rows.flatten()]).sets
    known = once.clone()
    # Ten batches share their mean mix, which saves most of the calls.
    means, index = mixes.view(-1, 10, mixes.shape[1]).mean(dim=1).unique(dim=0, return_inverse=True)
    for k, mix in enumerate(means):
        chosen = (index == k).repeat_interleave(10 * ROWS)
        known[chosen] = uq.adapt(prior=mix)(logits[rows.flatten()[chosen]]).sets
    figures = (covered(x, labels[rows]) for x in (sets, once, known))
    return [*figures, mean_size(sets), mean_size(known), any(alarms)]


def coverage(arguments):
    table = []
    for name, logits, labels, trials in populations(arguments):
        for preset in PRESETS:
            runs = []
            for _ in range(trials):
                uq = calibrated(logits, labels, preset)
                runs.append([one_run(uq, logits, labels, pace) for pace in PACES.values()])
            ours, once, known, size, known_size, rang = torch.tensor(runs).unbind(dim=2)
            paces = zip(ours.mean(dim=0), size.mean(dim=0) / known_size.mean(dim=0), strict=True)
            table.append(
                [
                    name,
                    preset,
                    *(f"{share:.3f} ({ratio:.2f})" for share, ratio in paces),
                    f"{ours.std(dim=0).max() / trials**0.5:.3f}",
                    f"{(ours < 0.88).float().mean():.0%}",
                    f"{(ours - known).mean(dim=0).min():+.3f}",
                    f"{once[:, 1:].mean():.3f}",
                    f"{int(rang.sum())} of {rang.numel()}",
                ]
            )
    extra = ["standard error", "runs below 0.88", "against the true mix", "adapted once", "alarms"]
    print_table(["file", "preset", *PACES, *extra], table)


def forecasts(arguments):
    table = []
    for name, logits, labels, trials in populations(arguments):
        if logits.shape[1] > 10:
            continue
        held, widths = [], []
        for _ in range(trials // 2 + 1):
            uq = calibrated(logits, labels, "sharp")
            for pace in PACES.values():
                mixes, rows = moving_mix(labels, pace)
                live, stop = uq.stream(), int(torch.randint(30, 130, ()))
                run(live, logits[rows[:stop]])
                forecast, mix = live.forecast(), mixes[stop]
                sets, probs, _ = live(logits)
                masses = (mix / labels.bincount())[labels]
                truth = {
                    "coverage": masses @ sets.gather(1, labels[:, None])[:, 0].float(),
                    "accuracy": masses @ (probs.argmax(dim=1) == labels).float(),
                    "class_mix": mix,
                }
                ends = [(torch.as_tensor(forecast[key].low), forecast[key].high) for key in truth]
                pairs = zip(truth.values(), ends, strict=True)
                held.append([((low <= x) & (x <= high)).float().mean() for x, (low, high) in pairs])
                widths.append([(high - low).mean() for low, high in ends])
        cells = zip(torch.tensor(held).mean(dim=0), torch.tensor(widths).mean(dim=0), strict=True)
        table.append([name, *(f"{share:.2f} ({width:.2f})" for share, width in cells)])
    print_table(["file", "coverage", "accuracy", "class mix"], table)


def delays(logits, labels, changes, trials):
    """For each change, the batches from its start, at batch 50, to the alarm."""
    found = {name: [] for name in changes}
    for _ in range(trials):
        uq, rows = calibrated(logits, labels, "paper"), moving_mix(labels, PACES["season"])[1]
        live = uq.stream()
        run(live, logits[rows[:50]])
        state = live.state_dict()
        for name, change in changes.items():
            live.load_state_dict(state)
            batches = enumerate(change(rows[50:110]), start=1)
            rang = (step for step, batch in batches if run(live, [batch])[1][0])
            found[name].append(next(rang, math.inf))
    return [describe_delays(steps) for steps in found.values()]


def describe_delays(steps):
    rang = [step for step in steps if step < math.inf]
    return f"{len(rang)} of {len(steps)}" + (f", {statistics.median(rang):g}" if rang else "")


def alarm(arguments):
    table = []
    for name, logits, labels, trials in populations(arguments):
        changes = {
            "noise": lambda i, x=logits: x[i] + x.std() / 2 * torch.randn_like(x[i]),
            "scaled by 0.7": lambda i, x=logits: 0.7 * x[i],
            "offsets": lambda i, x=logits: x[i] + 0.5 * torch.randn(x.shape[1]),
        }
        rang = 0
        for _ in range(trials):  # 100,000 rows, in which the source's own error would show
            rows = moving_mix(labels, PACES["jumps"])[0][::6]
            live = calibrated(logits, labels, "paper").stream()
            rang += any(run(live, logits[rows_at(labels, rows, 2000)])[1])
        table.append([name, f"{rang} of {trials}", *delays(logits, labels, changes, trials)])
    print_table(["file", "long runs with a false alarm", *changes], table)


def images(arguments):
    """A small network on Fashion-MNIST, whose images turn noisy; and the time of a step."""
    if not arguments.fashion_mnist.is_dir():
        return
    torch.manual_seed(0)
    pixels, labels = (
        torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=offset))
        for path, offset in (
            (arguments.fashion_mnist / "train-images-idx3-ubyte.gz", 16),
            (arguments.fashion_mnist / "train-labels-idx1-ubyte.gz", 8),
        )
    )
    pixels, labels = pixels.view(-1, 1, 28, 28)[:30_000] / 255, labels[:30_000].long()
    blocks = [
        (nn.Conv2d(before, after, 3), nn.ReLU(), nn.MaxPool2d(2))
        for before, after in ((1, 16), (16, 32))
    ]
    network = nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), nn.Linear(800, 10))
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    for x, y in zip(pixels[10_000:].split(64), labels[10_000:].split(64), strict=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x), y).backward()
        optimizer.step()
    network.eval().requires_grad_(False)
    pixels, labels = pixels[:10_000], labels[:10_000]
    outputs = {
        noise: torch.cat(
            [network((x + noise * torch.randn_like(x)).clamp(0, 1)) for x in pixels.split(100)]
        )
        for noise in (0, 0.05, 0.1, 0.2, 0.3)
    }
    changes = {noise: logits.__getitem__ for noise, logits in outputs.items()}
    found = delays(outputs[0], labels, changes, arguments.trials)
    accuracies = (f"{(x.argmax(dim=1) == labels).float().mean():.3f}" for x in outputs.values())
    print_table(["noise", "accuracy", "alarms"], zip(outputs, accuracies, found, strict=True))

    table = []
    for rows in (1, 20, 256):
        steps = {"network": (network, pixels[:rows])}
        for preset in PRESETS:
            uq = calibrated(outputs[0], labels, preset)
            steps[f"wrapper, {preset}"] = uq, outputs[0][:rows]
            steps[f"stream, {preset}"] = uq.stream(), outputs[0][:rows]
        table.append([rows, *(f"{milliseconds(*step):.2f}" for step in steps.values())])
    print_table(["rows a batch", *steps], table)


def milliseconds(function, batch):
    """The mean of the best of three rounds, each long enough to hold a block of rows."""
    calls = max(10, 120 // len(batch))
    times = timeit.repeat(lambda: function(batch), repeat=3, number=calls, timer=time.process_time)
    return min(times) / calls * 1e3


def fish(arguments):
    if "fish" not in file_names():
        return
    with np.load(Path(os.environ["LSUQ_DATA"], "fish.npz")) as file:
        groups = torch.from_numpy(file["group"])
    (logits, labels), ids = read("fish"), groups.unique()
    torch.manual_seed(0)
    table = []
    for split in ("random half", "first half"):
        for preset, group_fn in (("paper", None), *((x, lambda batch: batch[2]) for x in PRESETS)):
            runs = []
            for _ in range(arguments.trials if split == "random half" else 2):
                if split == "random half":
                    source = torch.isin(groups, ids[torch.randperm(len(ids))[: len(ids) // 2]])
                else:
                    source = torch.isin(groups, groups[: len(groups) // 2])
                uq = LabelShiftUQ(preset=preset, include_top=False, group_fn=group_fn)
                uq.calibrate((logits[source], labels[source], groups[source]))
                plain = uq(logits[~source]).sets
                sets, alarms = run(uq.stream(), logits[~source].split(ROWS))
                runs.append(
                    [
                        *(covered(x, labels[~source]) for x in (sets, plain)),
                        *map(mean_size, (sets, plain)),
                        any(alarms),
                    ]
                )
            ours, plain, size, plain_size, rang = torch.tensor(runs).T
            table.append(
                [
                    split,
                    preset,
                    "yes" if group_fn else "no",
                    f"{ours.mean():.3f} ({size.mean():.2f})",
                    f"{ours.min():.3f}",
                    f"{plain.mean():.3f} ({plain_size.mean():.2f})",
                    f"{int(rang.sum())} of {len(rang)}",
                ]
            )
    header = ["source", "preset", "groups", "stream", "worst run", "not adapted", "alarms"]
    print_table(header, table)


def main():
    parts = {part.__name__: part for part in (coverage, forecasts, alarm, images, fish)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--files", nargs="+")
    parser.add_argument("--trials", type=int, default=10, help="a quarter beyond 10 classes")
    parser.add_argument("--fashion-mnist", type=Path, default="/usr/share/datasets/fashion-mnist")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
