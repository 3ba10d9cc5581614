"""The shift trial: a file of logits is the population, so label shift holds exactly."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch


class Trial(NamedTuple):
    estimation: tuple
    calibration: tuple
    target: torch.Tensor
    test: tuple
    weights: torch.Tensor


def read(name):
    with np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz")) as file:
        return torch.from_numpy(file["logits"]), torch.from_numpy(file["labels"])


def file_names():
    folder = os.environ.get("LSUQ_DATA")
    names = sorted(path.stem for path in Path(folder).glob("*.npz")) if folder else []
    if not names:
        raise SystemExit("Set LSUQ_DATA to a folder of .npz files that hold logits and labels.")
    return names


def source_rows(labels):
    return 2000 if len(labels) >= 4000 else 1000


def draw_trial(logits, labels, rows):
    mix = labels.bincount(minlength=logits.shape[1]) / len(labels)
    prior = torch.distributions.Dirichlet(torch.full_like(mix, 0.3)).sample() * (mix > 0)
    weights = (prior / prior.sum() / mix).nan_to_num()

    def sample(size, chances):
        index = torch.multinomial(chances, size, replacement=True)
        return logits[index], labels[index]

    even, shifted = torch.ones(len(labels)), weights[labels]
    source = sample(rows, even), sample(rows, even)
    return Trial(*source, sample(2000, shifted)[0], sample(4000, shifted), weights)


def weight_error(found, true):
    """Root mean square over the classes."""
    return float((torch.as_tensor(found) - true).square().mean().sqrt())
