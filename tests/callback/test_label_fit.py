"""The trainer's test loop checks that labels fit the outputs, as ``evaluate`` does."""

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.project import QUIET, Bare, source, target
from tests.callback.rows import TARGET_MIX, rows
from torch_lsuq import LabelShiftCallback, LabelShiftWarning


class Exact(Bare):
    def forward(self, x):
        return 2 * x[:, :3]

    def test_step(self, batch):
        return self(batch[0])


@pytest.mark.parametrize("reuse", [False, True])
def test_labels_in_another_order_than_the_inputs(reuse):
    x, y = rows(600, 4, TARGET_MIX)
    callback = LabelShiftCallback(source(), target(), reuse_outputs=reuse, seed=0)
    trainer = pl.Trainer(callbacks=[callback], **QUIET)
    trainer.test(Exact(), DataLoader(TensorDataset(x, y), 64))
    with pytest.warns(LabelShiftWarning, match="test labels do not fit.*by chance"):
        trainer.test(Exact(), DataLoader(TensorDataset(x, torch.roll(y, 1)), 64))
