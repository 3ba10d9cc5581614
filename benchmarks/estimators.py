"""Error of the estimated class mix, and time, beside abstention and QuaPy on the same input."""

import argparse
import contextlib
import io
import statistics
import time
import warnings
from functools import partial

import numpy as np
import torch
from peers import Softmax, installed
from table import write_results
from trial import class_mix, draw_trial, file_names, mix_error, read

from torch_lsuq import LabelShiftUQ

OURS = {
    "BBSE": "bbse-soft",
    "hard BBSE": "bbse-hard",
    "RLLS": "rlls",
    "MLLS": "mlls",
    "moments": "moments",
}
INTRO = """
The error is the total variation between the estimated and the true mix, over {trials}
[shift trials](../benchmarks.md#protocols). The peers get the 2,000 estimation rows, and their
options are untuned. Our rows are `target_prior` with that `estimator`, which also has the 2,000
calibration rows: it gives way to [the posterior](../theory.md) where data are scarce. Our times
include calibrating and the test of label shift.
"""


def ours(estimator, trial):
    uq = LabelShiftUQ(estimator=estimator, calibration=None, progress=False)
    uq.calibrate(trial.calibration, estimation=trial.estimation)
    return uq.adapt(trial.target).target_prior


def ours_with_folds(trial):
    uq = LabelShiftUQ(estimator="moments", folds=5, calibration=None, progress=False)
    return uq.calibrate(trial.source).adapt(trial.target).target_prior


def unshifted(trial):
    logits, labels = trial.estimation
    return class_mix(labels, logits.shape[1])


def as_arrays(trial):
    logits, labels = trial.estimation
    source, target = (x.double().softmax(dim=1).numpy() for x in (logits, trial.target))
    return source, labels.numpy(), target


def by_abstention(name, trial):
    from abstention import calibration, label_shift

    adapter = {
        "BBSE": label_shift.BBSEImbalanceAdapter(soft=True),
        "RLLS": label_shift.RLLSImbalanceAdapter(soft=True),
        "MLLS": label_shift.EMImbalanceAdapter(
            calibrator_factory=calibration.TempScaling(bias_positions="all")
        ),
    }[name]
    source, labels, target = as_arrays(trial)
    with contextlib.redirect_stdout(io.StringIO()):
        weights = adapter(
            valid_labels=np.eye(source.shape[1])[labels],
            valid_posterior_probs=source,
            tofit_initial_posterior_probs=target,
        ).multipliers
    mix = weights * unshifted(trial).numpy()
    return mix / mix.sum()


def by_quapy(name, trial):
    from quapy.method import aggregative

    kind = {
        "BBSE": aggregative.BBSEsoft,
        "RLLS": aggregative.RLLS,
        "MLLS": partial(aggregative.EMQ, calib="bcts", exact_train_prev=False),
        "KDEy-ML": aggregative.KDEyML,
    }[name]
    logits, labels = (x.numpy() for x in trial.estimation)
    quantifier = kind(Softmax().fit(logits), fit_classifier=False, val_split=(logits, labels))
    with contextlib.redirect_stdout(io.StringIO()):
        return quantifier.fit(logits, labels).predict(trial.target.numpy())


def measure(estimate, trials, source_mix):
    errors, seconds = [], []
    for trial in trials:
        start = time.perf_counter()
        try:
            error = mix_error(estimate(trial), trial.weights * source_mix)
        except (ArithmeticError, AssertionError, RuntimeError, ValueError):
            continue
        if np.isfinite(error):
            errors.append(error)
            seconds.append(time.perf_counter() - start)
    failures = f", {len(trials) - len(errors)} failed" if len(errors) < len(trials) else ""
    if not errors:
        return "all failed"
    return f"{statistics.mean(errors):.3f}, {1000 * statistics.median(seconds):.0f} ms{failures}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--files", nargs="+", help="names without .npz; by default all")
    parser.add_argument("--only", nargs="+", default=[""], help="rows with any of these words")
    parser.add_argument("--kde", action="store_true", help="add QuaPy's KDEy, which is slow")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    estimators = {"the source's mix": unshifted}
    estimators |= {f"{name}, torch_lsuq": partial(ours, option) for name, option in OURS.items()}
    estimators["moments with folds, torch_lsuq"] = ours_with_folds
    names = ["BBSE", "MLLS", *["RLLS"] * installed("cvxpy")]
    if installed("abstention", "cvxpy"):
        estimators |= {f"{name}, abstention": partial(by_abstention, name) for name in names}
    if installed("quapy"):
        names += ["KDEy-ML"] * arguments.kde
        estimators |= {f"{name}, QuaPy": partial(by_quapy, name) for name in names}
    rows = [row for row in estimators if any(word in row for word in arguments.only)]

    files, columns = arguments.files or file_names(), []
    for file in files:
        torch.manual_seed(0)
        logits, labels = read(file)
        trials = [draw_trial(logits, labels) for _ in range(arguments.trials)]
        mix = class_mix(labels, logits.shape[1])
        columns.append([measure(estimators[row], trials, mix) for row in rows])
    table = "", ["total variation, time", *files], zip(rows, *columns, strict=True)
    write_results("estimators", "The estimated mix", INTRO.format(trials=arguments.trials), [table])


if __name__ == "__main__":
    main()
