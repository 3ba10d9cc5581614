"""A few labelled target rows restore coverage, whatever has changed."""

import copy
import math
from fractions import Fraction

import pytest
import torch
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


def changed(rows):
    logits, labels = populations.target(rows, gap=1)
    return 3 * logits + torch.tensor([2.0, 0.0, -2.0]), labels


def calibrated(**options):
    return LabelShiftUQ(include_top=False, **options).calibrate(populations.source())


@pytest.mark.parametrize("options", [{}, {"preset": "sharp"}], ids=str)
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.filterwarnings("ignore:The labelled rows are unlike|Label shift does not")  # by chance
def test_coverage_is_that_of_the_order_statistic(options, alone):
    uq, target, (logits, labels) = calibrated(**options), changed(200), changed(4000)
    assert populations.coverage(uq(logits).sets, labels) < 0.8
    found = [
        populations.coverage(
            uq.adapt(None if alone else target, labelled=changed(24))(logits).sets, labels
        )
        for _ in range(40)
    ]
    mean, error = populations.mean_and_error(found)
    assert abs(mean - math.ceil(25 * 0.9) / 25) < 3.5 * error + 0.01
    assert uq.diagnostics.set_guarantee.startswith("finite-sample whatever has changed")


def test_the_threshold_is_the_plain_quantile_of_the_labelled_scores():
    (logits, labels), uq = changed(99), calibrated(score="lac")
    scores = 1 - logits.double().softmax(dim=1)[range(99), labels]
    uq.adapt(prior=[0.3, 0.2, 0.5], labelled=(logits, labels))
    assert uq.thresholds.tolist() == pytest.approx([float(scores.sort().values[89])] * 3)
    test = changed(500)[0]
    assert (uq.p_values(test) > 0.1 + 1e-6).equal(uq(test).sets)


def test_labels_mend_wrong_probabilities_and_leave_right_ones():
    uq = calibrated()
    for draw, most in ((changed, 0.85), (populations.target, 1.03)):
        target, test = draw(2000), draw(8000)
        plain = uq.fork().adapt(prior=populations.TARGET).evaluate(test)["log_loss"]
        assert uq.fork().adapt(target, labelled=draw(100)).evaluate(test)["log_loss"] < most * plain


def test_the_next_adapt_drops_the_labels():
    uq, logits = calibrated(score="lac"), populations.target()[0]
    expected = uq.adapt(prior=populations.TARGET)(logits)
    uq.adapt(labelled=changed(100))
    torch.testing.assert_close(uq.adapt(prior=populations.TARGET)(logits), expected)


def test_a_repair_is_saved(tmp_path):
    uq, logits = (
        calibrated(preset="sharp").adapt(changed(500), labelled=changed(100)),
        changed(99)[0],
    )
    uq.save(tmp_path / "uq.pt")
    torch.testing.assert_close(LabelShiftUQ.load(tmp_path / "uq.pt")(logits), uq(logits))


@pytest.mark.parametrize(("options", "needed"), [({}, 9), ({"confidence": 0.95}, 29)])
def test_too_few_labels_are_told_how_many_are_needed(options, needed):
    uq = calibrated(**options)
    before = copy.deepcopy(uq.state_dict())
    with pytest.raises(ValueError, match=f"At least {needed} labelled target rows"):
        uq.adapt(changed(100), labelled=changed(needed - 1))
    torch.testing.assert_close(uq.state_dict(), before, equal_nan=True)
    assert uq.adapt(labelled=changed(needed)).thresholds.isfinite().all()


def test_label_conditional_sets_keep_their_promise_for_each_class():
    logits, labels = changed(300)
    few = (labels != 1) | ((labels == 1).cumsum(0) <= 5)
    with pytest.warns(LabelShiftWarning, match="class 1. At least 9 .* of each class"):
        uq = calibrated(method="label-conditional").adapt(labelled=(logits[few], labels[few]))
    assert uq.thresholds.isinf().tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["weighted", "label-conditional"])
def test_groups_get_the_larger_of_two_quantiles(method):
    def quantile(scores, masses):
        needed = Fraction(9, 10) * (sum(masses) + 1)
        rows = list(zip(scores, masses, strict=True))
        return min(s for s in scores if sum(m for t, m in rows if t <= s) >= needed)

    logits, labels = populations.target(300, gap=1)
    ids = torch.randint(40, (300,)).masked_fill(torch.arange(300) < 150, 0)  # one long video
    uq = LabelShiftUQ(method=method, score="lac", include_top=False, group_fn=lambda x: x[2])
    uq.calibrate((*populations.source(), torch.arange(2000))).adapt(labelled=(logits, labels, ids))
    scores = 1 - logits.double().softmax(dim=1)[range(300), labels]
    for k, found in enumerate(uq.thresholds.tolist()):
        own = (labels == k) | (method == "weighted")
        values, groups = scores[own].tolist(), ids[own].tolist()
        by_group = quantile(values, [Fraction(1, groups.count(group)) for group in groups])
        assert found == pytest.approx(max(by_group, quantile(values, [1] * len(values))))
    test = populations.target(500, gap=1)
    assert (uq.p_values(test[0]) > 0.1 + 1e-6).equal(uq(test[0]).sets)
    assert uq.evaluate(test).diagnostics.set_guarantee.startswith("finite-sample")


def test_repeating_the_rows_of_labelled_groups_does_not_narrow_the_weight_bounds():
    uq = LabelShiftUQ(group_fn=lambda batch: batch[2])
    uq.calibrate((*populations.source(), torch.arange(2000)))
    once = (*populations.target(60), torch.arange(60))
    often = tuple(x.repeat_interleave(20, dim=0) for x in once)
    expected = uq.adapt(labelled=once).weight_bounds()
    torch.testing.assert_close(uq.adapt(labelled=often).weight_bounds(), expected)


def test_groups_are_named_only_where_rows_share_an_id():
    uq = LabelShiftUQ(group_fn=lambda batch: batch[2], confidence=0.95)
    uq.calibrate((*populations.source(), torch.arange(2000)))
    rows, ids = populations.target(400), torch.arange(400)
    assert "groups" not in uq.adapt(labelled=(*rows, ids)).diagnostics.set_guarantee
    assert "groups" in uq.adapt(labelled=(*rows, ids // 2)).diagnostics.set_guarantee
    with pytest.raises(ValueError, match="29 labelled target groups.*60 in all, worth 1 "):
        uq.adapt(labelled=(*rows, ids.clamp_min(340)))


def test_resampled_labelled_rows_have_no_guarantee_until_they_are_replaced(tmp_path):
    uq, data = calibrated(), TensorDataset(*changed(100))
    with pytest.warns(LabelShiftWarning, match="labelled data is not each row once"):
        uq.adapt(labelled=DataLoader(data, 50, sampler=RandomSampler(data, replacement=True)))
    uq.save(tmp_path / "uq.pt")
    for kept in (uq, uq.fork(alpha=0.2), LabelShiftUQ.load(tmp_path / "uq.pt")):
        assert kept.diagnostics.set_guarantee.startswith("none: the labelled rows' loader")
    assert uq.fork().adapt(prior=populations.TARGET).diagnostics.set_guarantee.startswith("finite")
    assert uq.adapt(labelled=DataLoader(data, 50)).diagnostics.set_guarantee.startswith("finite")
