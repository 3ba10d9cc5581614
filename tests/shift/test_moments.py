import pytest
import torch

from tests import populations
from torch_lsuq import MLLS, LabelShiftUQ, LabelShiftWarning
from torch_lsuq._stats.sample import Sample
from torch_lsuq._stats.scaling import apply_scaling, fit_scaling, leave_one_out_bias


def test_it_is_consistent_where_no_scaling_calibrates_the_model():
    def distorted(logits):
        return logits.log_softmax(dim=1) @ torch.tensor([[1.0, 0.7, 0], [0, 1, 0], [0.6, 0, 0.3]])

    (logits, labels), (target, _) = populations.source(60_000), populations.target(60_000)
    source, target = (distorted(logits), labels), distorted(target)
    uq = LabelShiftUQ(estimator="moments", calibration=None).calibrate(source).adapt(target)
    moments, mlls = (x / populations.WEIGHTS - 1 for x in (uq.weights, MLLS().fit(*source)(target)))
    assert moments.abs().max() < 0.05 < mlls.abs().max()


def test_with_too_many_classes_it_is_mlls_and_claims_no_more(monkeypatch):
    for module in ("shift._inference", "_report.guarantees"):
        monkeypatch.setattr(f"torch_lsuq.{module}.MOST_CLASSES_FOR_DRAWS", 2)
    source, (target, _) = populations.source(), populations.target()
    uq = LabelShiftUQ(preset="sharp").calibrate(source).adapt(target)
    torch.testing.assert_close(uq.weights, MLLS().fit(*source)(target), atol=0.1, rtol=0)
    assert "if the estimator is consistent" in uq.diagnostics.set_guarantee


def test_one_newton_step_is_near_a_fit_without_the_row():
    logits, labels = populations.uniform(10, 300, gap=1.5)
    scaled = apply_scaling(logits, fit_scaling(logits, labels))
    near = scaled - leave_one_out_bias(Sample(scaled, labels), 300)
    exact = torch.stack(
        [
            apply_scaling(logits, fit_scaling(logits[others], labels[others]))[row]
            for row, others in enumerate(~torch.eye(300, dtype=torch.bool)[:40])
        ]
    )
    in_sample, near, exact = (
        torch.nn.functional.cross_entropy(x[:40], labels[:40]) for x in (scaled, near, exact)
    )
    assert abs(near - exact) < (exact - in_sample) / 4


def test_tied_outputs_keep_their_coverage():
    votes = torch.tensor([[0.9, 0.1], [0.6, 0.4], [0.4, 0.6], [0.1, 0.9]]).log()
    chances = torch.tensor([[0.5, 0.37, 0.11, 0.02], [0.02, 0.11, 0.37, 0.5]])
    for _ in range(8):
        labels = torch.randint(2, (4000,))
        source = votes[torch.multinomial(chances[labels], 1)[:, 0]], labels
        uq = LabelShiftUQ(preset="sharp").calibrate(source).adapt(prior=[0.3, 0.7])
        assert (uq(votes).sets.T * chances).sum(dim=1) @ uq.target_prior >= 0.9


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
