"""Workers that the trainer starts hand their results back to the main process."""

import copy
import os
import sys
from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.callback.project import Classifier, Validated, train, val
from tests.distributed.common import (
    TARGET,
    TEST,
    assert_close,
    assert_same_report,
    in_one_process,
    whole,
)
from tests.distributed.trainer_cases import attached, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):  # Lightning leaves its port there
        yield


def test_ddp_spawn_returns_the_calibration():
    module, callback, saver = Validated(), attached(), ModelCheckpoint(monitor="age")
    earlier_copy = copy.deepcopy(callback)
    make_trainer(2, callback, saver, strategy="ddp_spawn", max_epochs=2).fit(module, train(), val())
    last = in_one_process(module)
    assert_close(callback.uq, last)
    assert callback.uq(TEST[0]).sets.equal(last(TEST[0]).sets)
    assert callback.state_key in torch.load(callback.checkpoint_path)["callbacks"]
    assert earlier_copy.state_dict() == {}
    if sys.platform != "linux" or torch.cuda.is_available():
        return

    # Forked workers come back the same way, and start in a fraction of the time.
    trainer = make_trainer(3, callback, strategy="ddp_fork")
    (result,) = trainer.test(module, whole(TEST), ckpt_path=saver.best_model_path)
    best = in_one_process(Classifier.load_from_checkpoint(saver.best_model_path))
    assert not best.thresholds.equal(last.thresholds)
    assert_close(callback.uq, best)
    assert_same_report(callback.reports[0], best)
    assert result["lsuq/brier"] == pytest.approx(callback.reports[0]["brier"])
    # The main process's module keeps the last weights; the wrapper has those it was made for.
    torch.testing.assert_close(callback.uq(TEST[0]).logits, best(TEST[0]).logits)


@pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="needs fork")
def test_workers_return_the_sites_and_the_forecast():
    module, callback = Classifier(), attached(target={"a": whole(TARGET), "b": whole(TEST)})
    trainer = make_trainer(2, callback, strategy="ddp_fork")
    trainer.fit(module, train())
    assert_close(callback.sites["a"], in_one_process(module))
    assert_close(callback.sites["b"], in_one_process(module).adapt(whole(TEST)))
    assert callback.sites["b"](TEST[0]).logits.equal(module.eval()(TEST[0]))
    logged = trainer.callback_metrics["lsuq/forecast/coverage/dataloader_idx_1"]
    assert logged == pytest.approx(callback.sites["b"].forecast()["coverage"].value)
