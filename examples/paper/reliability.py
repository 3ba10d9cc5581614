"""Binned probabilities of two classes, with and without the correction."""

import torch
from experiment import corrections

from torch_lsuq import LabelShiftUQ

BINS = 10
COLUMNS = ("calibration error", "Brier score")


def compare_binnings(classifier, true_weights, *, calibration, estimation, target, test):
    """Bin a fitted scikit-learn classifier, and score each correction on the test rows."""

    def log_odds(inputs):
        return torch.from_numpy(classifier.decision_function(inputs.numpy())).float()

    uq = LabelShiftUQ(log_odds, preset="paper", bins=BINS)
    uq.calibrate(calibration, estimation=estimation)
    inputs, labels = test
    results = {}
    for name in corrections(uq, true_weights, target):
        out = uq(inputs)
        results[name] = bin_statistics(out.probs[:, 1], labels, uq.calibrator.bin_index(out.logits))
    return results


def bin_statistics(probs, labels, bins):
    # The calibrator's own bins: a fixed grid would merge some, and let their errors cancel.
    rows, predicted, observed = (
        torch.zeros(BINS).index_add(0, bins, values.float())
        for values in (torch.ones_like(probs), probs, labels)
    )
    return {
        "calibration error": (predicted - observed).abs().sum() / len(labels),
        "Brier score": (probs - labels).square().mean(),
        "rows": rows,
        "predicted": predicted,
        "observed": observed,
    }
