"""Classes by name, and labels in another order than the outputs."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch

from tests import populations
from tests.data.common import NAMES, assert_same, outcome
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._data.names import check_class_names
from torch_lsuq._guards.labels import label_order

# Not in alphabetical order, which must play no part.
ANIMALS = NAMES[::-1]


@pytest.mark.parametrize(
    "convert", [list, tuple, np.array, pd.Series, pd.Categorical, lambda y: np.array(y, "S")]
)
def test_labels_as_names(convert):
    (x, y), target = populations.source(400), populations.target(200)
    labels = convert([ANIMALS[k] for k in y])
    assert_same(outcome((x, labels), target, class_names=ANIMALS), outcome((x, y), target))


def test_the_columns_of_the_outputs_name_the_classes():
    x, y = populations.source(400)
    frame = pd.DataFrame(x.numpy(), columns=ANIMALS)
    assert_same(outcome((frame, np.array(ANIMALS)[y]), x), outcome((x, y), x))


def test_one_hot_columns_are_read_by_name():
    x, y = populations.source(400)
    dummies = pd.get_dummies(np.array(ANIMALS)[y])
    assert_same(outcome((x, dummies), x, class_names=ANIMALS), outcome((x, y), x))


def test_names_that_cannot_be_placed_are_refused():
    x, y = populations.source(400)
    for names, cause in (
        (None, "Pass class_names"),
        (["cat", "dog", "Emu"], "'emu' is none of the class names"),
        (["cat", "cat", "emu"], "Several classes are named 'cat'"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            LabelShiftUQ(class_names=names).calibrate((x, np.array(NAMES)[y]))


@pytest.mark.parametrize(
    "given",
    [
        {2: "cat", 0: "emu", 1: "dog"},
        {"2": "cat", "0": "emu", "1": "dog"},
        {"cat": 2, "dog": 1, "emu": 0},
        np.array(ANIMALS),
    ],
    ids=str,
)
def test_forms_of_class_names(given):
    assert check_class_names(given) == tuple(ANIMALS)


def test_class_names_that_are_digits_or_incomplete():
    assert check_class_names({"1": 0, "2": 1, "0": 2}) == ("1", "2", "0")
    with pytest.raises(ValueError, match="labels 0 to 1"):
        check_class_names({1: "cat", 2: "dog"})


def test_priors_and_weights_by_class():
    uq = LabelShiftUQ(class_names=ANIMALS).calibrate(populations.source())
    for prior in (
        {"cat": 0.75, "emu": 0.25, "dog": 0},
        Counter({2: 0.75, 0: 0.25}),
        pd.Series(["cat"] * 3 + ["emu"]).value_counts(normalize=True),
    ):
        assert uq.adapt(prior=prior).target_prior.tolist() == [0.25, 0, 0.75]
    assert_same(uq.adapt(weights=dict.fromkeys(NAMES, 1)).target_prior, uq.source_prior)
    with pytest.raises(ValueError, match="keys of prior.*'cow'"):
        uq.adapt(prior={"cow": 1})
    with pytest.raises(ValueError, match="weights needs.*'emu', 'dog'"):
        uq.adapt(weights={"cat": 1})


def test_names_of_sets():
    sets = torch.tensor([[True, False, True], [False, False, False]])
    uq = LabelShiftUQ(class_names=ANIMALS).calibrate(populations.source())
    assert uq.names(sets) == [["emu", "cat"], []]
    assert uq.names(sets[0]) == ["emu", "cat"]
    with pytest.raises(ValueError, match="boolean sets"):
        uq.names(sets.float())


def test_calibrate_warns_of_labels_in_another_order():
    x, y = populations.source()
    with pytest.warns(LabelShiftWarning, match="order.*label 'dog' as output 'emu'"):
        LabelShiftUQ(class_names=NAMES).calibrate((x, torch.tensor([0, 2, 1])[y]))


@pytest.mark.parametrize(
    ("prior", "mapping"),
    [
        ([0.5, 0.5], [1, 0]),
        ([0.97, 0.03], [1, 0]),
        ([1] * 10, [0, 1, 2, 7, 4, 5, 6, 3, 8, 9]),
        ([1] * 100, sorted(range(100), key=str)),
        ([1] * 1000, torch.arange(1000).roll(1).tolist()),
        ([0, 0, 0, 1, 1], [0, 0, 0, 0, 1]),  # folders of two of the model's five classes
    ],
    ids=len,
)
def test_other_orders_are_noticed(prior, mapping):
    size = len(prior)
    source = prior if all(prior) else [1] * size
    x, y = populations.draw(prior, 3000, source=source, gap=1 if size == 2 else 3.5)
    assert "another order" in label_order(x, x.argmax(1), torch.tensor(mapping)[y])


def test_weak_and_biased_models_raise_no_alarm():
    for trial in range(240):
        size, rows = (2, 3, 10, 100)[trial % 4], (20, 300, 3000)[trial % 3]
        prior = torch.rand(size) ** 4 + 1e-3
        x, y = populations.draw(prior, rows, gap=(0, 0.3, 0.6, 1, 3)[trial % 5])
        x += 3 * torch.randn(size)
        assert label_order(x, x.argmax(1), y) is None


def test_a_series_of_names_in_another_order_than_its_index_is_pointed_out():
    with pytest.warns(LabelShiftWarning, match="sort_index"):
        LabelShiftUQ(class_names=pd.Series({2: "cat", 0: "emu", 1: "dog"}))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_levels_by_name(kind):
    alpha = kind({"emu": 0.3, "cat": 0.1, "dog": 0.2})
    uq = LabelShiftUQ(alpha=alpha, method="label-conditional", class_names=NAMES)
    assert uq.alpha == (0.1, 0.2, 0.3)


@pytest.mark.parametrize("offset", [0, 1], ids=["indices", "names"])
def test_classes_from_one_are_placed_though_the_first_batch_fits_both_ways(offset):
    x, y = populations.source(1000)
    first = ((y + offset > 0) & (y + offset < 3)).nonzero()[:32, 0]
    plain = [(x[first], y[first]), (x, y)]
    given = [(inputs, labels + offset) for inputs, labels in plain]
    assert_same(outcome(given, x, class_names=[1, 2, 3]), outcome(plain, x))


@pytest.mark.parametrize(
    "call",
    [
        lambda uq, frame: uq(input=frame).logits,
        lambda uq, frame: uq(frame.assign(id=7)).logits,
        lambda uq, frame: torch.cat([uq(frame.iloc[k]).logits for k in range(len(frame))]),
    ],
    ids=["keyword", "extra column", "rows"],
)
@pytest.mark.parametrize("function", [False, True])
def test_input_columns_are_read_by_name_wherever_the_table_is(call, function):
    x, y = populations.source(400)
    frame = pd.DataFrame(x.numpy(), columns=NAMES)
    model = (lambda input: input.to_numpy("f")[..., :3]) if function else populations.identity()
    uq = LabelShiftUQ(model).calibrate({"input": frame, "labels": y})
    assert_same(call(uq, frame[ANIMALS][:5]), x[:5])
