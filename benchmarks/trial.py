"""The shift trial: a file of logits is the population, so label shift holds exactly."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

ROWS = 2000
LIFTS = {10: 5, 100: 9, 1000: 14}  # of synthetic logits, by the number of classes


class Trial(NamedTuple):
    estimation: tuple
    calibration: tuple
    target: torch.Tensor
    test: tuple
    weights: torch.Tensor

    @property
    def source(self):
        """Both parts as one, for a method that divides its source itself."""
        return tuple(map(torch.cat, zip(self.estimation, self.calibration, strict=True)))


def read(name):
    with np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz")) as file:
        return torch.from_numpy(file["logits"]), torch.from_numpy(file["labels"])


def file_names():
    folder = os.environ.get("LSUQ_DATA")
    names = sorted(path.stem for path in Path(folder).glob("*.npz")) if folder else []
    if not names:
        raise SystemExit("Set LSUQ_DATA to a folder of .npz files that hold logits and labels.")
    return names


def synthetic(classes, rows, lift, noise=2.0):
    logits = noise * torch.randn(rows, classes)
    logits[torch.arange(rows), torch.randint(classes, (rows,))] += lift
    return logits, torch.multinomial(logits.softmax(dim=1), 1)[:, 0]


def class_mix(labels, num_classes):
    return labels.bincount(minlength=num_classes) / len(labels)


def draw_trial(logits, labels, rows=ROWS, target_rows=ROWS, *, mild=False):
    """The target's mix is from Dirichlet(0.3); a mild one has log weights of deviation 0.5."""
    mix = class_mix(labels, logits.shape[1])
    if mild:
        prior = mix * (torch.randn_like(mix) / 2).exp()
    else:
        prior = torch.distributions.Dirichlet(torch.full_like(mix, 0.3)).sample() * (mix > 0)
    weights = (prior / prior.sum() / mix).nan_to_num()

    def sample(size, chances):
        index = torch.multinomial(chances, size, replacement=True)
        return logits[index], labels[index]

    even, shifted = torch.ones(len(labels)), weights[labels]
    source = sample(rows, even), sample(rows, even)
    return Trial(*source, sample(target_rows, shifted)[0], sample(4000, shifted), weights)


def exact_coverage(predict, logits, labels, weights):
    """Over the whole file, which is repeated if it is small, to average out random draws."""
    repeats = max(1, 2**17 // logits.numel())
    logits, labels = logits.repeat(repeats, 1), labels.repeat(repeats)
    covered = predict(logits).gather(1, labels[:, None])[:, 0].bool()  # TorchCP gives integers
    return float(weights[labels][covered].sum() / weights[labels].sum())


def mix_error(found, true):
    """The total variation between two class mixes."""
    return float((torch.as_tensor(found) - true).abs().sum() / 2)
