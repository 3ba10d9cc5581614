"""Labels that do not belong to the outputs are pointed out, and weak models are not."""

import pandas as pd
import pytest
import torch

from tests import populations
from tests.data.common import read, reader_of
from tests.data.test_layouts import examples
from tests.simulated_cuda import SimulatedCuda
from torch_lsuq import LabelShiftWarning


@pytest.mark.parametrize(
    ("layout", "shape", "slip", "cause"),
    [
        ("tokens", (12,), lambda y: y.roll(1, 1), r"one position later.*labels\[:, 1:\]"),
        ("tokens", (12,), lambda y: y.roll(-1, 1), "shifted twice"),
        ("pixels", (2, 2, 3), lambda y: y.transpose(1, 2), r"transpose\(-3, -2\)"),
        ("pixels", (4, 3), lambda y: y.flip(1), r"flip\(-2\)"),
        ("pixels", (4, 3), lambda y: y.roll(1, 0), "by chance.*one order"),
    ],
)
@pytest.mark.parametrize("name", ["source", "labelled", "test"])
def test_misplaced_positions(layout, shape, slip, cause, name):
    x, y = examples(layout, shape)
    with pytest.warns(LabelShiftWarning, match=f"{name}.* labels do not fit.*{cause}"):
        read(reader_of(layout=layout), (x, slip(y)), name)


@pytest.mark.parametrize("classes", [2, 10, 200])
def test_misaligned_rows(classes):
    x, y = populations.uniform(classes, 1000)
    for labels, cause in ((y.roll(1), "one order"), (y.sort().values, "sorted")):
        with pytest.warns(LabelShiftWarning, match=f"by chance.*{cause}"):
            read(reader_of(), (x, labels))


def test_the_outputs_tell_whether_a_pandas_index_matters():
    x, y = populations.source(300)
    table, labels = pd.DataFrame(x.numpy()).sample(frac=1, random_state=0), pd.Series(y.numpy())
    with pytest.warns(LabelShiftWarning, match=r"labels.loc\[table.index\]"):
        read(reader_of(), (table, labels))
    read(reader_of(), (table, labels.loc[table.index]))
    read(reader_of(), (table, labels.loc[table.index].reset_index(drop=True)))


def test_weak_biased_and_shifted_models_get_no_word():
    for trial in range(180):
        size, rows = (2, 3, 10, 100)[trial % 4], (48, 480, 2400)[trial % 3]
        prior, trained_on = (torch.rand(size) ** 4 + 1e-3 for _ in range(2))
        x, y = populations.draw(prior, rows, source=trained_on, gap=(0, 0.3, 0.6, 1, 3)[trial % 5])
        layout = ("rows", "tokens", "pixels")[trial // 60]
        if layout != "rows":
            x, y = x.view(-1, 4, size), y.view(-1, 4)
        if layout == "pixels":
            x, y = x.mT.unflatten(2, (2, 2)), y.view(-1, 2, 2)
        assert len(read(reader_of(layout=layout), (x, y))[0]) == rows


def test_an_overconfident_model_with_some_skill_gets_no_word():
    x, y = populations.uniform(3, 3000, gap=0.3)
    assert len(read(reader_of(), (100 * x, y))[0]) == 3000


def test_a_forecast_that_lags_gets_no_word():
    states = (torch.rand(200, 13) < 0.2).cumsum(dim=1) % 2
    x = 1.4 * torch.eye(2)[states[:, :-1]]
    assert len(read(reader_of(layout="tokens"), (x, states[:, 1:]))[0]) == 2400


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda x, y: (x[:, :1], 255 * (y == 0)), "binary mask.*mask > 127"),
        (lambda x, y: (x, y / 255), "divided by 255"),
        (lambda x, y: (x, y / 3), "mixup"),
        (lambda x, y: (x[:, 0], y == 0), r"unsqueeze\(1\)"),
        (lambda x, y: (x, y.mT), "transpose"),
        (lambda x, y: (x, torch.eye(3)[y].movedim(-1, 1) * (y > 0)[:, None]), "all zero.*ignore"),
        (lambda x, y: (x, y.float().masked_fill(y == 0, torch.nan)), "missing.*ignore_index"),
    ],
)
def test_errors_name_the_true_cause(slip, cause):
    with pytest.raises(ValueError, match=cause):
        read(reader_of(layout="pixels"), slip(*examples("pixels", (4, 3))))


def test_missing_names_are_called_missing():
    with pytest.raises(ValueError, match="missing"):
        read(reader_of(class_names=["a", "b"]), (torch.randn(3, 2), pd.Series(["a", None, "b"])))


def test_an_object_that_is_ignored_gets_a_word():
    x, y = examples("pixels", (4, 3))
    with pytest.warns(LabelShiftWarning, match="class 1 never counts.*mask > 0"):
        read(reader_of(layout="pixels", ignore_index=255), (x[:, :1], 255 * (y == 0)))


@pytest.mark.parametrize("name", ["source", "test"])
def test_the_guards_leave_the_rows_on_their_device(name):
    x, y = populations.uniform(200, 4000, gap=5)
    with SimulatedCuda() as cuda, pytest.warns(LabelShiftWarning, match="by chance"):
        read(reader_of(), (x.to("cuda"), y.roll(1).to("cuda")), name)
    assert cuda.copied.total() < x.nbytes / 20
