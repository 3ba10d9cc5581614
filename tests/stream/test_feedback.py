"""Late labels."""

import copy

import pytest
import torch
from torch.nn.functional import cross_entropy

from tests import populations
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed, same_state
from tests.test_devices import Watch
from torch_lsuq import LabelShiftUQ, LabelShiftWarning, Prediction
from torch_lsuq._stats.scaling import fit_near_identity
from torch_lsuq._stream.feedback import _refit
from torch_lsuq._stream.thresholds import Thresholds

BOTH = pytest.mark.parametrize("preset", ["default", "sharp"])
MISFIT = pytest.mark.filterwarnings("ignore:.*labels (do not fit|seem to be in another order)")


def drifted(count, rows=20):
    """The source's mix, from a model that has become worse, overconfident and biased."""
    logits, labels = batches(populations.SOURCE, count, rows, gap=1.0)
    return 3 * logits + torch.tensor([5.0, 0, 0]), labels


def joined(predictions):
    return Prediction(*map(torch.cat, zip(*predictions, strict=True)))


def run(live, logits, labels, delay=2):
    given = []
    for step, batch in enumerate(logits):
        given.append(live(batch))
        if step >= delay:
            live.feedback(given[step - delay], labels[step - delay])
    return joined(given)


def brier(probs, labels):
    return float((probs - torch.eye(3)[labels]).square().sum(dim=1).mean())


@BOTH
def test_a_few_labels_mend_the_sets_the_probabilities_the_mix_and_the_forecast(preset):
    uq, (logits, labels) = calibrated(preset=preset, include_top=False), drifted(80, 50)
    live, blind = uq.stream(), uq.stream()
    given = run(live, logits, labels.masked_fill(torch.rand(labels.shape) > 0.1, -100))
    sets, probs = (x.flatten(0, 1) for x in feed(blind, logits))
    labels, mix = labels.flatten(), torch.tensor(populations.SOURCE)
    assert populations.coverage(sets, labels) < 0.8
    assert (
        0.86 < populations.coverage(given.sets, labels) < 0.96
    )  # 400 labels: a deviation of 0.015
    assert brier(given.probs, labels) < 0.8 * brier(probs, labels)
    assert (live.target_prior - mix).abs().max() < 0.1 < (blind.target_prior - mix).abs().max()
    forecast = live.forecast(0.99)
    (logits,), (labels,) = drifted(1, 5000)
    accuracy = (live(logits).probs.argmax(dim=1) == labels).float().mean()
    assert forecast["accuracy"].low < accuracy < forecast["accuracy"].high < accuracy + 0.3
    assert "labels" in forecast.basis


@MISFIT
@pytest.mark.parametrize("delay", [0, 6])
@pytest.mark.parametrize("options", [{}, {"preset": "sharp"}, {"method": "standard"}], ids=str)
def test_the_bound_holds_when_each_label_is_chosen_to_be_missed(options, delay):
    live, waiting, excess = calibrated(**options).stream(), [], 0.0
    for batch in batches(FIRST, 120, 5)[0]:
        prediction = live(batch)
        waiting.append((prediction, prediction.sets.float().argmin(dim=1)))
        if len(waiting) > delay:
            prediction, labels = waiting.pop(int(torch.randint(len(waiting), ())))
            live.feedback(prediction, labels)
            excess += 5 * (0.9 - populations.coverage(prediction.sets, labels))
            awaited = 5 * (delay + 1)
            assert excess <= max(7, awaited / 2) + awaited
    assert excess > 0


@MISFIT
def test_easy_stretches_earn_no_credit():
    live, logits = calibrated().stream(), batches(FIRST, 100, 10)[0]
    run(live, logits[:50], logits[:50].argmax(dim=2), delay=0)
    wrong = logits[50:].argmin(dim=2)
    sets = run(live, logits[50:], wrong, delay=0).sets
    assert populations.coverage(sets, wrong.flatten()) >= 0.9 - (7 + 10) / 500


@BOTH
@pytest.mark.parametrize("calls", [1, 20])
def test_a_backlog_that_comes_at_once_and_sorted_does_not_fill_the_sets(preset, calls):
    live = calibrated(preset=preset, include_top=False).stream()
    logits, labels = drifted(10, 200)
    given, labels = joined(map(live, logits)), labels.flatten()
    parts = labels.argsort()[None] if calls == 1 else torch.randperm(2000).chunk(calls)
    for rows in parts:
        live.feedback(Prediction(*(x[rows] for x in given)), labels[rows])
    (logits,), (labels,) = drifted(1, 5000)
    sets, probs, _ = live(logits)
    assert 0.89 < populations.coverage(sets, labels) < 0.995
    assert populations.size(sets) < 2.8
    assert (probs.mean(dim=0) - torch.tensor(populations.SOURCE)).abs().max() < 0.08


def test_labels_of_an_earlier_mix_do_not_drag_the_probabilities_back():
    live = calibrated(preset="sharp", rows=4000).stream()
    logits, labels = batches(FIRST, 10, 100)
    given = joined(map(live, logits))
    feed(live, batches(SECOND, 10, 100)[0])
    blind = copy.copy(live)
    live.feedback(given, labels.flatten())
    (logits,), (labels,) = batches(SECOND, 1, 5000)
    assert brier(live(logits).probs, labels) < 1.05 * brier(blind(logits).probs, labels)


def test_label_conditional_sets_only_grow_and_cover_each_class():
    uq = calibrated(method="label-conditional", score="lac", alpha=[0.1, 0.2, 0.1])
    logits, labels = drifted(60, 50)
    sets, labels = run(uq.stream(), logits, labels, delay=0).sets, labels.flatten()
    assert (sets >= uq(logits.flatten(0, 1)).sets).all()
    for k, alpha in enumerate(uq.alpha):
        own = sets[labels == k, k]
        assert (~own).sum() <= alpha * len(own) + 25 + 50
    assert populations.size(sets) < 2.7


@BOTH
def test_it_starts_from_a_wrappers_labelled_rows(preset):
    logits, labels = drifted(3, 1000)
    uq = calibrated(preset=preset, include_top=False)
    live = uq.adapt(labelled=(logits[0, :300], labels[0, :300])).stream()
    for batch, own in zip(logits[1:], labels[1:], strict=True):
        sets, probs, _ = live(batch)
        assert 0.84 < populations.coverage(sets, own) < 0.98
        assert brier(probs, own) < 1.1 * brier(uq(batch).probs, own)


def test_it_starts_where_a_wrapper_with_a_target_and_labels_is_and_resumes(tmp_path):
    (target, batch), (labels, own) = drifted(2, 1000)
    uq = calibrated(preset="sharp", include_top=False)
    live = uq.adapt(target, labelled=(target[:200], labels[:200])).stream()
    torch.testing.assert_close(live.target_prior, uq.target_prior, atol=0.08, rtol=0)
    assert "200 labels" in live.forecast().basis
    live.save(tmp_path / "live.pt")
    prediction, expected = live(batch), uq(batch)
    torch.testing.assert_close(uq.stream(resume=tmp_path / "live.pt")(batch), prediction)
    assert populations.coverage(prediction.sets, own) > 0.84
    assert populations.size(prediction.sets) < 1.15 * populations.size(expected.sets)
    assert brier(prediction.probs, own) < 1.1 * brier(expected.probs, own)


def test_it_warns_if_the_wrappers_labelled_rows_were_no_random_draw():
    logits, labels = populations.target()
    easiest = logits.softmax(dim=1).amax(dim=1).argsort()[-50:]
    with pytest.warns(LabelShiftWarning, match="unlike"):
        uq = calibrated().adapt(logits, labelled=(logits[easiest], labels[easiest]))
    with pytest.warns(LabelShiftWarning, match="stream starts .* unlike .* at random"):
        uq.stream()


def test_the_joined_threshold_is_the_weighted_quantile():
    predictor = calibrated(rows=400)._correction.conformal
    thresholds, mix = Thresholds(), torch.tensor(FIRST).double()
    thresholds.fit(predictor, 3)
    labelled, counts = -torch.rand(30), predictor.labels.bincount()
    scores = torch.cat([predictor.scores, labelled])
    masses = torch.cat([20 * (mix / counts)[predictor.labels], torch.ones(30)])
    for k, found in enumerate(thresholds.joined(mix, torch.tensor([0.1]), labelled, 20)):
        total = 50 + 20 * mix[k] / counts[k] + 30 / 50
        assert found == min(x for x in scores if masses[scores <= x].sum() >= 0.9 * total)


def test_the_refit_with_offsets_is_the_mode_and_has_laplaces_evidence():
    log_probs, offsets = torch.randn(2, 60, 4).double().log_softmax(dim=2)
    labels = torch.multinomial((2 * log_probs + offsets).softmax(dim=1), 1)[:, 0]
    precisions = torch.tensor([4.0, 1, 1, 1, 1]).double()

    def loss(point):
        logits = point[0].exp() * log_probs + offsets + point[1:]
        return cross_entropy(logits, labels, reduction="sum") + precisions @ point.square() / 2

    (point,), (evidence,) = fit_near_identity(log_probs, labels, [(4.0, 1.0)], offsets, 1e-10)
    assert torch.autograd.functional.jacobian(loss, point).abs().max() < 1e-5
    curvature = torch.autograd.functional.hessian(loss, point)
    exact = (precisions.log().sum() - curvature.logdet()) / 2 - loss(point)
    assert float(evidence) == pytest.approx(
        float(exact), abs=0.1
    )  # the slope's curvature is bounded


def test_the_refit_leaves_right_probabilities_alone_and_finds_a_bias():
    log_probs, offsets = (2 * torch.randn(2, 2000, 3)).log_softmax(dim=2)
    for truth, tolerance in ((torch.zeros(3), 0.01), (torch.tensor([1.0, 0, -1]), 0.2)):
        labels = torch.multinomial((log_probs + offsets + truth).softmax(dim=1), 1)[:, 0]
        point = _refit(log_probs, labels, offsets)
        assert abs(point[0]) < tolerance
        assert (point[1:] - truth).abs().max() < tolerance


@pytest.mark.parametrize("preset", ["default", "sharp", "paper"])
def test_2000_labels_take_at_most_1000_operators(preset):
    live, ((logits,), (labels,)) = calibrated(preset=preset).stream(), drifted(1, 2000)
    given = live(logits)
    with Watch() as watch:
        live.feedback(given, labels)
    assert watch.calls <= 1000
    assert live._follower.recalibration.slope < 0.5


def test_every_way_to_give_the_same_labels_agrees():
    live = calibrated(class_names=["a", "b", "c"], ignore_index=255).stream()
    (logits,), (labels,) = drifted(1)
    given, twins = live(logits.requires_grad_()), [copy.copy(live) for _ in range(3)]
    some = Prediction(*(x[:8] for x in given))
    live.feedback(given, labels.masked_fill(torch.arange(20) >= 8, 255))
    twins[0].feedback(some, ["abc"[k] for k in labels[:8]])
    twins[1].feedback(tuple(x.detach().numpy() for x in some), labels[:8].numpy())
    with torch.autocast("cpu"):
        twins[2].feedback(some, torch.eye(3)[labels[:8]])
    assert all(same_state(twin.state_dict(), twins[0].state_dict()) for twin in twins)
    assert twins[0].target_prior.equal(live.target_prior)
    live.feedback(Prediction(*(x[8] for x in given)), int(labels[8]))
    assert live._follower.control.labels == 9
    assert live.names(torch.tensor([[True, False, True]])) == [["a", "c"]]


@pytest.mark.parametrize("layout", ["tokens", "pixels"])
def test_positions_are_fed_back_in_their_layout(layout):
    def laid_out(logits, labels):
        return (logits if layout == "tokens" else logits.mT), labels

    uq = LabelShiftUQ(layout=layout, include_top=False, seed=0)
    live = uq.calibrate(laid_out(*batches(populations.SOURCE, 200))).stream()
    for _ in range(6):
        logits, labels = laid_out(*drifted(10, 100))
        given = live(logits)
        live.feedback(given, labels.masked_fill(torch.rand(labels.shape) < 0.5, -100))
    sets = given.sets if layout == "tokens" else given.sets.mT
    assert populations.coverage(sets.flatten(0, 1), labels.flatten()) > 0.87


@pytest.mark.parametrize("calibration", ["binning", "classwise", None])
def test_rows_without_a_label_or_an_output_teach_nothing(calibration):
    live = calibrated(calibration=calibration, score="adapted").stream()
    logits = torch.tensor([[torch.nan, 0, 0], [0, -torch.inf, -torch.inf], [3e38, -3e38, 0]])
    given, blind = live(logits), copy.copy(live)
    live.feedback(given, [1, -100, -100])
    live.feedback(Prediction(*(x[:0] for x in given)), [])
    later = batches(FIRST, 3)[0]
    assert all(map(torch.equal, feed(live, later), feed(blind, later)))
    live.feedback(given, [-100, 1, 1])
    assert feed(live, later)[1].isfinite().all()
    assert live.target_prior.isfinite().all()


def test_wrong_feedback_is_refused_and_changes_nothing():
    live, labels = calibrated().stream(), torch.zeros(5).long()
    given = live(torch.randn(5, 3))
    before = copy.deepcopy(live.state_dict())
    for arguments, words in (
        ((given.logits, labels), "Pass the Prediction"),
        (([given] * 3, labels), "once for each"),
        ((given, None), "-100"),
        ((given, labels[:4]), "shape"),
        ((given, labels + 3), "range 0 to 2"),
        ((given._replace(sets=given.sets[:4]), labels), "one shape"),
        ((Prediction(*(x[:, :2] for x in given)), labels), "3 classes"),
        (((given.sets, given.logits, given.probs), labels), "sum to 1"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            live.feedback(*arguments)
    assert same_state(live.state_dict(), before)


def test_the_plot_shows_the_coverage_so_far():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    live, (logits, labels) = calibrated().stream(), drifted(20, 25)
    sets = run(live, logits, labels, delay=0).sets
    (line,) = (x for x in live.plot().axes[0].lines if x.get_label().startswith("coverage"))
    assert line.get_ydata()[-1] == pytest.approx(populations.coverage(sets, labels.flatten()))
    assert "500 labels" in line.get_label()
    pyplot.close("all")


def test_a_prediction_outlives_a_buffer_that_is_reused():
    logits, buffer = batches(FIRST, 2, 20)[0], torch.empty(20, 3)
    live = calibrated().stream()
    kept = [live(buffer.copy_(batch)) for batch in logits]
    assert kept[0].logits.equal(logits[0])


def test_the_forecast_doubts_starting_labels_until_others_replace_them():
    logits, labels = populations.target()
    easiest = logits.softmax(dim=1).amax(dim=1).argsort()[-100:]
    with pytest.warns(LabelShiftWarning):
        live = calibrated().adapt(logits, labelled=(logits[easiest], labels[easiest])).stream()
    assert "labelled rows are unlike" in copy.deepcopy(live).forecast().verdict
    live.feedback(live(logits[:300]), labels[:300])
    assert "unlike" not in live.forecast().verdict
