import copy
from functools import partial

import pytest
import torch

from tests import populations
from torch_lsuq import ConformalPredictor, LabelShiftUQ, LabelShiftWarning

pytestmark = pytest.mark.filterwarnings("ignore:Label shift does not explain")

OPTIONS = [{}, {"preset": "sharp"}, {"method": "robust"}, {"method": "label-conditional"}]


def adapted(labelled=False, **options):
    torch.manual_seed(1)
    uq = LabelShiftUQ(populations.identity(), seed=0, **options).calibrate(populations.source(6000))
    return uq.adapt(populations.target(), labelled=populations.target(600) if labelled else None)


@pytest.mark.parametrize("fork", [LabelShiftUQ.fork, copy.copy])
@pytest.mark.parametrize("options", OPTIONS[:2], ids=str)
def test_a_fork_shares_the_network_and_leaves_the_original_alone(fork, options):
    uq = adapted(**options)
    before, calls = copy.deepcopy(uq.state_dict()), []
    uq.model.register_forward_hook(lambda *_: calls.append(1))
    twin = fork(uq)
    assert twin.model is uq.model
    assert not calls
    assert twin.thresholds.equal(uq.thresholds)
    twin.adapt(prior=[0.8, 0.1, 0.1])(torch.randn(5, 3))
    twin.adapt(labelled=populations.target(100)).calibrate(populations.source())
    torch.testing.assert_close(uq.state_dict(), before, equal_nan=True)


def test_a_copy_of_a_part_is_independent():
    predictor = ConformalPredictor().fit(*populations.source())
    before = predictor.thresholds
    assert not copy.copy(predictor).reweight([9, 1, 1]).thresholds.equal(before)
    assert predictor.thresholds.equal(before)


@pytest.mark.parametrize("change", [{"alpha": 0.05}, {"confidence": 0.9}], ids=str)
@pytest.mark.parametrize("options", [*OPTIONS, {"labelled": True}], ids=str)
def test_a_fork_at_another_level_equals_a_wrapper_built_so(options, change, tmp_path):
    uq, expected = adapted(**options), adapted(**options, **change)
    twin = uq.fork(**change)
    torch.testing.assert_close(twin.thresholds, expected.thresholds)
    assert not twin.thresholds.equal(uq.thresholds)
    twin.save(tmp_path / "uq.pt")
    assert LabelShiftUQ.load(tmp_path / "uq.pt").diagnostics == expected.diagnostics


def test_compiled_forks_keep_their_own_draws_and_thresholds():
    uq, logits = adapted(), populations.target(500)[0]
    uq.compile(backend="eager", fullgraph=True)
    twin, reference = (uq.fork().adapt(prior=[0.9, 0.05, 0.05]) for _ in range(2))
    for _ in range(2):
        uq(logits)
        assert twin(logits).sets.equal(reference.from_logits(logits).sets)


def test_a_fork_refuses_what_needs_a_new_calibration():
    with pytest.raises(TypeError, match="score cannot be changed"):
        adapted().fork(score="lac")
    with pytest.raises(ValueError, match="2 names for 3"):
        adapted().fork(class_names=["a", "b"])
    with pytest.warns(LabelShiftWarning, match="too few calibration rows"):
        adapted().fork(alpha=1e-4)


def test_reordered_class_names_are_warned_of_and_new_ones_are_not(tmp_path):
    uq = adapted(class_names=["a", "b", "c"])
    uq.save(tmp_path / "uq.pt")
    for rename in (uq.fork, partial(LabelShiftUQ.load, tmp_path / "uq.pt")):
        assert rename(class_names=["a", "x", "y"]).class_names == ("a", "x", "y")
        with pytest.warns(LabelShiftWarning, match="'b', 'a' to other outputs"):
            rename(class_names=["b", "a", "c"])


def test_a_given_option_wins_over_the_preset(tmp_path):
    adapted(preset="sharp", score="aps", folds=None).save(tmp_path / "uq.pt")
    options = torch.load(tmp_path / "uq.pt")["options"]
    assert (options["score"], options["estimator"]) == ("aps", "moments")
    assert not {"folds", "preset"} & options.keys()
    with pytest.raises(ValueError, match="preset must be one of"):
        LabelShiftUQ(preset="best")
