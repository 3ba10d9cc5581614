"""What every script does: read its options, repeat a trial, print a table."""

import argparse
import sys
import warnings
from pathlib import Path

import torch
from tqdm import trange

from torch_lsuq import LabelShiftWarning


def options(description, trials):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--trials", type=int, default=trials, help="default: %(default)s")
    parser.add_argument("--out", type=Path, default="out", help="figure folder (default: out)")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    return parser


def start(parser, argv):
    """Parse the options, make the output folder before any long work, and seed torch."""
    args = parser.parse_args(argv)
    if args.trials < 2:
        parser.error(f"--trials must be at least 2 to give a standard error; got {args.trials}.")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder you can write to: {error}")
    torch.manual_seed(args.seed)
    return args


def repeat(trial, trials):
    """Stack the ``{row: {column: value}}`` of each call of ``trial`` into tensors."""
    runs, doubts = [], []
    for _ in trange(trials, delay=2, leave=False, disable=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LabelShiftWarning)
            runs.append(trial())
        doubts += caught[:1]
    if doubts:
        first = doubts[0].message
        print(f"{len(doubts)} of {trials} trials warned. The first: {first}", file=sys.stderr)
    return {
        row: {name: torch.stack([run[row][name] for run in runs]).double() for name in columns}
        for row, columns in runs[0].items()
    }


def set_statistics(sets, labels):
    return {
        "coverage": sets[torch.arange(len(labels)), labels].double().mean(),
        "size": sets.sum(dim=1).double().mean(),
    }


def corrections(uq, true_weights, target):
    """Put a calibrated wrapper in each of the paper's three states in turn, yielding its name."""
    uq.adapt(weights=torch.ones_like(true_weights))
    yield "uncorrected"
    uq.adapt(weights=true_weights)
    yield "true weights"
    uq.adapt(target)
    yield "BBSE-soft"


def print_table(title, results, columns):
    lines = [["", *columns]]
    lines += [[row, *(summary(found[name]) for name in columns)] for row, found in results.items()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(title)
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print()


def summary(values):
    """The mean over trials, with its standard error in brackets."""
    return f"{values.mean():.4f} ({values.std() / len(values) ** 0.5:.4f})"
