"""The fish trial: half of the fish are the source; a site or a month of the others is the target.

It reads fish.npz from LSUQ_DATA. Any file with logits, labels, group, site and time will do.
"""

import argparse
import os
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from table import write_results

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

LABELLED = 100
FEWEST_ROWS = 150
FAR_SHORT = 0.85
INTRO = """
The data are a VGG16's outputs on 9,941 video frames of 1,009 fish of seven species (Kratzert and
Mader, 2017). A random half of the fish is the source. A site or a month of the other half is the
target, and "all" has no shift. The 100 labelled frames are drawn at random from the target and each
given its own id; every method is scored on the other frames. Figures are means of {trials} trials
at `alpha=0.1` with `include_top=False`. Coverage and Brier score leave out targets of under 150
frames.
"""


def read(name):
    with np.load(Path(os.environ.get("LSUQ_DATA", "."), f"{name}.npz")) as file:
        data = [torch.from_numpy(file[key]) for key in ("logits", "labels", "group")]
        months = file["time"].astype("datetime64[s]").astype("datetime64[M]")
        targets = {"all": np.ones(len(months), dtype=bool)}
        targets |= {f"site {site}": file["site"] == site for site in np.unique(file["site"])}
    targets |= {str(month): months == month for month in np.unique(months)}
    ample = {name: rows for name, rows in targets.items() if rows.sum() >= 2 * FEWEST_ROWS}
    return data, {name: torch.from_numpy(rows) for name, rows in ample.items()}


def wrapper(**options):
    return LabelShiftUQ(
        group_fn=lambda batch: batch[-1], include_top=False, progress=False, **options
    )


def measure(uq, logits, labels):
    sets, probs, _ = uq(logits)
    one_hot = torch.eye(logits.shape[1])[labels]
    figures = sets * one_hot, sets, (probs - one_hot).square()
    return [float(figure.sum()) / len(labels) for figure in figures]


def run_trial(data, targets):
    """Yields the target, the column and the values."""
    ids = data[2].unique(return_inverse=True)[1]
    in_source = (torch.randperm(int(ids.max()) + 1) % 2 == 0)[ids]
    source = tuple(column[in_source] for column in data)
    default, sharp = wrapper().calibrate(source), wrapper(preset="sharp").calibrate(source)
    by_class = wrapper(method="label-conditional").calibrate(source)
    ungrouped = LabelShiftUQ(calibration=None, progress=False).calibrate(source[:2])
    for name, chosen in targets.items():
        rows = (chosen & ~in_source).nonzero()[:, 0]
        if not len(rows):
            continue
        rows = rows[torch.randperm(len(rows))]
        target, labelled, test = (
            tuple(column[part] for column in data)
            for part in (rows, rows[:LABELLED], rows[LABELLED:])
        )
        corrected = default.fork().adapt(target)
        found, naive = corrected.diagnostics, ungrouped.adapt(target[0]).diagnostics
        alarms = [result.label_shift_p_value < 0.01 for result in (found, naive)]
        yield name, "test", [len(target[2].unique()), *alarms, found.misfit_size]
        if len(rows) < FEWEST_ROWS:
            continue
        # Rows drawn at random are exchangeable with the target's others, whatever their groups.
        labelled = (*labelled[:2], torch.arange(LABELLED))
        methods = {
            "no correction": default,
            "default": corrected,
            "sharp, no correction": sharp,
            "sharp": sharp.fork().adapt(target),
            "label-conditional": by_class.fork().adapt(target),
            "sharp, 100 labels": sharp.fork().adapt(target, labelled=labelled),
        }
        for method, uq in methods.items():
            yield name, method, measure(uq, *test[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", default="fish")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", LabelShiftWarning)
    torch.manual_seed(0)
    data, targets = read(arguments.file)
    runs = {name: defaultdict(list) for name in targets}
    for _ in range(arguments.trials):
        for name, column, values in run_trial(data, targets):
            runs[name][column].append(values)
    runs = {name: found for name, found in runs.items() if "default" in found}
    methods = [column for column in runs["all"] if column != "test"]

    def cells(found, columns, form):
        return [form.format(*np.mean(found[column], axis=0)) for column in columns]

    sets = [[name, *cells(found, methods, "{0:.2f} / {1:.2f}")] for name, found in runs.items()]
    every = [[run[0] for found in runs.values() for run in found[method]] for method in methods]
    sets.append(
        [f"runs below {FAR_SHORT}", *(f"{np.mean(np.less(x, FAR_SHORT)):.0%}" for x in every)]
    )
    briers = [[name, *cells(found, methods, "{2:.3f}")] for name, found in runs.items()]
    form = "{:.0f} | {:.0%} | {:.0%} | {:.2f}"
    alarms = [[name, *cells(found, ["test"], form)] for name, found in runs.items()]
    tables = [
        ("", ["coverage / size", *methods], sets),
        ("", ["Brier score", *methods], briers),
        ("", ["target", "groups", "alarms", "alarms without group_fn", "misfit size"], alarms),
    ]
    write_results("fish", "Fish at five cameras", INTRO.format(trials=arguments.trials), tables)


if __name__ == "__main__":
    main()
