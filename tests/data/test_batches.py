"""Whatever form the source's inputs have, the target and a prediction may have it too."""

import dataclasses
import json
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence
from torch.utils.data import DataLoader, TensorDataset

from tests import populations
from tests.data.common import assert_same, outcome, read, reader_of
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


@dataclasses.dataclass(frozen=True)
class Frozen:
    x: torch.Tensor


class Graph:
    """Iterable, and moves in place, as torch_geometric's batches do."""

    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return iter([("x", self.x)])

    def to(self, device):
        self.x = self.x.to(device)
        return self


Halves = namedtuple("Halves", "a b")


def from_texts(texts):
    texts = [texts] if isinstance(texts, str) else texts
    return torch.tensor([json.loads(text) for text in texts])


def as_texts(x):
    return [json.dumps(row) for row in x.tolist()]


# How to pack logits, and a model that unpacks them.
FORMS = {
    "texts": (as_texts, from_texts),
    "array of texts": (lambda x: np.array(as_texts(x), dtype=object), from_texts),
    "pairs of texts": (lambda x: [as_texts(x / 2)] * 2, lambda p: sum(map(from_texts, p))),
    "nested lists": (torch.Tensor.tolist, torch.tensor),
    "nested lists for a module": (torch.Tensor.tolist, populations.identity()),
    "list of rows": (list, torch.stack),
    "records": (
        lambda x: [{"x": row} for row in x.tolist()],
        lambda rows: torch.tensor([row["x"] for row in rows]),
    ),
    "two tensors as one input": (lambda x: (x / 4, 3 * x / 4), sum),
    "two inputs": (lambda x: (x / 4, 3 * x / 4), lambda a, b: a + b),
    "named tuple": (lambda x: Halves(x / 4, 3 * x / 4), lambda h: h.a + h.b),
    "dict, whole": (lambda x: {"a": x, "target": x}, lambda d: (d["a"] + d["target"]) / 2),
    "dict of keywords": (lambda x: {"b": x / 4, "a": x / 2}, lambda a, b: a + 2 * b),
    "dataclass": (Frozen, lambda record: record.x),
    "dataclass of keywords": (Frozen, lambda x: 1 * x),
    "graph": (Graph, lambda graph: graph.x),
    "packed": (lambda x: pack_sequence(list(x)), lambda p: pad_packed_sequence(p, True)[0]),
}


@pytest.fixture
def data():
    return populations.source(400), populations.target(200)


@pytest.mark.parametrize("form", FORMS)
def test_what_calibrate_takes_adapt_and_forward_take(data, form):
    ((x, y), (z, truth)), (pack, model) = data, FORMS[form]
    expected = outcome((x, y), z)[:3]
    uq = LabelShiftUQ(model, seed=1, calibration=None).calibrate((pack(x), y))
    for target in (
        pack(z),
        (pack(z), truth),
        [pack(part) for part in z.split(199)],
        ([pack(part)] for part in z.split(66)),
        ((pack(a), b) for a, b in zip(z.split(99), truth.split(99), strict=True)),
    ):
        assert_same(uq.adapt(target).weights, expected)
    for rows in (z, z[:1], z[:2]):
        assert_same(uq(pack(rows)).logits, rows)


def test_what_calibration_saw_is_saved(data, tmp_path):
    (x, y), (z, _) = data
    LabelShiftUQ(sum, seed=1).calibrate(([x / 4, 3 * x / 4], y)).save(tmp_path / "uq.pt")
    loaded = LabelShiftUQ.load(tmp_path / "uq.pt", sum).adapt([z / 4, 3 * z / 4])
    assert_same(loaded.weights, outcome((x, y), z)[:3])


@pytest.mark.parametrize("size", [1, 2, 3, 128])
@pytest.mark.parametrize("calibrated", [False, True])
def test_every_text_of_a_loader_is_read(data, size, calibrated):
    (x, y), (z, _) = data
    reader = reader_of(from_texts)
    if calibrated:
        read(reader, DataLoader(list(zip(as_texts(x), y, strict=True)), 64))
    for target in (DataLoader(as_texts(z), size), tuple(as_texts(z)), iter(as_texts(z))):
        assert_same(read(reader, target, "target")[0], z)


def test_a_model_that_takes_one_path_still_gets_one(data):
    (x, y), (z, _) = data
    files = {"source": x, "first": z[:50], "second": z[50:]}
    assert_same(outcome([("source", y)], ["first", "second"], files.get), outcome((x, y), z))


@pytest.mark.parametrize("classes", [2, 3])
def test_single_rows_are_rows(classes):
    (x, y), (z, _) = (populations.uniform(classes, rows) for rows in (400, 66))
    for model in (None, populations.identity(classes)):
        for target in (list(z), list(z.numpy()), iter(z), DataLoader(z, 64, collate_fn=list)):
            assert_same(outcome((x, y), target, model), outcome((x, y), z))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("size", [1, 64])
def test_a_model_may_squeeze_a_batch_of_one_row(classes, size):
    x, y = populations.uniform(classes, 65)
    for labels in (y, torch.eye(classes)[y]):
        batches = [(a, b.squeeze(0)) for a, b in DataLoader(TensorDataset(x, labels), size)]
        assert_same(outcome(batches, batches, torch.squeeze), outcome((x, y), x))
    uq = LabelShiftUQ(torch.squeeze).calibrate((x, y))
    assert uq(x[:1]).logits.equal(x[:1])


def test_two_values_are_two_rows_only_after_calibrating_on_one_logit():
    x, y = populations.uniform(2, 400)
    assert len(LabelShiftUQ().calibrate((x.diff()[:, 0], y))(x[0]).sets) == 2
    uq = LabelShiftUQ().calibrate((x, y))
    assert len(uq(x[:5, 0]).sets) == 5
    with pytest.raises(ValueError, match=r"unsqueeze\(0\) for one row"):
        uq(x[0])


def test_one_batch_of_a_loader_is_one_batch(data):
    source, target = data
    assert_same(outcome(list(source), list(target)), outcome(source, target))
    for convert in (torch.Tensor.float, torch.Tensor.tolist):
        pairs = ([convert(x), convert(y)] for x, y in data)
        assert_same(outcome(*pairs), outcome(source, target))
    texts = ([as_texts(x), y] for x, y in data)
    assert_same(outcome(*texts, from_texts), outcome(source, target))


def test_rows_that_were_not_collated_are_refused():
    x, y = populations.uniform(2, 400)
    uq = LabelShiftUQ(lambda x: 1 * x).calibrate((x, y))
    for target in (
        DataLoader([{"x": row} for row in x], 50, collate_fn=list),
        DataLoader(TensorDataset(x, y), 50, collate_fn=list),
        DataLoader(x.tolist(), 50),
    ):
        with pytest.raises(ValueError, match="only the first would reach.*batch_fn"):
            uq.adapt(target)


def test_outputs_as_nested_lists(data):
    (x, y), (z, _) = data
    assert_same(outcome((x.tolist(), y.tolist()), z.tolist()), outcome((x, y), z))


def test_an_object_may_carry_its_labels(data):
    Batch = dataclasses.make_dataclass("Batch", ["x", "y"])
    source, target = ([Batch(*part)] for part in data)
    for model in (lambda batch: batch.x, lambda x: 1 * x):
        assert_same(outcome(source, target, model), outcome(*data))


def masked_sum(input_ids, attention_mask=1):
    return (input_ids * attention_mask)[:, :2].float()


def test_an_attention_mask_is_never_dropped_in_silence():
    ids, mask = torch.randint(9, (300, 8)), torch.ones(300, 8, dtype=torch.long)
    labels = ids[:, :2].argmax(dim=1)
    uq = LabelShiftUQ(masked_sum)
    with pytest.raises(ValueError, match="attention mask.*batch_fn"):
        uq.calibrate((ids, mask, labels))
    uq.calibrate({"input_ids": ids, "attention_mask": mask, "labels": labels})
    for target in (DataLoader(TensorDataset(ids, mask), 100), (ids, mask.bool()), [ids, mask]):
        with pytest.raises(ValueError, match="input_ids, attention_mask.*batch_fn"):
            uq.adapt(target)
    with pytest.warns(LabelShiftWarning, match="attention mask.*batch_fn"):
        uq.calibrate((ids, labels)).adapt((ids, mask))


class Elsewhere(nn.Module):
    def __init__(self, logits):
        super().__init__()
        self.weight, self.logits = nn.Parameter(torch.zeros(1, device="meta")), logits
        # As Accelerate says where offloaded weights run; else meta weights mean the CPU.
        self._hf_hook = SimpleNamespace(offload=True, execution_device="meta")

    def forward(self, inputs, lengths=None):
        self.got = inputs, lengths
        return self.logits


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: x, lambda x: x),
        (Frozen, lambda found: found.x),
        (Graph, lambda found: found.x),
        (lambda x: {"deep": [Frozen(x)]}, lambda found: found["deep"][0].x),
        (lambda x: pack_sequence(list(x)), lambda found: found.data),
    ],
)
def test_inputs_move_to_the_model_and_the_users_own_stay(data, pack, unpack):
    (x, y), model = data[0], Elsewhere(data[0][0])
    inputs = pack(x)
    uq = LabelShiftUQ(model).calibrate([(inputs, y)])
    assert unpack(model.got[0]).is_meta
    model.got = None
    uq(inputs)
    assert unpack(model.got[0]).is_meta
    assert unpack(inputs).is_cpu


def test_forward_leaves_lengths_on_the_cpu_beside_moved_inputs(data):
    (x, y), model = data[0], Elsewhere(data[0][0])
    LabelShiftUQ(model).calibrate((x, y))(x.to("meta"), y)
    assert model.got[1].is_cpu


def test_a_models_own_error_reaches_the_user(data):
    def broken(x):
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        LabelShiftUQ(broken).calibrate((data[0][0].numpy(), data[0][1]))
    with pytest.raises(TypeError, match="neither whole nor as keywords.*batch_fn"):
        LabelShiftUQ(nn.Linear(3, 3)).calibrate(({"image": data[0][0]}, data[0][1]))


@pytest.mark.parametrize("outputs", ["logits", "probs"])
@pytest.mark.parametrize("ambient", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_one_half_type_under_the_others_autocast(dtype, ambient, outputs):
    x, y = populations.uniform(2, 400, gap=1)
    x = (x.diff() if outputs == "logits" else x.diff().sigmoid()).to(dtype)
    with torch.autocast("cpu", ambient):
        found = outcome((x, y), x, outputs=outputs)
        assert LabelShiftUQ(outputs=outputs).calibrate((x, y))(x).sets.shape == (400, 2)
    assert_same(found, outcome((x, y), x, outputs=outputs))
