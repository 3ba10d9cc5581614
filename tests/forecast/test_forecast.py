import io
import json
import pickle
from pathlib import Path

import pytest
import torch
from sklearn.metrics import roc_auc_score

from tests.populations import SOURCE, TARGET, WEIGHTS, draw, source, target, uniform
from torch_lsuq import Estimate, LabelShiftUQ, LabelShiftWarning
from torch_lsuq._engine import limits
from torch_lsuq._report import classwise
from torch_lsuq._report.held_out import Outcomes, held_out
from torch_lsuq._wrapper import session_of

KEYS = ("coverage", "accuracy", "brier", "class_mix", "class_coverage", "precision", "recall")
KEYS += ("f1", "auroc", "confusion")

# About one pure shift in a hundred raises the alarm.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Label shift does not explain", "error::RuntimeWarning"
)


def adapted(**options):
    return LabelShiftUQ(seed=0, **options).calibrate(source()).adapt(target()[0])


def truth_of(uq, rows):
    (sets, probs, _), labels = uq.from_logits(rows[0]), torch.eye(3).double()[rows[1]]
    predicted = torch.eye(3).double()[probs.argmax(dim=1)]
    covered, correct = (labels * sets).sum(dim=0), (labels * predicted).sum(dim=0)
    return {
        "coverage": covered.sum() / len(labels),
        "accuracy": correct.sum() / len(labels),
        "brier": (probs - labels).square().sum() / len(labels),
        "class_mix": labels.mean(dim=0),
        "class_coverage": covered / labels.sum(dim=0),
        "precision": correct / predicted.sum(dim=0),
        "recall": correct / labels.sum(dim=0),
        "f1": 2 * correct / (labels + predicted).sum(dim=0),
        "auroc": torch.tensor([roc_auc_score(labels[:, k], probs[:, k]) for k in range(3)]),
        "confusion": labels.T @ predicted / len(labels),
    }


def held(forecast, truth, key):
    _, low, high = forecast[key]
    return ((low - 1e-9 <= truth[key]) & (truth[key] <= high + 1e-9)).double().mean().item()


def width(estimate):
    return float(torch.as_tensor(estimate.high - estimate.low).mean())


def check_form(forecast, classes):
    assert tuple(forecast) == KEYS
    for key, estimate in forecast.items():
        assert isinstance(estimate, Estimate)
        shape = (classes,) * (1 + (key == "confusion"))
        for number in estimate:
            assert type(number) is float if key in KEYS[:3] else number.shape == shape
        value, low, high = (torch.as_tensor(x, dtype=torch.float64) for x in estimate)
        assert (
            (low >= 0) & (low <= value) & (value <= high) & (high <= 1.001 + (key == "brier"))
        ).all()
    assert float(forecast["class_mix"].value.sum()) == pytest.approx(1)
    torch.testing.assert_close(forecast["confusion"].value.sum(dim=1), forecast["class_mix"].value)


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({}, {}),
        ({"method": "standard", "calibration": None, "score": "raps"}, {}),
        ({"method": "label-conditional", "alpha": [0.05, 0.1, 0.2], "score": "lac"}, {}),
        ({"method": "robust", "calibration": "classwise"}, {}),
        ({"score": "adapted", "calibration": "binning", "folds": 3, "confidence": 0.9}, {}),
        ({"preset": "sharp"}, {"prior": TARGET}),
        ({"calibration": "scaling"}, {"weights": WEIGHTS}),
        ({"method": "robust"}, {"weight_range": (WEIGHTS * 0.8, WEIGHTS * 1.2)}),
        ({"method": "robust"}, {"prior_range": ([0.2, 0.1, 0.4], [0.4, 0.3, 0.6])}),
    ],
)
def test_it_says_what_evaluate_says(options, given):
    uq = LabelShiftUQ(seed=0, **options).calibrate(source(4000))
    forecast = uq.adapt(**given or {"target": target()[0]}).forecast(level=0.999)
    check_form(forecast, 3)
    rows = target(40_000)
    report, truth = uq.evaluate(rows), truth_of(uq, rows)
    truth["class_mix"] = torch.tensor(TARGET, dtype=torch.float64)
    usual = uq.forecast()  # at 0.999 the intervals reach the small chance of drift
    for key in KEYS[:3]:
        assert forecast[key].low < report[key] < forecast[key].high
        assert width(usual[key]) < (0.15 if any("range" in x for x in given) else 0.07)
    assert [held(forecast, truth, key) for key in KEYS[3:]] == [1] * 7
    cells = forecast["confusion"].value
    for key, totals in (("precision", cells.sum(0)), ("f1", (cells.sum(0) + cells.sum(1)) / 2)):
        torch.testing.assert_close(forecast[key].value, cells.diagonal() / totals)


def test_intervals_hold_and_few_calibrations_fall_short():
    trials, hits, short, population = 30, [], [], target(20_000, gap=1.3)
    for seed in range(trials):
        uq = LabelShiftUQ(seed=seed, score="lac", include_top=False, confidence=0.8)
        forecast = uq.calibrate(source(1000, 1.3)).adapt(target(300, 1.3)[0]).forecast(level=0.8)
        truth = truth_of(uq, population)
        hits.append([held(forecast, truth, key) for key in KEYS])
        short.append(float(truth["coverage"] < 0.9))
    error = (0.8 * 0.2 / trials) ** 0.5
    assert torch.tensor(hits).mean(dim=0).min() > 0.8 - 2 * error
    assert torch.tensor(hits).mean() < 0.95  # nor are they needlessly wide
    assert sum(short) / trials < 0.2 + 2 * error


def test_a_class_that_no_labelled_row_has_is_not_ruled_out():
    classes = 60
    uq = LabelShiftUQ(seed=0).calibrate(uniform(classes, 3000, gap=3))
    logits, labels = uniform(classes, 30_000, gap=3)
    forecast = uq.adapt(logits[:1000], labelled=(logits[:40], labels[:40])).forecast()
    pairs = labels * classes + uq(logits).probs.argmax(dim=1)
    cells = pairs.bincount(minlength=classes**2).view(classes, classes) / len(labels)
    truth = {"confusion": cells, "f1": 2 * cells.diagonal() / (cells.sum(0) + cells.sum(1))}
    for key in truth:
        assert held(forecast, truth, key) > 0.95 - 3 * (0.95 * 0.05 / classes) ** 0.5


def test_without_a_target_it_is_for_the_source():
    forecast = LabelShiftUQ(seed=0).calibrate(source()).forecast(0.999)
    assert "adapt()" in str(forecast)
    assert held(forecast, {"class_mix": torch.tensor(SOURCE)}, "class_mix") == 1


def test_a_known_prior_has_no_error():
    mix = adapted().adapt(prior=TARGET).forecast()["class_mix"]
    assert all(x.tolist() == pytest.approx(TARGET) for x in mix)


def test_a_class_that_the_target_lacks_may_have_share_zero():
    uq = LabelShiftUQ(seed=0).calibrate(source())
    mix = uq.adapt(draw((0, 1, 0), 1000, source=SOURCE)[0]).forecast()["class_mix"]
    assert mix.low[[0, 2]].tolist() == [0, 0]
    assert mix.high[1] == 1


def test_a_rare_disease_is_named():
    def rows(share, count):
        return draw((1 - share, share), count, source=(0.99, 0.01), gap=1.2)

    healthy, clinic = rows(0.01, 8000), rows(0.02, 2000)[0]
    for method, named in (("weighted", True), ("label-conditional", False)):
        uq = LabelShiftUQ(seed=0, method=method, class_names=["well", "sick"])
        notes = " ".join(uq.calibrate(healthy).adapt(clinic).forecast().notes)
        assert ("sick" in notes and "label-conditional" in notes) == named


def test_a_class_without_source_rows_has_no_figures():
    logits, labels = draw((1, 1, 0), 1000, source=SOURCE)
    with pytest.warns(LabelShiftWarning, match="Absent from the source"):
        uq = LabelShiftUQ(seed=0, calibration=None).calibrate((logits, labels))
    forecast = uq.adapt(prior=[0.4, 0.3, 0.3]).forecast()
    check_form(forecast, 3)
    assert (forecast["recall"].low[2], forecast["recall"].high[2]) == (0, 1)
    assert (forecast["auroc"].low[2], forecast["auroc"].high[2]) == (0, 1)
    assert forecast["class_coverage"].low[2] == 1  # it is in every set
    assert width(forecast["accuracy"]) > 0.25
    assert "Add source rows" in " ".join(forecast.notes)


def test_rows_that_fitted_the_scaling_do_not_flatter_it():
    gaps, fresh = [], uniform(60, 5000, gap=2.0)
    for seed in range(4):
        rows = uniform(60, 600, gap=2.0)
        uq = LabelShiftUQ(seed=seed, calibration="scaling", folds=2).calibrate(rows)
        correction = session_of(uq).correction
        left_out = float(Outcomes.of(*held_out(correction)).brier.mean())
        # Each is taken against the model's own softmax, which cancels the rows' luck.
        own, new = uq.evaluate(rows), uq.evaluate(fresh)
        gaps.append(
            [left_out - own["model/brier"], *(x["brier"] - x["model/brier"] for x in (own, new))]
        )
    left_out, in_sample, true = torch.tensor(gaps).mean(dim=0)
    assert abs(left_out - true) < (true - in_sample) / 3


def test_grouped_copies_give_the_intervals_of_one_row_each():
    first, second = source(300), target(300)
    copies = (
        (logits.repeat(10, 1), labels.repeat(10), torch.arange(300).repeat(10))
        for logits, labels in (first, second)
    )
    options = {"seed": 0, "calibration": None, "estimator": "moments"}
    grouped = LabelShiftUQ(group_fn=lambda batch: batch[2], **options)
    grouped = grouped.calibrate(next(copies)).adapt(next(copies)).forecast()
    alone = LabelShiftUQ(**options).calibrate(first).adapt(second).forecast()
    for key in ("accuracy", "brier", "class_mix", *KEYS[5:]):
        assert 0.75 < width(grouped[key]) / width(alone[key]) < 1.33, key


def changed(rows):
    return rows[0] * 0.3 + 2 * torch.randn_like(rows[0]), rows[1]


def test_a_misfit_is_printed_beside_the_figures():
    uq = adapted()
    assert "WARNING" not in str(uq.forecast())
    with pytest.warns(LabelShiftWarning, match="does not explain"):
        uq.adapt(changed(target())[0])
    assert "WARNING: label shift does not explain" in str(uq.forecast())


def test_coverage_from_labels_has_their_interval():
    forecast = adapted().adapt(target()[0], labelled=target(100)).forecast()
    # The labels set the thresholds, so coverage has the law of their order statistic.
    assert forecast["coverage"].low < 0.9 < forecast["coverage"].high
    assert width(forecast["coverage"]) > 0.07


@pytest.mark.parametrize("preset", ["default", "sharp"])
def test_confidence_is_not_promised_for_a_shift_that_was_not_corrected(preset):
    uq = LabelShiftUQ(preset=preset, confidence=0.9).calibrate(source())
    assert uq.diagnostics.set_guarantee.startswith("none under shift")


@pytest.mark.parametrize("case", ["alarm", "labels moved", "alone"])
@pytest.mark.filterwarnings("ignore:The labelled .*labels do not fit")
def test_labels_take_over(case):
    def rows(count):
        logits, labels = target(count)
        return (logits, labels.roll(1)) if case == "labels moved" else changed((logits, labels))

    uq = adapted().adapt(None if case == "alone" else rows(2000)[0], labelled=rows(150))
    forecast, truth = uq.forecast(0.999), truth_of(uq, rows(20_000))
    check_form(forecast, 3)
    assert forecast.basis == "from 150 labelled target rows"
    assert [held(forecast, truth, key) for key in KEYS[:5] + KEYS[7:]] == [1] * 8


def test_it_is_repeatable_and_changes_nothing():
    uq = LabelShiftUQ(seed=0).calibrate(source()).adapt(target()[0])
    state, generator = {k: x.clone() for k, x in uq.state_dict().items()}, torch.get_rng_state()
    forecast, file = uq.forecast(), io.BytesIO()
    torch.testing.assert_close(dict(uq.state_dict()), state, rtol=0, atol=0, equal_nan=True)
    assert torch.get_rng_state().equal(generator)
    torch.save(uq, file)
    file.seek(0)
    assert torch.load(file, weights_only=False).forecast() == pickle.loads(pickle.dumps(forecast))
    assert uq.forecast(0.5) != forecast
    with torch.device("meta"), torch.inference_mode():
        again = uq.forecast()
    assert again == forecast


def test_a_figure_asked_for_later_is_that_of_its_own_time():
    uq, rows = adapted(preset="sharp"), target(200)
    live = uq.stream()
    live.feedback(live(rows[0]), rows[1])
    late = uq.forecast(), live.forecast()
    at_once = [pickle.loads(pickle.dumps(x.forecast())) for x in (uq, live)]
    other = LabelShiftUQ(seed=1, preset="sharp").calibrate(source()).adapt(source()[0])
    uq.load_state_dict(other.state_dict())
    live.feedback(live(-rows[0]), rows[1])
    assert list(late) == at_once


@pytest.mark.parametrize("labels", [0, 200])
def test_a_stream_has_every_figure(labels):
    live, (logits, truth) = adapted(preset="sharp").stream(), target(600)
    for batch in logits.split(100):
        live(batch)
    if labels:
        live.feedback(live(logits[-labels:]), truth[-labels:])
    forecast, rows = live.forecast(0.999), target(5000)
    check_form(forecast, 3)
    assert forecast["class_mix"].value.tolist() == pytest.approx(live.target_prior.tolist())
    assert "adapt" not in forecast.verdict
    exact = truth_of(live, rows)
    assert [held(forecast, exact, key) for key in KEYS[7:]] == [1] * 3


def test_a_large_confusion_matrix_is_left_out(monkeypatch):
    uq = LabelShiftUQ(seed=0, calibration=None).calibrate(uniform(101, 2000))
    forecast = uq.forecast()
    assert forecast["confusion"].value.shape == (101, 101)
    assert {"auroc", "confusion"} & set(json.loads(forecast.to_json())) == {"auroc"}
    monkeypatch.setattr(classwise, "MOST_CLASSES_FOR_CONFUSION", 100)
    assert "confusion" not in uq.forecast()


def test_it_survives_save_and_load(tmp_path):
    uq = adapted(preset="sharp", confidence=0.9)
    uq.save(tmp_path / "uq.pt")
    assert LabelShiftUQ.load(tmp_path / "uq.pt").forecast() == uq.forecast()


def test_refusals_say_what_to_do(monkeypatch):
    with pytest.raises(RuntimeError, match="calibrate"):
        LabelShiftUQ().forecast()
    uq = adapted()
    for level in (0, 1, 95, [0.9, 0.8]):
        with pytest.raises(ValueError, match="level"):
            uq.forecast(level)
    old = Path(__file__).parents[1] / "wrapper/fixtures/format-1-default.pt"
    with pytest.raises(RuntimeError, match=r"calibrate\(\) and adapt\(\) again"):
        LabelShiftUQ.load(old).forecast()
    monkeypatch.setattr(limits, "LIMITS", [x._replace(above_classes=2) for x in limits.LIMITS])
    with pytest.raises(ValueError, match=r"at most 2,000 classes.*known prior"):
        uq.forecast()
    check_form(uq.adapt(prior=TARGET).forecast(), 3)


@pytest.mark.parametrize("classes", [3, 40])
def test_it_prints_and_draws(classes):
    from matplotlib import pyplot

    names = [f"${k}_" for k in range(classes)]
    uq = LabelShiftUQ(seed=0, class_names=names).calibrate(uniform(classes, 2000))
    forecast = uq.adapt(uniform(classes, 500)[0]).forecast()
    assert f"{forecast['coverage'].low:.3f} to" in str(forecast)
    assert ("28 more" in str(forecast)) == (classes == 40)
    assert max(map(len, str(forecast).splitlines())) <= 100
    figure = forecast.plot()
    figure.canvas.draw()
    drawn = figure.axes[1].lines[0].get_ydata()
    assert sorted(drawn) == sorted(forecast["class_mix"].value.tolist())
    pyplot.close(figure)
