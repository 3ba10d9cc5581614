import os
from pathlib import Path

import numpy as np
import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tests run in parallel processes


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def shared():
    """Reads the logits and labels of a file in LSUQ_DATA."""
    if not os.environ.get("LSUQ_DATA"):
        pytest.skip("LSUQ_DATA is not set")

    def read(name):
        with np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz")) as file:
            return torch.from_numpy(file["logits"]), torch.from_numpy(file["labels"])

    return read
