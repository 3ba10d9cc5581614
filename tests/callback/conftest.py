import os
from pathlib import Path
from unittest import mock

import lightning.pytorch as pl
import pytest

from tests.callback.project import QUIET, Classifier, train

# The callback's own warnings fail a test; those about a barely trained network do not.
STRICT = pytest.mark.filterwarnings(
    "error::torch_lsuq.LabelShiftWarning",
    "ignore:The confusion matrix is ill-conditioned",
    "ignore:The data cannot bound",
    "ignore:Label shift does not explain",  # one small sample under hundreds of networks
)


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(STRICT, append=False)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):  # Lightning leaves its seed and ranks there
        yield


@pytest.fixture
def make_trainer():
    return lambda *callbacks, **flags: pl.Trainer(callbacks=list(callbacks), **QUIET | flags)


@pytest.fixture
def trained(make_trainer):
    module = Classifier()
    make_trainer(enable_checkpointing=False).fit(module, train())
    return module
