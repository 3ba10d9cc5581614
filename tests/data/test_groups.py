"""``group_fn`` and ``ignore_index``, as far as reading goes."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from tests import populations
from tests.data.common import assert_same, outcome, read, reader_of
from torch_lsuq import LabelShiftWarning
from torch_lsuq._data.labels import group_ids

CPU = torch.device("cpu")


def third(batch):
    return batch[2]


@pytest.mark.parametrize("ids", [[7, 2**60 + 1, 7, 2**60], ["é", "b", "é", ""], [0.5, 2, 0.5, 3]])
def test_an_id_does_not_depend_on_its_container_or_batch(ids):
    expected = group_ids(ids, 4, CPU)
    assert expected[0] == expected[2]
    assert len(expected.unique()) == 3
    for form in (
        tuple,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda x: np.array(x, object)[:, None],
    ):
        assert group_ids(form(ids), 4, CPU).equal(expected)
    assert torch.cat([group_ids([one], 1, CPU) for one in ids]).equal(expected)


def test_a_texts_id_is_the_same_in_every_process():
    assert group_ids(["patient 1"], 1, CPU).item() == 1382991466102715464


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        ([1, None], "missing id"),
        (torch.tensor([1, torch.nan]), "missing id"),
        (pd.Series(["a", None], dtype="string"), "missing id"),
        ([1, 2, 3], "one id for each of the batch's 2"),
        ("ab", "one id for each"),
        ([object(), object()], "numbers or text"),
    ],
)
def test_bad_ids(ids, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        group_ids(ids, 2, CPU)


def test_ids_follow_their_rows_across_batches():
    x, y = populations.source(50)
    y[::7] = -100
    rows = [(x[i], y[i], f"video {i % 5}") for i in range(50)]
    groups = read(reader_of(group_fn=third), DataLoader(rows, 8))[2]
    assert groups.equal(group_ids([row[2] for row in rows], 50, CPU)[y != -100])


def test_the_ids_of_a_dict_batch_reach_only_a_model_that_asks():
    x, y = populations.source(50)
    batch = {"x": x, "site": torch.arange(50) // 10, "y": y}
    for model in (None, lambda x: x, lambda x, site: x):
        logits, _, groups = read(reader_of(model, group_fn=lambda b: b["site"]), batch)
        assert logits.equal(x)
        assert groups.equal(batch["site"])


def test_only_the_target_may_lack_ids():
    (x, y), reader = populations.source(50), reader_of(group_fn=third)
    with pytest.raises(ValueError, match="group_fn found no ids.*IndexError"):
        read(reader, (x, y))
    for target in (x, (x, y), (x, None, None)):
        with pytest.warns(LabelShiftWarning, match="no ids.*count as independent"):
            assert len(read(reader, target, "target")[2].unique()) == 50
    assert read(reader, (x, None, y), "target")[2].equal(y)
    assert read(reader, (x, y), "test")[2] is None


@pytest.mark.parametrize(("skip", "dtype"), [(255, torch.uint8), (-1, torch.long)])
def test_ignore_index(skip, dtype):
    (x, y), target = populations.source(400), populations.target(200)
    kept = torch.arange(400) % 5 > 0
    source = x.masked_fill(~kept[:, None], torch.nan), y.masked_fill(~kept, skip).to(dtype)
    assert_same(outcome(source, target, ignore_index=skip), outcome((x[kept], y[kept]), target))
    with pytest.raises(ValueError, match=f"If {skip} marks rows to skip, make it the ignore_index"):
        outcome(source, target)


def test_a_class_may_be_ignored():
    x, y = populations.source(50)
    for labels in (y, torch.eye(3)[y]):
        assert read(reader_of(ignore_index=0), (x, labels))[1].equal(y[y != 0])
