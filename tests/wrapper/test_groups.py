"""Dependent rows stay together, and count as one."""

import pytest
import torch

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._data.layouts import Rows
from torch_lsuq._engine.collector import Collector
from torch_lsuq._utils.random import Draws
from torch_lsuq._wrapper import session_of


def repeated(groups, size, first_id=0):
    """Each group is one row, ``size`` times over, and the rows are shuffled."""
    logits, labels = populations.source(groups)
    index = torch.arange(groups).repeat(size)[torch.randperm(groups * size)]
    return logits[index], labels[index], index + first_id


def grouped(**options):
    return LabelShiftUQ(group_fn=lambda batch: batch[2], include_top=False, **options)


def test_a_group_has_one_side_across_batches_and_ranks():
    places = set()
    for rank in range(2):
        correction = session_of(grouped()).correction
        collector = Collector(correction, lambda x, rank=rank: Draws(rank, x), (1, 2), folds=5)
        for batch in zip(*(x.split(100) for x in repeated(200, 4)), strict=True):
            collector.divide(Rows(*batch))
        for side, part in enumerate((collector.estimation, collector.calibration)):
            places |= {(group, side) for group in part.rows["groups"].tolist()}
    assert len(places) == 200
    assert {side for _, side in places} == {0, 1}


@pytest.mark.parametrize("options", [{}, {"method": "label-conditional"}, {"confidence": 0.9}])
def test_copies_of_a_row_are_worth_that_row(options):
    (logits, labels, ids), other = repeated(400, 6), repeated(50, 1, first_id=400)
    first = torch.stack([(ids == group).nonzero()[0, 0] for group in range(400)])
    with_copies = grouped(score="lac", **options).calibrate((logits, labels, ids), estimation=other)
    without = LabelShiftUQ(score="lac", **options)
    without.calibrate((logits[first], labels[first]), estimation=other[:2])
    assert with_copies.diagnostics.effective_sample_size == pytest.approx(400)
    assert "groups" in with_copies.diagnostics.set_guarantee
    # The allowance for a test row's companions errs by a rank or two, toward more coverage.
    scores = (1 - logits.softmax(dim=1)[range(2400), labels])[first]
    for k, (found, expected) in enumerate(
        zip(with_copies.thresholds, without.thresholds, strict=True)
    ):
        own = scores[labels[first] == k] if "method" in options else scores
        assert 0 <= (own <= found + 1e-6).sum() - (own <= expected + 1e-6).sum() <= 3


@pytest.mark.filterwarnings("ignore:Absent from")
def test_few_equal_groups_cover_on_average():
    logits, labels = populations.source(4000)
    found = []
    for _ in range(100):
        uq = grouped(calibration=None).calibrate(repeated(15, 8), estimation=repeated(30, 1, 15))
        found.append(populations.coverage(uq(logits).sets, labels))
    mean, error = populations.mean_and_error(found)
    assert mean > 0.9 - 3 * error


@pytest.mark.filterwarnings("ignore:Rare in the source")
def test_too_few_and_shared_groups_get_a_message():
    with pytest.raises(ValueError, match="only 1 groups"):
        grouped().calibrate(repeated(1, 50))
    with pytest.warns(LabelShiftWarning, match="100 groups are in both"):
        grouped().calibrate(repeated(100, 2), estimation=repeated(100, 2))
    with pytest.warns(LabelShiftWarning, match="come from 5 groups") as caught:
        grouped().calibrate(repeated(5, 100), estimation=repeated(100, 1, 5))
    assert "At least 9 groups" in str(caught[0].message)


def test_folds_give_every_row_to_the_thresholds_and_yield_to_estimation():
    source = populations.source(1000)
    uq = LabelShiftUQ(folds=5, score="lac")
    whole = LabelShiftUQ(score="lac").calibrate(source, estimation=populations.source())
    assert uq.calibrate(source).thresholds.equal(whole.thresholds)
    torch.testing.assert_close(uq.source_prior, source[1].bincount() / 1000)
    with pytest.warns(LabelShiftWarning, match="folds is ignored"):
        uq.calibrate(source, estimation=populations.source())
    assert uq.diagnostics.calibration_rows == 1000
