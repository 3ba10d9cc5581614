"""New pickles hold a versioned record and name public classes, so the inside may move."""

import pickle
import pickletools

import pytest

import torch_lsuq
from tests import populations


def names_in(value):
    opcodes = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {name for op, name, _ in opcodes if op.name == "GLOBAL"}
    return {name for name in names if name.startswith("torch_lsuq")}


@pytest.mark.parametrize("preset", ["default", "sharp"])
def test_pickles_name_public_classes_alone(preset):
    source, target = populations.source(600), populations.target(600)
    uq = torch_lsuq.LabelShiftUQ(preset=preset).calibrate(source).adapt(target[0])
    live = uq.stream()
    live(target[0])
    public = {f"torch_lsuq {name}" for name in torch_lsuq.__all__}
    for value in (uq, live, uq.evaluate(target), uq.forecast(), uq.diagnostics):
        assert f"torch_lsuq {type(value).__name__}" in names_in(value) <= public
