"""Loaders that repeat or favour rows get a warning, and others none."""

from dataclasses import replace

import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from tqdm import tqdm

from tests import populations
from tests.data.common import read, reader_of
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._data.distributed import Ranks

ROWS = 200
UNEVEN, TWICE = torch.arange(1.0, ROWS + 1), [*range(ROWS), *range(20)]


def in_lightnings_wrapper(data):
    from lightning.fabric.utilities.distributed import DistributedSamplerWrapper

    sampler = WeightedRandomSampler(UNEVEN, 50, replacement=False)
    return DataLoader(data, 64, sampler=DistributedSamplerWrapper(sampler, 2, 0))


def through_fabric(loader):
    from lightning.fabric import Fabric

    return Fabric(accelerator="cpu").setup_dataloaders(loader)


UNFAIR = {
    "weighted": lambda d: DataLoader(d, 64, sampler=WeightedRandomSampler(UNEVEN, ROWS)),
    "undersampled": lambda d: DataLoader(d, 64, sampler=WeightedRandomSampler(UNEVEN, 50, False)),
    "replacement": lambda d: DataLoader(d, 64, sampler=RandomSampler(d, True)),
    "two epochs": lambda d: DataLoader(d, 64, sampler=RandomSampler(d, num_samples=2 * ROWS)),
    "indices": lambda d: DataLoader(d, 64, sampler=SubsetRandomSampler(TWICE)),
    "one-shot": lambda d: DataLoader(d, 64, sampler=iter(TWICE)),
    "batches": lambda d: DataLoader(d, batch_sampler=BatchSampler(TWICE, 64, False)),
    "unbatched": lambda d: DataLoader(d, None, sampler=torch.tensor(TWICE).split(64)),
    "subset": lambda d: DataLoader(Subset(d, torch.tensor(TWICE)), 64, shuffle=True),
    "concatenated": lambda d: DataLoader(d + Subset(d, range(20)), 64),
    "tail dropped": lambda d: DataLoader(d, 128, drop_last=True),
    "list": lambda d: [d.tensors] * 2,
    "wrapped": in_lightnings_wrapper,
    "progress bar": lambda d: tqdm(UNFAIR["weighted"](d), disable=True),
    "iterator": lambda d: iter(UNFAIR["weighted"](d)),
    "fabric": lambda d: through_fabric(UNFAIR["concatenated"](d)),
}
FAIR = {
    "shuffled": lambda d: DataLoader(d, 128, shuffle=True, drop_last=True),
    "a split": lambda d: DataLoader(d, 64, sampler=SubsetRandomSampler(range(100))),
    "only reordered": lambda d: DataLoader(
        d, 64, sampler=WeightedRandomSampler(UNEVEN, ROWS, False)
    ),
    "halves": lambda d: DataLoader(Subset(d, range(99)) + Subset(d, range(99, ROWS)), 64),
    "progress bar": lambda d: tqdm(DataLoader(d, 64, shuffle=True), disable=True),
    "iterator": lambda d: iter(DataLoader(d, 64, shuffle=True)),
    "equal values": lambda d: DataLoader(TensorDataset(*d[TWICE]), 64),
    "padded shard": lambda d: DataLoader(d, 64, sampler=DistributedSampler(d, 3, 2)),
}


@pytest.fixture
def data():
    return TensorDataset(*populations.source(ROWS))


@pytest.mark.parametrize("name", ["source", "target", "test"])
@pytest.mark.parametrize("kind", UNFAIR)
def test_unfair_loaders(data, kind, name):
    reader = reader_of()
    with pytest.warns(LabelShiftWarning, match=f"{name} data is not each row once"):
        read(reader, UNFAIR[kind](data), name)
    assert reader.reader.seen.resampled == (name == "source")


@pytest.mark.parametrize("kind", ["undersampled", "tail dropped"])
def test_dividing_a_loader_among_ranks_does_not_hide_it(data, kind):
    class Twins(Ranks):
        def gather(self, work):
            return [work()] * 2

    with pytest.warns(LabelShiftWarning, match="not each row once"):
        read(replace(reader_of(), group=Twins(0, 2)), UNFAIR[kind](data))


@pytest.mark.parametrize("kind", FAIR)
def test_fair_loaders(data, kind):
    reader = reader_of()
    read(reader, FAIR[kind](data))
    assert not reader.reader.seen.resampled


def test_watching_a_sampler_does_not_change_its_draws(data):
    def loader():
        sampler = SubsetRandomSampler(range(ROWS), torch.Generator().manual_seed(0))
        return DataLoader(data, 64, sampler=sampler)

    assert read(reader_of(), loader())[0].equal(torch.cat([x for x, _ in loader()]))


def test_drop_last_is_named_when_it_leaves_nothing(data):
    with pytest.raises(ValueError, match="empty.*drop_last"):
        LabelShiftUQ().calibrate(DataLoader(data, 256, drop_last=True))
