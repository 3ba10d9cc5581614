"""What the callback's pickles name, and how options decide which checkpoint it takes."""

import pickle
import pickletools

import pytest

from tests.callback.project import (
    Classifier,
    assert_same_calibration,
    attached,
    by_hand,
    labelled_target,
    train,
)
from tests.stored import project
from tests.stored.test_stored import assert_as_stored, expectations, extract
from torch_lsuq import LabelShiftCallback

# Lightning tells of every key in a checkpoint that no callback has.
pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")


def test_a_pickle_names_only_public_classes(make_trainer, trained):
    callback = attached(predict=True, policy={"max_error": 0.8}, seed=None)
    trainer = make_trainer(callback)
    trainer.test(trained, labelled_target(), verbose=False)
    trainer.predict(trained, labelled_target())
    steps = pickletools.genops(pickle.dumps(callback, protocol=2))
    names = {name for step, name, _ in steps if step.name == "GLOBAL" and "torch_lsuq" in name}
    assert "torch_lsuq LabelShiftCallback" in names
    assert all(name.startswith("torch_lsuq ") for name in names)


def test_a_pickle_of_a_newer_format_is_refused():
    state = attached().__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="99"):
        object.__new__(LabelShiftCallback).__setstate__(state)


@pytest.mark.parametrize("options", [{"assume": "label-shift"}, {"preset": "paper"}], ids=str)
def test_an_assumption_or_the_paper_is_another_calibration(make_trainer, options):
    module, usual, own = Classifier(), attached(), attached(**options)
    make_trainer(usual, own).fit(module, train())
    assert_same_calibration(own.uq, by_hand(module, **options))
    reader = LabelShiftCallback(None, None, **options)
    make_trainer(reader).test(Classifier(), labelled_target(), own.checkpoint_path, False)
    assert_same_calibration(reader.uq, own.uq)

    make_trainer(usual).fit(module, train())
    trainer = make_trainer(LabelShiftCallback(None, None, **options))
    with pytest.raises(ValueError, match=f"this callback has.*{next(iter(options))}="):
        trainer.test(Classifier(), labelled_target(), usual.checkpoint_path)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_checkpoint_from_when_paper_named_the_defaults(release, tmp_path):
    data, expected = expectations(release)["data"], expectations(release)["callbacks"]["default"]
    path, module = extract(release, "callbacks/default.ckpt", tmp_path), project.Classifier()
    for _ in range(2):  # and what it writes in turn
        callback = LabelShiftCallback(None, None, preset="paper")
        trainer = project.trainer(tmp_path, callback)
        trainer.test(module, project.loaders_for("default", data), path, False, weights_only=True)
        assert_as_stored(callback.uq, data, expected)
        assert callback.state_key != expected["key"]
        trainer.save_checkpoint(path := tmp_path / "again.ckpt", weights_only=False)
