"""Honest but unusual input, and what the results then say."""

import pandas as pd
import pytest
import torch

from tests import populations
from tests.history.common import calibrated, site, sites
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


def table(index):
    logits, labels = populations.target(len(index))
    right = pd.Series((logits.argmax(dim=1) == labels).numpy(), index)
    return pd.DataFrame(logits.numpy(), index), pd.Series(labels.numpy(), index), right


@pytest.mark.parametrize("form", ["pair", "batches", "labels alone", "in the batch"])
def test_a_series_follows_the_index_as_labels_do(form):
    uq, (x, y, right) = calibrated(), table(range(1000, 1400))

    def figures(right):
        data, by, weight = (x, y), right, 1 + 4.0 * right
        if form == "batches":
            data = [(x.iloc[:150], y.iloc[:150]), (x.iloc[150:], y.iloc[150:])]
        elif form == "labels alone":
            data = (x.to_numpy(), y)
        elif form == "in the batch":
            data = {"logits": x, "y": y, "sample_weight": weight, "band": right}
            by, weight = lambda batch: batch["band"], None
        report = uq.evaluate(data, by=by, sample_weight=weight)
        return report["accuracy"], report.by[True]["model/accuracy"]

    assert figures(right.iloc[::-1]) == figures(right)
    assert figures(right)[1] == 1


def test_group_ids_follow_the_index():
    x, y, _ = table(range(1000, 1600))
    ids = pd.Series(range(600), x.index) ** 2 // 2000
    first, second = (
        LabelShiftUQ(group_fn=lambda batch: batch[2], seed=0).calibrate((x, y, given)).thresholds
        for given in (ids, ids.iloc[::-1])
    )
    assert first.equal(second)


def test_an_index_that_may_have_been_reset_goes_by_position_with_a_warning():
    uq, (x, y, right) = calibrated(), table(range(399, -1, -1))
    with pytest.warns(LabelShiftWarning, match="index of by .* by position"):
        report = uq.evaluate((x, y), by=right.reset_index(drop=True))
    assert report.by[True]["model/accuracy"] == 1
    assert uq.evaluate((x, y), by=right.sort_index().loc[x.index]).by[True]["model/accuracy"] == 1


def test_verdicts_on_weighted_rows_speak_of_the_weights():
    uq, (logits, labels) = calibrated(), populations.target(3000)
    chance = torch.where(logits.argmax(dim=1) == 0, 1, 0.1)
    seen = torch.rand(3000) < chance
    rows = logits[seen], labels[seen]
    uq.adapt(logits, labelled=rows, sample_weight=1 / chance[seen])
    verdicts = [uq.forecast().verdict, uq.diagnostics.verdict]
    with pytest.warns(LabelShiftWarning, match="unlike"):
        uq.adapt(logits, labelled=rows, sample_weight=chance[seen])
    for verdict in (*verdicts, uq.forecast().verdict, uq.evaluate((logits, labels)).verdict):
        assert "sample_weight" in verdict
        assert "random" not in verdict


def test_a_thin_history_is_not_vouched_for():
    uq = calibrated()
    months = sites(3) | {"last": site(gap=1.6, spread=0)}
    assert "1 period could be" in uq.fork().add_history(months, ordered=True).backtest().verdict
    easy = sites(4, rows=3, gap=6)
    assert "too few rows" in uq.fork().add_history(easy).backtest().verdict
    with pytest.warns(LabelShiftWarning, match="at least 3 sites"):
        uq.add_history(sites(1))
    assert "fewer than 3 sites" in uq.adapt(site()[0]).forecast().verdict


def test_an_error_names_the_site():
    with pytest.raises(ValueError, match="history's 'May': This data needs labels"):
        calibrated().add_history({"April": site(), "May": site()[0]})


def test_a_known_share_of_an_unseen_class_gets_a_warning():
    uq = calibrated(other_class="other")
    with pytest.warns(LabelShiftWarning, match="No source row is of the other class"):
        uq.adapt(prior=[0.3, 0.3, 0.2, 0.2])
    uq.adapt(prior=[0.4, 0.4, 0.2, 0])


def test_sets_of_one_size_have_a_narrow_interval():
    labels = torch.randint(50, (2000,))
    rows = 20 * torch.eye(50)[labels] + torch.randn(2000, 50), labels
    report = LabelShiftUQ(score="lac").calibrate(rows).evaluate(rows, by=torch.arange(2000) % 10)
    size = report.by.to_pandas().loc[0, "set_size"]
    assert 0.95 < size["low"] < size["value"] == 1 < size["high"] < 1.05


def with_other_rows(rows):
    logits, labels = populations.source(rows)
    return torch.cat([logits, torch.randn(100, 3) - 4]), torch.cat([labels, torch.full((100,), 3)])


def test_the_model_s_own_figures_owe_nothing_to_the_other_class():
    logits, labels = with_other_rows(400)
    uq = LabelShiftUQ(other_class="other").calibrate(with_other_rows(2000))
    report = uq.evaluate((logits, labels))
    assert report["model/accuracy"] == pytest.approx((logits.argmax(1) == labels).float().mean())
    assert report["accuracy"] > report["model/accuracy"] + 0.1
    assert "inf" in str(report)


def test_the_other_class_is_label_k_beside_classes_that_are_numbers():
    (logits, labels), numbers = with_other_rows(2000), torch.tensor([10, 20, 30, 3])
    uq = LabelShiftUQ(other_class="other", class_names=["10", "20", "30"], seed=0)
    expected = uq.calibrate((logits, labels)).thresholds
    assert uq.calibrate((logits, numbers[labels])).thresholds.equal(expected)


def test_assuming_label_shift_is_offered_only_where_labels_can_then_be_pooled():
    for other_class in (None, "other"):
        uq = calibrated(other_class=other_class)
        uq.adapt(populations.target(1000)[0], labelled=populations.target(40))
        with pytest.warns(LabelShiftWarning, match="every row abstains") as found:
            uq.policy(max_error=0.05)
        assert ("assume=" in str(found[0].message)) == (other_class is None)


def test_a_class_that_has_grown_from_very_rare_is_no_sign_of_shuffled_labels():
    labels = torch.randint(2, (1000,))
    odds = 0.8 * labels + torch.randn(1000) - 7
    odds[:50] = 5  # confident, and right by chance
    uq = LabelShiftUQ().calibrate(populations.uniform(2, 1000))
    assert uq.evaluate((odds, labels))["model/accuracy"] < 0.56
    with pytest.warns(LabelShiftWarning, match="as often as by chance"):
        uq.evaluate((odds, labels[torch.randperm(1000)]))


def test_subgroups_come_in_the_order_of_their_categories():
    bands = ["under 30", "30 to 64", "older"]
    by = pd.cut(pd.Series(range(300)), 3, labels=bands)
    assert list(calibrated().evaluate(populations.target(300), by=by).by) == bands
