"""evaluate(by=...), of a wrapper and of a policy."""

import io
import json
import pickle

import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from torch.utils.data import DataLoader, TensorDataset

from torch_lsuq import LabelShiftUQ
from torch_lsuq._report.subgroups import Counted, Mean


def draw(rows, gap=2.0, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (rows,), generator=generator)
    return 2 * (gap * torch.eye(3)[labels] + torch.randn(rows, 3, generator=generator)), labels


@pytest.fixture(scope="module")
def uq():
    return LabelShiftUQ(seed=0, preset="sharp", class_names=["a", "b", "c"]).calibrate(draw(4000))


@pytest.fixture(scope="module")
def data():
    """The model is weaker on the young."""
    x, y = map(torch.cat, zip(draw(3000, seed=1), draw(400, 1.0, seed=2), strict=True))
    return x, y, ["old", "middle"] * 1500 + ["young"] * 400


def test_the_parts_add_up_and_the_whole_is_unchanged(data):
    x, y, ages = data
    uq = LabelShiftUQ(seed=0).calibrate(draw(2000))  # its sets are random
    report = uq.evaluate((x, y), by=ages)
    assert dict(report) == pytest.approx(dict(uq.evaluate((x, y))), abs=1e-9)
    assert not uq.evaluate((x, y)).by
    assert list(report.by) == ["middle", "old", "young"]
    covered = sum(part["coverage"] * part.rows for part in report.by.values())
    assert covered == pytest.approx(report["coverage"] * 3400)


def test_each_part_is_the_evaluation_of_its_rows(uq, data):
    x, y, ages = data
    report = uq.evaluate((x, y), by=ages)
    assert dict(report.by["young"]) == pytest.approx(dict(uq.evaluate((x[3000:], y[3000:]))))
    found = report.by.to_pandas().loc["young", "coverage"]
    exact = binomtest(round(found["value"] * 400), 400).proportion_ci()
    assert (found["low"], found["high"]) == pytest.approx(tuple(exact))
    assert report.by.short == ["young"]
    assert "young (coverage" in report.verdict
    assert "old" not in report.verdict.replace("hold", "")


def test_every_form_of_by_agrees(uq, data):
    x, y, ages = data
    y = y.clone().index_fill(0, torch.arange(0, 3400, 7), -100)
    young = torch.arange(3400) >= 3000
    wanted = uq.evaluate((x[young], y[young]))
    loader = DataLoader(TensorDataset(x, y), 333)
    shuffled = DataLoader(TensorDataset(x, y, young), 500, shuffle=True)
    lacking = [None if label < 0 else age for label, age in zip(y, ages, strict=True)]
    for found in (
        uq.evaluate(loader, by=pd.Series(ages, dtype="category")).by["young"],
        uq.evaluate(list(loader), by=young).by[True],
        uq.evaluate(loader, by=lacking).by["young"],
        uq.evaluate(shuffled, by=lambda batch: batch[2]).by[True],
        uq.evaluate({"logits": x, "labels": y, "age": ages}, by=lambda b: b["age"]).by["young"],
    ):
        assert dict(found) == pytest.approx(dict(wanted))
        assert found.rows == wanted.rows


def test_an_item_that_only_by_reads_is_kept_from_the_model(data):
    x, y, _ = data
    uq = LabelShiftUQ(lambda **inputs: inputs.pop("x") + len(inputs) * 9 * torch.eye(3)[0], seed=0)
    uq.calibrate({"x": x, "labels": y})
    batch = {"x": x, "labels": y, "age": torch.arange(3400)}
    report = uq.evaluate(batch, by=lambda b: (b["age"] < 30) & b["x"].isfinite().all(dim=1))
    assert dict(report) == pytest.approx(dict(uq.evaluate({"x": x, "labels": y})))
    assert report.by[True].rows == 30


def test_what_cannot_be_matched_is_refused(uq, data):
    x, y, ages = data
    for given, by, words in [
        ((x, y), ages[1:], "3,399 values"),
        ((x, y), [*ages, "old"], "3,401 values"),
        ((x, y), [None, *ages[1:]], "missing"),
        ((x, y), x[:, 0], "bands"),
        ((x, y), "age", "function of the batch"),
        ((x, y), lambda batch: [1, 2], "one value for each"),
        (DataLoader(TensorDataset(x, y), 50, shuffle=True), ages, "shuffle=False"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            uq.evaluate(given, by=by)


def test_tokens_of_one_text_count_as_one_in_the_intervals():
    x, y = draw(6000)
    x, y = x.view(300, 20, 3), y.view(300, 20)
    uq = LabelShiftUQ(layout="tokens", seed=0).calibrate((x, y))
    by_text = uq.evaluate((x, y), by=torch.arange(300) % 3).by
    assert [part.rows for part in by_text.values()] == [2000] * 3
    found = by_text.to_pandas().loc[0, "coverage"]
    assert found["high"] - found["low"] > 0.1
    by_place = uq.evaluate((x, y), by=(torch.arange(20) < 5).expand(300, 20)).by
    assert by_place[True].rows == 1500


@pytest.mark.parametrize("aim", [{"max_error": 0.1}, {"recall": {"b": 0.9}}, None])
def test_results_keep_their_subgroups_in_every_form(uq, data, aim):
    x, y, ages = data
    found = (uq.policy(**aim) if aim else uq).evaluate((x, y), by=[f"<{age}>" for age in ages])
    again = pickle.loads(pickle.dumps(found))
    assert again.by.short == ["<young>"]
    assert str(again) == str(found)
    assert [x["short"] for x in json.loads(found.to_json())["by"]] == [False, False, True]
    assert "by/<young>" in found.to_pandas()
    assert "<young>" in found.verdict
    page = found.to_html()
    assert "&lt;young&gt;" in page
    assert "<young>" not in page
    assert "data:image/png" in page


def test_a_policy_without_subgroups_is_saved_as_plain_values(uq, data):
    torch.save(uq.policy(max_error=0.1).evaluate(data[:2]), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["error"] < 0.2


class Shares(Counted):
    def __init__(self, hits, rows, parts=()):
        self.hits, self.rows, self._by = hits, rows, dict(enumerate(parts))

    def _means(self):
        return [Mean("coverage", self.hits / self.rows, self.rows, 0.9)]


@pytest.mark.parametrize("truth", [0.9, 0.88])
def test_equal_subgroups_are_seldom_named(truth):
    torch.manual_seed(0)
    hits = torch.distributions.Binomial(1000, truth).sample((400, 30)).tolist()
    named = [Shares(sum(x), 30_000, [Shares(k, 1000) for k in x]).by.short for x in hits]
    assert sum(map(bool, named)) / 400 < 0.05 + 2 * (0.05 * 0.95 / 400) ** 0.5
