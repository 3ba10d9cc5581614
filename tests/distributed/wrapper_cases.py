"""Run by every rank of a plain process group. Slow imports stay inside their cases."""

import copy
import warnings
from inspect import signature

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from tests.callback.rows import rows
from tests.distributed.common import (
    ESTIMATION,
    EXACT,
    SOURCE,
    TARGET,
    TEST,
    assert_close,
    assert_same_on_all_ranks,
    assert_same_report,
    everyones,
    in_one_process,
    part,
    whole,
)
from torch_lsuq import LabelShiftUQ, MultilabelShiftUQ

CASES = []


def case(function):
    CASES.append(function)
    return function


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.head, self.seen = nn.BatchNorm1d(4), nn.Linear(4, 3), []
        self.head.weight.data, self.head.bias.data = 2 * torch.eye(3, 4), torch.zeros(3)

    def forward(self, x):
        self.seen += x[:, 0].tolist()
        return self.head(self.norm(x))


def check(arrange, model=None, reference=None, **options):
    """Every row is run once, by one rank, and the result is that of one process."""
    model = model or Network()
    (network,) = [x for x in getattr(model, "module", model).modules() if isinstance(x, Network)]
    expected = in_one_process(reference or Network(), **options)
    network.seen.clear()
    uq = LabelShiftUQ(model, **EXACT | options)
    uq.calibrate(arrange(SOURCE), estimation=arrange(ESTIMATION)).adapt(arrange(TARGET))
    assert_same_report(uq.evaluate(arrange(TEST)), expected)
    assert_close(uq, expected)
    assert_same_on_all_ranks(uq)
    return [len(seen) for seen in everyones(network.seen)]


ROWS = 21 + 61 + 23 + 19


@case
def one_loader_is_divided(rank, size):
    def batched(data):
        sampler = BatchSampler(range(len(data[0])), 4, False)
        return whole(data, batch_size=1, batch_sampler=sampler)

    def indexed(data):
        return whole(data, batch_size=None, sampler=torch.arange(len(data[0])).split(4))

    def shuffled(data):
        return whole(data, shuffle=True, generator=torch.Generator().manual_seed(rank))

    for arrange in (batched, indexed, shuffled, lambda data: list(whole(data))):
        counts = check(arrange)
        assert sum(counts) == ROWS
        assert max(counts) <= ROWS / size + 16


@case
def every_kind_of_state_is_pooled(rank, size):
    for options in (
        {"calibration": "binning", "estimator": "bbse-hard", "score": "lac"},
        {"calibration": "classwise", "estimator": "mlls", "method": "label-conditional"},
        {"score": "adapted", "estimator": "rlls"},
    ):
        check(lambda data: whole(part(data, rank, size, empty=1)), **options)


@case
def padding_is_not_counted(rank, size):
    counts = check(lambda data: whole(data, sampler=DistributedSampler(data[0])))
    assert max(counts) <= ROWS / size + 4


@case
def uneven_and_empty_shards(rank, size):
    for empty, form in ((None, whole), (0, tuple), (size - 1, lambda x: iter(whole(x)))):
        counts = check(lambda data, e=empty, f=form: f(part(data, rank, size, e)))
        assert sum(counts) == ROWS
        assert empty is None or counts[empty] == 0
    assert sum(check(lambda data: whole(data, sampler=range(rank, len(data[0]), size)))) == ROWS


@case
def a_sampler_with_its_own_scheme_loses_no_row(rank, size):
    class Lopsided(DistributedSampler):
        def own(self):
            return part([torch.arange(len(self.dataset))], rank, size)[0].tolist()

        def __iter__(self):
            return iter(self.own())

        def __len__(self):
            return len(self.own())

    check(lambda data: whole(data, sampler=Lopsided(data[0])))


@case
def a_stream_that_all_ranks_read_counts_once(rank, size):
    class Halving(DataLoader):
        def __iter__(self):
            return ((x / 2, y) for x, y in super().__iter__())

    for arrange in (
        lambda data: iter(whole(data)),
        lambda data: Halving(TensorDataset(2 * data[0], data[1]), 4),
    ):
        uq = LabelShiftUQ(Network(), **EXACT)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            uq.calibrate(arrange(SOURCE), estimation=arrange(ESTIMATION)).adapt(arrange(TARGET))
        assert_close(uq, in_one_process(Network()))
        assert any("Every rank read the same source rows" in str(x.message) for x in caught)
        assert uq.diagnostics.target_rows_counted == len(TARGET[0])


@case
def random_draws_from_one_dataset_are_not_pooled(rank, size):
    data, generator = rows(45, 0), torch.Generator().manual_seed(rank)
    for settings in (
        {"shuffle": True, "drop_last": True, "batch_size": 10, "generator": generator},
        {"sampler": WeightedRandomSampler(torch.ones(45), 40, generator=generator)},
    ):
        uq = LabelShiftUQ(Network()).calibrate(whole(data, **settings), estimation=ESTIMATION)
        assert uq.diagnostics.calibration_rows == 40


@case
def a_random_split_is_the_same_on_all_ranks(rank, size):
    torch.manual_seed(rank)
    uq = LabelShiftUQ(Network()).calibrate(whole(rows(601, 0), batch_size=64)).adapt(TARGET)
    assert_same_on_all_ranks(uq)
    assert abs(uq.diagnostics.calibration_rows - 300.5) <= size


@case
def a_rank_may_work_alone(rank, size):
    if rank == 0:
        assert in_one_process(Network()).diagnostics.calibration_rows == 21


def train_step(model, rank):
    model(rows(16, rank)[0]).sum().backward()


@case
def ddp_wrapper_with_an_empty_rank_trains_on(rank, size):
    model = DistributedDataParallel(Network())
    train_step(model, rank)
    own = copy.deepcopy(model.module)
    first = everyones(own)[0]
    assert rank == 0 or not own.norm.running_mean.equal(first.norm.running_mean)
    for given in (model, model.module):
        check(lambda data: whole(part(data, rank, size, empty=0)), given, first)
    torch.testing.assert_close(model.module.state_dict(), own.state_dict(), rtol=0, atol=0)
    assert model.training
    train_step(model, rank)
    assert len({str(x) for x in everyones(model.module.head.weight.grad)}) == 1


@case
def buffers_that_are_caches_may_differ(rank, size):
    model = Network()
    model.register_buffer("cache", torch.zeros(rank + 2), persistent=False)
    model.register_buffer("late", torch.zeros(1) if rank else None)
    check(whole, model)


@case
def fabric(rank, size):
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", devices=size, strategy="ddp")
    fabric.launch()
    model = fabric.setup(Network())
    counts = check(lambda data: fabric.setup_dataloaders(whole(data)), model)
    assert max(counts) <= ROWS / size + 4
    check(lambda data: whole(part(data, rank, size, empty=1)), model)
    assert model.training
    assert model.module.norm.training
    fabric.backward(model(rows(16, rank)[0]).sum())


@case
def an_error_on_one_rank_reaches_all(rank, size):
    def shard(data):
        return part(data, rank, size)

    def failing():
        yield shard(SOURCE)
        if guilty:
            raise OSError("the disk is gone")

    uq = LabelShiftUQ(Network(), **EXACT).calibrate(SOURCE, estimation=ESTIMATION).adapt(TARGET)
    for guilty in (rank == 0, rank == size - 1):
        x, y = shard(SOURCE)
        for call, data, message in (
            (uq.calibrate, (x * (torch.nan if guilty else 1), y), "NaN"),
            (uq.calibrate, (x, y + 3 * guilty), "range 0 to 2"),
            (uq.calibrate, failing(), "disk is gone"),
            (uq.adapt, x[:, :3] if guilty else x, "should contain"),
            (uq.adapt, 5 if guilty else x, "Expected a DataLoader"),
            (uq.evaluate, x if guilty else (x, y), "needs labels"),
        ):
            with pytest.raises(Exception, match=message) as caught:
                call(data)
            assert str(caught.value).startswith("Rank ") != guilty
    with pytest.raises(ValueError, match="source data is empty"):
        uq.calibrate([])
    with pytest.raises(ValueError, match="differ in their number of classes"):
        LabelShiftUQ().calibrate((torch.randn(9, 3 + rank), torch.arange(9) % 3))
    assert_close(uq, in_one_process(Network()))


@case
def metrics_sync_with_an_empty_rank(rank, size):
    from torch_lsuq import metrics

    probs, labels = TEST[0][:, :3].softmax(dim=1), TEST[1]
    for name in metrics.__all__:
        kind = getattr(metrics, name)
        takes_sets = kind.__module__.endswith("_sets")
        arguments = {"num_classes": 3} if "num_classes" in signature(kind).parameters else {}
        data = (probs > 0.3 if takes_sets else probs, labels)
        pooled, alone = kind(**arguments), kind(**arguments, sync_on_compute=False)
        alone.update(*data)
        if rank != 0:
            pooled.update(*part(data, rank, size, empty=0))
        torch.testing.assert_close(pooled.compute(), alone.compute(), equal_nan=True)


@case
def other_sharding_is_refused(rank, size):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
    from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

    mesh = init_device_mesh("cpu", (size,))
    for model in (
        FullyShardedDataParallel(Network(), device_id=torch.device("cpu")),
        fully_shard(Network(), mesh=mesh).head,
        parallelize_module(Network(), mesh, {"head": ColwiseParallel()}),
    ):
        with pytest.raises(RuntimeError, match="not supported.*FSDP2.*model=None"):
            LabelShiftUQ(model).calibrate(whole(SOURCE))


MANY = rows(240, 15, (0.4, 0.3, 0.3))


@case
def groups_that_span_ranks_stay_whole(rank, size):
    data = (*MANY, torch.arange(240) // 6)  # a divided loader deals each group's rows to all ranks
    for group_fn in (lambda x: x[2], lambda x: [f"patient {k}" for k in x[2].tolist()]):
        uq = LabelShiftUQ(Network(), group_fn=group_fn).calibrate(whole(data, batch_size=16))
        assert_same_on_all_ranks(uq)
        groups, calibrates = uq._correction.source.sample.groups, uq._correction.source.calibrates
        assert len(groups.unique()) == 40
        assert len(groups[calibrates].unique()) + len(groups[~calibrates].unique()) == 40


@case
def folds_use_every_ranks_rows(rank, size):
    source = whole(part(MANY, rank, size, empty=0), batch_size=64)
    uq = LabelShiftUQ(Network(), preset="sharp").calibrate(source).adapt(whole(TARGET))
    assert_same_on_all_ranks(uq)
    assert uq.diagnostics.calibration_rows == 240
    torch.testing.assert_close(uq.source_prior, MANY[1].bincount() / 240)


@case
def confidence_and_forecast(rank, size):
    def made(**options):
        uq = LabelShiftUQ(Network(), **EXACT, score="lac", **options)
        return uq.calibrate(whole(MANY), estimation=whole(ESTIMATION)).adapt(whole(TARGET))

    uq, alone = made(confidence=0.9), made(confidence=0.9, distributed=False)
    assert_same_on_all_ranks(uq)
    assert (uq.thresholds > uq.fork(confidence=None).thresholds).any()
    forecast = uq.forecast()
    assert everyones(forecast) == [forecast] * size
    for key in ("coverage", "accuracy"):  # the resampling meets the rows in another order
        assert forecast[key] == pytest.approx(alone.forecast()[key], abs=0.06)


@case
def sample_weights_follow_their_rows(rank, size):
    weights, (inputs, labels) = 1 + torch.arange(len(MANY[1])) % 3, MANY
    own = part((inputs, labels, weights), rank, size, empty=size - 1)
    in_batches = [{"x": own[0], "labels": own[1], "sample_weight": own[2]}] * bool(len(own[0]))
    expected = in_one_process(Network()).adapt(labelled=MANY, sample_weight=weights)
    brier = expected.evaluate(MANY, sample_weight=weights)["brier"]
    uq = LabelShiftUQ(Network(), **EXACT).calibrate(whole(SOURCE), estimation=whole(ESTIMATION))
    for data, given in ((whole(MANY, batch_size=50), weights), (in_batches, None)):
        assert_same_on_all_ranks(uq.adapt(labelled=data, sample_weight=given))
        torch.testing.assert_close(uq.thresholds, expected.thresholds, rtol=0, atol=1e-4)
        assert abs(uq.evaluate(data, sample_weight=given)["brier"] - brier) < 1e-3


@case
def labelled_rows_are_pooled(rank, size):
    for score in ("lac", "adapted"):
        uq = LabelShiftUQ(Network(), **EXACT, score=score).calibrate(
            whole(SOURCE), estimation=whole(ESTIMATION)
        )
        uq.adapt(whole(TARGET), labelled=whole(part(MANY, rank, size, empty=size - 1)))
        assert_same_on_all_ranks(uq)
        expected = in_one_process(Network(), score=score).adapt(whole(TARGET), labelled=whole(MANY))
        assert uq.thresholds.isfinite().all()
        torch.testing.assert_close(uq.thresholds, expected.thresholds, rtol=0, atol=1e-4)
        torch.testing.assert_close(uq.target_prior, expected.target_prior, rtol=0, atol=1e-3)


@case
def tokens_and_pixels_count_each_position_once(rank, size):
    logits, labels = MANY[0][:205, :3].reshape(41, 5, 3), MANY[1][:205].reshape(41, 5).clone()
    labels[::2, -1] = -100
    for layout, data in (("tokens", (logits, labels)), ("pixels", (logits.mT, labels))):
        padded = whole(data, sampler=DistributedSampler(range(41), size, rank))
        uq = LabelShiftUQ(layout=layout, **EXACT).calibrate(padded).adapt(padded)
        assert_same_on_all_ranks(uq)
        assert len(uq._correction.source.sample.groups.unique()) == 41
        report, alone = uq.evaluate(padded), uq.fork(distributed=False).evaluate(data)
        assert report.rows == alone.rows == 205 - 21
        assert dict(report) == pytest.approx(dict(alone))


@case
def subgroups_follow_their_rows(rank, size):
    uq = LabelShiftUQ(Network(), **EXACT).calibrate(whole(MANY))
    names = ["rare", *["a", "b", "b"] * 6]  # some ranks lack the first
    alone = uq.fork(distributed=False).evaluate(TEST, by=names)
    for data, by in (
        (TEST, names),
        (whole(TEST), names),
        (list(whole(TEST)), names),
        (whole(TEST, sampler=DistributedSampler(range(19), size, rank)), names),
        (tuple(x[rank::size] for x in TEST), names[rank::size]),
    ):
        found = uq.evaluate(data, by=by).by
        assert list(found) == ["a", "b", "rare"]
        for name, report in found.items():
            assert dict(report) == pytest.approx(dict(alone.by[name]), abs=1e-4)
    counted = uq.policy(costs=1 - torch.eye(3)).evaluate(whole(TEST), by=names)
    assert [x.rows for x in counted.by.values()] == [6, 12, 1]


@case
def each_ranks_stream_takes_its_own_labels_and_resumes(rank, size):
    uq = LabelShiftUQ(Network(), **EXACT).calibrate(whole(MANY))
    live, (inputs, labels) = uq.stream(), MANY
    for _ in range(rank + 1):  # a call that communicated would hang
        live.feedback(live(inputs), (labels + rank) % 3)
    live.save(f"stream-{rank}.pt")
    assert uq.stream(resume=f"stream-{rank}.pt")(inputs).probs.equal(live(inputs).probs)
    first, *others = everyones(live.target_prior)
    assert not any(first.equal(other) for other in others)


@case
def several_labels_a_row_are_pooled_over_the_ranks(rank, size):
    generator = torch.Generator().manual_seed(0)
    labels = torch.rand(2, 300, 3, generator=generator) < torch.tensor([0.3, 0.5])[:, None, None]
    source, target = zip(
        3 * labels - 2 + torch.randn(2, 300, 3, generator=generator), labels, strict=True
    )
    own, expected = part(target, rank, size), MultilabelShiftUQ(distributed=False)
    uq = MultilabelShiftUQ().calibrate(part(source, rank, size, empty=0)).adapt(own[0])
    expected.calibrate(source).adapt(target[0])
    assert_same_on_all_ranks(uq)
    torch.testing.assert_close(uq.target_prior, expected.target_prior, rtol=0, atol=1e-3)
    report = uq.evaluate(whole(target))
    assert report.rows == 300
    assert dict(report) == pytest.approx(dict(expected.evaluate(target)), abs=1e-3)


@case
def a_history_is_pooled_over_the_ranks(rank, size):
    network, sites = Network(), {name: rows(30, name, (0.3, 0.3, 0.4)) for name in (21, 22, 23)}
    uq = LabelShiftUQ(network, **EXACT).calibrate(whole(SOURCE), estimation=whole(ESTIMATION))
    with pytest.raises(ValueError, match="same names"):
        uq.add_history({rank: whole(SOURCE)})
    uq.add_history({name: part(x, rank, size, empty=name % size) for name, x in sites.items()})
    expected = in_one_process(network).add_history(sites)
    assert_same_on_all_ranks(uq.adapt(whole(TARGET)))
    for name in ("thresholds", "weights"):
        torch.testing.assert_close(getattr(uq, name), getattr(expected, name), rtol=0, atol=1e-3)


@case
def the_other_class_is_fitted_to_the_rows_of_all_ranks(rank, size):
    expected, (inputs, _) = in_one_process(Network(), other_class="other"), TEST
    uq = LabelShiftUQ(Network(), **EXACT, other_class="other")
    uq.calibrate(whole(SOURCE), estimation=whole(ESTIMATION)).adapt(whole(TARGET))
    torch.testing.assert_close(uq(inputs).probs, expected(inputs).probs, rtol=0, atol=1e-3)
    assert_same_on_all_ranks(uq)
