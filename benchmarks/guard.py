"""A quick look at every trial. Run it before and after a change to the mathematics."""

import argparse
import warnings

import numpy as np
import torch
from real_trial import OPTIONS, calibrated, mean_of, read_real, real_files, run_target, scores
from table import print_table
from trial import class_mix, draw_trial, file_names, mix_error, read

from torch_lsuq import LabelShiftUQ


def simulated(population, options, seed, mild, forecast):
    torch.manual_seed(seed)
    trial = draw_trial(*population, mild=mild)
    uq = LabelShiftUQ(seed=seed, **options, **OPTIONS)
    if options["preset"] == "sharp":
        uq.calibrate(trial.source)
    else:
        uq.calibrate(trial.calibration, estimation=trial.estimation)
    found = scores(*uq.adapt(trial.target)(trial.test[0])[:2], trial.test[1])
    truth = trial.weights * class_mix(population[1], len(trial.weights))
    found["mix error"] = mix_error(uq.target_prior, truth)
    found["alarm"] = uq.diagnostics.label_shift_p_value < 0.01
    if forecast:
        _, low, high = uq.forecast()["class_mix"]
        found["shares hold"] = ((low <= truth + 1e-4) & (truth <= high + 1e-4)).float().mean()
        found["share width"] = (high - low).mean()
    return found


def real_row(found):
    row = {
        "brier / uncorrected": found["brier"] / found["uncorrected brier"],
        "brier / model's": found["brier"] / found["model brier"],
        "coverage": found["coverage"],
        "less uncorrected": found["coverage"] - found["uncorrected coverage"],
        "size / uncorrected": found["size"] / found["uncorrected size"],
    }
    kept = ("mix error", "alarm", "holds", "hold", "width")
    return row | {k: x for k, x in found.items() if k.endswith(kept) and "source" not in k}


def show(title, rows):
    keys = list(next(iter(rows.values())))
    print_table([title, *keys], [[k, *(f"{x[key]:.3f}" for key in keys)] for k, x in rows.items()])


def show_real(options, arguments):
    rows = {}
    for path in real_files() + real_files("hard", needed=False):
        source, targets = read_real(path, most_targets=6)
        uq = calibrated(source, arguments.seed, **options)
        rows[path.stem] = real_row(
            mean_of([run_target(uq, x, arguments.forecast) for x in targets])
        )
    nine = [rows[path.stem] for path in real_files()]
    sizes = np.exp(np.mean(np.log([x["size / uncorrected"] for x in nine])))
    show(
        f"real, {options['preset']}",
        rows | {"mean of natural/": mean_of(nine) | {"size / uncorrected": sizes}},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shifts", nargs="+", default=["dirichlet", "mild", "real"])
    parser.add_argument("--presets", nargs="+", default=["default", "sharp"])
    parser.add_argument("--assume", choices=["label-shift"], help="allow for no drift")
    parser.add_argument("--files", nargs="+", help="of the simulated trials; by default all")
    parser.add_argument("--forecast", action="store_true", help="check its intervals too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.seed, arguments.seed + arguments.trials)
    for shift in arguments.shifts:
        for preset in arguments.presets:
            options = {"preset": preset} | (
                {"assume": arguments.assume} if arguments.assume else {}
            )
            if shift == "real":
                show_real(options, arguments)
                continue
            rows = {}
            for name in arguments.files or file_names():
                population, flags = read(name), (shift == "mild", arguments.forecast)
                rows[name] = mean_of([simulated(population, options, x, *flags) for x in seeds])
            show(f"{shift}, {preset}", rows)


if __name__ == "__main__":
    main()
