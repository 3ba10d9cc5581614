"""Only the right rows and positions count, and the diagnostics say how many."""

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from tests import populations
from tests.data.common import read, reader_of
from tests.data.test_layouts import examples
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

REAL = torch.arange(12) < (torch.arange(100)[:, None] % 9 + 2)


def additive(real, low=-torch.inf):
    return torch.zeros(real.shape).masked_fill(~real, low)


def model(x, **masks):
    return x


def counted(batch, name="source", network=model, **options):
    return read(reader_of(network, **{"layout": "tokens"} | options), batch, name)[0]


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("attention_mask", additive(REAL)),
        ("attention_mask", additive(REAL, -10_000).long()[:, None, None]),
        ("attention_mask", REAL[:, None, None] & torch.ones(12, 12).tril().bool()),
        ("attention_mask", REAL[..., None].numpy()),
        ("src_key_padding_mask", ~REAL),
        ("key_padding_mask", additive(REAL)),
        ("padding_mask", ~REAL),
        ("mask", REAL.float()),
        ("input_mask", REAL.long()),
        ("loss_mask", 0.5 * REAL),
    ],
)
def test_a_mask_with_one_meaning_is_used(name, mask):
    (x, y), reader = examples(), reader_of(model, layout="tokens")
    for role in ("source", "target", "test"):
        assert read(reader, {"x": x, name: mask, "labels": y * REAL}, role)[0].equal(x[REAL])


def test_an_additive_mask_without_padding_keeps_all():
    x, y = examples()
    assert len(counted({"x": x, "attention_mask": torch.zeros(100, 12), "labels": y})) == 1200


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("mask", ~REAL),
        ("padding_mask", REAL),
        ("special_tokens_mask", ~REAL),
        ("attention_mask", REAL.repeat_interleave(10, dim=1)),
        ("lengths", REAL.sum(dim=1)),
    ],
)
def test_any_other_gets_a_word_whose_advice_works(name, mask):
    x, y = examples()
    batch = {"x": x, name: mask, "labels": y}
    with pytest.warns(LabelShiftWarning, match=f"not used: {name}.*loss_mask"):
        assert len(counted(batch)) == 1200
    assert counted(batch | {"labels": y.masked_fill(~REAL, -100)}).equal(x[REAL])
    assert counted(batch | {"loss_mask": REAL}).equal(x[REAL])
    assert len(counted(batch | {"loss_mask": torch.ones_like(REAL)})) == 1200


def test_a_mask_among_a_tuples_further_items_gets_a_word():
    with pytest.warns(LabelShiftWarning, match=r"not used: batch\[2\]"):
        counted((*examples(), REAL))


def test_an_inverted_attention_mask_is_named():
    x, y = examples()
    real = REAL | (torch.arange(100) == 0)[:, None]
    with pytest.warns(LabelShiftWarning, match="invert"):
        counted({"x": x, "attention_mask": ~real, "labels": y})
    for left in (real.flip(1), REAL.flip(1)):
        assert counted({"x": x, "attention_mask": left, "labels": y}).equal(x[left])


def test_an_encoders_mask_is_not_the_outputs():
    x, y = examples()
    for mask in (REAL, REAL[:, :7]):
        batch = {"x": x, "attention_mask": mask, "decoder_input_ids": y, "labels": y}
        assert len(counted(batch)) == 1200


def test_a_loss_mask_need_not_be_an_argument_of_the_model():
    x, y = populations.source(200)
    batch = {"input": x, "loss_mask": y > 0, "labels": y}
    assert counted(batch, network=populations.identity(), layout="rows").equal(x[y > 0])


@pytest.mark.parametrize("scale", [1, 255])
def test_segmentation_labels_may_be_called_mask(scale):
    x, y = examples("pixels", (4, 3))
    batch = {"image": x[:, :1] - x[:, 1:2], "mask": scale * (y == 0)}
    reader = reader_of(layout="pixels", batch_fn=lambda b: (b["image"], b["mask"] > 0))
    for role in ("source", "target"):
        assert len(read(reader, batch, role)[0]) == 1200


def test_of_a_graph_only_the_seed_nodes_count():
    graph = pytest.importorskip("torch_geometric.data").Data
    (x, y), nodes = populations.source(300), torch.arange(300)
    options = {"network": lambda graph: graph.x, "layout": "rows"}
    sampled = graph(x=x, y=y, n_id=nodes, batch_size=50, train_mask=nodes >= 50)
    for role in ("source", "target"):
        assert counted([sampled], role, **options).equal(x[:50])
    whole = graph(x=x, y=y, train_mask=nodes >= 50)
    with pytest.warns(LabelShiftWarning, match="train_mask.*trained on"):
        counted([whole], **options)
    whole.loss_mask = nodes < 50
    assert counted([whole], **options).equal(x[:50])


def test_a_target_that_mostly_vanishes_gets_a_word():
    (x, y), reader = examples(), reader_of(layout="tokens")
    read(reader, (x, y))
    few_examples, few_positions = y.clone(), y.clone()
    few_examples[10:], few_positions[:, 2:] = -100, -100
    for labels in (few_examples, few_positions):
        for size in (5, 100):
            with pytest.warns(LabelShiftWarning, match="Most of the target.* of its 1,200"):
                read(reader, DataLoader(TensorDataset(x, labels), size), "target")
    read(reader, (x, few_positions))  # a target may be as sparse as the source
    read(reader, (x, few_positions), "target")


def test_a_targets_mask_makes_up_for_padding_but_not_for_word_pieces():
    (x, y), reader = examples(), reader_of(layout="tokens")
    x[~REAL] = x[:, 0] = torch.tensor([9.0, 0, 0])
    y[:, 0] = 0
    read(reader, (x, y.masked_fill(~REAL, -100)))
    read(reader, {"logits": x, "attention_mask": REAL}, "target")
    words = REAL & (torch.arange(12) > 0)
    read(reader, (x, y.masked_fill(~words, -100)))
    with pytest.warns(LabelShiftWarning, match="skipped positions"):
        read(reader, {"logits": x, "attention_mask": REAL}, "target")
    read(reader, {"logits": x, "attention_mask": REAL, "loss_mask": words}, "target")


class Unsized(IterableDataset):
    def __init__(self, x, y, *, shuffled=False, sharded=False):
        self.x, self.y, self.shuffled, self.sharded = x, y, shuffled, sharded

    def __iter__(self):
        order = torch.randperm(len(self.y)) if self.shuffled else torch.arange(len(self.y))
        order = order[get_worker_info().id :: 2] if self.sharded else order
        return zip(self.x[order], self.y[order], strict=True)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_that_repeat_a_stream():
    def through(x, **options):
        return read(reader_of(), DataLoader(Unsized(x, y, **options), 32, num_workers=2))[0]

    x, y = populations.source(200)
    assert through(x).equal(x)
    with pytest.warns(LabelShiftWarning, match="2 workers repeats.*get_worker_info"):
        through(x, shuffled=True)
    assert len(through(5 * torch.eye(3)[y], sharded=True)) == 200  # ties are no copies


class Sized(Unsized):
    def __len__(self):
        return len(self.y)


@pytest.mark.parametrize("kind", [TensorDataset, Sized])
@pytest.mark.parametrize("split_batches", [False, True])
@pytest.mark.parametrize("rows", [2, 25, 36, 43])
def test_accelerates_padding_is_dropped(rows, split_batches, kind):
    prepare = pytest.importorskip("accelerate.data_loader").prepare_data_loader
    x, y = populations.source(rows)
    loader = DataLoader(kind(x, y), 6)
    shards = (prepare(loader, None, 3, rank, split_batches) for rank in range(3))
    found = torch.cat([read(reader_of(), shard)[0] for shard in shards])
    assert found[:, 0].sort().values.equal(x[:, 0].sort().values)


def test_the_diagnostics_say_how_many_rows_were_seen_and_counted(tmp_path):
    def counts(uq):
        found = vars(uq.diagnostics)
        return [found[f"{a}_rows_{b}"] for a in ("source", "target") for b in ("seen", "counted")]

    (x, y), real = examples(), int(REAL.sum())
    uq = LabelShiftUQ(layout="tokens", seed=0)
    uq.calibrate((x, y.masked_fill(~REAL, -100)), estimation=examples(count=50))
    assert counts(uq) == [1800, real + 600, None, None]
    earlier = uq.fork()
    uq.adapt({"logits": x[:90], "attention_mask": REAL[:90]}).save(tmp_path / "uq.pt")
    assert counts(LabelShiftUQ.load(tmp_path / "uq.pt")) == [1800, real + 600, 1080, 540]
    assert counts(earlier) == counts(uq.adapt(prior=populations.SOURCE))
    assert counts(uq.adapt(labelled=examples(count=40)))[2:] == [480, 480]


@pytest.mark.filterwarnings("ignore:Every set will hold class 0")
@pytest.mark.parametrize("method", ["weighted", "label-conditional"])
def test_an_ignored_class_is_in_no_set_beside_others(method):
    x, y = populations.source()
    uq = LabelShiftUQ(ignore_index=0, method=method, seed=0).calibrate((x, y))
    sets = uq(x).sets
    assert sets.any(dim=1).all()
    assert not sets[x.argmax(dim=1) > 0, 0].any()
    assert populations.coverage(sets[y > 0], y[y > 0]) > 0.87
