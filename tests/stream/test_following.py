"""The mix, the sets and the probabilities that a stream gives."""

import pytest
import torch

from tests import populations
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed
from torch_lsuq import ConformalPredictor, LabelShiftUQ, LabelShiftWarning, functional
from torch_lsuq._stats.scaling import apply_scaling, fit_scaling, floored_and_scaled
from torch_lsuq._stream.thresholds import Thresholds

BOTH = pytest.mark.parametrize("options", [{}, {"score": "adapted", "folds": 5}], ids=str)


@BOTH
def test_the_first_batch_gets_the_wrappers_prediction(options):
    uq = calibrated(**options).adapt(prior=FIRST)
    live, logits = uq.stream(), batches(SECOND, 1, 500)[0][0]
    torch.testing.assert_close(live.target_prior, uq.target_prior)
    ours, theirs = live(logits), uq(logits)
    assert ours.sets.equal(theirs.sets)
    torch.testing.assert_close(ours.probs, theirs.probs)
    assert live.target_prior[2] > 0.5


@pytest.mark.parametrize(("count", "rows"), [(300, 1), (20, 20), (2, 2000)])
def test_it_follows_a_jump_at_any_batch_size(count, rows):
    live = calibrated().stream()
    for mix in (FIRST, SECOND):
        feed(live, batches(mix, count, rows)[0])
        assert (live.target_prior - torch.tensor(mix)).abs().max() < 0.13
    assert not live.alarm


@BOTH
def test_a_miscalibrated_model_is_covered_better_than_by_adapting_once(options):
    def distorted(logits):  # no temperature undoes this, and it makes one class hard
        return logits * torch.tensor([3.0, 1.5, 0.5]) + 0.1 * logits.square()

    followed, once = [], []
    for _ in range(4):
        logits, labels = populations.source(4000)
        uq = LabelShiftUQ(include_top=False, **options).calibrate((distorted(logits), labels))
        parts = [batches(mix, 15, 50) for mix in (FIRST, SECOND, FIRST, SECOND)]
        logits, labels = (
            distorted(torch.cat([x for x, _ in parts])),
            torch.cat([y for _, y in parts]),
        )
        sets = feed(uq.adapt(prior=FIRST).stream(), logits)[0].flatten(0, 1)
        followed.append(populations.coverage(sets, labels.flatten()))
        once.append(populations.coverage(uq(logits.flatten(0, 1)).sets, labels.flatten()))
    # A run's deviation is about 0.012; three jumps each cost one batch in sixty.
    assert 0.87 < sum(followed) / 4 < 0.93
    assert abs(sum(followed) / 4 - 0.9) < abs(sum(once) / 4 - 0.9)


def test_its_scaling_is_the_wrappers():
    logits, labels = populations.source(500)
    temperature, bias, floor = scaling = fit_scaling(logits, labels)
    logits = 9 * logits.double()  # so that the floor binds
    found = floored_and_scaled(logits, 1 / temperature, bias, floor)[1]
    torch.testing.assert_close(found, apply_scaling(logits, scaling))


def thresholds_for(logits, labels, **options):
    predictor, thresholds = ConformalPredictor(**options).fit(logits, labels), Thresholds()
    thresholds.fit(predictor, logits.shape[1])
    return predictor, thresholds


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.45])
def test_the_thresholds_are_those_of_theorem_2(alpha):
    logits, labels = populations.draw((0.5, 0.3, 0.19, 0.01), 300)
    predictor, thresholds = thresholds_for(logits, labels)
    for mix in torch.distributions.Dirichlet(torch.ones(4).double()).sample((20,)):
        weights = mix / labels.bincount(minlength=4).clamp_min(0.5)
        exact = functional.weighted_thresholds(predictor.scores, predictor.labels, weights, alpha)
        assert thresholds.at(mix, alpha).equal(exact)


def test_a_large_calibration_is_thinned_upward_and_keeps_its_rare_class():
    logits, labels = populations.draw((0.9, 0.099, 0.001), 100_000)
    predictor, thresholds = thresholds_for(logits, labels)
    assert sum(x.numel() for x in thresholds.buffers()) < 3 * 8192
    for mix in torch.tensor([[0.9, 0.1, 0.0], [0.05, 0.05, 0.9]]).double():
        weights = mix / labels.bincount()
        exact, wider = (
            functional.weighted_thresholds(predictor.scores, predictor.labels, weights, alpha)
            for alpha in (0.1, 0.099)
        )
        assert ((exact <= thresholds.at(mix, 0.1)) & (thresholds.at(mix, 0.1) <= wider)).all()


def test_rescoring_agrees_with_the_score_and_lets_ties_pass():
    logits, labels = populations.source(1000)
    logits = (10 * logits).round(decimals=-1)
    predictor, thresholds = thresholds_for(logits, labels, score="adapted")
    for mix in torch.distributions.Dirichlet(torch.ones(3).double()).sample((10,)):
        offsets = predictor.scorer.score.offsets(mix)
        thresholds.rescore(offsets)
        scores = predictor.scorer.true_label(logits + offsets.float(), labels, logits[:, :1] * 0)
        exact = functional.weighted_thresholds(scores, labels, mix / labels.bincount(), 0.1)
        assert ((exact <= thresholds.at(mix, 0.1)) & (thresholds.at(mix, 0.1) < exact + 1e-3)).all()


def test_groups_raise_the_thresholds_as_they_do_the_wrappers():
    logits, labels = (x.repeat_interleave(20, dim=0) for x in populations.source(200))
    uq = LabelShiftUQ(group_fn=lambda batch: batch[2], folds=2, seed=0)
    predictor = uq.calibrate((logits, labels, torch.arange(4000) // 20))._correction.conformal
    thresholds, mix = Thresholds(), torch.tensor(FIRST).double()
    thresholds.fit(predictor, 3)
    predictor.reweight(mix / labels.bincount())
    published = predictor.scorer.score.published(thresholds.at(mix, 0.1).double())
    torch.testing.assert_close(published, predictor.thresholds, atol=1e-3, rtol=0)


@pytest.mark.parametrize("calibration", ["binning", "scaling", "classwise", None])
def test_the_probabilities_follow_the_mix(calibration):
    uq = calibrated(calibration=calibration)
    live, logits = uq.stream(), batches(FIRST, 11, 300)[0]
    feed(live, logits[1:])
    expected = uq.adapt(prior=live.target_prior)(logits[0]).probs
    error = (live(logits[0]).probs - expected).abs().mean()
    assert error < (0.04 if calibration == "classwise" else 0.005)


@pytest.mark.parametrize("score", ["aps", "adapted"])
@pytest.mark.parametrize("method", ["label-conditional", "standard"])
def test_methods_without_weights_keep_their_sets(method, score):
    uq, logits = calibrated(method=method, score=score), batches(SECOND, 10)[0]
    live = uq.stream()
    assert feed(live, logits)[0].equal(feed(uq, logits)[0])
    assert live.target_prior[2] > 0.6


def test_a_class_that_the_source_lacks_joins_every_set_while_it_is_expected():
    with pytest.warns(LabelShiftWarning):
        uq = LabelShiftUQ().calibrate(populations.draw((0.5, 0.5, 0), 2000, source=(1, 1, 1)))
    with pytest.warns(LabelShiftWarning):
        uq.adapt(prior=(0.3, 0.3, 0.4))
    live = uq.stream()
    sets, probs = feed(live, batches((0.3, 0.3, 0.4), 5)[0])
    assert sets[..., 2].all()
    assert probs.isfinite().all()


@BOTH
@pytest.mark.filterwarnings("ignore:Most of the stream's latest rows")
def test_unusable_rows_and_empty_batches_teach_nothing(options):
    uq, logits = calibrated(**options), batches(FIRST, 8, 12)[0]
    broken = torch.tensor([[torch.nan, 0, 0], [torch.inf, 0, 0], [-torch.inf] * 3])
    clean, dirty = uq.stream(), uq.stream()
    for batch in logits:
        clean(batch)
        sets, probs, _ = dirty(torch.cat([broken, batch]))
        assert sets[:3].all()
        assert probs[:3].isnan().all()
        assert probs[3:].isfinite().all()
        assert dirty(broken.repeat(30, 1)).sets.all()
        assert dirty(batch[:0]).sets.shape == (0, 3)
    torch.testing.assert_close(dirty.target_prior, clean.target_prior)
    assert not dirty.alarm
    assert dirty.forecast()["class_mix"].value[0] > 0.6


def test_extreme_outputs_leave_it_working():
    live = calibrated(score="adapted").stream()
    extreme = torch.tensor([[3e38, -3e38, 0], [0, -torch.inf, -torch.inf], [0, 0, 0]])
    live(extreme.repeat(100_000, 1))
    feed(live, batches(SECOND, 50, 100)[0].bfloat16())
    assert live.target_prior[2] > 0.65


def test_the_forecast_is_for_the_present():
    uq = calibrated(rows=4000, include_top=False).adapt(prior=FIRST)
    live = uq.stream()
    assert live.forecast()["accuracy"] == pytest.approx(tuple(uq.forecast()["accuracy"]), abs=1e-4)
    for mix in (FIRST, SECOND):
        feed(live, batches(mix, 10, 50)[0])
    found = live.forecast(0.99)
    (logits,), (labels,) = batches(SECOND, 1, 20_000)
    sets, probs, _ = live(logits)
    truth = {
        "coverage": populations.coverage(sets, labels),
        "accuracy": (probs.argmax(dim=1) == labels).float().mean(),
        "class_mix": torch.tensor(SECOND),
    }
    for name, value in truth.items():
        _, low, high = found[name]
        assert torch.as_tensor((low < value) & (value < high) & (high - low < 0.5)).all(), name


def test_one_group_does_not_pass_for_a_new_mix():
    logits, labels = (x.repeat_interleave(40, dim=0) for x in populations.source(300))
    uq = LabelShiftUQ(group_fn=lambda batch: batch[2])
    live = uq.calibrate((logits, labels, torch.arange(len(labels)) // 40)).stream()
    feed(live, batches(FIRST, 1, 100)[0][0].repeat_interleave(40, dim=0).split(400))
    feed(live, torch.tensor([0.0, 0.0, 9.0]).expand(2, 20, 3))
    assert live.target_prior[2] < 0.25


@pytest.mark.filterwarnings("ignore:Absent from the source")
@pytest.mark.parametrize("calibration", ["auto", "scaling"])
def test_a_class_that_the_source_lacks_does_not_take_over_the_probabilities(calibration):
    def draw(prior, rows):
        return populations.draw(prior, rows, source=torch.ones(4), gap=1.5)

    live = LabelShiftUQ(calibration=calibration).calibrate(draw((0.5, 0.3, 0.2, 0), 2000)).stream()
    probs = feed(live, draw((0.1, 0.3, 0.6, 0), 3000)[0].split(50))[1]
    assert probs[..., 3].mean() < 0.04


def test_the_papers_plain_bins_follow_the_mix_and_take_labels_that_they_ruled_out():
    uq = calibrated(preset="paper", rows=4000, include_top=False)
    live, (logits, labels) = uq.stream(), batches(SECOND, 11, 300)
    feed(live, logits[1:])
    given, expected = live(logits[0]), uq.adapt(prior=live.target_prior)(logits[0])
    assert (given.probs - expected.probs).abs().mean() < 0.01
    assert 0.84 < populations.coverage(given.sets, labels[0]) < 0.96  # a deviation of 0.02
    given = live(9 * torch.eye(3))
    assert (given.probs == 0).any()
    live.feedback(given, given.probs.argmin(dim=1))
    assert live(logits[0]).probs.isfinite().all()
    assert live.target_prior.argmax() == 2
