"""Natural shift: the example, and the alarm in the fish trial."""

import os
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.misfit.sites import at_most, grouped

FISH = Path(os.environ.get("LSUQ_DATA", "."), "fish.npz")
pytestmark = pytest.mark.skipif(not FISH.exists(), reason="LSUQ_DATA is not set")


def test_the_example_repairs_the_sites_that_look_different(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/fish.py"))["main"]([f"--data={FISH}"])
    table = [[*map(float, line.split())] for line in capsys.readouterr().out.splitlines()[1:]]
    assert [len(table[site]) for site in (0, 1, 4)] == [5, 6, 6]
    assert all(table[site][5] > table[site][4] for site in (1, 4))


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_the_alarm_is_for_sites_and_not_for_videos():
    with np.load(FISH) as file:
        *data, sites = (torch.from_numpy(file[x]) for x in ("logits", "labels", "group", "site"))
    false, missed, few_fish = [], [], []
    for _ in range(20):
        source = (torch.rand(int(data[2].max()) + 1) < 0.5)[data[2]]
        uq = grouped(calibration=None).calibrate(tuple(column[source] for column in data))
        unshifted, shifted, small = (
            uq.adapt(tuple(column[rows] for column in data)).diagnostics
            for rows in (~source, ~source & (sites == 1), ~source & (sites == 4))
        )
        false.append(unshifted.label_shift_p_value < 0.01)
        missed.append(shifted.label_shift_p_value >= 0.01)
        few_fish.append(small.label_shift_p_value)
    assert at_most(false, 0.05)
    assert not any(missed)
    # With about 22 fish the alarm's power is about 70%, and 90% at level 0.05 (docs/theory.md).
    assert sum(p < 0.01 for p in few_fish) >= 11
    assert at_most([p >= 0.05 for p in few_fish], 0.07)
