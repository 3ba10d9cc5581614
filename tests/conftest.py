import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tests run in parallel processes


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
