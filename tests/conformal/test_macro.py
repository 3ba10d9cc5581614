"""Sets that carry a mix: method="macro", and a known prior."""

import math
from fractions import Fraction

import pytest
import torch

from tests.populations import coverage, draw, mean_and_error, size, source, target
from torch_lsuq import ConformalPredictor, LabelShiftUQ, LabelShiftWarning


def own_score(logits, u):
    return logits


def slow_thresholds(scores, labels, mix, alpha):
    """The least score above which the mass, with one more row of the class, is within alpha."""
    masses = [share / labels.count(k) for k, share in enumerate(mix)]
    rows = list(zip(scores, labels, strict=True))

    def above(limit):
        return sum(masses[k] for score, k in rows if score > limit)

    return [min((s for s in scores if above(s) + own <= alpha), default=math.inf) for own in masses]


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("alpha", [Fraction(1, 10), Fraction(1, 4), Fraction(2, 5)])
def test_thresholds_are_those_of_the_definition(alpha):
    for _ in range(10):
        labels = torch.cat([torch.arange(4), torch.multinomial(0.4 ** torch.arange(4.0), 36, True)])
        logits = torch.randn(40, 4)
        rows = logits[range(40), labels].tolist(), labels.tolist()
        macro = ConformalPredictor(float(alpha), method="macro", score=own_score).fit(
            logits, labels
        )
        assert macro.thresholds.tolist() == slow_thresholds(*rows, [Fraction(1, 4)] * 4, alpha)
        mix = [Fraction(x, 16) for x in (8, 2, 5, 1)]
        uq = LabelShiftUQ(alpha=float(alpha), score=own_score, calibration=None)
        uq.calibrate((logits, labels), estimation=draw([1] * 4, 50)).adapt(prior=[*map(float, mix)])
        assert uq.thresholds.tolist() == slow_thresholds(*rows, mix, alpha)


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("score", ["aps", "adapted"])
def test_a_long_tail_is_covered_on_average_with_smaller_sets_than_for_each_class(score):
    tail, covered, sizes = 0.85 ** torch.arange(30.0), [], []
    logits, labels = draw([1] * 30, 6000, source=tail)
    for _ in range(25):
        rows, options = (
            draw(tail, 1500),
            {"score": score, "include_top": False, "calibration": None},
        )
        macro, each = (
            LabelShiftUQ(method=x, **options).calibrate(rows)(logits).sets
            for x in ("macro", "label-conditional")
        )
        covered.append(coverage(macro, labels))
        sizes.append(size(macro) / size(each))
    mean, error = mean_and_error(covered)
    assert 0.9 - 3 * error < mean < 0.95
    assert sum(sizes) / 25 < 0.85


@pytest.mark.parametrize("options", [{}, {"score": "adapted"}, {"confidence": 0.9}])
def test_macro_sets_ignore_the_target_and_agree_with_their_p_values(options):
    uq = LabelShiftUQ(method="macro", include_top=False, **options).calibrate(source())
    before, (logits, _), u = uq.thresholds, target(), torch.rand(2000)
    assert uq.adapt(logits).thresholds.equal(before)
    assert "finite-sample on average over the classes" in uq.diagnostics.set_guarantee
    assert (uq.p_values(logits, u=u) > 0.1).equal(uq.from_logits(logits, u=u).sets)


def test_a_known_prior_is_finite_sample_and_agrees_with_its_p_values():
    uq = LabelShiftUQ(include_top=False).calibrate(source()).adapt(prior=[0.3, 0.2, 0.5])
    logits, u = target()[0], torch.rand(2000)
    assert uq.diagnostics.set_guarantee.startswith("finite-sample")
    assert (uq.p_values(logits, u=u) > 0.1).equal(uq.from_logits(logits, u=u).sets)


@pytest.mark.filterwarnings("ignore:Every set will hold")
@pytest.mark.parametrize(("seen", "always"), [(18, 2), (8, 0)])
def test_classes_without_rows_join_every_set_unless_they_are_most(seen, always):
    rows = draw([1] * seen + [0] * (20 - seen), 2000, source=[1] * 20)
    with pytest.warns(LabelShiftWarning, match="Absent from the source"):
        uq = LabelShiftUQ(method="macro").calibrate(rows)
    assert int(uq.thresholds.isinf().sum()) == always


@pytest.mark.parametrize(("rows", "advised"), [(60, "macro"), (2000, "label-conditional")])
def test_label_conditional_sets_are_advised_only_with_enough_rows(rows, advised):
    logits, labels = draw([1, 1, 1], rows)
    uq = LabelShiftUQ().calibrate((logits[:, [0, 1, 1]], labels))
    with pytest.warns(LabelShiftWarning, match=f"ill-conditioned.*method='{advised}'"):
        uq.adapt(logits[:, [0, 1, 1]])
