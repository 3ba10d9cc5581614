"""How often forecasts hold and calibrations fall short, and what they cost.

    LSUQ_DATA=folder python benchmarks/forecast.py [--trials 30] [--only files|synthetic|cost]

The truth is each figure over the whole population, with each row at its class's true weight.
"""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from table import print_table
from trial import draw_trial, file_names, read

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

KEYS = ("coverage", "accuracy", "brier", "class_mix", "class_coverage", "precision", "recall")
PRESETS = ("paper", "sharp")


def exact_figures(uq, logits, labels, weights):
    """Also the mean set size. Precision is NaN for a class that is never predicted."""
    sets, probs, _ = uq.from_logits(logits)
    size, mass = logits.shape[1], (weights[labels] / weights[labels].sum()).double()
    covered, predicted = sets.gather(1, labels[:, None])[:, 0].double(), probs.argmax(dim=1)
    correct, rows = (predicted == labels).double(), labels.bincount(minlength=size)
    brier = (probs - torch.nn.functional.one_hot(labels, size)).square().sum(dim=1)
    return {
        "coverage": mass @ covered,
        "accuracy": mass @ correct,
        "brier": mass @ brier.double(),
        "class_mix": labels.bincount(mass, size),
        "class_coverage": labels.bincount(covered, size) / rows,
        "precision": predicted.bincount(mass * correct, size) / predicted.bincount(mass, size),
        "recall": labels.bincount(correct, size) / rows,
        "set_size": mass @ sets.sum(dim=1).double(),
    }


def one_trial(population, source, target, weights, options, found):
    """Append this trial's measurements to the lists in ``found``."""
    seed = int(torch.randint(2**31, ()))
    uq = LabelShiftUQ(include_top=False, seed=seed, **options).calibrate(source)
    forecast, sure = uq.adapt(target).forecast(), uq.fork(confidence=0.95)
    truth = exact_figures(uq, *population, weights)
    for key in KEYS:
        _, low, high = (torch.as_tensor(x) for x in forecast[key])
        held = (low - 1e-6 <= truth[key]) & (truth[key] <= high + 1e-6)
        found[key].append(float(held[~truth[key].isnan()].double().mean()))
        found[f"{key} width"].append(float((high - low).mean()))
    for name, figures in (("plain", truth), ("sure", exact_figures(sure, *population, weights))):
        found[f"{name} short"].append(float(figures["coverage"] < 0.9))
        found[f"{name} coverage"].append(float(figures["coverage"]))
        found[f"{name} size"].append(float(figures["set_size"]))


def file_trials(name, options, trials):
    population, found = read(name), defaultdict(list)
    torch.manual_seed(0)
    for _ in range(trials):
        trial = draw_trial(*population)
        one_trial(population, trial.source, trial.target, trial.weights, options, found)
    return found


def grouped_trials(name, options, trials):
    """Whole groups are drawn with replacement: 500 for the source and 250 for the target."""
    (logits, labels), found = read(name), defaultdict(list)
    with np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz")) as file:
        groups = torch.from_numpy(file["group"]).long()
    members = [(groups == group).nonzero()[:, 0] for group in groups.unique()]
    kinds = labels[torch.stack([rows[0] for rows in members])]  # a group has one label

    def sample(count, chances):
        chosen = [members[index] for index in torch.multinomial(chances, count, True)]
        rows, sizes = torch.cat(chosen), torch.tensor(list(map(len, chosen)))
        return logits[rows], labels[rows], torch.repeat_interleave(sizes)

    torch.manual_seed(0)
    options = options | {"group_fn": lambda batch: batch[2]}
    for _ in range(trials):
        weights = any_mix(kinds.bincount().float()) / kinds.bincount()
        source, target = sample(500, torch.ones(len(kinds))), sample(250, weights[kinds])
        one_trial((logits, labels), source, target, weights, options, found)
    return found


def gaussians(prior, rows, gap):
    """An overconfident model of Gaussian classes, and labels that are spread evenly."""
    labels = torch.arange(rows) % len(prior)
    features = torch.randn(rows, len(prior)) + gap * torch.eye(len(prior))[labels]
    return 1.5 * (gap * features + prior.log()), labels


def synthetic_trials(prior, draw_mix, target_rows, options, trials):
    torch.manual_seed(0)
    prior, found = torch.tensor(prior), defaultdict(list)
    logits, labels = population = gaussians(prior, 30_000, gap=1.5)
    for _ in range(trials):
        mix = draw_mix(prior)
        source = torch.multinomial(prior[labels], 4000, replacement=True)
        target = torch.multinomial(mix[labels], target_rows, replacement=True)
        one_trial(population, (logits[source], labels[source]), logits[target], mix, options, found)
    return found


def any_mix(prior):
    return torch.distributions.Dirichlet(torch.full_like(prior, 0.3)).sample()


def one_surges(prior):
    return 0.6 * prior + 0.4 * torch.eye(len(prior))[torch.randint(len(prior), ())]


TAIL = [0.7**k * 0.3 / (1 - 0.7**10) for k in range(10)]
SYNTHETIC = {
    "rare disease, 1% to 5%": ([0.99, 0.01], lambda _: torch.tensor([0.95, 0.05]), 2000, {}),
    "no shift": (TAIL, lambda prior: prior, 2000, {}),
    "one class surges": (TAIL, one_surges, 2000, {"preset": "sharp"}),
    "20 target rows": (TAIL, any_mix, 20, {"preset": "sharp"}),
    "label-conditional": (TAIL, any_mix, 2000, {"method": "label-conditional", "score": "lac"}),
}


def print_tables(results):
    means = {
        name: {key: sum(values) / len(values) for key, values in found.items()}
        for name, found in results.items()
    }
    trials = {name: len(found["coverage"]) for name, found in results.items()}
    print_table(
        ["held (mean width)", "trials", *KEYS],
        [
            [name, trials[name], *(f"{x[key]:.2f} ({x[key + ' width']:.3f})" for key in KEYS)]
            for name, x in means.items()
        ],
    )
    columns = (("short", ".0%"), ("coverage", ".3f"), ("size", ".2f"))
    print_table(
        ["without, with confidence=0.95", "trials that fall short", "coverage", "set size"],
        [
            [name, *(f"{x['plain ' + c]:{form}}, {x['sure ' + c]:{form}}" for c, form in columns)]
            for name, x in means.items()
        ],
    )


def cost(size):
    """Run in a process of its own, so that its peak memory is its own."""
    warnings.simplefilter("ignore", LabelShiftWarning)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    prior, rows = torch.full((size,), 1 / size), max(4000, 10 * size)
    logits, labels = gaussians(prior, 2 * rows, gap=3.5)
    target = logits[rows:][torch.multinomial(any_mix(prior)[labels[rows:]], 2000, True)]
    uq = LabelShiftUQ(seed=0).calibrate((logits[:rows], labels[:rows])).adapt(target)
    sure, before = uq.fork(confidence=0.95), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    cells = []
    for call in (lambda: uq.adapt(target), lambda: sure.adapt(target), uq.forecast):
        start = time.process_time()
        call()
        cells.append(f"{time.process_time() - start:.2f} s")
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before  # in KB, on Linux
    return [f"{size:,}", f"{rows:,}", *cells, f"{grown / 1000:.0f} MB"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--only", choices=["files", "synthetic", "cost"])
    parser.add_argument("--files", nargs="+", help="names without .npz; by default all")
    args = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    if args.only in (None, "files"):
        results = {}
        for name in args.files or file_names():
            run, unit = (grouped_trials, " by group") if name == "fish" else (file_trials, "")
            for preset in PRESETS:
                results[f"{name}{unit}, {preset}"] = run(name, {"preset": preset}, args.trials)
        print_tables(results)
    if args.only in (None, "synthetic"):
        print_tables(
            {name: synthetic_trials(*case, args.trials) for name, case in SYNTHETIC.items()}
        )
    if args.only in (None, "cost"):
        context = multiprocessing.get_context("spawn")
        rows = []
        for size in (10, 100, 1000):
            with ProcessPoolExecutor(1, context) as pool:
                rows.append(pool.submit(cost, size).result())
        print_table(
            ["classes", "source rows", "adapt", "with confidence", "forecast", "peak memory grows"],
            rows,
        )


if __name__ == "__main__":
    main()
