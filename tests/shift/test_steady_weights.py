"""The wrapper allows for the error of estimated weights."""

import pytest
import torch

from tests import populations
from torch_lsuq import BBSE, MLLS, RLLS, LabelShiftUQ
from torch_lsuq._stats.design import design_effect

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")

NAMES = ["bbse-soft", "bbse-hard", "rlls", "mlls", "moments"]
OPTIONS = [*({"estimator": x} for x in NAMES), {"score": "adapted"}, {"preset": "sharp"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_tiny_target_moves_the_weights_little(options):
    uq = LabelShiftUQ(**options).calibrate(populations.source())
    logits, labels = populations.source()

    def accuracy_and_coverage():
        sets, probs, _ = uq(logits)
        return (probs.argmax(dim=1) == labels).float().mean(), populations.coverage(sets, labels)

    before = torch.tensor(accuracy_and_coverage())
    for rows in (1, 8):
        after = []
        for _ in range(3):
            assert uq.adapt(populations.source(rows)[0]).weights.min() > 0.1
            after.append(accuracy_and_coverage())
        assert (torch.tensor(after).mean(dim=0) > before - 0.02).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_small_target_of_one_class_is_still_believed(name):
    uq = LabelShiftUQ(estimator=name).calibrate(populations.source())
    target, _ = populations.draw([1, 0, 0], 32, source=populations.SOURCE)
    assert uq.adapt(target).target_prior[0] > 0.8


@pytest.mark.parametrize("estimator", [BBSE(), BBSE(hard=True), RLLS(), MLLS()], ids=repr)
def test_ample_data_leave_the_estimate_as_it_is(estimator):
    estimation, (target, _) = populations.source(4000), populations.target(4000)
    uq = LabelShiftUQ(estimator=estimator).calibrate(populations.source(), estimation=estimation)
    thresholds, plain = uq.adapt(target).thresholds, estimator.fit(*estimation)(target)
    torch.testing.assert_close(uq.weights.float(), plain)
    torch.testing.assert_close(uq.adapt(weights=plain).thresholds, thresholds, atol=0.015, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_weights_are_always_positive_and_a_class_mix(name):
    makers = [
        torch.randn,
        torch.zeros,
        lambda *shape: 300 * torch.randn(shape),
        lambda *shape: 1e-4 * torch.randn(shape),
        lambda *shape: torch.randn(shape).index_fill(1, torch.tensor(0), -torch.inf),
    ]
    for source in makers:
        classes, rows = int(torch.randint(2, 9, ())), int(torch.randint(3, 60, ()))
        uq = LabelShiftUQ(estimator=name, calibration=None)
        uq.calibrate((source(rows, classes), torch.randint(classes, (rows,))))
        for target in (source, makers[0], makers[2]):
            uq.adapt(target(int(torch.randint(1, 400, ())), classes))
            assert ((uq.weights > 0) & uq.weights.isfinite()).all()
            assert float(uq.weights @ uq.source_prior) == pytest.approx(1, abs=1e-5)


def test_a_users_zero_is_kept_from_being_impossible():
    uq = LabelShiftUQ(estimator=lambda *_: torch.tensor([0.0, 1.0, 2.0]), calibration="scaling")
    uq.calibrate(populations.source()).adapt(populations.target()[0])
    assert 0 < uq.weights[0] < 1e-5
    assert float(uq.weights[2] / uq.weights[1]) == pytest.approx(2)


@pytest.mark.parametrize("options", [{}, {"estimator": "moments"}], ids=str)
def test_a_weak_model_with_a_long_tail_is_covered(options):
    source, coverages = 0.88 ** torch.arange(25.0), []
    for _ in range(20):
        prior = torch.distributions.Dirichlet(torch.full((25,), 0.3)).sample()
        logits, labels = populations.draw(prior, 2500, source=source, gap=0.9)
        uq = LabelShiftUQ(include_top=False, calibration=None, **options)
        uq.calibrate(populations.draw(source, 2000, gap=0.9)).adapt(logits[:500])
        coverages.append(populations.coverage(uq(logits[500:]).sets, labels[500:]))
    mean, error = populations.mean_and_error(coverages)
    assert mean > 0.9 - 3 * error


def test_rows_of_one_group_count_as_far_as_they_differ():
    def count(logits, groups):
        return len(logits) / design_effect(groups, logits - logits.mean(dim=0))

    logits, groups = torch.randn(4000, 3), torch.arange(4000) // 10
    assert count(logits, groups) > 3200
    assert count(logits[groups], groups) == pytest.approx(400)
    assert count(logits, groups * 0) < 2


def test_copies_of_two_rows_are_a_tiny_target():
    uq = LabelShiftUQ(batch_fn=lambda batch: batch[:2], group_fn=lambda batch: batch[2])
    uq.calibrate((*populations.source(), torch.arange(2000)))
    logits, labels = populations.draw([0, 1, 0], 2, source=populations.SOURCE)
    groups = torch.arange(2000) % 2
    assert uq.adapt((logits[groups], labels[groups], groups)).weights.min() > 0.5
