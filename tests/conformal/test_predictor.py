from fractions import Fraction

import pytest
import torch

from tests import populations, reference
from torch_lsuq import ConformalPredictor, LabelShiftWarning

LOGITS = {
    "plain": lambda rows, classes: 2 * torch.randn(rows, classes),
    "flat": lambda rows, classes: 0.05 * torch.randn(rows, classes),
    "peaked": lambda rows, classes: torch.randn(rows, classes) + 8 * torch.eye(classes)[0],
    "tied": lambda rows, classes: torch.randint(4, (rows, classes)).float(),
    "bfloat16": lambda rows, classes: (8 + torch.randn(rows, classes)).bfloat16(),
    "saturated": lambda rows, classes: 12 * torch.randn(rows, classes),
    "beyond float32": lambda rows, classes: 60 * torch.randn(rows, classes),
    "masked": lambda rows, classes: torch.randn(rows, classes).index_fill(
        1, torch.tensor([1]), -torch.inf
    ),
}


def labelled(kind, rows, classes):
    logits = LOGITS[kind](rows, classes)
    labels = torch.multinomial(logits.double().softmax(dim=1), 1)[:, 0]
    return logits, torch.where(torch.rand(rows) < 0.2, torch.randint(2, classes, (rows,)), labels)


def reference_sets(score, scheme, fit, test, weights, alpha):
    (logits, labels, u), labels = fit, fit[1].tolist()
    rows = zip(reference.exact(logits.double().softmax(dim=1)), labels, u.tolist(), strict=True)
    scores = [score(*row, scheme) for row in rows]
    limits = [
        reference.weighted_threshold(scores, labels, weights, alpha, y) for y in range(len(weights))
    ]
    rows = zip(reference.exact(test[0].double().softmax(dim=1)), test[1].tolist(), strict=True)
    return [[score(row, y, u, scheme) <= top for y, top in enumerate(limits)] for row, u in rows]


def check_against_reference(kind, classes, score, scheme):
    fit = (*labelled(kind, 120, classes), torch.rand(120))
    test = LOGITS[kind](25, classes), torch.rand(25)
    weights = torch.randint(1, 5, (classes,)).tolist()
    predictor = ConformalPredictor(0.1, score=score, randomized=scheme, include_top=False)
    sets = predictor.fit(*fit[:2], u=fit[2]).reweight(weights)(test[0], u=test[1])
    definition = getattr(reference, score)
    assert sets.tolist() == reference_sets(definition, scheme, fit, test, weights, Fraction(1, 10))


@pytest.mark.parametrize("scheme", [True, False, "except-top"])
@pytest.mark.parametrize("classes", [4, 50])
@pytest.mark.parametrize("kind", LOGITS)
def test_the_papers_sets_match_the_reference(kind, classes, scheme):
    check_against_reference(kind, classes, "aps", scheme)


@pytest.mark.parametrize("score", ["lac", "raps", "saps"])
@pytest.mark.parametrize("kind", ["plain", "tied", "masked"])
def test_other_scores_match_the_reference(kind, score):
    check_against_reference(kind, 8, score, True)


def test_lac_survives_saturation():
    check_against_reference("saturated", 8, "lac", True)


@pytest.mark.parametrize("kind", LOGITS)
@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_the_fast_paths_give_the_sets_of_a_full_sort(kind, monkeypatch):
    for classes in (3, 20, 40, 41, 100, 1000):
        for alpha in (0.02, 0.1, 0.5):
            predictor = ConformalPredictor(alpha, include_top=alpha == 0.1)
            predictor.fit(*labelled(kind, 300, classes)).reweight(torch.rand(classes) ** 4)
            logits, u = LOGITS[kind](60, classes), torch.rand(60)
            logits[0, 0], logits[1, 0], logits[2] = torch.nan, torch.inf, -torch.inf
            fast = predictor(logits, u=u)
            with monkeypatch.context() as patch:
                patch.setattr(
                    "torch_lsuq.conformal._predictor.may_branch_on_values", lambda _: False
                )
                assert fast.equal(predictor(logits, u=u))


@pytest.mark.parametrize("score", ["aps", "lac", "raps", "saps", "adapted"])
@pytest.mark.parametrize("classes", [5, 300])
def test_a_repeated_row_passes_its_own_threshold(score, classes):
    for _ in range(10):
        logits = LOGITS["plain"](1, classes).expand(30, -1)
        labels = torch.randint(classes, (1,)).expand(30)
        predictor = ConformalPredictor(score=score, randomized=False, include_top=False)
        assert populations.coverage(predictor.fit(logits, labels)(logits), labels) == 1


def test_include_top_acts_at_prediction_only():
    data, u = populations.source(), torch.rand(2000)
    bare, full = (
        ConformalPredictor(0.4, include_top=flag).fit(*data, u=u) for flag in (False, True)
    )
    top = data[0] == data[0].amax(dim=1, keepdim=True)
    assert bare.thresholds.equal(full.thresholds)
    assert not bare(data[0], u=u).any(dim=1).all()
    assert full(data[0], u=u).equal(bare(data[0], u=u) | top)


def test_random_tie_breaking_splits_a_tie():
    logits, labels = torch.zeros(4000, 10), torch.randint(10, (4000,))
    shared = ConformalPredictor(0.3, randomized=False).fit(logits, labels)(logits)
    broken = ConformalPredictor(0.25, randomized=False, tie_break="random")
    sets = broken.fit(logits, labels)(logits)
    assert shared.all()
    assert (sets.sum(dim=1) == 8).all()
    assert sets.float().mean(dim=0).tolist() == pytest.approx([0.8] * 10, abs=4 * 0.4 / 63)


@pytest.mark.parametrize("method", ["weighted", "standard", "label-conditional"])
@pytest.mark.parametrize("score", ["aps", "lac", "adapted"])
def test_sets_are_the_labels_whose_p_value_exceeds_alpha(method, score):
    predictor = ConformalPredictor(0.123, method=method, score=score, include_top=False)
    predictor.fit(*populations.source(500)).reweight(populations.WEIGHTS)
    logits, u = populations.target(500)[0], torch.rand(500)
    assert predictor(logits, u=u).equal(predictor.p_values(logits, u=u) > 0.123)


def test_a_users_score():
    logits, labels = populations.source()
    own = ConformalPredictor(score=lambda logits, u: 1 - logits.softmax(dim=1))
    built_in = ConformalPredictor(score="lac")
    assert own.fit(logits, labels)(logits).equal(built_in.fit(logits, labels)(logits))
    with pytest.raises(ValueError, match="one score for each label"):
        ConformalPredictor(score=lambda logits, u: u).fit(logits, labels)


def test_too_few_rows_give_all_labels_and_say_how_many_are_needed():
    logits, labels = populations.source(19)
    with pytest.warns(LabelShiftWarning, match="at least 19 rows are needed, and there are 18"):
        predictor = ConformalPredictor(0.05).fit(logits[1:], labels[1:])
    assert predictor(logits).all()
    assert ConformalPredictor(0.05).fit(logits, labels).thresholds.isfinite().all()


def test_fifty_thousand_classes():
    predictor = ConformalPredictor().fit(*populations.uniform(50_000, 200, gap=6))
    logits, labels = populations.uniform(50_000, 100, gap=6)
    sets = predictor.reweight(torch.rand(50_000) + 0.5)(logits)
    assert populations.coverage(sets, labels) > 0.8
    assert populations.size(sets) < 10


def test_a_repeated_row_passes_its_threshold_after_scores_move_to_float64():
    labels = torch.ones(30, dtype=torch.long)
    for _ in range(40):
        logits = (torch.tensor([40.0, -25.0, -26.0]) + torch.randn(3)).repeat(30, 1)
        logits[0, 1:] -= 100
        predictor = ConformalPredictor(randomized=False).fit(logits, labels)
        assert predictor(logits[1:])[:, 1].all()


def test_an_unbounded_range_with_few_rows_gives_all_labels():
    logits, labels = populations.source(5)
    with pytest.warns(LabelShiftWarning):
        predictor = ConformalPredictor(method="robust").fit(logits, labels)
    with pytest.warns(LabelShiftWarning, match="so wide a range"):
        assert predictor.reweight_within([1] * 3, [torch.inf] * 3)(logits).all()


@pytest.mark.parametrize("classes", [5, 60])
def test_the_default_device_does_not_matter(classes):
    logits, labels = populations.uniform(classes, 300, gap=1)
    predictor = ConformalPredictor(randomized=False).fit(logits, labels)
    with torch.device("meta"):
        sets = predictor(logits)
    assert sets.equal(predictor(logits))
