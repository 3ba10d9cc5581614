"""Forecasts and policies on the stand-in accelerators give the CPU's figures, and copy no rows."""

import pytest
import torch

from tests.populations import uniform
from tests.simulated_cuda import SimulatedCuda, SimulatedMps
from torch_lsuq import LabelShiftUQ

pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")

ROWS, CLASSES = 3000, 20


def figures_of(uq, rows):
    costly = uq.policy(costs=1 - torch.eye(CLASSES), abstain_cost=0.3)
    found = [uq.forecast(), costly.forecast(), uq.policy(recall={1: 0.5}).forecast()]
    return [{key: tuple(x) for key, x in part.items()} for part in found] + [costly.evaluate(rows)]


@pytest.mark.parametrize("stand_in", [SimulatedCuda, SimulatedMps])
@pytest.mark.parametrize(("calibration", "labelled"), [("binning", False), ("scaling", True)])
def test_grouped_rows_give_the_figures_of_the_cpu(stand_in, calibration, labelled):
    rows = (*uniform(CLASSES, ROWS), torch.arange(ROWS) // 3)
    uq = LabelShiftUQ(score="lac", calibration=calibration, group_fn=lambda batch: batch[2])
    uq.calibrate(rows)
    if labelled:
        uq.adapt(rows, labelled=tuple(x[:600] for x in rows))
    expected = figures_of(uq, rows)
    with stand_in() as accelerator:
        rows = tuple(x.to(accelerator.device) for x in rows)
        found = figures_of(uq.to(accelerator.device), rows)
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0, equal_nan=True)


def test_printing_a_forecast_copies_less_than_a_number_a_row():
    uq = LabelShiftUQ().calibrate(uniform(4, 40_000)).adapt(prior=[0.1, 0.2, 0.3, 0.4])
    with SimulatedCuda() as cuda:
        assert "auroc" in str(uq.to("cuda").forecast())
    assert cuda.copied.total() < 40_000
