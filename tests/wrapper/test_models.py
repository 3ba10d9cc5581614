"""The model runs as after eval(), and is left as it was."""

import threading
from functools import partial

from torch import nn

from tests import populations
from torch_lsuq import LabelShiftUQ


def test_each_submodule_gets_its_own_flag_back():
    model, (logits, labels) = nn.Sequential(nn.Dropout(), nn.Dropout().eval()), populations.source()
    for callable_ in (model, model.forward, partial(model)):
        assert LabelShiftUQ(callable_).calibrate((logits, labels))(logits).logits.equal(logits)
        assert [part.training for part in model] == [True, False]


def test_a_modules_own_train_method_is_called():
    class Merging(nn.Module):
        merged = False

        def train(self, mode=True):
            self.merged = not mode
            return super().train(mode)

        def forward(self, x):
            return x * self.merged

    model, (logits, labels) = nn.Sequential(Merging()), populations.source()
    assert LabelShiftUQ(model).calibrate((logits, labels))(logits).logits.equal(logits)
    assert model[0].training
    assert not model[0].merged


def test_a_thread_that_leaves_does_not_switch_the_mode_under_another():
    model, (logits, labels) = nn.Dropout(), populations.source()
    uq, inside, go = (
        LabelShiftUQ(model).calibrate((logits, labels)),
        *(threading.Event() for _ in "ab"),
    )
    first = threading.Thread(target=uq, args=(logits,))

    def overlap(*_):
        if threading.current_thread() is first:
            inside.set()
            go.wait()
        else:
            go.set()
            first.join()

    model.register_forward_pre_hook(overlap)
    first.start()
    inside.wait()
    assert uq(logits).logits.equal(logits)
    assert model.training


def test_forward_takes_arrays_as_calibrate_does():
    logits, labels = populations.source()
    uq = LabelShiftUQ(populations.identity()).calibrate((logits, labels))
    assert uq(logits.double().numpy()).logits.equal(uq(logits).logits)
