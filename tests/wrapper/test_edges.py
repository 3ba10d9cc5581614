import pytest
import torch

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

OPTIONS = [
    {},
    {"score": "adapted", "calibration": "scaling"},
    {"method": "label-conditional", "estimator": "mlls", "calibration": "classwise"},
    {"method": "robust", "estimator": "rlls", "calibration": None},
    {"score": "lac", "estimator": "bbse-hard"},
]

MODELS = {
    "perfect": lambda x, y: 30 * torch.eye(3)[y],
    "certain and right": lambda x, y: torch.eye(3)[y].log(),
    "constant": lambda x, y: torch.zeros_like(x),
    "always [1, 0, 0]": lambda x, y: torch.eye(3)[torch.zeros_like(y)].log(),
    "a class never predicted": lambda x, y: x - torch.tensor([0, 0, 30]),
}


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_degenerate_models(model, options):
    source, target = (
        (MODELS[model](*d), d[1]) for d in (populations.source(), populations.target())
    )
    uq = LabelShiftUQ(**options).calibrate(source).adapt(target)
    assert uq.weights @ uq.source_prior == pytest.approx(1)
    assert (uq.weights >= 0).all()
    torch.testing.assert_close(uq(target[0]).probs.sum(dim=1), torch.ones(2000))
    assert uq.adapt(weights=populations.WEIGHTS).evaluate(target)["coverage"] > 0.85


@pytest.mark.filterwarnings("ignore:Label shift does not explain")  # 1 draw in 100 sets it off
def test_a_class_absent_from_the_target():
    target = populations.draw([0.5, 0, 0.5], 20_000, source=populations.SOURCE)
    uq = LabelShiftUQ().calibrate(populations.source(20_000)).adapt(target)
    assert 0 <= uq.weights[1] < 0.05
    assert uq.evaluate(target)["coverage"] > 0.88


def test_a_class_absent_from_the_source_joins_sets_only_where_it_must():
    source, target = (populations.draw([1, 1, 0], 2000, source=[1, 1, 1]) for _ in range(2))
    with pytest.warns(LabelShiftWarning) as caught:
        uq = LabelShiftUQ().calibrate(source).adapt(target)
    assert all("cannot be estimated" in str(warning.message) for warning in caught)
    assert not uq(target[0]).sets[:, 2].all()
    assert not uq.adapt(prior=[0.3, 0.7, 0])(target[0]).sets[:, 2].all()
    assert uq.adapt(prior=[0.3, 0.6, 0.1])(target[0]).sets[:, 2].all()
    with pytest.warns(LabelShiftWarning):
        uq = LabelShiftUQ(method="label-conditional").calibrate(source)
    assert uq(target[0]).sets[:, 2].all()


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_a_thousand_classes_with_five_rows_each():
    prior = torch.distributions.Dirichlet(torch.full((1000,), 0.3)).sample()
    target, test = (populations.draw(prior, 4000, source=torch.ones(1000), gap=4) for _ in range(2))
    uq = LabelShiftUQ(include_top=False, calibration=None)
    uq.calibrate(populations.uniform(1000, 5000, gap=4))
    estimated, known = uq.adapt(target)(test[0]).sets, uq.adapt(weights=prior)(test[0]).sets
    assert populations.coverage(estimated, test[1]) > 0.87  # one trial's deviation is 0.012
    assert populations.size(estimated) < 1.5 * populations.size(known)


def test_a_second_calibrate_starts_afresh():
    data = populations.uniform(4, 300)
    used = LabelShiftUQ(seed=0).calibrate(populations.source()).adapt(populations.target())
    used(populations.target()[0])
    fresh = LabelShiftUQ(seed=0).calibrate(data)
    assert used.calibrate(data).weights.tolist() == [1] * 4
    torch.testing.assert_close(used.state_dict(), fresh.state_dict(), equal_nan=True)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_adapting_forgets_the_earlier_target(options):
    source, target = populations.source(), populations.target()
    once = LabelShiftUQ(seed=0, **options).calibrate(source).adapt(target)
    often = LabelShiftUQ(seed=0, **options).calibrate(source).adapt(prior=[0.8, 0.1, 0.1])
    assert often.adapt(source).adapt(target).evaluate(target) == once.evaluate(target)


def test_a_target_like_the_source_has_weights_near_one():
    uq = LabelShiftUQ().calibrate(populations.source(40_000)).adapt(populations.source(40_000))
    torch.testing.assert_close(uq.weights, torch.ones(3), atol=0.08, rtol=0)


@pytest.mark.parametrize(("rows", "expected"), [(300, "binning"), (298, "scaling")])
def test_auto_bins_from_fifty_rows_a_class(rows, expected):
    assert LabelShiftUQ().calibrate(populations.source(rows)).diagnostics.calibration == expected


def test_a_users_estimator():
    uq = LabelShiftUQ(estimator=lambda logits, labels, target: 7 * populations.WEIGHTS)
    weights = uq.calibrate(populations.source()).adapt(populations.target()).weights
    torch.testing.assert_close(
        weights, populations.WEIGHTS / (populations.WEIGHTS @ uq.source_prior)
    )


def test_binning_warns_when_the_target_is_full_of_a_class_it_hardly_saw():
    with pytest.warns(LabelShiftWarning, match="Rare in the source: class 2.*at least 20 rows"):
        uq = LabelShiftUQ().calibrate(populations.draw([0.9, 0.095, 0.005], 1000))
    with pytest.warns(LabelShiftWarning) as caught:
        uq.adapt(prior=[0.4, 0.3, 0.3])
    assert any("class 2, but the bins" in str(warning.message) for warning in caught)


def test_the_calibrator_is_a_copy():
    logits, labels = populations.source()
    uq = LabelShiftUQ().calibrate((logits, labels))
    before = uq(logits).probs
    uq.calibrator.reweight([9, 1, 1])
    assert uq(logits).probs.equal(before)
