"""What 100 labelled target rows give: under pure label shift, and with an offset on each logit."""

import argparse
import warnings
from collections import defaultdict

import torch
from table import write_results
from trial import draw_trial, file_names, read

from torch_lsuq import LabelShiftUQ

LABELS = 100
INTRO = """
Both presets in {trials} [shift trials](../benchmarks.md#protocols) a file, without and with
`adapt(target, labelled=rows)` on 100 rows. "With offsets" adds a fixed Gaussian offset of deviation
0.5 to each class's logit in the target, which is not label shift.
"""


def run_trial(trial, offset):
    """Yields a row's name, and its coverage, set size and Brier score."""
    logits, labels = trial.test
    one_hot = torch.eye(logits.shape[1])[labels[LABELS:]]
    for preset in ("default", "sharp"):
        uq = LabelShiftUQ(preset=preset, include_top=False, progress=False).calibrate(trial.source)
        for change, added in (("label shift", 0), ("with offsets", offset)):
            few = logits[:LABELS] + added, labels[:LABELS]
            for given, labelled in (("no labels", None), (f"{LABELS} labels", few)):
                sets, probs, _ = uq.adapt(trial.target + added, labelled=labelled)(
                    logits[LABELS:] + added
                )
                figures = sets * one_hot, sets, (probs - one_hot).square()
                yield f"{change}, {preset}, {given}", [float(x.sum() / len(x)) for x in figures]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--files", nargs="+", help="names without .npz; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    names, results = arguments.files or file_names(), defaultdict(lambda: defaultdict(list))
    for name in names:
        logits, labels = read(name)
        for seed in range(arguments.trials):
            torch.manual_seed(seed)
            trial, offset = draw_trial(logits, labels), 0.5 * torch.randn(logits.shape[1])
            for row, values in run_trial(trial, offset):
                results[row][name].append(values)

    def cell(trials):
        return "{:.3f} / {:.2f} / {:.3f}".format(*torch.tensor(trials).mean(dim=0))

    rows = [[row, *(cell(results[row][name]) for name in names)] for row in sorted(results)]
    table = "", ["coverage / size / Brier", *names], rows
    intro = INTRO.format(trials=arguments.trials)
    write_results("labels-simulated", "Labels under simulated shift", intro, [table])


if __name__ == "__main__":
    main()
