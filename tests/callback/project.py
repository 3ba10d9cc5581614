"""A small Lightning project, as a user would write it."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.rows import SOURCE_MIX, TARGET_MIX, rows
from torch_lsuq import LabelShiftCallback, LabelShiftUQ

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "max_epochs": 1,
}


def loader(size, seed, mix=SOURCE_MIX, batch_size=128, **settings):
    return DataLoader(TensorDataset(*rows(size, seed, mix)), batch_size, **settings)


def train():
    return loader(192, 0, (0.4, 0.3, 0.3), batch_size=32)


def val():
    return loader(64, 1)


def source():
    return loader(400, 2)


def target():
    return loader(300, 3, TARGET_MIX)


def labelled_target():
    return loader(301, 4, TARGET_MIX)


class Steps:
    """What a module of either package name needs, but for ``forward`` and ``test_step``."""

    def __init__(self, lr: float = 0.3):
        super().__init__()
        self.lr = lr
        self.net = nn.Sequential(
            nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.1), nn.Linear(8, 3)
        )

    def loss(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def training_step(self, batch):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


class Bare(Steps, pl.LightningModule):
    pass


class Classifier(Bare):
    def forward(self, x):
        return self.net(x)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("loss", self.loss(batch), sync_dist=True, batch_size=1)


class Validated(Classifier):
    def validation_step(self, batch):
        self.log("age", float(self.current_epoch))  # so the first epoch is the best


class Data(pl.LightningDataModule):
    """Each stage prepares only its own datasets."""

    def __init__(self, mix: tuple[float, float, float] = TARGET_MIX):
        super().__init__()
        self.mix, self.stages = mix, []

    def setup(self, stage):
        self.stages.append(stage)
        if stage == "fit":
            self.held_out = source()
        if stage == "test":
            self.deployed = loader(300, 3, self.mix)

    def train_dataloader(self):
        return train()

    def calibration_dataloader(self):
        return self.held_out

    def target_dataloader(self):
        return self.deployed

    def test_dataloader(self):
        return labelled_target()


class Counted:
    """Batches that count how often they are read."""

    def __init__(self, batches):
        self.batches, self.passes = batches, 0

    def __iter__(self):
        self.passes += 1
        return iter(self.batches)


def attached(**options):
    return LabelShiftCallback(**{"source": source(), "target": target(), "seed": 0} | options)


def by_hand(network, **options):
    return LabelShiftUQ(network, **{"seed": 0} | options).calibrate(source()).adapt(target())


def assert_same_calibration(uq, expected):
    for name in ("thresholds", "weights"):
        torch.testing.assert_close(getattr(uq, name), getattr(expected, name), rtol=0, atol=0)


def assert_reports(result, uq, data=None, key="lsuq/{}"):
    """The trainer's result holds the report that the wrapper gives."""
    report = uq.evaluate(labelled_target() if data is None else data)
    found = {name: result[key.format(name)] for name in report}
    torch.testing.assert_close(found, dict(report), rtol=1e-6, atol=1e-6)
