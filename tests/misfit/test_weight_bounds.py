import pytest
import torch

from tests import populations
from tests.misfit.sites import at_most, grouped, patients, videos
from torch_lsuq import LabelShiftUQ
from torch_lsuq import functional as F
from torch_lsuq._stats.sample import Sample
from torch_lsuq.shift._origins import count_marks

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


@pytest.mark.parametrize("classes", [2, 5])
def test_a_class_that_is_never_first_is_seen_and_bounded(classes):
    source, target = patients(0.05, 20_000, classes), patients(0.2, 20_000, classes)
    uq = LabelShiftUQ(method="robust", include_top=False).calibrate(source).adapt(target[0])
    lower, upper = uq.weight_bounds()
    assert uq.diagnostics.shift_p_value < 0.01 < uq.diagnostics.label_shift_p_value
    assert 2 < lower[-1] < 4 < upper[-1] < 7
    assert 0.9 < uq.evaluate(target)["coverage"] < 0.98


def test_such_a_class_is_seen_among_many():
    uq = LabelShiftUQ(calibration=None).calibrate(patients(0.05, 4000, 300))
    assert uq.adapt(patients(0.2, 2000, 300)[0]).diagnostics.shift_p_value < 0.01


def test_the_bounds_on_such_a_class_hold():
    misses, true = [], torch.tensor([0.8 / 0.95, 4])
    for _ in range(30):
        uq = LabelShiftUQ(calibration=None).calibrate(patients(0.05, 2000))
        lower, upper = uq.adapt(patients(0.2, 1000)[0]).weight_bounds(0.2)
        misses.append(bool(((true < lower) | (true > upper)).any()))
    assert at_most(misses, 0.2)


def test_marks_are_not_counted_on_the_rows_that_chose_them():
    """With labels that are pure noise, a cut judged on its own rows would seem to tell classes."""
    signs = []
    for _ in range(150):
        logits, labels = torch.randn(150, 2), torch.randint(2, (150,))
        marks = count_marks(Sample(logits, labels), logits)
        joint = marks.source[1] / marks.class_rows
        share = marks.source[1].sum() / marks.class_rows.sum()
        variance = share * (1 - share) * (1 / marks.class_rows).sum()
        signs.append(bool((joint[1] - joint[0]) ** 2 > 1.645**2 * variance))
    assert at_most(signs, 0.1)


@pytest.mark.parametrize(("classes", "rows"), [(2, 300), (2, 30_000), (6, 300), (6, 30_000)])
def test_bounds_are_no_wider_than_those_of_the_top_label_alone(classes, rows):
    (logits, labels), even = populations.uniform(classes, 4000), torch.ones(classes)
    target = populations.draw(torch.arange(1, classes + 1), rows, source=even, gap=3)[0]
    lower, upper = LabelShiftUQ().calibrate((logits, labels)).adapt(target).weight_bounds()
    confusion = (logits.argmax(dim=1) * classes + labels).bincount(minlength=classes**2)
    low, high = F.weight_bounds(confusion.view(classes, -1), target.argmax(dim=1).bincount())
    assert (upper - lower).sum() <= (high - low).sum()


def test_bounds_count_groups():
    naive, careful, true = [], [], torch.tensor([0.4, 1.6])
    for _ in range(15):
        source, target = videos([1, 1], 150, 20), videos([1, 4], 80, 20)
        plain = LabelShiftUQ(calibration=None).calibrate(source[:2]).adapt(target[0])
        aware = grouped(calibration=None).calibrate(source).adapt(target)
        for misses, uq in ((naive, plain), (careful, aware)):
            lower, upper = uq.weight_bounds()
            misses.append(bool(((true < lower) | (true > upper)).any()))
    assert at_most(careful, 0.05)
    assert not at_most(naive, 0.05)
