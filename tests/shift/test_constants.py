"""Each constant earns its place: a property holds with it, and fails when it is switched off."""

from unittest import mock

import pytest
import torch

from tests.populations import draw, source, target, uniform
from torch_lsuq import BBSE, LabelShiftUQ
from torch_lsuq.shift import _constants
from torch_lsuq.shift._prior import CAUTIOUS

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


def sharp(rows):
    return LabelShiftUQ(preset="sharp", seed=0).calibrate(rows)


def two_odd_rows_do_not_explain_a_common_class():
    """The third class's only source rows look like the second class, which then grows."""
    logits, labels = draw([1, 1, 0], 1000, source=[1, 1, 0.002], gap=3)
    labels[(labels == 1).nonzero()[:2, 0]] = 2
    rows = draw([1, 9, 0], 2000, source=[1, 1, 0.002], gap=3)[0]
    return sharp((logits, labels)).adapt(rows).target_prior[2] < 0.05


def an_unseen_class_stays_possible():
    rows = draw([1, 1, 0], 2000, source=[1, 1, 1], gap=8)[0]
    return sharp(uniform(3, 2000, gap=8)).adapt(rows).target_prior[2] > 0.25 / 2000


def covariate_shift_is_not_corrected():
    def rows(centre):
        odds = centre + 1.2 * torch.randn(4000)
        return odds, torch.bernoulli(odds.sigmoid()).long()

    return (sharp(rows(-1)).adapt(rows(1)[0]).weights - 1).abs().max() < 0.2


def a_faint_drift_keeps_a_clear_shift():
    rows = draw([6, 1, 1, 1, 1], 2000, source=[1] * 5, gap=3.5)[0]
    return sharp(uniform(5, 4000, gap=3.5)).adapt(0.9 * rows).weights[0] > 2.5


def a_loss_of_confidence_alone_counts_as_drift():
    uq, rows = sharp(uniform(2, 4000, gap=2)), uniform(2, 4000, gap=2)[0]
    return uq.adapt(0.8 * rows).diagnostics.chance_of_drift > 0.9


def the_interval_of_accuracy_holds_under_drift():
    uq, rows = sharp(source()), target(gap=1.2)
    _, low, high = uq.adapt(rows[0]).forecast()["accuracy"]
    return low < uq.evaluate(rows)["accuracy"] < high


def ample_data_keep_bbses_weights():
    estimation, rows = source(4000), target(4000)[0]
    uq = LabelShiftUQ().calibrate(source(), estimation=estimation).adapt(rows)
    return uq.weights.float().allclose(BBSE().fit(*estimation)(rows), rtol=1e-4)


def a_misfit_voids_the_guarantee():
    return sharp(source()).adapt(target(gap=1)[0]).diagnostics.set_guarantee.startswith("none")


OFF = {
    "FULL_CLASS": (0, two_odd_rows_do_not_explain_a_common_class),
    "PRIOR_SHAPE": (1e-6, an_unseen_class_stays_possible),
    "chance": (0.0, covariate_shift_is_not_corrected),
    "variances": ((1.0,), a_faint_drift_keeps_a_clear_shift),
    "roughness": (0.0, a_loss_of_confidence_alone_counts_as_drift),
    "mimicry": (0.0, covariate_shift_is_not_corrected),
    "hidden": (0.0, the_interval_of_accuracy_holds_under_drift),
    "TOLERATED_LOSS": ((0.0, 1e-12), ample_data_keep_bbses_weights),
    "ALARM_LEVEL": (0.0, a_misfit_voids_the_guarantee),
}


@pytest.mark.parametrize("name", [*filter(str.isupper, vars(_constants)), *vars(CAUTIOUS)])
def test_a_property_fails_without_the_constant(name):
    value, holds = OFF[name]
    assert holds()
    torch.manual_seed(0)
    with mock.patch.dict(vars(_constants if name.isupper() else CAUTIOUS), {name: value}):
        assert not holds()
