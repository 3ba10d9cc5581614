import os

import pytest
import torch

from benchmarks.trial import draw_trial, read
from tests import populations
from tests.misfit.sites import at_most, grouped, videos
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq.shift._contrast import Contrast

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def found(source, target, **options):
    uq = LabelShiftUQ(calibration=None, seed=0, **options)
    return uq.calibrate(source).adapt(target).diagnostics


@pytest.mark.parametrize(("frames", "ids"), [(2, True), (30, True), (8, False)])
def test_the_estimated_noise_is_the_contrasts_true_variance(frames, ids):
    mix, gaps, variances = torch.tensor([0.2, 0.8]).double(), [], []
    for _ in range(250):
        (ours, labels, source), (theirs, _, target) = (
            videos([1, 1], 100, 8, gap=0.01),
            videos(mix, 40, frames, gap=0.01),
        )
        values = torch.cat([ours, theirs])[:, :1].double()
        contrast = Contrast(labels, (source, target if ids else None), values)
        scales = contrast.scales(mix, (mix @ (mix / contrast.class_rows)).expand(len(theirs)))
        gaps.append(float(mix @ contrast.gaps) ** 2)
        variances.append(float(contrast.cluster_sums(contrast.residuals * scales).square().sum()))
    true, error = populations.mean_and_error(gaps)
    assert sum(variances) / len(variances) == pytest.approx(true, abs=3 * error)


def p_values_under_label_shift(classes, rows):
    even, p_values = torch.ones(classes), []
    for _ in range(6):
        uq = LabelShiftUQ(calibration=None).calibrate(populations.uniform(classes, 600, gap=2))
        for prior in torch.distributions.Dirichlet(0.3 * even).sample((4,)):
            target = populations.draw(prior, rows, source=even)[0]
            p_values.append(uq.adapt(target).diagnostics.label_shift_p_value)
    return p_values


@pytest.mark.parametrize(("classes", "rows"), [(2, 10), (6, 10), (6, 4000), (150, 600)])
def test_the_level_holds_for_targets_of_any_size(classes, rows):
    p_values = p_values_under_label_shift(classes, rows)
    assert at_most([p < 0.1 for p in p_values], 0.1)
    assert min(p_values) > 1e-4


def test_that_check_catches_a_variance_that_is_too_small_by_half(monkeypatch):
    scales = Contrast.scales
    monkeypatch.setattr(Contrast, "scales", lambda *args: scales(*args) / 2**0.5)
    assert not at_most([p < 0.1 for p in p_values_under_label_shift(6, 4000)], 0.1)


@pytest.mark.skipif("LSUQ_DATA" not in os.environ, reason="LSUQ_DATA is not set")
def test_the_level_holds_for_fewer_rows_than_classes():
    population, alarms = read("cifar100"), []
    for _ in range(10):
        trial = draw_trial(*population, target_rows=100)
        uq = LabelShiftUQ(calibration=None).calibrate(trial.source)
        for rows in (*trial.target[:20].split(10), trial.target):
            alarms.append(uq.adapt(rows).diagnostics.label_shift_p_value < 0.01)
    assert at_most(alarms, 0.01)


@pytest.mark.parametrize(("classes", "count"), [(2, 60), (5, 2)])
def test_groups_are_counted_as_one(classes, count):
    naive, careful, even = [], [], torch.ones(classes)
    for _ in range(15):
        source, target = videos(even, 100), videos(even, count)
        naive.append(found(source[:2], target[0]).label_shift_p_value < 0.05)
        result = grouped(calibration=None).calibrate(source).adapt(target).diagnostics
        careful += [result.label_shift_p_value < 0.05, result.shift_p_value < 0.05]
    assert at_most(careful, 0.05)
    assert count == 2 or not at_most(naive, 0.05)


def test_a_site_of_few_groups_that_is_less_sure_is_noticed():
    uq = grouped().calibrate(videos([1, 1, 1], 400))
    assert uq.adapt(videos([5, 1, 0], 30, gap=1.4)).diagnostics.label_shift_p_value < 0.01


@pytest.mark.parametrize("classes", [3, 40, 200])
def test_an_offset_on_the_logits_is_noticed_and_sized(classes):
    uq = LabelShiftUQ(calibration=None).calibrate(populations.uniform(classes, 3000, gap=2))
    target, offset = populations.uniform(classes, 2000, gap=2)[0], torch.linspace(-1, 1, classes)
    results = [uq.adapt(target + scale * offset).diagnostics for scale in (0, 1, 3)]
    assert [result.label_shift_p_value < 0.01 for result in results] == [False, True, True]
    assert results[0].misfit_size < results[1].misfit_size < results[2].misfit_size < 1


def test_the_size_does_not_grow_with_the_rows():
    sizes = [
        found(populations.source(rows), 0.8 * populations.target(rows)[0]).misfit_size
        for rows in (3000, 30_000)
    ]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.2)


def test_logits_and_log_probabilities_give_one_answer():
    (logits, labels), target = populations.source(), 0.9 * populations.target()[0]
    first = found((logits, labels), target)
    second = found((logits.log_softmax(dim=1), labels), target + 5 * torch.randn(2000, 1))
    assert second.misfit_size == pytest.approx(first.misfit_size, rel=1e-3)


FORMS = {
    "constant": torch.zeros_like,
    "hard": lambda x: torch.eye(3)[x.argmax(dim=1)].log(),
    "masked": lambda x: x.masked_fill(x == x.amin(dim=1, keepdim=True), -torch.inf),
    "least float": lambda x: x.masked_fill(x == x.amin(dim=1, keepdim=True), -3e38),
    "dead class": lambda x: x.index_fill(1, torch.tensor(0), -torch.inf),
    "repeated": lambda x: x[:, [0, 0, 2]],
    "rounded": lambda x: (x / 4).round(),
    "huge": lambda x: 1e6 * x,
    "tiny": lambda x: 1e-5 * x,
}


@pytest.mark.parametrize("form", FORMS)
def test_degenerate_outputs_raise_no_false_alarm(form):
    for rows in (1, 10, 2000):
        (logits, labels), target = populations.source(), populations.target(rows)[0]
        result = found((FORMS[form](logits), labels), FORMS[form](target))
        assert 0.001 < result.label_shift_p_value <= 1
        assert 0 <= result.misfit_size < 1
        assert (result.shift_p_value < 0.01) == (form != "constant") or rows < 2000


@pytest.mark.parametrize("form", ["masked", "huge", "tiny"])
def test_degenerate_outputs_still_show_a_change(form):
    (logits, labels), target = populations.source(), populations.target(gap=1)[0]
    assert found((FORMS[form](logits), labels), FORMS[form](target)).label_shift_p_value < 0.01


def test_a_stuck_model_and_a_new_class_set_it_off():
    assert found(populations.source(), torch.ones(500, 3)).misfit_size > 0.5
    source = populations.draw([1, 1, 0], 2000, source=[1, 1, 1])
    assert found(source, populations.uniform(3, 500, gap=2)[0]).label_shift_p_value < 0.01


def test_a_class_that_the_kept_sample_missed_is_not_taken_for_a_new_one(monkeypatch):
    monkeypatch.setattr("torch_lsuq._stats.sample._MOST_ROWS", 300)
    source = populations.draw([1, 1, 1, 0.0006], 20_000, source=[1] * 4)
    uq = LabelShiftUQ(calibration=None, seed=0).calibrate(source)
    assert 3 not in uq._correction.source.sample.labels
    target = populations.uniform(4, 1000, gap=2)[0]
    assert uq.adapt(target).diagnostics.label_shift_p_value > 0.01


def test_without_a_kept_sample_the_counts_are_tested():
    uq = LabelShiftUQ(calibration=None).calibrate(populations.source())
    uq._correction.source._logits = torch.empty(0)
    same, other = (uq.adapt(populations.target(gap=gap)[0]).diagnostics for gap in (2, 1))
    assert other.label_shift_p_value < 0.01 < same.label_shift_p_value
    assert same.misfit_size < 0.1 < other.misfit_size


def test_the_warning_gives_the_size_and_the_way_out():
    with pytest.warns(LabelShiftWarning, match=r"misfit size 0\.\d\d.*labelled=rows"):
        result = found(populations.source(), populations.target(gap=1)[0])
    assert result.set_guarantee.startswith("none")


@pytest.mark.parametrize("score", ["aps", "adapted"])
def test_an_offset_that_poses_as_a_new_mix_rings_the_alarm_and_costs_little_coverage(score):
    """With two classes it is largely taken for a new mix, so the Brier score does suffer."""
    losses = []
    for _ in range(5):
        uq = LabelShiftUQ(score=score, include_top=False, seed=0)
        uq.calibrate(populations.uniform(2, 2000, gap=2))
        logits, labels = populations.uniform(2, 2000, gap=1)
        target = logits + torch.tensor([0, 4]), labels
        report = uq.adapt(target[0]).evaluate(target)
        assert uq.diagnostics.label_shift_p_value < 0.01
        losses.append(report["uncorrected/coverage"] - report["coverage"])
    assert sum(losses) / len(losses) < 0.01


@pytest.mark.skipif(not os.environ.get("LSUQ_DATA"), reason="LSUQ_DATA is not set")
def test_an_offset_on_a_weak_model_is_noticed():
    logits, labels = read("weak")
    for _ in range(5):
        first, second = torch.randint(len(labels), (2, 2000))
        target = logits[second] + 0.5 * torch.randn(logits.shape[1])
        assert found((logits[first], labels[first]), target).label_shift_p_value < 0.01


def test_the_alarm_does_not_depend_on_the_estimators_mix():
    source = populations.uniform(12, 1000, gap=0.6)
    target = populations.draw([20, 5] + [1] * 10, 1000, source=[1] * 12, gap=0.6)[0]
    paper, default = (
        LabelShiftUQ(preset=x, seed=0).calibrate(source).adapt(target).diagnostics
        for x in ("paper", "default")
    )
    assert paper.label_shift_p_value == pytest.approx(default.label_shift_p_value)
    assert paper.chance_of_drift == default.chance_of_drift
