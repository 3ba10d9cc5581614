"""A table of costs is read as it declares, and gains are not taken for costs."""

import numpy as np
import pandas as pd
import pytest

from tests import populations
from tests.data.common import NAMES
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

COSTS = np.array([[0.0, 1, 2], [15, 0, 3], [4, 1, 0]])


@pytest.fixture(scope="module")
def cutoffs():
    uq = LabelShiftUQ(class_names=NAMES, seed=0).calibrate(populations.source(2000))
    return lambda costs: uq.policy(costs=costs).cutoffs.tolist()


@pytest.mark.parametrize(
    ("labels", "actions"),
    [
        ("true", "predicted"),
        ("True label", "Predicted label"),
        ("y_true", None),
        (None, "action"),
        ("transaction", "decision"),
    ],
)
def test_named_axes_are_read_either_way_round(cutoffs, labels, actions):
    table = pd.DataFrame(COSTS, pd.Index(NAMES, name=labels), pd.Index(NAMES, name=actions))
    assert cutoffs(table) == cutoffs(table.T[::-1]) == cutoffs(COSTS) != cutoffs(COSTS.T)


@pytest.mark.parametrize("library", ["polars", "pyarrow", "numpy"])
def test_a_table_without_an_index_must_be_in_the_order_of_the_classes(cutoffs, library):
    def table(names):
        if library == "numpy":
            return np.rec.fromarrays(COSTS.T, names=names)
        return pytest.importorskip(library).__dict__[
            "table" if library == "pyarrow" else "DataFrame"
        ](dict(zip(names, COSTS.T, strict=True)))

    assert cutoffs(table(NAMES)) == cutoffs(table(["a", "b", "c"])) == cutoffs(COSTS)
    with pytest.raises(ValueError, match="order of the classes"):
        cutoffs(table(NAMES[::-1]))


def test_the_advice_on_gains_works(cutoffs):
    gains = 5 - COSTS
    with pytest.raises(ValueError, match="subtract them from the largest"):
        cutoffs(gains)
    with pytest.warns(LabelShiftWarning, match=r"gains\.max\(\) - gains"):
        cutoffs(gains + 10)
    assert cutoffs(gains.max() - gains) == cutoffs(COSTS)
