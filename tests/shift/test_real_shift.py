"""The real-shift trial behind the README's table."""

import os

import pytest

from benchmarks.real_trial import calibrated, mean_of, read_real, real_files, run_target

pytestmark = [
    pytest.mark.skipif("LSUQ_DATA" not in os.environ, reason="LSUQ_DATA is not set"),
    pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning"),
]


def figures_of(path, forecast=False):
    source, targets = read_real(path, most_targets=6 if forecast else None)
    uq = calibrated(source, preset="sharp")
    found = mean_of([run_target(uq, target, forecast) for target in targets])
    return found | {"brier ratio": found["brier"] / found["uncorrected brier"]}


def test_adapting_helps_a_little_and_harms_no_file_much():
    files = [figures_of(path) for path in real_files()]
    overall = mean_of(files)
    assert overall["brier ratio"] < 0.985
    assert max(x["brier ratio"] for x in files) < 1.05
    assert overall["coverage"] > max(0.805, overall["uncorrected coverage"] + 0.01)
    assert overall["mix error"] < 0.7 * overall["source's mix error"]


def test_most_intervals_hold():
    overall = mean_of([figures_of(path, forecast=True) for path in real_files()])
    assert min(overall["coverage holds"], overall["accuracy holds"]) > 0.8


def test_it_does_little_harm_where_the_labels_meaning_changes():
    for path in real_files("hard"):
        assert figures_of(path)["brier ratio"] < 1.08
