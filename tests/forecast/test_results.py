"""Verdicts, and results as JSON, pandas and HTML."""

import json
import pickle
import re
import sys
from html.parser import HTMLParser

import pytest
import torch

from tests.populations import TARGET, draw, source, target
from torch_lsuq import LabelShiftUQ

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")

NAMES = ["<script>alert(1)</script>", "a & b", "two\nlines \x1b[31m"]
JARGON = re.compile("asymptotic|finite-sample|p-value|posterior|label shift|nan")


def results_of(uq, rows):
    return uq.forecast(), uq.evaluate(rows), uq.diagnostics


@pytest.fixture(scope="module")
def results():
    torch.manual_seed(0)
    uq = LabelShiftUQ(seed=0, class_names=NAMES).calibrate(source())
    return results_of(uq.adapt(target()[0]), target())


def test_json_is_strict_and_has_the_figures(results):
    forecast, report, diagnostics = (
        json.loads(x.to_json(), parse_constant=pytest.fail) for x in results
    )
    assert [x["verdict"] for x in (forecast, report, diagnostics)] == [x.verdict for x in results]
    for key, estimate in results[0].items():
        for end, number in estimate._asdict().items():
            assert forecast[key][end] == torch.as_tensor(number, dtype=torch.float64).tolist()
    assert {key: report[key] for key in results[1]} == dict(results[1])
    assert diagnostics["class_names"] == forecast["class_names"] == NAMES


def test_frames_have_the_figures(results):
    forecast, report, diagnostics = (x.to_pandas() for x in results)
    assert tuple(forecast.loc["accuracy", "all"]) == results[0]["accuracy"]
    assert forecast.loc["recall", "low"].tolist() == results[0]["recall"].low.tolist()
    cells = results[0]["confusion"].value[:, 1].tolist()
    assert forecast.loc["predicted as a & b", "value"].tolist() == cells
    assert report.loc["brier"].tolist() == [
        results[1][side + "brier"] for side in ("", "uncorrected/", "model/")
    ]
    assert diagnostics.loc["target_prior", "value"].to_dict() == dict(
        zip(NAMES, results[2].target_prior, strict=True)
    )


def test_only_to_pandas_needs_pandas(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    for result in results:
        assert all([result.to_json(), result._repr_html_(), str(result)])
        with pytest.raises(ImportError, match="pip install pandas"):
            result.to_pandas()


def test_names_stay_text(results):
    for result in results:
        parser, tags, words = HTMLParser(), [], []
        parser.handle_starttag = lambda tag, _, tags=tags: tags.append(tag)
        parser.handle_data = words.append
        parser.feed(result._repr_html_())
        assert "script" not in tags
        assert {result.verdict, *NAMES} <= set(words)
        assert "\x1b" not in str(result)
        assert max(map(len, str(result).splitlines())) <= 100
        assert not re.search(r"\d{7}", str(result))


def blurred(count):
    logits, labels = target(count)
    return logits * 0.3 + 2 * torch.randn_like(logits), labels


@pytest.mark.parametrize(
    ("adapt", "words"),
    [
        (lambda uq: uq, "no new data"),
        (lambda uq: uq.adapt(prior=TARGET), "what you stated"),
        (lambda uq: uq.adapt(target()[0]), "only the class mix has changed"),
        (lambda uq: uq.adapt(blurred(2000)[0]), "more than the class mix has changed"),
        (lambda uq: uq.adapt(labelled=target(200)), "your labelled rows"),
    ],
)
def test_verdicts_are_short_and_plain_and_say_what_they_rest_on(adapt, words):
    uq = adapt(LabelShiftUQ(seed=0).calibrate(source()))
    forecast, report, diagnostics = results_of(uq, target())
    assert words in forecast.verdict
    assert words in diagnostics.verdict
    for result in (forecast, report, diagnostics):
        assert 1 <= len(re.findall(r"\.(?: |$)", result.verdict)) <= 3
        assert not JARGON.search(result.verdict)
        assert " ".join(str(result).split()).startswith(result.verdict)
        assert pickle.loads(pickle.dumps(result)).verdict == result.verdict


def test_the_diagnostics_advise_what_suits_the_case():
    uq = LabelShiftUQ(seed=0).calibrate(source()).adapt(blurred(2000)[0])
    assert "adapt with them" in uq.diagnostics.verdict
    assert "any class mix" in LabelShiftUQ(method="macro").calibrate(source()).diagnostics.verdict


def test_a_shortfall_is_told_and_the_advice_mends_it():
    def patients(share):
        return draw((1 - share, share), 6000, source=(0.9, 0.1), gap=1.0)

    uq, rows = LabelShiftUQ(seed=0, score="lac").calibrate(patients(0.1)), patients(0.6)
    assert re.search("short of the 90%.*adapt to the new data", uq.evaluate(rows).verdict)
    report = uq.adapt(rows[0]).evaluate(rows)
    assert report["coverage"] > 0.87
    assert "cut the error" in report.verdict
    assert "did harm" in uq.evaluate(patients(0.1)).verdict
    assert "so few rows" in uq.evaluate((rows[0][:1], rows[1][:1] * 0 + 1)).verdict


def test_what_is_unknown_gets_no_value():
    uq = LabelShiftUQ(seed=0).calibrate(source(2000, 1.0)).adapt(target(2, 1.0)[0])
    forecast = uq.forecast(0.99)
    assert forecast.verdict.startswith("Too little is known")
    assert re.search(r"accuracy +unknown \(", str(forecast))
    assert "Next to nothing is known of the" in " ".join(forecast.notes)


def long_tail(rows):
    return draw([1.0] + [0.012] * 9, rows, gap=1.0)


def test_macro_sets_are_judged_by_the_average_class():
    uq = LabelShiftUQ(seed=0, method="macro", preset="sharp").calibrate(long_tail(8000))
    rows = long_tail(20_000)
    forecast, report, diagnostics = results_of(uq.adapt(rows[0]), rows)
    covered = uq(rows[0]).sets.gather(1, rows[1][:, None])[:, 0].double()
    average = float((rows[1].bincount(covered) / rows[1].bincount()).mean())
    told = float(re.search(r"([\d.]+)% of the average class", report.verdict)[1]) / 100
    assert told == pytest.approx(average, abs=0.01)
    assert diagnostics.effective_sample_size < diagnostics.calibration_rows / 4
    for result in (forecast, report, diagnostics):
        assert "average class" in result.verdict
        assert "adapt with them" not in str(result)  # which macro sets refuse


@pytest.mark.parametrize(("rows", "advised"), [(1500, "macro"), (12_000, "label-conditional")])
def test_the_method_advised_suits_the_rows_and_helps(rows, advised):
    calibration, test = long_tail(rows), long_tail(20_000)
    uq = LabelShiftUQ(seed=0, score="lac").calibrate(calibration)
    report = uq.evaluate(test)
    for result in (uq.forecast(), report):
        assert set(re.findall("method='(.*?)'", str(result).replace("\n", " "))) == {advised}
    better = LabelShiftUQ(seed=0, score="lac", method=advised).calibrate(calibration)
    assert better.evaluate(test)["worst_class_coverage"] > report["worst_class_coverage"] + 0.3
