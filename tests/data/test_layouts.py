"""Tokens and pixels."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests import populations
from tests.data.common import NAMES, assert_same, read, reader_of
from tests.test_devices import Watch
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._data.distributed import Ranks
from torch_lsuq._engine import passes
from torch_lsuq._engine.passes import run_pass

SHAPES = [("tokens", (12,)), ("pixels", (12,)), ("pixels", (4, 3)), ("pixels", (2, 3, 2))]


def arranged(values, layout, shape):
    shaped = values.reshape(-1, *shape, *values.shape[1:])
    return shaped.movedim(-1, 1) if layout == "pixels" and values.ndim == 2 else shaped


def examples(layout="tokens", shape=(12,), count=100, draw=populations.source):
    return tuple(arranged(x, layout, shape) for x in draw(12 * count))


@pytest.mark.parametrize(("layout", "shape"), SHAPES)
def test_positions_are_rows_and_examples_are_groups(layout, shape):
    (x, y), (z, truth) = populations.source(1200), populations.target(600)
    source, test = (
        tuple(arranged(v, layout, shape) for v in pair) for pair in ((x, y), (z, truth))
    )
    logits, labels, groups = read(reader_of(layout=layout), DataLoader(TensorDataset(*source), 7))
    assert logits.equal(x)
    assert labels.equal(y)
    assert (groups - groups[0]).equal(torch.arange(1200) // 12)

    options = {"seed": 0, "class_names": NAMES, "group_fn": lambda batch: batch[2]}
    uq = LabelShiftUQ(layout=layout, **options).calibrate((*source, torch.arange(100)))
    flat = LabelShiftUQ(**options).calibrate((x, y, torch.arange(1200) // 12))
    uq.adapt((test[0], None, torch.arange(50)))
    flat.adapt((z, None, torch.arange(600) // 12))
    u = torch.rand(600)
    found = uq.from_logits(test[0], u=arranged(u, layout, shape))
    for value, expected in zip(found, flat.from_logits(z, u=u), strict=True):
        assert value.equal(arranged(expected, layout, shape))
    p_values = uq.p_values(test[0], u=arranged(u, layout, shape))
    assert p_values.equal(arranged(flat.p_values(z, u=u), layout, shape))
    assert uq.evaluate(test)["coverage"] == flat.evaluate((z, truth))["coverage"]
    first = uq.names(found.sets)[0]
    assert first == uq.names(found.sets[0])
    for _ in shape:
        first = first[0]
    assert first == flat.names(flat.from_logits(z, u=u).sets)[0]


def test_no_two_passes_share_an_example():
    data, reader = examples(), reader_of(layout="tokens")
    ids = [read(reader, data, name)[2] for name in ("source", "estimation", "target", "labelled")]
    assert len(torch.cat(ids).unique()) == 400


def test_forms_of_pixel_labels():
    x, y = examples("pixels", (4, 3))
    one_hot = torch.eye(3)[y].movedim(-1, 1)
    for labels in (y[:, None].float(), y.byte().numpy(), one_hot):
        assert read(reader_of(layout="pixels"), (x, labels))[1].equal(y.flatten())
    logits = read(reader_of(layout="pixels"), (x[:, :1], y == 0))[0]
    assert logits.equal(torch.stack([torch.zeros(1200), x[:, 0].flatten()], dim=1))


def test_padding_is_skipped_by_the_attention_mask():
    x, y = examples()
    mask = torch.arange(12) < torch.randint(1, 13, (100, 1))
    padded, labels = x.masked_fill(~mask[..., None], torch.nan), y.masked_fill(~mask, 99)

    def model(hidden, attention_mask=None):
        return hidden + 0

    inputs = {"hidden": padded, "attention_mask": mask.long()}
    for reader, batch in (
        (reader_of(layout="tokens"), inputs | {"labels": labels}),
        (reader_of(model, layout="tokens"), inputs | {"labels": labels}),
        (reader_of(model, layout="tokens"), ((padded, mask), labels)),
        (reader_of(layout="tokens", batch_fn=lambda b: (b["hidden"], labels)), inputs),
    ):
        for name in ("source", "target", "test"):
            assert read(reader, batch, name)[0].equal(x[mask])


def test_a_mask_is_not_taken_for_token_labels():
    ids, reader = torch.randint(9, (5, 12)), reader_of(nn.Embedding(9, 3), layout="tokens")
    with pytest.raises(ValueError, match="attention mask.*batch_fn"):
        read(reader, (ids, torch.ones_like(ids), ids % 3))


def test_positions_that_only_labels_skip():
    x, y = examples()
    x[:, 8:], y[:, 8:] = torch.tensor([9.0, 0, 0]), -100
    reader = reader_of(layout="tokens")
    read(reader, (x, y))
    assert len(read(reader, (x, y.clamp_max(0)), "target")[0]) == 800
    for target in (x, (x, torch.full_like(y, -100))):
        with pytest.warns(LabelShiftWarning, match="skipped positions.*attention_mask"):
            assert len(read(reader, target, "target")[0]) == 1200


@pytest.mark.parametrize("batch_size", [1, 10, 100])
def test_void_examples_of_a_target_are_skipped_whatever_the_batch_size(batch_size):
    x, y = examples()
    y[:20], y[50:70] = -100, -100
    loader = DataLoader(TensorDataset(x, y), batch_size)
    assert read(reader_of(layout="tokens"), loader, "target")[0].equal(x[y != -100])


def test_a_shards_padding_is_counted_in_examples():
    data = TensorDataset(*examples(count=10))
    loader = DataLoader(data, 2, sampler=DistributedSampler(data, 3, 2, shuffle=False))
    assert read(reader_of(layout="tokens"), loader)[1].equal(data[2::3][1].flatten())


def test_thinning_is_bounded_and_gives_each_position_one_chance(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_ROWS", 4000)
    # Small images of class 0, then as many that are four times as large, of class 1.
    batches = [
        (torch.randn(5, 2, side, side), torch.full((5, side, side), label))
        for label, side in enumerate((16, 32))
        for _ in range(20)
    ]
    reader = reader_of(layout="pixels")
    logits, labels, groups = read(reader, batches)
    assert 3990 <= len(labels) <= 4000
    assert abs(labels.float().mean() - 0.8) < 4 * (0.8 * 0.2 / 4000) ** 0.5
    assert (groups - groups.min() >= 100).equal(labels.bool())
    singly = [(x[None], y[None]) for batch in batches for x, y in zip(*batch, strict=True)]
    assert read(reader, singly)[0].equal(logits)
    assert len(read(reader, batches, "test")[1]) == 100 * (16**2 + 32**2)


def read_on_ranks(shards, name):
    """Every rank's rows and reader, with a thread standing for each rank."""
    size = len(shards)
    barrier, slots = threading.Barrier(size, timeout=60), [None] * size

    class Threads(Ranks):
        def gather(self, work):
            slots[self.rank] = work()
            barrier.wait()
            found = list(slots)
            barrier.wait()
            return found

    def run(rank):
        return run_pass(readers[rank], Threads(rank, size), iter(shards[rank]), name, None, list)

    readers = [reader_of(layout="tokens").reader for _ in shards]
    with ThreadPoolExecutor(size) as pool:
        return next(pool.map(run, range(size))), readers


def test_a_rank_of_void_examples_counts_only_if_all_ranks_are_so():
    x, y = examples()
    void = [(x, torch.full_like(y, -100))]
    for other, expected in (([(x, y)], [0, 1200]), (void, [1200, 1200])):
        ranks, _ = read_on_ranks([void, other], "target")
        assert [sum(len(rows.logits) for rows in rank) for rank in ranks] == expected


def test_ranks_share_one_rate_and_what_they_saw_but_no_example(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_ROWS", 1000)
    shards = [[], [examples(count=100)], [examples(count=300)]]
    (nothing, (small,), (large,)), readers = read_on_ranks(shards, "source")
    assert not nothing
    assert 995 <= len(small.labels) + len(large.labels) <= 1000
    assert abs(len(small.labels) - 250) < 4 * (1000 * 0.25 * 0.75) ** 0.5
    assert not torch.isin(small.groups, large.groups).any()
    assert readers[0].seen.width == 3


def test_coverage_of_dependent_positions():
    def scenes(prior, count):
        """Each example has one class, and one error that all of its positions share."""
        x, y = populations.draw(prior, count, source=populations.SOURCE, gap=1.5)
        return x[:, None] + 0.3 * torch.randn(count, 8, 3), y[:, None].expand(-1, 8)

    covered = []
    for _ in range(30):
        uq = LabelShiftUQ(layout="tokens", include_top=False, calibration=None)
        uq.calibrate(scenes(populations.SOURCE, 1000)).adapt(prior=populations.TARGET)
        x, y = scenes(populations.TARGET, 1000)
        covered.append(uq(x).sets.gather(2, y[..., None]).float().mean().item())
    mean, error = populations.mean_and_error(covered)
    assert abs(mean - 0.9) < 3 * error + 0.005


@pytest.mark.parametrize(
    ("layout", "call", "cause"),
    [
        ("rows", lambda x, y: (x, y), "layout='pixels'.*layout='tokens'"),
        ("pixels", lambda x, y: (x, y), r"second dimension.*\(100, 3\); got \(100, 12\)"),
        ("tokens", lambda x, y: (x[:, 0], y[:, 0]), "layout='rows'"),
        ("tokens", lambda x, y: (x[:, :6], y), "resize them in output_fn"),
        ("tokens", lambda x, y: (x[:2], [[0] * 12, [0]]), "Pad them with ignore_index"),
        ("tokens", lambda x, y: (x / (y[..., None] - 1) * 0, y), "NaN"),
    ],
)
def test_refusals(layout, call, cause):
    with pytest.raises(ValueError, match=cause):
        LabelShiftUQ(layout=layout).calibrate(call(*examples()))


class Segmenter(nn.Module):
    def forward(self, images):
        return {"out": 1 * images, "aux": -images}


@pytest.mark.parametrize(("layout", "shape"), [SHAPES[0], SHAPES[2]])
def test_prediction_compiles_exports_and_does_not_sync(layout, shape):
    x, y = examples(layout, shape)
    uq = LabelShiftUQ(Segmenter(), layout=layout, randomized=False).calibrate((x, y)).eval()
    expected = tuple(uq(x))
    assert expected[0].shape == x.shape
    torch._dynamo.reset()
    assert_same(tuple(torch.compile(uq, fullgraph=True, backend="eager")(x)), expected)
    free = {
        0: torch.export.Dim("examples"),
        1 if layout == "tokens" else 2: torch.export.Dim("size"),
    }
    part = (x[:4, :5] if layout == "tokens" else x[:4, :, :2]).contiguous()
    program = torch.export.export(uq, (part,), dynamic_shapes=((free,),))
    assert_same(tuple(program.module()(x)), expected)
    uq, x = uq.to("meta"), x.to("meta")
    with Watch() as watch:
        uq(x)
    assert not watch.offenders


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")  # the network is untrained
def test_a_hugging_face_token_classifier_needs_no_hooks():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=20, id2label=dict(enumerate(NAMES)), **sizes)
    model = transformers.BertForTokenClassification(config).eval()
    ids, mask = torch.randint(20, (60, 8)), torch.arange(8) < torch.randint(2, 9, (60, 1))
    encoding = transformers.BatchEncoding({"input_ids": ids, "attention_mask": mask.long()})
    logits = model(**encoding).logits.detach()
    assert read(reader_of(model, layout="tokens"), encoding, "target")[0].equal(logits[mask])
    uq = LabelShiftUQ(model, layout="tokens").calibrate({**encoding, "labels": ids % 3})
    prediction = uq.adapt(encoding)(**encoding)
    assert prediction.logits.equal(logits)
    assert set(uq.names(prediction.sets)[0][0]) <= set(NAMES)
