"""Streams: real ones, late labels, a history, a moving mix, forecasts and the alarm.

With all parts and files, it writes docs/results/stream.md.
"""

import argparse
import inspect
import math
import os
import re
import statistics
import time
import timeit
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import torch
from table import print_table, write_results
from trial import file_names, read

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

INTRODUCTION = """
[theory.md](../theory.md) describes the method, and [benchmarks.md](../benchmarks.md) the machine
and the data's makers. alpha is 0.1, `include_top=False`, and a batch has 20 rows. The run took
{minutes:.0f} minutes on one core.
"""
BATCHES, ROWS, SOURCE_ROWS, REAL_ROWS = 300, 20, 4000, 8000
STEPS = torch.arange(BATCHES)
PACES = {  # the share of the second mix in each batch
    "stays": STEPS * 0.0,
    "drifts": STEPS / (BATCHES - 1),
    "season": (1 - torch.cos(2 * math.pi * STEPS / 100)) / 2,
    "jumps": (STEPS // 50 % 2).float(),
}
PRESETS = ("default", "sharp")
IN_TIME = ("bank", "crisis", "electricity", "gss", "rodents")
WARNINGS = {"chosen": "no random draw", "repeated": "already had", "misfit": "do not fit|order"}


def wrapper(preset, seed=None):
    return LabelShiftUQ(preset=preset, include_top=False, progress=False, seed=seed)


def figures(sets, probs, labels):
    """Coverage, set size and Brier score."""
    own = labels.reshape(-1, 1)
    brier = probs.square().sum(dim=1) - 2 * probs.gather(1, own)[:, 0] + 1
    return torch.stack([x.float().mean() for x in (sets.gather(1, own), sets.sum(dim=1), brier)])


def cell(found):
    return "{:.3f}, {:.2f}, {:.3f}".format(*found)


def run(live, logits, labels, given=None, delay=5):
    """The figures over all rows, and the alarm's share of the batches."""
    predictions, rang = [], 0
    for step, batch in enumerate(logits.split(ROWS)):
        predictions.append(live(batch))
        rang += live.alarm
        if given is not None and step >= delay:
            live.feedback(predictions[step - delay], given[(step - delay) * ROWS :][:ROWS])
    sets, probs, _ = map(torch.cat, zip(*predictions, strict=True))
    return figures(sets, probs, labels), rang / len(predictions)


def real_files(arguments):
    folder = Path(os.environ["LSUQ_DATA"])
    paths = [*sorted(folder.glob("natural/*.npz")), *sorted(folder.glob("hard/*.npz"))]
    return [path for path in paths if not arguments.files or path.stem in arguments.files]


def columns(path):
    with np.load(path) as file:
        return [torch.from_numpy(file[x]) for x in ("logits", "labels", "source", "domain")]


def thinned(chosen, most=REAL_ROWS):
    rows = chosen.nonzero()[:, 0]
    return rows[torch.linspace(0, len(rows) - 1, min(len(rows), most)).round().long()]


def some(labels, share=0.05):
    return labels.where(torch.rand(len(labels)) < share, -100)


@cache
def real_stream(path, preset):
    """A wrapper for the file's source, and its target rows in order."""
    logits, labels, source, _ = columns(path)
    rows = thinned(~source)
    return (
        wrapper(preset, 0).calibrate((logits[source], labels[source])),
        logits[rows],
        labels[rows],
    )


def real(arguments):
    """Real streams

    A file's target rows in order, thinned evenly to 8,000, without groups. Cells give coverage, set
    size and Brier score. Late labels are a random 5% of the rows, five batches later; their cell is
    the mean of two draws, with other rows for each preset. `hate` is outside the means.
    """
    rows = []
    for preset in PRESETS:
        means = []
        for path in real_files(arguments):
            uq, logits, labels = real_stream(path, preset)
            plain = figures(*uq.fork()(logits)[:2], labels)
            blind, rang = run(uq.stream(), logits, labels)
            draws = (some(labels) for _ in range(2))
            late = torch.stack([run(uq.stream(), logits, labels, given)[0] for given in draws])
            found = torch.stack([plain, blind, late.mean(dim=0)])
            means += [found] * (path.parent.name == "natural")
            extra = f"{late[:, 0].min():.3f}", f"{rang:.0%}"
            rows.append([path.stem, preset, *map(cell, found), *extra])
        if means:
            rows.append(["**mean**", preset, *map(cell, torch.stack(means).mean(dim=0)), "", ""])
    header = ["never adapting", "no labels", "late labels", "lower draw", "batches in alarm"]
    return ["file", "preset", *header], rows


def history(arguments):
    """A history

    The files whose periods follow time, with `"sharp"`. The history is 400 rows of each period in
    the first half, in order, and the stream is at most 4,000 rows of the second half. The wrapper
    has seen no target. Cells and late labels are as above, from one draw.
    """
    rows, means = [], []
    for path in (x for x in real_files(arguments) if x.stem in IN_TIME):
        uq, (logits, labels, source, periods) = real_stream(path, "sharp")[0], columns(path)
        ids, sites = periods[~source].unique(), {}
        for period in ids[: len(ids) // 2].tolist():
            own = thinned(~source & (periods == period), 400)
            sites[period] = logits[own], labels[own]
        later = thinned(~source & (periods >= ids[len(ids) // 2]), REAL_ROWS // 2)
        logits, labels, given = logits[later], labels[later], some(labels[later])
        wrappers = uq, uq.fork().add_history(sites, ordered=True)
        found = [run(x.stream(), logits, labels, y) for y in (None, given) for x in wrappers]
        means.append(torch.stack([x for x, _ in found]))
        rows.append([path.stem, *map(cell, means[-1]), f"{found[0][1]:.0%}, {found[1][1]:.0%}"])
    rows += [["**mean**", *map(cell, torch.stack(means).mean(dim=0)), ""]] if means else []
    header = ["no labels", "with the history", "late labels", "with the history"]
    return ["file", *header, "batches in alarm without it, and with it"], rows


def warned(live, logits, labels, chosen, whole):
    """The kinds of warnings that labels for the chosen rows get, and the wary forecasts."""
    wary = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        batches = zip(*(x.split(100) for x in (logits, labels, chosen)), strict=True)
        for step, (batch, own, kept) in enumerate(batches, start=1):
            given = live(batch)
            if whole:
                live.feedback(given, own.where(kept, -100))
            else:
                live.feedback([part[kept] for part in given], own[kept])
            if step % 40 == 0 and not whole:
                wary.append("latest rows" in live.forecast().basis)
    said = " ".join(str(x.message) for x in caught)
    return {kind for kind, words in WARNINGS.items() if re.search(words, said)}, wary


def honest(arguments):
    """Warnings about labels

    The real streams with `"sharp"`, in batches of 100. Cells name the warnings of a run: that the
    rows were chosen, that they are repeated, or that the labels do not fit the outputs. In the last
    two columns a warning is wanted. A wary forecast, of one every 4,000 rows of the first two runs,
    is one that does not rest on the labels alone.
    """
    rows = []
    for path in real_files(arguments):
        uq, logits, labels = real_stream(path, "sharp")
        u, doubt = torch.rand(len(labels)), -logits.softmax(dim=1).amax(dim=1)
        choices = [(u < 0.05, False), (u < 1, False), (u < 0.5, True)]
        choices += [(torch.arange(len(u)) // 20 % 10 == 0, True)]
        choices += [(labels == labels.mode().values, True), (doubt > doubt.quantile(0.9), True)]
        found = [warned(uq.stream(), logits, labels, *choice) for choice in choices]
        wary = [x for _, own in found for x in own]
        kinds = (", ".join(sorted(x)) or "none" for x, _ in found)
        rows.append([path.stem, f"{sum(wary)} of {len(wary)}", *kinds])
    header = ["a random 5%", "all", "a random half", "20 rows in every 200"]
    return ["file", "wary forecasts", *header, "the commonest class", "the least sure tenth"], rows


def months(arguments):
    """The mix, month by month

    `electricity` with `"sharp"`, a month a batch and then all its labels: the mean absolute error
    of the share of class 1. The share jumps from month to month, so nothing foretells it better
    than the source's mix does. The last figure is from the labels that it is compared with.
    """
    path = Path(os.environ["LSUQ_DATA"], "natural", "electricity.npz")
    (logits, labels, source, periods), errors = columns(path), []
    live, last = real_stream(path, "sharp")[0].stream(), labels[source].float().mean()
    for period in periods[~source].unique():
        rows = ~source & (periods == period)
        before, given = live.target_prior[1], live(logits[rows])
        shares = [labels[source].float().mean(), last, before, live.target_prior[1]]
        live.feedback(given, labels[rows])
        last = labels[rows].float().mean()
        errors.append((torch.stack([*shares, live.target_prior[1]]) - last).abs())
    header = ["the source's mix", "last month's labels", "`target_prior` before the month"]
    cells = [f"{x:.3f}" for x in torch.stack(errors).mean(dim=0)]
    return [*header, "after its rows", "after its labels"], [cells]


def miscalibrated():
    """Five Gaussian classes of unequal spread, with logits that no temperature mends."""
    labels = torch.multinomial(torch.tensor([0.4, 0.3, 0.15, 0.1, 0.05]), 20_000, True)
    spread = torch.tensor([0.6, 1.0, 1.5, 1.0, 0.8])[labels, None]
    x = spread * torch.randn(20_000, 5) + 1.8 * torch.eye(5)[labels]
    return x * torch.tensor([4.0, 1.0, 2.0, 0.7, 3.0]) + 0.3 * x.square(), labels


def populations(arguments, usual):
    """Each file, with its number of trials."""
    known = [*file_names(), "synthetic"]
    for name in (x for x in arguments.files or usual or known if x in known):
        torch.manual_seed(0)
        logits, labels = miscalibrated() if name == "synthetic" else read(name)
        yield name, logits, labels, max(1, arguments.trials // (1 if logits.shape[1] <= 10 else 2))


def calibrated(logits, labels, preset):
    rows = torch.randint(len(labels), (SOURCE_ROWS,))
    return wrapper(preset).calibrate((logits[rows], labels[rows]))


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


def one_run(uq, logits, labels, pace):
    """The figures of never adapting, of the stream and of knowing the mix; and any alarm."""
    mixes, rows = moving_mix(labels, pace)
    logits, labels, uq = logits[rows.flatten()], labels[rows.flatten()], uq.fork()
    ours, rang = run(uq.stream(), logits, labels)
    sets, probs, _ = (x.clone() for x in uq(logits))
    plain = figures(sets, probs, labels)
    # Ten batches share their mean mix, which saves most of the calls.
    means, index = mixes.view(-1, 10, mixes.shape[1]).mean(dim=1).unique(dim=0, return_inverse=True)
    for k, mix in enumerate(means):
        chosen = (index == k).repeat_interleave(10 * ROWS)
        sets[chosen], probs[chosen], _ = uq.adapt(prior=mix)(logits[chosen])
    return torch.stack([plain, ours, figures(sets, probs, labels)]), rang > 0


def moving(arguments):
    """A moving mix

    Label shift holds exactly. Over 300 batches the mix stays at one draw from Dirichlet(0.3),
    drifts evenly to another, swings between the two with a season of 100 batches, or jumps between
    them every 50. The source has 4,000 rows. Cells give coverage, set size and Brier score, over
    runs at all four paces. "True mix" is a wrapper that is told the mix every ten batches.
    "synthetic" is five Gaussian classes with logits that no temperature calibrates.
    """
    rows = []
    for name, logits, labels, trials in populations(arguments, None):
        for preset in PRESETS:
            wrappers = (calibrated(logits, labels, preset) for _ in range(trials))
            runs = [one_run(uq, logits, labels, x) for uq in wrappers for x in PACES.values()]
            found = torch.stack([x for x, _ in runs])
            counts = int((found[:, 1, 0] < 0.88).sum()), sum(rang for _, rang in runs)
            rows.append([name, preset, *map(cell, found.mean(dim=0)), len(runs), *counts])
    header = ["never adapting", "stream", "true mix", "runs", "below 0.88", "with an alarm"]
    return ["file", "preset", *header], rows


def forecasts(arguments):
    """Forecasts

    How often the 95% intervals held the truth for the next batch, and their mean width, at a random
    moment of such runs with `"sharp"` and no labels. They do not allow for a move since the latest
    rows, so narrow ones can hold less often than their level.
    """
    lines = []
    for name, logits, labels, trials in populations(arguments, ("cifar10", "retinopathy")):
        held, widths = [], []
        for _ in range(2 * trials):
            uq = calibrated(logits, labels, "sharp")
            for pace in PACES.values():
                mixes, rows = moving_mix(labels, pace)
                live, stop = uq.stream(), int(torch.randint(30, 130, ()))
                for batch in logits[rows[:stop]]:
                    live(batch)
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
        lines.append([name, len(held), *(f"{share:.2f} ({width:.2f})" for share, width in cells)])
    return ["file", "runs", "coverage", "accuracy", "class mix"], lines


def rings(live, batch):
    live(batch)
    return live.alarm


def delays(logits, labels, changes, trials):
    """For each change, the batches from its start, at batch 50, to the alarm."""
    found = {name: [] for name in changes}
    for _ in range(trials):
        uq, rows = calibrated(logits, labels, "default"), moving_mix(labels, PACES["season"])[1]
        live = uq.stream()
        for batch in logits[rows[:50]]:
            live(batch)
        state = live.state_dict()
        for name, change in changes.items():
            live.load_state_dict(state)
            batches = enumerate(change(rows[50:110]), start=1)
            found[name].append(next((step for step, x in batches if rings(live, x)), math.inf))
    return [describe_delays(steps) for steps in found.values()]


def describe_delays(steps):
    rang = [step for step in steps if step < math.inf]
    return f"{len(rang)} of {len(steps)}" + (f", {statistics.median(rang):g}" if rang else "")


def alarm(arguments):
    """The alarm

    Each cell gives the runs in which it rang within 60 batches of a change, and the median batches
    until then. The changes to stored logits are noise of half their deviation, a factor of 0.7, and
    one offset a class of deviation 0.5. A long run is 100,000 rows of a mix that only jumps.
    """
    lines, usual, changes = [], ("cifar10", "retinopathy", "imdb", "weak"), {}
    for name, logits, labels, trials in populations(arguments, usual):
        changes = {
            "noise": lambda i, x=logits: x[i] + x.std() / 2 * torch.randn_like(x[i]),
            "scaled by 0.7": lambda i, x=logits: 0.7 * x[i],
            "offsets": lambda i, x=logits: x[i] + 0.5 * torch.randn(x.shape[1]),
        }
        rang, trials = 0, 2 * trials
        for _ in range(trials):  # 100,000 rows, in which the source's own error would show
            rows = rows_at(labels, moving_mix(labels, PACES["jumps"])[0][::6], 2000)
            live = calibrated(logits, labels, "default").stream()
            rang += any(rings(live, batch) for batch in logits[rows])
        lines.append([name, f"{rang} of {trials}", *delays(logits, labels, changes, trials)])
    return ["file", "long runs with a false alarm", *changes], lines


def speed(arguments):
    """Time

    CPU milliseconds a batch on one core, on CIFAR-10's logits and without a network. A step is over
    a hundred small operations whatever the batch's size. `feedback` has a label for every row.
    """
    (logits, labels), lines, steps = read("cifar10"), [], {}
    for rows in (1, 20, 256):
        batch = logits[:rows]
        for preset in PRESETS:
            uq = calibrated(logits, labels, preset)
            live = uq.stream()
            steps[f"wrapper, {preset}"], steps[f"stream, {preset}"] = (uq, batch), (live, batch)
            steps[f"feedback, {preset}"] = live.feedback, live(batch), labels[:rows]
        lines.append([rows, *(f"{milliseconds(rows, *step):.2f}" for step in steps.values())])
    return ["rows a batch", *steps], lines


def milliseconds(rows, function, *inputs):
    """The mean of the best of three rounds, each long enough to hold a block of rows."""
    calls = max(10, 120 // rows)
    times = timeit.repeat(
        lambda: function(*inputs), repeat=3, number=calls, timer=time.process_time
    )
    return min(times) / calls * 1e3


def main():
    parts = {
        x.__name__: x for x in (real, history, honest, months, moving, forecasts, alarm, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts)
    parser.add_argument("--files", nargs="+")
    parser.add_argument("--trials", type=int, default=3, help="half as many beyond 10 classes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    file_names()  # stops here without the data
    tables = []
    for name in arguments.parts or parts:
        torch.manual_seed(0)
        header, rows = parts[name](arguments)
        tables.append((f"## {inspect.getdoc(parts[name])}", header, rows))
        print_table(header, rows)
    if not (arguments.parts or arguments.files):
        introduction = INTRODUCTION.format(minutes=time.process_time() / 60)
        write_results("stream", "Streams: results", introduction, tables)


if __name__ == "__main__":
    main()
