"""Labelled rows that are no uniform draw: a review of all flagged rows and a few of the rest."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._report.classwise import auroc
from torch_lsuq._stats.scaling import fit_near_identity


def review(logits, labels, rest=0.05):
    """The tenth that looks most like class 0, and a share of the others."""
    flag = logits.softmax(dim=1)[:, 0]
    chance = torch.where(flag > flag.quantile(0.9), 1, rest)
    drawn = torch.rand(len(labels)) < chance
    return (logits[drawn], labels[drawn]), 1 / chance[drawn]


def calibrated(model=None, preset="sharp", **options):
    return LabelShiftUQ(model, preset=preset, seed=0, **options).calibrate(populations.source())


def as_batch(rows, weights, key="logits"):
    return {key: rows[0], "labels": rows[1], "sample_weight": weights}


def same_state(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(x.equal(y) for x, y in pairs)


def test_weights_undo_the_review():
    uq, target = calibrated(), populations.target(6000)
    rows, weights = review(*target)
    with pytest.warns(LabelShiftWarning, match="unlike the target's.*sample_weight"):
        uq.adapt(target, labelled=rows)
    assert uq.adapt(labelled=rows).target_prior[0] > 0.6
    for given in (target, None):
        uq.adapt(given, labelled=rows, sample_weight=weights)
        assert uq.target_prior.tolist() == pytest.approx(populations.TARGET, abs=0.06)
        found, counted = uq.forecast(0.99), uq.evaluate(target)
        for key in ("coverage", "accuracy", "brier"):
            assert found[key].low < counted[key] < found[key].high
        assert found["confusion"].value.trace() == pytest.approx(counted["accuracy"], abs=0.05)
    assert (
        "finite-sample whatever has changed, if each row's chance" in uq.diagnostics.set_guarantee
    )


def test_wrong_weights_are_found_out():
    target = populations.target(6000)
    rows, weights = review(*target)
    with pytest.warns(LabelShiftWarning, match="unlike the target's"):
        calibrated().adapt(target, labelled=rows, sample_weight=weights**0.5)


@pytest.mark.parametrize("options", [{}, {"method": "label-conditional"}])
def test_sets_cover_on_average_and_with_confidence(options):
    uq, test = calibrated(include_top=False, **options), populations.target(10_000, gap=1.0)
    plain, sure = [], []
    for _ in range(20):
        rows, weights = review(*populations.target(4000, gap=1.0))
        uq.adapt(labelled=rows, sample_weight=weights)
        for found, sets in ((plain, uq), (sure, uq.fork(confidence=0.9))):
            found.append(populations.coverage(sets(test[0]).sets, test[1]))
    mean, error = populations.mean_and_error(plain)
    assert 0.9 - 3 * error < mean < 0.93
    assert sum(x < 0.9 for x in sure) <= 4
    assert uq.fork(confidence=0.9).diagnostics.set_guarantee.startswith("approximate")


def test_p_values_are_the_weighted_share_of_higher_scores():
    uq = LabelShiftUQ(score="lac", include_top=False).calibrate(populations.source())
    (logits, labels), weights = review(*populations.target(2000))
    uq.adapt(labelled=(logits, labels), sample_weight=weights)
    own, new = logits.softmax(dim=1)[range(len(labels)), labels], populations.target(20)[0]
    higher = (own <= new.softmax(dim=1)[..., None]).float() @ weights
    expected = (higher + weights.max()) / (weights.sum() + weights.max())
    torch.testing.assert_close(uq.p_values(new), expected)


def test_policies_keep_their_aims():
    uq, test, broken = calibrated(), populations.target(20_000), np.zeros(3)
    for _ in range(10):
        rows, weights = review(*populations.target(8000))
        uq.adapt(labelled=rows, sample_weight=weights)
        aims = {"max_error": 0.08}, {"recall": {0: 0.8}}, {"precision": {2: 0.9}}
        error, recall, precision = (uq.policy(**aim).evaluate(test) for aim in aims)
        assert error["answered"] > 0.5
        assert recall["recall"][0] < 0.95
        broken += error["error"] > 0.08, recall["recall"][0] < 0.8, precision["precision"][2] < 0.9
    assert broken.max() <= 2


def test_whole_weights_count_as_repeated_rows():
    uq, rows = calibrated().adapt(populations.target()), populations.target(500)
    times = torch.randint(0, 4, (500,))
    repeated = tuple(x.repeat_interleave(times, dim=0) for x in rows)
    assert dict(uq.evaluate(rows, sample_weight=times)) == pytest.approx(
        dict(uq.evaluate(repeated)), abs=1e-6
    )
    policy = uq.policy(costs=1 - torch.eye(3), abstain_cost=0.2)
    torch.testing.assert_close(
        policy.evaluate(rows, sample_weight=times / 1e4),
        policy.evaluate(repeated),
        atol=1e-6,
        rtol=0,
    )


def test_the_refit_and_the_auroc_count_weights_as_repeated_rows():
    (logits, labels), times = populations.target(200), torch.randint(1, 4, (200,))
    again = logits.repeat_interleave(times, dim=0), labels.repeat_interleave(times)
    fits = [
        fit_near_identity(*rows, [(4.0, 1.0)], tolerance=1e-10, weights=weights)
        for rows, weights in (((logits, labels), times.double()), (again, None))
    ]
    torch.testing.assert_close(*fits, atol=1e-4, rtol=0)
    rest = None, np.array([populations.TARGET]), np.zeros(1), 0.025
    assert auroc(logits, labels, *rest, times)[0] == pytest.approx(auroc(*again, *rest)[0])


def test_a_report_is_judged_by_its_effective_rows():
    uq, rows = calibrated().adapt(populations.target()), populations.target(1000)
    report = uq.evaluate(rows, sample_weight=[1000] * 10 + [1] * 990)
    assert report.rows == 1000
    assert "so few rows" in report.verdict
    assert "worth 12" in repr(report)


@pytest.mark.parametrize("preset", ["sharp", "default"])
def test_equal_weights_are_no_weights(preset):
    uq, target, rows = calibrated(preset=preset), populations.target(), populations.target(200)
    plain = uq.fork().adapt(target, labelled=rows)
    assert same_state(uq.adapt(target, labelled=rows, sample_weight=[2.5] * 200), plain)
    found, expected = uq.evaluate(rows, sample_weight=np.full(200, 0.1)), plain.evaluate(rows)
    assert dict(found) == pytest.approx(dict(expected))
    assert repr(found) == repr(expected)


def test_every_form_gives_the_same_and_survives_saving(tmp_path):
    uq, (rows, weights) = calibrated(populations.identity()), review(*populations.target())
    expected = uq.fork().adapt(labelled=rows, sample_weight=weights)
    items = [as_batch(row, weight, "input") for *row, weight in zip(*rows, weights, strict=True)]
    pairs = DataLoader(list(zip(*rows, strict=True)), batch_size=64)
    for data, given in ((DataLoader(items, batch_size=64), None), (pairs, weights.tolist())):
        uq.adapt(labelled=data, sample_weight=given)
        torch.testing.assert_close(uq.thresholds, expected.thresholds)
        assert uq.evaluate(data, sample_weight=given)["brier"] == pytest.approx(
            expected.evaluate(rows, sample_weight=weights)["brier"]
        )
    uq.save(tmp_path / "uq.pt")
    loaded = LabelShiftUQ.load(tmp_path / "uq.pt", populations.identity())
    assert loaded.forecast() == uq.forecast()
    assert loaded.fork(alpha=0.2).thresholds.equal(uq.fork(alpha=0.2).thresholds)


def test_the_model_is_not_handed_the_key():
    def model(**batch):
        assert "sample_weight" not in batch
        return batch["x"]

    uq, batch = LabelShiftUQ(model), as_batch(rows := populations.source(), torch.rand(2000), "x")
    with pytest.warns(LabelShiftWarning, match="sample_weight in the source data is ignored"):
        uq.calibrate(batch)
    with pytest.warns(LabelShiftWarning, match="sample_weight in the target data is ignored"):
        uq.adapt(batch | {"x": populations.target()[0]})
    whole = LabelShiftUQ(lambda batch: model(**batch)).calibrate(({"x": rows[0]}, rows[1]))
    assert uq.evaluate(batch).rows == whole.evaluate(batch).rows == 2000


def test_a_history_takes_weights():
    uq, target = calibrated(), populations.target()
    uq.add_history({x: as_batch(*review(*populations.target(3000))) for x in "abcd"})
    assert uq.adapt(target).target_prior.tolist() == pytest.approx(populations.TARGET, abs=0.05)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ([-1] + [1] * 49, "finite and not negative; got -1"),
        ([np.nan] * 50, "finite and not negative"),
        (torch.full((50,), torch.inf), "finite and not negative"),
        ([0] * 50, "sample_weight is 0"),
        ([1] * 49, "has 49 values"),
        ([1] * 51, "has 51 values"),
        (torch.ones(50, 2), "one value for each"),
        (["heavy"] * 50, "must be numbers"),
        (2.0, "one value a row"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    uq, rows = calibrated(), populations.target(50)
    before = uq.fork()
    with pytest.raises((ValueError, TypeError), match=words):
        uq.adapt(labelled=rows, sample_weight=weights)
    with pytest.raises((ValueError, TypeError), match=words):
        uq.evaluate(rows, sample_weight=weights)
    assert same_state(uq, before)


def test_misplaced_weights_are_refused():
    uq, rows, ones = calibrated(), populations.target(50), torch.ones(50)
    with pytest.raises(ValueError, match="pass labelled= too"):
        uq.adapt(rows, sample_weight=ones)
    with pytest.raises(ValueError, match="both as an argument and in a batch"):
        uq.adapt(labelled=as_batch(rows, ones), sample_weight=ones)
    with pytest.raises(ValueError, match="Some batches have a sample_weight"):
        uq.evaluate([as_batch(rows, ones), rows])
    with pytest.raises(ValueError, match="got 50 in all, worth 1 of the largest weight"):
        uq.adapt(labelled=rows, sample_weight=[1000] + [1] * 49)
