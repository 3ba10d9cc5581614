"""Label shift made by resampling the wines, in either order of resampling and splitting."""

import torch
from wine_file import WineError

ORDERS = ("resample first", "split first")


def resample(pool, labels, prior, rows):
    """Draw ``rows`` of the row numbers in ``pool``, with replacement, at the mix ``prior``."""
    counts = labels[pool].bincount(minlength=len(prior))
    if not counts.all():
        raise WineError("Too few wines: a part of the split lacks a class. Use the whole file.")
    return pool[torch.multinomial((prior / counts)[labels[pool]], rows, replacement=True)]


def cut(pool, labels, prior, sizes, order):
    """Row numbers for each part in ``sizes``. Only "split first" keeps a row within one part."""
    counts = list(sizes.values())
    if order == "resample first":
        parts = resample(pool, labels, prior, sum(counts)).split(counts)
    else:
        ends = torch.tensor(counts).cumsum(0)[:-1] * len(pool) // sum(counts)
        shares = zip(pool.tensor_split(ends), counts, strict=True)
        parts = [resample(share, labels, prior, rows) for share, rows in shares]
    return dict(zip(sizes, parts, strict=True))


def draw_rows(labels, source, target, order):
    """Halve the wines into source and target, each given as ``(prior, sizes)``, and cut both."""
    first, second = torch.randperm(len(labels)).tensor_split(2)
    return cut(first, labels, *source, order) | cut(second, labels, *target, order)


def standardized_parts(features, labels, rows):
    """``(inputs, labels)`` of each part, on the scale of the training part."""
    training = features[rows["training"]]
    inputs = (features - training.mean(dim=0)) / training.std(dim=0).clamp_min(1e-12)
    return {name: (inputs[chosen], labels[chosen]) for name, chosen in rows.items()}
