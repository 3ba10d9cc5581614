"""Other libraries' arrays, tables and models give the same result as plain tensors."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

from tests import populations
from tests.data.common import NAMES, assert_same, outcome
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


@pytest.fixture
def data():
    return populations.source(400), populations.target(200)


def table(library, x, names=NAMES):
    columns = {name: x[:, NAMES.index(name)].numpy() for name in names}
    if library == "pyarrow":
        return pytest.importorskip("pyarrow").table(columns)
    return pytest.importorskip(library).DataFrame(columns)


def field_of_records(x):
    records = np.zeros(len(x), [("flag", "u1"), ("x", "f4", 3)])
    records["x"] = x
    return records["x"]


class Tagged(torch.Tensor):
    pass


CONTAINERS = {
    **{name: lambda x, name=name: table(name, x) for name in ("pandas", "polars", "pyarrow")},
    "nullable": lambda x: table("pandas", x).convert_dtypes(),
    "mixed": lambda x: table("pandas", x).astype({"cat": "Float64", "dog": object}),
    "column of lists": lambda x: pd.Series(x.tolist()),
    "table of lists": lambda x: pd.DataFrame({"x": x.tolist()}),
    "records": lambda x: table("pandas", x).to_records(index=False),
    "list of arrays": lambda x: list(x.numpy()),
    "reversed": lambda x: x.flip(0, 1).numpy()[::-1, ::-1],
    "field": field_of_records,
    "big-endian": lambda x: np.asfortranarray(x.numpy().astype(">f8")),
    "long double": lambda x: x.numpy().astype(np.longdouble),
    "masked": lambda x: np.ma.masked_invalid(x.numpy()),
    "matrix": lambda x: np.matrix(x.numpy()),
    "sparse": lambda x: scipy.sparse.csr_matrix(x.numpy()),
    "subclass": lambda x: x.as_subclass(Tagged),
    "MONAI": lambda x: pytest.importorskip("monai.data").MetaTensor(x),
}


@pytest.mark.parametrize("with_model", [False, True])
@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(data, name, with_model):
    ((x, y), (z, _)), wrap = data, CONTAINERS[name]
    model = populations.identity() if with_model else None
    labels = wrap(y) if name in ("subclass", "MONAI") else y
    assert_same(outcome((wrap(x), labels), wrap(z), model), outcome((x, y), z))
    uq = LabelShiftUQ(model).calibrate((wrap(x), labels))
    prediction = uq(wrap(z[:1]))
    assert_same(prediction.logits.float(), z[:1])
    assert {type(value) for value in (*prediction, *uq.state_dict().values())} == {torch.Tensor}


def test_a_reversed_view_of_one_row(data):
    uq, z = LabelShiftUQ().calibrate(data[0]), data[1][0]
    assert uq(z.numpy()[:1][::-1]).logits.equal(z[:1])


@pytest.mark.parametrize("dtype", [object, "Int64", "category", "float32", "uint64"])
def test_label_columns(data, dtype):
    (x, y), target = data
    assert_same(outcome((x, pd.Series(y).astype(dtype)), target), outcome(*data))


def test_missing_values_are_refused(data):
    x, y = data[0]
    frame = table("pandas", x).convert_dtypes()
    frame.iloc[3, 1] = pd.NA
    for outputs in (frame, np.ma.masked_greater(x.numpy(), 5)):
        with pytest.raises(ValueError, match="NaN"):
            LabelShiftUQ().calibrate((outputs, y))


def test_dummy_columns_reach_a_network_as_floats(data):
    y = data[0][1]
    dummies, model = pd.get_dummies(pd.Series(y)), populations.identity()
    for frame in (dummies, dummies.astype(int), dummies.astype({0: float})):
        with pytest.warns(LabelShiftWarning, match="look like probabilities"):
            uq = LabelShiftUQ(model).calibrate((frame, y))
        assert uq(frame).logits.equal(torch.eye(3)[y])


def test_a_column_of_text_is_named_as_the_cause(data):
    x, y = data[0]
    with pytest.raises(TypeError, match="columns that are not numbers"):
        LabelShiftUQ(nn.Linear(4, 3)).calibrate((table("pandas", x).assign(id="a"), y))


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_named_columns_are_read_by_name(data, library):
    (x, y), (z, _) = data
    expected, moved = outcome((x, y), z), ["emu", "cat", "dog"]
    source, target = (table(library, x), y), table(library, z, moved)
    for model in (None, populations.identity(), np.asarray):
        assert_same(outcome(source, target, model), expected)
    for source in ((x, y), (table(library, x, moved[::-1]), y)):
        assert_same(outcome(source, target, class_names=NAMES), expected)


def test_other_column_names(data):
    (x, y), (z, _) = data
    uq, frame = LabelShiftUQ().calibrate((table("pandas", x), y)), table("pandas", z)
    for same in (frame.assign(id="a"), frame.iloc[:, ::-1].rename(columns=str.upper), z):
        assert uq(same).logits.equal(z)
    with pytest.warns(LabelShiftWarning, match="read by position"):
        assert uq(frame.add_prefix("p_")).logits.equal(z)
    with pytest.raises(ValueError, match="columns 'emu', 'dog', 'kitten'.*'cat', 'dog', 'emu'"):
        uq(frame.iloc[:, ::-1].rename(columns={"cat": "kitten"}))


def test_numbered_columns(data):
    (x, y), (z, _) = data
    frame = pd.DataFrame(z.numpy())
    uq = LabelShiftUQ(class_names=["2", "0", "1"]).calibrate((pd.DataFrame(x.numpy()), y))
    assert uq(frame).logits.equal(z)
    assert uq(frame[[2, 0, 1]]).logits.equal(z)


def test_a_function_gets_arrays_as_given_or_else_tensors(data):
    (x, y), (z, _) = data
    got = []
    for model in (lambda a: got.append(type(a)) or [a], lambda a: a.log_softmax(dim=1)):
        assert_same(outcome((x.numpy(), y), z.numpy(), model), outcome((x, y), z))
    assert got == [np.ndarray] * 2


@pytest.mark.parametrize("classes", [NAMES, [3, 5, 9], [0, 1, 2]], ids=str)
def test_scikit_learn(data, classes):
    (x, y), (z, truth) = data
    features, labels = table("pandas", x), pd.Series(np.array(classes)[y])
    model = LogisticRegression().fit(features, labels).predict_proba
    uq = LabelShiftUQ(model, outputs="probs", seed=1).calibrate((features, labels))
    uq.adapt(table("pandas", z, NAMES[::-1]))
    probs = model(features), model(table("pandas", z))
    assert_same(uq.weights, outcome((probs[0], y), probs[1], outputs="probs")[:3])
    assert uq.evaluate((table("pandas", z), np.array(classes)[truth]))["accuracy"] > 0.7
    with pytest.raises(ValueError, match="feature names"):
        uq(table("pandas", z).add_prefix("other"))


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")  # the network is untrained
def test_hugging_face_encodings():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=20, id2label=dict(enumerate(NAMES)), **sizes)
    model = transformers.BertForSequenceClassification(config).eval()
    ids, labels = torch.randint(20, (90, 8)), torch.arange(90) % 3
    encoding = transformers.BatchEncoding({"input_ids": ids, "attention_mask": (ids > 2).long()})
    logits = model(**encoding).logits.detach()
    for source in (
        (encoding, labels),
        (encoding, [NAMES[k] for k in labels]),
        transformers.BatchEncoding({**encoding, "labels": labels}),
    ):
        assert_same(outcome(source, encoding, model), outcome((logits, labels), logits))
        assert LabelShiftUQ(model).calibrate(source)(encoding).logits.equal(logits)
