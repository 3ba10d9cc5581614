"""The misfit test on every file in LSUQ_DATA: false alarms, power, and what its size means."""

import argparse
import warnings
from itertools import pairwise

import numpy as np
import torch
from table import write_results
from trial import draw_trial, file_names, read

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

TARGET_ROWS = (10, 100, 2000, 100_000)
SIZES = (0, 0.1, 0.2, 0.4, 0.7, 1)
INTRO = (
    "All runs are [shift trials](../benchmarks.md#protocols). The alarm is a p-value below 0.01."
)
LEVEL = "## False alarms\n\nUnder pure label shift, by the target's size."
POWER = "## Power\n\nAlarms in {} trials, when each class's logit also gains a Gaussian offset."
HARM = """## The size of a misfit

The target's logits are damped, offset and made noisy by random amounts. Cells give mean coverage at
a promise of 0.9, and in brackets what nine runs in ten reached.
"""


def alarm(uq, target):
    return uq.adapt(target).diagnostics.label_shift_p_value < 0.01


def tester(trial):
    return LabelShiftUQ(calibration=None, progress=False).calibrate(trial.source)


def level(population, trials):
    """Under pure label shift. The largest target, which is slow, comes in every fourth trial."""
    alarms = {rows: [] for rows in TARGET_ROWS}
    for index in range(trials):
        sizes = TARGET_ROWS[: 3 if index % 4 else 4]
        trial = draw_trial(*population, target_rows=sizes[-1])
        uq = tester(trial)
        for rows in sizes:
            alarms[rows].append(alarm(uq, trial.target[:rows]))
    return [f"{sum(found)} of {len(found)}" for found in alarms.values()]


def power(population, trials):
    """The mix shifts, and each class's logit gains a Gaussian offset."""
    alarms = []
    for _ in range(trials):
        trial = draw_trial(*population)
        uq, offset = tester(trial), torch.randn(trial.target.shape[1])
        alarms.append([alarm(uq, trial.target + scale * offset) for scale in (0.1, 0.5)])
    return [f"{share:.0%}" for share in np.mean(alarms, axis=0)]


def random_change(logits):
    """A function that damps logits, and adds noise and offsets, all by random amounts."""
    spread = (logits - logits.mean(dim=1, keepdim=True)).std()
    damping, noise, offset = torch.rand(3) * torch.rand(()) ** 2
    offsets = offset * spread * torch.randn(logits.shape[1])
    return lambda x: (1 - damping) * x + offsets + noise * spread * torch.randn_like(x)


def harm(population, trials):
    """Yields whether the alarm fired, the size, and four coverages."""
    for _ in range(trials):
        trial = draw_trial(*population)
        change, coverages = random_change(trial.target), []
        target, logits, labels = change(trial.target), change(trial.test[0]), trial.test[1]
        for score in ("aps", "adapted"):
            uq = LabelShiftUQ(score=score, include_top=False, calibration=None, progress=False)
            uq.calibrate(trial.source)
            for version in (uq.fork(), uq.adapt(target)):
                coverages.append(version(logits).sets.gather(1, labels[:, None]).float().mean())
        yield uq.diagnostics.label_shift_p_value < 0.01, uq.diagnostics.misfit_size, *coverages


def harm_table(runs):
    fired, size, coverages = runs[:, 0] > 0, runs[:, 1], runs[:, 2:]
    kinds = {"no alarm": ~fired}
    for low, high in pairwise(SIZES):
        kinds[f"{low} to {high}"] = fired & (low < size) & (size <= high)
    rows = []
    for name, chosen in kinds.items():
        if chosen.any():
            cells = [f"{x.mean():.2f} ({np.quantile(x, 0.1):.2f})" for x in coverages[chosen].T]
            worse = (coverages[chosen, 1::2] < coverages[chosen, ::2] - 0.03).sum(axis=0)
            rows.append([name, chosen.sum(), *cells, "{}, {}".format(*worse)])
    columns = ["default, uncorrected", "default", "adapted, uncorrected", "adapted"]
    return ["misfit size", "runs", *columns, "runs 0.03 below uncorrected"], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="a tenth for power and size")
    parser.add_argument("--files", nargs="+")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    torch.manual_seed(0)
    files = {name: read(name) for name in arguments.files or file_names()}
    few = max(1, arguments.trials // 10)
    levels = [[name, *level(file, arguments.trials)] for name, file in files.items()]
    powers = [[name, *power(file, few)] for name, file in files.items()]
    harms = np.array([run for file in files.values() for run in harm(file, few)])
    tables = [
        (LEVEL, ["false alarms", *(f"{rows:,} rows" for rows in TARGET_ROWS)], levels),
        (POWER.format(few), ["alarms", "offsets of deviation 0.1", "of 0.5"], powers),
        (HARM, *harm_table(harms)),
    ]
    write_results("misfit", "The alarm", INTRO, tables)


if __name__ == "__main__":
    main()
