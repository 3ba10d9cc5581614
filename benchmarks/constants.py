"""Vary each constant of the posterior in turn, and choose among them leaving one real file out."""

import argparse
import warnings
from unittest import mock

import numpy as np
import torch
from real_trial import OPTIONS, calibrated, mean_of, read_real, real_files, run_target, scores
from table import write_results
from trial import class_mix, draw_trial, read

from torch_lsuq import LabelShiftUQ
from torch_lsuq.shift import _constants
from torch_lsuq.shift._prior import CAUTIOUS

SHIPPED = "as shipped"
# The first value of each switches its mechanism off, or nearly so.
VALUES = {
    "FULL_CLASS": (1, 50),
    "PRIOR_SHAPE": (1e-3, 1.0),
    "chance": (0.0, 0.05, 0.75),
    "variances": ((1.0,),),
    "roughness": (0.0, 1.0),
    "mimicry": (0.0, 80.0, 400.0),
    "hidden": (0.0, 10.0),
}
FOR_INTERVALS = ("PRIOR_SHAPE", "hidden")  # the others skip the slow forecast
SIMULATED = ("retinopathy", "weak", "pathmnist")
TOLERANCE, FEW_ROWS = 1.05, 20
INTRO = f"""
Each row changes one constant of [the posterior](../theory.md), with `preset="sharp"`. The real
columns are the [real-shift trial](real.md) on at most six targets a file. The simulated ones are
[shift trials](../benchmarks.md#protocols) on {", ".join(SIMULATED)}, with the same seeds in every
row; they give the worst file, and Brier scores and sizes as multiples of the shipped ones. The last
two columns have only {FEW_ROWS} target rows, where the priors matter. Under "intervals" is
how often a 95% interval held the truth.
"""


def real_figures(files, forecast):
    return {
        name: mean_of([run_target(uq, target, forecast) for target in targets])
        for name, (uq, targets) in files.items()
    }


def simulated_trials(count, **options):
    trials = {}
    for name in SIMULATED:
        logits, labels = read(name)
        for seed in range(count):
            torch.manual_seed(seed)
            trial = draw_trial(logits, labels, **options)
            uq = LabelShiftUQ(preset="sharp", seed=seed, **OPTIONS).calibrate(trial.source)
            mix = trial.weights * class_mix(labels, logits.shape[1])
            trials.setdefault(name, []).append((uq, trial, mix))
    return trials


def simulated_figures(trials, forecast=False):
    def one(uq, trial, mix):
        uq = uq.fork().adapt(trial.target)
        found = scores(*uq(trial.test[0])[:2], trial.test[1])
        if forecast:
            _, low, high = uq.forecast()["class_mix"]
            found["shares hold"] = ((low <= mix) & (mix <= high)).float().mean()
        return found

    return {name: mean_of([one(*x) for x in runs]) for name, runs in trials.items()}


def ratio(figures):
    return figures["brier"] / figures["uncorrected brier"]


def worst_multiple(simulated, shipped, key):
    return max(simulated[name][key] / shipped[name][key] for name in shipped)


def row(real, simulated, few, mild, shipped):
    files, overall = list(real.values()), mean_of(list(real.values()))
    intervals = "{accuracy holds:.0%} / {accuracy width:.2f}" if "accuracy holds" in overall else ""
    return [
        f"{np.mean([*map(ratio, files)]):.3f} / {max(map(ratio, files)):.3f}",
        f"{overall['mix error']:.3f}",
        f"{min(x['coverage'] - x['uncorrected coverage'] for x in files):+.3f}",
        intervals.format(**overall),
        *(f"{worst_multiple(simulated, shipped[1], key):.2f}" for key in ("brier", "size")),
        f"{min(x['coverage'] for x in simulated.values()):.3f}",
        f"{min(x['shares hold'] for x in few.values()):.0%}" if intervals else "",
        f"{worst_multiple(few, shipped[2], 'brier'):.2f} / "
        f"{worst_multiple(mild, shipped[3], 'brier'):.2f}",
    ]


def left_out(results):
    """For each file, the setting that the other files would choose, and how it fares there."""
    shipped = results[SHIPPED]
    allowed = {
        name: real
        for name, (real, simulated, *_) in results.items()
        if max(worst_multiple(simulated, shipped[1], x) for x in ("brier", "size")) <= TOLERANCE
    }
    rows = []
    for file in shipped[0]:
        others = {k: [ratio(x[y]) for y in x if y != file] for k, x in allowed.items()}
        best = min(others, key=lambda k, x=others: round(np.mean(x[k]) + max(x[k]), 3))
        rows.append([file, best, ratio(allowed[best][file]), ratio(shipped[0][file])])
    rows.append(["mean", "", *np.mean([x[2:] for x in rows], axis=0)])
    return [[*x[:2], f"{x[2]:.3f}", f"{x[3]:.3f}"] for x in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="of each simulated file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    data = {path.stem: read_real(path, most_targets=6) for path in real_files()}
    files = {name: (calibrated(x, preset="sharp"), targets) for name, (x, targets) in data.items()}
    ample = simulated_trials(arguments.trials)
    few, mild = (
        simulated_trials(arguments.trials, target_rows=FEW_ROWS, mild=x) for x in (False, True)
    )

    def figures(forecast):
        real = real_figures(files, forecast)
        return (
            real,
            simulated_figures(ample),
            simulated_figures(few, forecast),
            simulated_figures(mild),
        )

    results = {SHIPPED: figures(True)}
    for name, values in VALUES.items():
        for value in values:
            owner = _constants if name.isupper() else CAUTIOUS
            with mock.patch.dict(vars(owner), {name: value}):
                results[f"`{name}` = {value}"] = figures(name in FOR_INTERVALS)
    header = [
        "setting",
        "real Brier over not correcting, mean / worst",
        "error of the mix",
        "coverage less the uncorrected, worst",
        "accuracy intervals, hold / width",
        *(f"simulated {x}" for x in ("Brier", "size", "coverage")),
        "few rows: shares' intervals",
        "few rows: Brier, large / mild shift",
    ]
    rows = [[name, *row(*found, results[SHIPPED])] for name, found in results.items()]
    caption = (
        "## Leaving one file out\n\nAmong the rows above that cost at most 5% under simulated "
        "shift, the other files choose the one with the least sum of their mean and worst Brier "
        "ratio. The last two columns are ratios on the file left out."
    )
    chosen = caption, ["left out", "chosen", "chosen setting", SHIPPED], left_out(results)
    write_results("constants", "The constants", INTRO, [("", header, rows), chosen])


if __name__ == "__main__":
    main()
