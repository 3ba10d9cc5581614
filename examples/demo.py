"""Digits that were rare in training turn common in deployment. Needs no download."""

import logging
import warnings
from pathlib import Path
from textwrap import fill

import lightning
import torch
from classifier import Classifier
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_lsuq import LabelShiftCallback

RARE = torch.tensor([3, 5, 8, 9])


def loaders():
    """Four disjoint parts. Each class's images are dealt out in shares that set the two mixes."""
    images, labels = (torch.as_tensor(x) for x in load_digits(return_X_y=True))
    parts = [[], [], [], []]  # training, calibration, unlabelled target, test
    for digit in range(10):
        rows = (labels == digit).nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows))]
        ends = [3, 33, 93] if digit in RARE else [36, 156, 166]
        for part, chosen in zip(parts, rows.tensor_split(ends), strict=True):
            part += chosen.tolist()
    datasets = [TensorDataset(images[rows].float() / 16, labels[rows]) for rows in parts]
    return [DataLoader(data, batch_size=32, shuffle=data is datasets[0]) for data in datasets]


def months(test):
    """A year made from the test images, with its own mix and its own smudges each month."""
    images, labels = test.dataset.tensors
    for month in range(1, 13):
        rows = torch.multinomial((torch.randn(10) / 2).exp()[labels], 300, replacement=True)
        smudges = torch.rand(300, 64) * (0.5 + 0.3 * torch.rand(()))
        yield f"month {month}", (images[rows].maximum(smudges), labels[rows])


def main(seed=0, page="out/backtest.html"):
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    lightning.seed_everything(seed, verbose=False)
    train, source, target, test = loaders()
    module = Classifier(nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)), 5e-2)

    callback = LabelShiftCallback(source=source, target=target, alpha=0.1)
    trainer = lightning.Trainer(
        max_epochs=40,
        devices=1,
        callbacks=[callback],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, train)
    trainer.test(module, test, verbose=False)

    print("Digits 3, 5, 8 and 9 are rare in the source and common in the target.\n")
    print(callback.reports[0])
    print("\nWith so few rows, coverage varies by a few points from seed to seed.")

    uq = callback.uq.fork().calibrate(source)  # afresh, as that year has other targets
    uq.add_history(dict(months(test)), ordered=True)
    backtest, page = uq.backtest(max_error=0.1), Path(page)
    page.parent.mkdir(exist_ok=True)
    page.write_text(backtest.to_html(), "utf-8")
    print(f"\nA backtest on a simulated year of smudged images:\n{fill(backtest.verdict, 100)}")
    print(f"Open {page} to see it month by month.")


if __name__ == "__main__":
    main()
