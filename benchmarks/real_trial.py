"""The real-shift trial: calibrate once on a file's source, and adapt to each site or period."""

import os
from pathlib import Path

import numpy as np
import torch

from torch_lsuq import LabelShiftUQ

FEWEST_ROWS = 200
OPTIONS = {"alpha": 0.1, "include_top": False, "progress": False}


def real_files(folder="natural", needed=True):
    paths = sorted(Path(os.environ.get("LSUQ_DATA", ""), folder).glob("*.npz"))
    if needed and not paths:
        raise SystemExit(f"Set LSUQ_DATA to a folder whose {folder}/ holds .npz files.")
    return paths


def read_real(path, most_targets=None):
    """The source and the targets, each as (logits, labels) or (logits, labels, groups)."""
    with np.load(path) as file:
        names = [x for x in ("logits", "labels", "group") if x in file]
        columns = [torch.from_numpy(file[x]) for x in names]
        domain, source = file["domain"], file["source"]
    masks = [(domain == x) & ~source for x in np.unique(domain[~source])]
    masks = [x for x in masks if x.sum() >= FEWEST_ROWS]
    if most_targets and len(masks) > most_targets:
        masks = [masks[round(x)] for x in np.linspace(0, len(masks) - 1, most_targets)]
    source, *targets = (tuple(x[mask] for x in columns) for mask in (source, *masks))
    return source, targets


def calibrated(source, seed=0, **options):
    grouped = {"group_fn": lambda batch: batch[2]} if len(source) == 3 else {}
    return LabelShiftUQ(seed=seed, **OPTIONS, **grouped, **options).calibrate(source)


def scores(sets, probs, labels):
    one_hot = torch.eye(probs.shape[1])[labels]
    return {
        "coverage": float((sets * one_hot).sum() / len(labels)),
        "size": float(sets.sum() / len(labels)),
        "brier": float((probs - one_hot).square().sum() / len(labels)),
        "accuracy": float((probs.argmax(dim=1) == labels).float().mean()),
    }


def holds(estimate, counted, rows):
    """Whether an interval comes within two standard errors of a counted share."""
    slack = 2 * (counted * (1 - counted) / rows) ** 0.5
    return (estimate.low - slack <= counted) & (counted <= estimate.high + slack)


def run_target(uq, target, forecast=True):
    """The figures of one target. ``uq`` is not adapted, and stays so."""
    logits, labels = target[:2]
    truth = labels.bincount(minlength=logits.shape[1]) / len(labels)
    adapted = uq.fork().adapt(target)
    found = scores(*adapted(logits)[:2], labels)
    found |= {f"uncorrected {k}": x for k, x in scores(*uq(logits)[:2], labels).items()}
    found |= {
        "model brier": scores(logits > 0, logits.softmax(dim=1), labels)["brier"],
        "mix error": float((adapted.target_prior - truth).abs().sum() / 2),
        "source's mix error": float((uq.source_prior - truth).abs().sum() / 2),
        "alarm": adapted.diagnostics.label_shift_p_value < 0.01,
    }
    if forecast:
        ahead = adapted.forecast()
        for key in ("coverage", "accuracy"):
            found[f"{key} holds"] = holds(ahead[key], found[key], len(labels))
            found[f"{key} width"] = ahead[key].high - ahead[key].low
        found["shares hold"] = holds(ahead["class_mix"], truth, len(labels)).float().mean()
    return found


def mean_of(results):
    return {key: float(np.mean([float(x[key]) for x in results])) for key in results[0]}
