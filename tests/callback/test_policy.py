"""The ``policy`` option."""

import copy
import pickle

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger

from tests.callback.project import (
    Classifier,
    attached,
    by_hand,
    labelled_target,
    loader,
    target,
    train,
)
from torch_lsuq import LabelShiftCallback, LabelShiftWarning

COSTS = {"costs": [[0, 1, 1], [4, 0, 1], [1, 1, 0]], "abstain_cost": 0.4}


def test_a_fit_logs_the_forecast_and_a_test_the_counts(make_trainer):
    module, callback = Classifier(), attached(policy=COSTS)
    assert callback.policy is None
    (trainer := make_trainer(callback)).fit(module, train())
    expected = by_hand(module).policy(**COSTS)
    logged = [
        trainer.callback_metrics[f"lsuq/policy/forecast/cost{x}"] for x in ("", "_low", "_high")
    ]
    assert logged == pytest.approx(list(expected.forecast()["cost"]))

    reader = LabelShiftCallback(source=None, target=None, seed=0, policy=COSTS)
    (result,) = make_trainer(reader).test(
        Classifier(), labelled_target(), ckpt_path=callback.checkpoint_path
    )
    counted = expected.evaluate(labelled_target())
    assert {k: x for k, x in result.items() if "policy" in k} == pytest.approx(
        {f"lsuq/policy/{key}": counted[key] for key in ("answered", "error", "cost")}
    )
    assert 0 < counted["answered"] < 1


def test_its_picture_is_written_and_the_headline_is_printed_first(
    make_trainer, trained, tmp_path, capsys
):
    trainer = make_trainer(attached(policy=COSTS), logger=CSVLogger(tmp_path))
    (result,) = trainer.test(trained, labelled_target(), verbose=True)
    written = {path.name for path in tmp_path.rglob("lsuq_policy_*")}
    assert written == {"lsuq_policy_forecast.json", "lsuq_policy_forecast.png"}
    headline, rest = capsys.readouterr().out.split("Further test metric")
    assert all(f"lsuq/{key} " in headline for key in ("coverage", "set_size", "policy/cost"))
    unbroken = [f" {key} " for key in result if len(key) < 25]
    assert all((key in headline) != (key in rest) for key in unbroken)
    assert "lsuq/ece " in rest
    assert "_print_results" not in vars(trainer.test_loop)


def test_the_policy_follows_the_calibration(make_trainer, trained):
    callback = attached(policy={"recall": {"a": 0.3, 2: 0.1}}, class_names=["a", "b", "c/d?"])
    (result,) = make_trainer(callback).test(trained, labelled_target())
    policy = callback.policy
    recall = policy.evaluate(labelled_target())["recall"][[0, 2]].tolist()
    assert [result[f"lsuq/policy/recall/{x}"] for x in ("a", 2)] == pytest.approx(recall)
    assert callback.policy is policy
    for twin in (copy.deepcopy(callback), pickle.loads(pickle.dumps(callback))):
        assert twin.policy.cutoffs.equal(policy.cutoffs)
    callback.uq.adapt(prior=[0.8, 0.1, 0.1])
    assert callback.policy.cutoffs[0] > policy.cutoffs[0]


def test_each_site_has_its_own_and_one_without_labels_gets_a_forecast(make_trainer, trained):
    trained.test_step = lambda *args, **kwargs: None
    callback = attached(target={"north": target(), "south": loader(300, 7)}, policy=COSTS)
    unlabelled = torch.utils.data.DataLoader([x for x, _ in target().dataset], 128)
    north, south = make_trainer(callback).test(
        trained, {"north": labelled_target(), "south": unlabelled}
    )
    policies = callback.policy
    counted, forecast = policies["north"].evaluate(labelled_target()), policies["south"].forecast()
    assert north["lsuq/policy/cost/dataloader_idx_0"] == pytest.approx(counted["cost"])
    assert south["lsuq/policy/forecast/cost/dataloader_idx_1"] == pytest.approx(forecast["cost"][0])
    assert not [key for key in north if key.endswith("idx_1")]


def test_bad_aims_are_refused_as_early_as_can_be_but_spoil_no_fit(make_trainer):
    with pytest.raises(TypeError, match="must be a dict"):
        attached(policy=0.05)
    with pytest.raises(ValueError, match="no option 'max_errors'"):
        attached(policy={"max_errors": 0.05})
    module, trainer = Classifier(), make_trainer(callback := attached(policy={"recall": {7: 0.9}}))
    with pytest.warns(LabelShiftWarning, match="can make no policy"):
        trainer.fit(module, train())
    assert callback.checkpoint_path
    with pytest.raises(ValueError, match="7"):
        trainer.test(module, labelled_target())


def test_what_cannot_work_is_refused_before_training():
    with pytest.raises(ValueError, match="labelled does not work with method='macro'"):
        attached(labelled=labelled_target(), method="macro")
