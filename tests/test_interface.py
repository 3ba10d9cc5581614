"""Programs written against a release keep working: names and parameters may only be added.

``stored/interface.json`` lists the names of docs/reference.md, each with its parameters.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

import torch_lsuq
from tests import populations

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# A preset fills these in, so their signature need not show the value; a test below holds it.
RESOLVED_LATER = {"LabelShiftUQ": ("preset", "score", "estimator", "calibration")}


def find(name):
    return pkgutil.resolve_name(f"torch_lsuq.{name}")


def parameters(function):
    """``[name, kind, default]`` of each; the default as text, or None if there is none."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]


@pytest.mark.parametrize("name", RELEASED)
def test_released_calls_still_fit(name):
    released, found = RELEASED[name], find(name)
    if released is None:  # a property, or a class whose parameters are listed elsewhere or private
        assert not inspect.isfunction(found)
        return
    present = parameters(
        found.__init__ if name.startswith("metrics.") and inspect.isclass(found) else found
    )
    by_name = {x[0]: x for x in present}
    for place, (parameter, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [x[1] for x in present]
            continue
        if kind in POSITIONAL:
            assert present[place][:2] == [parameter, kind]
        if default is not None and parameter not in RESOLVED_LATER.get(name, ()):
            assert by_name[parameter][2] == default
        assert parameter in by_name
    required = {x[0] for x in present if x[2] is None and not x[1].startswith("VAR_")}
    assert required <= {x[0] for x in released if x[2] is None}


def test_released_names_are_exported():
    for name in RELEASED:
        module, _, last = f"torch_lsuq.{name}".rpartition(".")
        if inspect.ismodule(owner := pkgutil.resolve_name(module)):
            assert last in owner.__all__


def test_the_defaults_are_the_preset_of_that_name():
    source, target = populations.source(600), populations.target(600)[0]
    parts = {"score": "aps", "estimator": "bbse-soft", "calibration": "auto", "include_top": True}
    first, *others = (
        torch_lsuq.LabelShiftUQ(seed=0, **options).calibrate(source).adapt(target)(target)
        for options in ({}, {"preset": "default"}, parts)
    )
    assert all(first.sets.equal(x.sets) and first.probs.equal(x.probs) for x in others)


def test_diagnostics_keep_their_fields():
    released = (
        "class_names source_prior target_prior calibration_rows effective_sample_size "
        "confusion_condition shift_p_value label_shift_p_value calibration set_guarantee "
        "probability_guarantee"
    )
    assert set(released.split()) <= set(inspect.signature(torch_lsuq.Diagnostics).parameters)
