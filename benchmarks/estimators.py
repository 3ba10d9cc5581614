"""Weight error and time of the estimators, beside abstention's and QuaPy's on the same input."""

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
from table import print_table
from trial import draw_trial, file_names, read, source_rows, weight_error

from torch_lsuq import BBSE, MLLS, RLLS


def ours(make, trial):
    return make().fit(*trial.estimation)(trial.target)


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
        return adapter(
            valid_labels=np.eye(source.shape[1])[labels],
            valid_posterior_probs=source,
            tofit_initial_posterior_probs=target,
        ).multipliers


def by_quapy(name, trial):
    from quapy.method import aggregative

    kind = {
        "BBSE": aggregative.BBSEsoft,
        "RLLS": aggregative.RLLS,
        "MLLS": partial(aggregative.EMQ, calib="bcts", exact_train_prev=False),
    }[name]
    logits, labels = (x.numpy() for x in trial.estimation)
    quantifier = kind(Softmax().fit(logits), fit_classifier=False, val_split=(logits, labels))
    with contextlib.redirect_stdout(io.StringIO()):
        mix = quantifier.fit(logits, labels).predict(trial.target.numpy())
    return mix / (np.bincount(labels, minlength=len(mix)) / len(labels))


def measure(estimate, trials):
    errors, seconds = [], []
    for trial in trials:
        start = time.perf_counter()
        try:
            error = weight_error(estimate(trial), trial.weights)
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
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    peers = {"abstention": by_abstention, "quapy": by_quapy}
    peers = {name: peer for name, peer in peers.items() if installed(name, "cvxpy")}
    estimators = {}
    for kind in (BBSE, RLLS, MLLS):
        name = kind.__name__
        estimators[f"{name}, torch_lsuq"] = partial(ours, kind)
        estimators |= {f"{name}, {peer}": partial(run, name) for peer, run in peers.items()}

    columns = []
    for name in file_names():
        torch.manual_seed(0)
        logits, labels = read(name)
        trials = [draw_trial(logits, labels, source_rows(labels)) for _ in range(arguments.trials)]
        columns.append([measure(estimate, trials) for estimate in estimators.values()])
    print_table(["weight error, time", *file_names()], zip(estimators, *columns, strict=True))


if __name__ == "__main__":
    main()
