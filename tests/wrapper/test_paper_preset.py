"""``preset="paper"`` against the reference, and ``assume="label-shift"``."""

import copy
import io
import pickle
import zipfile
from pathlib import Path

import pytest
import torch

from tests import populations, reference
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._utils.messages import quietly

STORED = Path(__file__).parents[1] / "stored"


def probs_of(logits):
    return logits.double().softmax(dim=1).tolist()


@pytest.mark.parametrize("gap", [1.0, 2.5])
@pytest.mark.parametrize("randomized", [True, False])
def test_it_is_the_paper_from_end_to_end(gap, randomized, monkeypatch):
    estimation, (logits, labels) = populations.source(900, gap), populations.source(300, gap)
    target, u = populations.target(900, gap)[0], torch.rand(900)
    drawn = torch.rand(300)
    monkeypatch.setattr(
        "torch_lsuq._utils.random.Draws.draw",
        lambda _, x: drawn[: len(x)] if len(x) <= 300 else torch.rand(len(x)),
    )
    uq = LabelShiftUQ(preset="paper", randomized=randomized, seed=0)
    found = (
        uq.calibrate((logits, labels), estimation=estimation).adapt(target).from_logits(target, u=u)
    )

    weights = reference.bbse_soft(probs_of(estimation[0]), estimation[1].tolist(), probs_of(target))
    assert uq.weights.tolist() == pytest.approx(weights, rel=1e-4)
    rows = zip(probs_of(logits), labels.tolist(), drawn.tolist(), strict=True)
    scores = [reference.aps(*row, randomized) for row in rows]
    cuts = [
        reference.weighted_threshold(scores, labels.tolist(), weights, 0.1, y) for y in range(3)
    ]
    assert uq.thresholds.tolist() == pytest.approx(cuts, abs=1e-5)
    rows = zip(probs_of(target), u.tolist(), strict=True)
    sets = [[reference.aps(p, y, x, randomized) <= cuts[y] for y in range(3)] for p, x in rows]
    assert found.sets.tolist() == sets
    counted, bins = (uq.calibrator.bin_index(x) for x in (logits, target))
    for index in counted.unique():
        expected = reference.reweighted_frequencies(labels[counted == index].tolist(), weights)
        assert found.probs[bins == index].allclose(torch.tensor(expected), atol=1e-4)


def drifted(rows=3000):
    return populations.target(rows)[0] * 0.6 + torch.tensor([0.8, -0.8, 0.0])


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"assume": "label-shift"}])
def test_the_alarm_stays_and_voids_the_guarantee(options):
    uq = LabelShiftUQ(seed=0, **options).calibrate(populations.source(3000))
    with pytest.warns(LabelShiftWarning, match="Label shift does not explain"):
        uq.adapt(drifted())
    assert uq.diagnostics.set_guarantee.startswith("none")


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_every_member_works_with_the_paper(tmp_path):
    uq = LabelShiftUQ(preset="paper", seed=0).calibrate(populations.source(4000))
    logits, labels = test = populations.target(2000)
    for given in ({"prior": [0.5, 0.5, 0.0]}, {"labelled": test}, {"target": logits}):
        uq.adapt(**given)
        assert uq.forecast()["coverage"].high > 0.85
        assert uq.policy(max_error=0.1)(logits).max() >= 0
        live = uq.stream()
        live.feedback(live(logits), labels)
        assert live(logits).probs.isfinite().all()
    assert uq.evaluate(test)["coverage"] == pytest.approx(0.9, abs=0.04)
    assert uq.fork().adapt(weights=[1.2, 0.9, 1.1]).calibration_certificate().min() < 2
    assert (uq.fork(confidence=0.9).thresholds >= uq.thresholds).all()
    uq.save(tmp_path / "uq.pt")
    for twin in (LabelShiftUQ.load(tmp_path / "uq.pt"), pickle.loads(pickle.dumps(uq))):
        assert twin.adapt(logits[:500]).weights.equal(uq.fork().adapt(logits[:500]).weights)


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_state_from_when_paper_meant_the_defaults_still_loads(release):
    stored = zipfile.ZipFile(STORED / f"{release}.zip").read("wrappers/default.state")
    state, logits, u = torch.load(io.BytesIO(stored)), populations.target()[0], torch.rand(2000)
    state = {key: x for key, x in state.items() if not key.startswith("model.")}
    then = LabelShiftUQ()
    then.load_state_dict(state)
    for _ in range(2):  # and so does what that wrapper stores in turn
        holder = torch.nn.ModuleDict({"uq": LabelShiftUQ(preset="paper")})
        holder.load_state_dict({f"uq.{key}": x for key, x in state.items()})
        now, state = holder["uq"], holder["uq"].state_dict()
        assert all(map(torch.equal, now.from_logits(logits, u=u), then.from_logits(logits, u=u)))
    with pytest.raises(ValueError, match="empty"):
        now.calibrate([])
    assert now.from_logits(logits).probs.equal(then.from_logits(logits).probs)
    assert not now.calibrate(populations.source())(logits).sets.any(dim=1).all()  # the paper again


def test_the_presets_states_are_not_mistaken_for_each_other():
    for stored, built in (("default", "paper"), ("paper", "default")):
        state = LabelShiftUQ(preset=stored).calibrate(populations.source()).state_dict()
        with pytest.raises(ValueError, match="same options"):
            LabelShiftUQ(preset=built).load_state_dict(state)


@pytest.mark.parametrize("preset", ["default", "sharp", "paper"])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_fork_that_assumes_label_shift_is_as_if_built_so(preset, labelled):
    source, target = populations.source(3000), drifted()
    few = populations.target(100) if labelled else None
    with quietly():
        cautious, sure = (
            LabelShiftUQ(preset=preset, seed=0, assume=x)
            .calibrate(source)
            .adapt(target, labelled=few)
            for x in (None, "label-shift")
        )
        earlier, forked = copy.deepcopy(cautious), cautious.fork(assume="label-shift")
        back = forked.fork(assume=None)
    for one, other in ((forked, sure), (back, cautious), (earlier, cautious)):
        assert one.weights.allclose(other.weights, atol=1e-4)
        assert one.thresholds.allclose(other.thresholds, atol=1e-4)
    assert labelled or preset == "paper" or not sure.weights.allclose(cautious.weights, atol=0.02)


def test_an_unknown_assumption_is_refused():
    with pytest.raises(ValueError, match="assume must be one of None, 'label-shift'"):
        LabelShiftUQ(assume="covariate-shift")
