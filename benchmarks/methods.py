"""Coverage, set size, weight error and Brier score of every method, on every file in LSUQ_DATA."""

import argparse
import warnings
from collections import defaultdict

import torch
from peers import Mapie, TorchCP, installed
from table import print_table
from trial import draw_trial, file_names, read, source_rows, weight_error

from torch_lsuq import HistogramBinning, LabelShiftUQ, TemperatureScaling

SETS = {
    "standard": {"method": "standard"},
    "default (the paper's)": {},
    "default, true weights": {},
    "label-conditional": {"method": "label-conditional"},
    "robust": {"method": "robust"},
    **{name: {"score": name} for name in ("lac", "raps", "saps", "adapted")},
    "adapted, true weights": {"score": "adapted"},
}


def adapted(trial, *, true_weights=False, **options):
    uq = LabelShiftUQ(include_top=False, progress=False, **options)
    uq.calibrate(trial.calibration, estimation=trial.estimation)
    return uq.adapt(weights=trial.weights) if true_weights else uq.adapt(trial.target)


def sets_of(trial, peers):
    logits = trial.test[0]
    for name, options in SETS.items():
        if name != "robust" or logits.shape[1] <= 100:
            uq = adapted(trial, true_weights="true" in name, calibration=None, **options)
            yield name, uq(logits).sets
    for name, peer in peers.items():
        # MAPIE refuses APS for two classes.
        if name != "MAPIE APS" or logits.shape[1] > 2:
            yield name, peer.fit(*trial.calibration)(logits)


def binned_on_target_posterior(trial, weights):
    scaling = TemperatureScaling().fit(*trial.estimation).reweight(weights)
    first, second = ((scaling(x).log(), y) for x, y in (trial.estimation, trial.calibration))
    binning = HistogramBinning().fit(*second, estimation=first).reweight(weights)
    return binning(scaling(trial.test[0]).log())


def run_trial(trial, peers):
    """Yields the table, the row and the values."""
    logits, labels = trial.test
    one_hot = torch.eye(logits.shape[1])[labels]

    def brier(probs):
        return [float((probs - one_hot).square().sum(dim=1).mean())]

    for name, sets in sets_of(trial, peers):
        yield "coverage / size", name, [(sets * one_hot).sum() / len(sets), sets.sum() / len(sets)]
    yield "Brier score", "raw softmax", brier(logits.softmax(dim=1))
    for calibration in ("auto", "binning", "classwise", "scaling"):
        uq = adapted(trial, calibration=calibration)
        yield "Brier score", calibration, brier(uq(logits).probs)
    probs = binned_on_target_posterior(trial, uq.weights)
    yield "Brier score", "binning on the target posterior", brier(probs)
    yield "weight error", "all weights 1", [weight_error(1, trial.weights)]
    for estimator in ("bbse-soft", "bbse-hard", "rlls", "mlls"):
        uq = adapted(trial, estimator=estimator)
        yield "weight error", estimator, [weight_error(uq.weights, trial.weights)]
    yield "Brier score", "auto, with mlls", brier(uq(logits).probs)


def cell(trials):
    if not trials:
        return "-"
    means = torch.tensor(trials).mean(dim=0).tolist()
    return " / ".join(f"{mean:.{digits}f}" for mean, digits in zip(means, (3, 2), strict=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--files", nargs="+", help="names without .npz; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    peers = {}
    if installed("torchcp"):
        peers |= {f"TorchCP {score}": TorchCP(score) for score in ("APS", "LAC")}
    if installed("mapie"):
        peers |= {f"MAPIE {score.upper()}": Mapie(score) for score in ("aps", "lac")}

    names = arguments.files or file_names()
    results = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for name in names:
        logits, labels = read(name)
        for seed in range(arguments.trials):
            torch.manual_seed(seed)
            trial = draw_trial(logits, labels, source_rows(labels))
            for table, row, values in run_trial(trial, peers):
                results[table][row][name].append([*map(float, values)])
    for table, rows in results.items():
        lines = [[row, *(cell(found[name]) for name in names)] for row, found in rows.items()]
        print_table([table, *names], lines)
    errors = [
        [
            row,
            *(
                f"{torch.tensor(found[name])[:, 0].std() / arguments.trials**0.5:.4f}"
                for name in names
            ),
        ]
        for row, found in results["coverage / size"].items()
        if row in ("default (the paper's)", "adapted")
    ]
    print_table(["standard error of coverage", *names], errors)


if __name__ == "__main__":
    main()
