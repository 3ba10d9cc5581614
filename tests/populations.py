"""Synthetic data in which label shift holds exactly."""

import statistics

import torch

SOURCE, TARGET = (0.1, 0.6, 0.3), (0.3, 0.2, 0.5)
WEIGHTS = torch.tensor(TARGET) / torch.tensor(SOURCE)


def draw(prior, rows, *, source=None, gap=2.0):
    """Gaussian classes. The logits are the Bayes rule for ``source``, by default ``prior``."""
    prior = torch.as_tensor(prior, dtype=torch.float32)
    labels = torch.multinomial(prior, rows, replacement=True)
    features = torch.randn(rows, len(prior))
    features[torch.arange(rows), labels] += gap
    return gap * features + (prior if source is None else torch.as_tensor(source)).log(), labels


def source(rows=2000, gap=2.0):
    return draw(SOURCE, rows, gap=gap)


def target(rows=2000, gap=2.0):
    return draw(TARGET, rows, source=SOURCE, gap=gap)


def uniform(classes, rows, gap=3.0):
    return draw(torch.ones(classes), rows, gap=gap)


def identity(classes=3):
    """A network with parameters, whose outputs are its inputs."""
    model = torch.nn.Linear(classes, classes, bias=False)
    torch.nn.init.eye_(model.weight)
    return model


def coverage(sets, labels):
    return sets.gather(1, labels[:, None]).float().mean().item()


def size(sets):
    return sets.sum(dim=1).float().mean().item()


def mean_and_error(values):
    return statistics.mean(values), statistics.stdev(values) / len(values) ** 0.5
