import os

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tests run in parallel processes


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _deterministic(request):
    """As under ``Trainer(deterministic=True)``: it refuses some operators, and fills new memory.

    The examples, the docs and all tests in other processes keep torch's default.
    """
    usual = request.path.name == "test_docs.py" or request.path.parent.name == "examples"
    torch.use_deterministic_algorithms(not usual)
    yield
    torch.use_deterministic_algorithms(False)
