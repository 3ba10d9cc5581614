import pytest
import torch

from tests import populations
from torch_lsuq import MLLS, LabelShiftUQ, LabelShiftWarning
from torch_lsuq._correction.adapted import _scaled_out_of_fold
from torch_lsuq._parts.summary import Needs, Summary
from torch_lsuq._utils.random import Stream
from torch_lsuq.functional._scaling import apply_scaling, fit_scaling
from torch_lsuq.shift import _moments


def test_it_is_consistent_where_no_scaling_calibrates_the_model():
    def distorted(logits):
        return logits.log_softmax(dim=1) @ torch.tensor([[1.0, 0.7, 0], [0, 1, 0], [0.6, 0, 0.3]])

    (logits, labels), (target, _) = populations.source(60_000), populations.target(60_000)
    moments, mlls = (
        kind().fit(distorted(logits), labels)(distorted(target)) / populations.WEIGHTS - 1
        for kind in (_moments.Moments, MLLS)
    )
    assert moments.abs().max() < 0.05 < mlls.abs().max()


def test_with_too_many_classes_it_is_mlls_and_claims_no_more(monkeypatch):
    monkeypatch.setattr(_moments, "MOST_CLASSES_FOR_COVARIANCE", 2)
    source, (target, _) = populations.source(), populations.target()
    estimator = _moments.Moments().fit(*source)
    torch.testing.assert_close(estimator(target), MLLS().fit(*source)(target))
    assert not estimator.consistent


def test_each_row_is_scaled_without_its_fold():
    (logits, labels), folds = populations.uniform(10, 300), torch.arange(300) % 3
    source = Summary(Needs(sample=True, logits=True), Stream(0, "sample"))
    source.add(logits, labels, fold=folds)
    found = _scaled_out_of_fold(source)
    for fold in range(3):
        own = folds == fold
        expected = apply_scaling(logits[own], fit_scaling(logits[~own], labels[~own]))
        torch.testing.assert_close(found[own], expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("given", ["target", "prior"])
def test_the_preset_adapts_alike_after_loading(tmp_path, given):
    uq = LabelShiftUQ(preset="sharp").calibrate(populations.source())
    uq.save(tmp_path / "uq.pt")
    value = {given: populations.target()[0] if given == "target" else populations.TARGET}
    loaded = LabelShiftUQ.load(tmp_path / "uq.pt").adapt(**value)
    torch.testing.assert_close(loaded.thresholds, uq.adapt(**value).thresholds)
    torch.testing.assert_close(loaded.weights.float(), populations.WEIGHTS, rtol=0.25, atol=0)


def test_classes_that_the_model_cannot_tell_apart_are_warned_of():
    def merged(logits):
        return logits[:, [0, 1, 1]]

    logits, labels = populations.source()
    uq = LabelShiftUQ(preset="sharp").calibrate((merged(logits), labels))
    with pytest.warns(LabelShiftWarning, match="ill-conditioned"):
        uq.adapt(merged(populations.target()[0]))
