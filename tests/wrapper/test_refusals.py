"""Bad input names its cause, and leaves the earlier calibration usable."""

import pytest
import torch
from torch.utils.data import TensorDataset

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


def spoiled(logits, value):
    return logits.index_put((torch.tensor(-1), torch.tensor(0)), torch.tensor(value))


CALLS = {
    "NaN": lambda uq, x, y: uq.calibrate([(x, y), (spoiled(x, torch.nan), y)]),
    r"\+inf": lambda uq, x, y: uq.calibrate((spoiled(x, torch.inf), y)),
    "NaN or": lambda uq, x, y: uq.adapt([x, spoiled(x, torch.nan)]),
    "subtract 1": lambda uq, x, y: uq.calibrate((x, y + 1)),
    "range 0 to 2": lambda uq, x, y: uq.evaluate((x, y - 1)),
    "soft labels": lambda uq, x, y: uq.calibrate((x, x.softmax(dim=1))),
    "Multi-label": lambda uq, x, y: uq.calibrate((x, (x > 0).long())),
    "needs labels": lambda uq, x, y: uq.calibrate(x),
    "labels of shape": lambda uq, x, y: uq.calibrate((x, y[1:])),
    "source data is empty": lambda uq, x, y: uq.calibrate([]),
    "target data is empty": lambda uq, x, y: uq.adapt(x[:0]),
    "test data is empty": lambda uq, x, y: uq.evaluate((x, torch.full_like(y, -100))),
    "3 classes, got 2": lambda uq, x, y: uq.adapt(x[:, :2]),
    "3 classes, got 6": lambda uq, x, y: uq(x.repeat(1, 2)),
    "classes, got 2": lambda uq, x, y: uq.calibrate([(x, y), (x[:, :2], y % 2)]),
    "non-negative": lambda uq, x, y: uq.adapt(weights=[1, -1, 1]),
    "all 0": lambda uq, x, y: uq.adapt(weights=[0, 0, 0]),
    "each of the 3": lambda uq, x, y: uq.adapt(weights=[1, 1]),
    "sum to 1": lambda uq, x, y: uq.adapt(prior=[1, 1, 1]),
    "exactly one": lambda uq, x, y: uq.adapt(x, prior=[0.2, 0.3, 0.5]),
    "got none": lambda uq, x, y: uq.adapt(),
    "method='robust'": lambda uq, x, y: uq.adapt(weight_range=([1, 1, 1], [2, 2, 2])),
    "Per-pixel": lambda uq, x, y: uq.calibrate((x[:, :, None, None], y)),
    "per-token": lambda uq, x, y: uq(x[None]),
    "DataLoader": lambda uq, x, y: uq.calibrate(TensorDataset(x, y)),
    "several batches": lambda uq, x, y: uq.adapt(x.split(50)),
    "Pass list": lambda uq, x, y: uq.adapt(x.chunk(2)),
    "unsqueeze": lambda uq, x, y: uq(x[0]),
    "torch.rand": lambda uq, x, y: uq.from_logits(x, u=x[:, 0]),
    "predicted classes": lambda uq, x, y: uq.adapt(y),
    "one draw": lambda uq, x, y: uq.from_logits(x, u=x),
}


@pytest.mark.parametrize("cause", CALLS)
def test_a_refusal_changes_nothing(cause):
    uq = LabelShiftUQ().calibrate(populations.source()).adapt(populations.target())
    before = {name: value.clone() for name, value in uq.state_dict().items()}
    with pytest.raises((ValueError, TypeError), match=cause):
        CALLS[cause](uq, *populations.source(300))
    torch.testing.assert_close(dict(uq.state_dict()), before, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    "options",
    [
        *({"alpha": alpha} for alpha in (0, 1, -0.1, 10, float("nan"), [0.1, 0.2])),
        *({name: "?"} for name in ("method", "score", "estimator", "calibration", "outputs")),
        {"randomized": 2},
        {"bins": 0},
        {"delta": 0.01},
    ],
    ids=str,
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LabelShiftUQ(**options)


def test_alpha_cannot_be_changed_in_silence():
    with pytest.raises(AttributeError):
        LabelShiftUQ().alpha = 0.01


def test_use_before_calibrate():
    uq, data = LabelShiftUQ(), populations.source(10)
    for call, argument in [(uq, data[0]), (uq.adapt, data), (uq.evaluate, data), (uq.save, "x")]:
        with pytest.raises(RuntimeError, match=r"Call calibrate\(source\) first"):
            call(argument)


def test_a_dict_batch_whose_keys_the_model_does_not_take():
    logits, labels = populations.source()
    with pytest.raises(TypeError, match="here image.*batch_fn"):
        LabelShiftUQ(torch.nn.Identity()).calibrate([{"image": logits, "label": labels}])


def test_logits_passed_as_probabilities():
    with pytest.raises(ValueError, match="outputs='logits'"):
        LabelShiftUQ(outputs="probs").calibrate(populations.source())


@pytest.mark.filterwarnings("ignore:Absent from the source")
def test_too_many_classes_for_a_matrix_are_refused_before_reading():
    with pytest.warns(LabelShiftWarning, match="will refuse"):
        uq = LabelShiftUQ(calibration=None).calibrate(populations.uniform(10_001, 60))
    with pytest.raises(ValueError, match="at most 10,000 classes.*estimator='mlls'"):
        uq.adapt(pytest.fail("read") for _ in range(1))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("classes", [3, 60])
@pytest.mark.parametrize("score", ["aps", "lac", "raps", "saps", "adapted"])
def test_at_prediction_a_broken_row_gets_all_labels(score, classes, value):
    uq = LabelShiftUQ(score=score).calibrate(populations.uniform(classes, 2000))
    logits, u = populations.uniform(classes, 20)[0], torch.rand(20)
    clean, broken = (uq.from_logits(x, u=u) for x in (logits, spoiled(logits, value)))
    assert broken.sets[-1].all()
    assert broken.probs[-1].isnan().all()
    assert broken.sets[:-1].equal(clean.sets[:-1])


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 5, "calibration": "scaling"},
        {"bins": 5},  # with so few rows, "auto" scales
        {"randomized": "except-top", "score": "lac"},
    ],
    ids=str,
)
def test_an_option_without_effect_gets_a_warning(options):
    with pytest.warns(LabelShiftWarning, match=f"{next(iter(options))} is ignored"):
        LabelShiftUQ(**options).calibrate(populations.uniform(3, 120))
