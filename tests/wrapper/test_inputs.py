"""Ordinary input gives the same result as clean input."""

from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


@pytest.fixture
def data():
    return populations.source(400), populations.target(200)


def outcome(source, target, test=None, model=None, **options):
    uq = LabelShiftUQ(model, seed=1, **options).calibrate(source).adapt(target)
    figures = [] if test is None else list(uq.evaluate(test).values())
    return torch.cat([uq.weights, uq.thresholds.float(), torch.tensor(figures)])


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def pairs(x, y, size=64):
    return zip(x.split(size), y.split(size), strict=True)


class Endless(IterableDataset):
    def __init__(self, x, y):
        self.rows = x, y

    def __iter__(self):
        return zip(*self.rows, strict=True)


LAYOUTS = {
    "loader": lambda x, y: DataLoader(TensorDataset(x, y), 64),
    "single rows": lambda x, y: DataLoader(TensorDataset(x, y), 1),
    "no length": lambda x, y: DataLoader(Endless(x, y), 50),
    "generator": lambda x, y: (batch for batch in pairs(x, y)),
    "extra fields": lambda x, y: [(a, b, "id") for a, b in pairs(x, y)],
    "lists": lambda x, y: [[a, b, torch.arange(len(a))] for a, b in pairs(x, y)],
    "arrays": lambda x, y: (x.numpy(), y.numpy()),
    "array batches": lambda x, y: [(a.double().numpy(), b.numpy()) for a, b in pairs(x, y)],
    "an empty batch": lambda x, y: [(x[:0], y[:0]), (x, y)],
    **{
        f"dict with {key}": lambda x, y, key=key: [{"input": a, key: b} for a, b in pairs(x, y)]
        for key in ("labels", "label", "target", "y")
    },
}


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_batch_layouts(data, layout, with_model):
    (source, target), wrap = data, LAYOUTS[layout]
    model = populations.identity() if with_model else None
    found = outcome(wrap(*source), wrap(*target), wrap(*target), model)
    assert_same(found, outcome(source, target, target))


def test_target_labels_are_optional_and_ignored(data):
    source, (logits, labels) = data
    expected = outcome(source, logits)
    for target in (
        logits.numpy(),
        list(logits.split(7)),
        DataLoader(TensorDataset(logits), 32),
        (logits, labels + 99),
        [{"logits": logits}],
    ):
        assert_same(outcome(source, target), expected)


def test_hooks_read_any_layout(data):
    source, target = ([SimpleNamespace(half=x / 2, truth=y)] for x, y in data)
    found = outcome(
        source,
        target,
        model=lambda a, b: ("features", a + b),
        batch_fn=lambda batch: ((batch.half, batch.half), batch.truth),
        output_fn=lambda output: output[1],
    )
    assert_same(found, outcome(*data))


@pytest.mark.parametrize(
    "model",
    [
        lambda x: {"logits": x, "loss": None},
        lambda x: SimpleNamespace(logits=x),
        lambda x: namedtuple("InceptionOutputs", "logits aux_logits")(x, None),
        lambda x: x.double(),
        lambda x: x.log_softmax(dim=1),
    ],
)
def test_output_layouts(data, model):
    assert_same(outcome(*data, model=model), outcome(*data))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_outputs(data, dtype):
    found = outcome(*data, data[1], model=lambda x: x.to(dtype))
    assert found.equal(outcome(*data, data[1], model=lambda x: x.to(dtype).float()))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_output_for_two_classes(shape):
    data = populations.uniform(2, 400, gap=1), populations.uniform(2, 200, gap=1)

    def logit(x):
        return (x[:, 1] - x[:, 0]).reshape(shape)

    assert_same(outcome(*data, model=logit), outcome(*data))
    assert_same(outcome(*data, model=lambda x: logit(x).sigmoid(), outputs="probs"), outcome(*data))


@pytest.mark.parametrize("score", ["aps", "lac", "adapted"])
def test_exact_zeros_and_sums_within_rounding(data, score):
    def masked(x):
        return x.masked_fill(x.softmax(dim=1) < 0.01, -torch.inf)

    def probs(x):
        return 1.0001 * masked(x).softmax(dim=1)

    assert probs(data[0][0]).eq(0).any()
    found = outcome(*data, model=probs, outputs="probs", score=score)
    assert_same(found, outcome(*data, model=masked, score=score))


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.int,
        torch.Tensor.byte,
        torch.Tensor.float,
        torch.Tensor.tolist,
        lambda y: y.numpy().astype(np.uint16),
        lambda y: y[:, None],
        lambda y: torch.eye(3)[y],
        lambda y: torch.eye(3)[y].bool(),
    ],
)
def test_label_layouts(data, convert):
    (logits, labels), target = data
    assert_same(outcome((logits, convert(labels)), target), outcome(*data))


def test_boolean_labels():
    logits, labels = populations.uniform(2, 400)
    assert_same(outcome((logits, labels.bool()), logits), outcome((logits, labels), logits))


def test_ignored_rows_are_skipped(data):
    padding = torch.full((5, 3), torch.nan), torch.full((5,), -100)
    source, test = ([padding, *pairs(*part), padding] for part in data)
    assert_same(outcome(source, data[1], test), outcome(*data, data[1]))


def test_a_source_sorted_by_label_is_split_evenly():
    logits, labels = populations.source(20_000)
    order = labels.argsort()
    uq = LabelShiftUQ().calibrate(pairs(logits[order], labels[order], 500))
    torch.testing.assert_close(uq.source_prior, labels.bincount() / 20_000, atol=1e-3, rtol=0)
    report = uq.adapt(populations.target(20_000)).evaluate(populations.target(20_000))
    assert report["coverage"] > 0.89


def test_probabilities_passed_as_logits_get_a_warning(data):
    logits, labels = data[0]
    with pytest.warns(LabelShiftWarning, match="outputs='probs'"):
        LabelShiftUQ().calibrate((logits.softmax(dim=1), labels))


def test_a_seed_leaves_the_global_generator_alone(data):
    state = torch.get_rng_state()
    first, second = (LabelShiftUQ(seed=3).calibrate(data[0]) for _ in range(2))
    assert first(data[1][0]).sets.equal(second(data[1][0]).sets)
    assert torch.get_rng_state().equal(state)


def test_pandas_is_read_by_label(data):
    source, (logits, labels) = data
    frames = (pd.DataFrame(source[0].numpy()), pd.Series(source[1])), pd.DataFrame(logits.numpy())
    assert_same(outcome(*frames), outcome(*data))
    uq, shares = LabelShiftUQ().calibrate(source), pd.Series(labels).value_counts(normalize=True)
    assert_same(uq.adapt(prior=shares).target_prior, labels.bincount() / len(labels))
    with pytest.raises(ValueError, match="index of prior"):
        uq.adapt(prior=shares.rename(str))


def test_a_squeezed_batch_of_one_row():
    logits, labels = populations.uniform(2, 257, gap=1)
    found = outcome(pairs(logits, labels), logits, model=lambda x: x.diff().squeeze())
    assert_same(found, outcome((logits, labels), logits))
