"""What a stream shares, keeps, stores and refuses."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests import populations
from tests.stored import project
from tests.stored.test_stored import expectations, load, unpickle
from tests.stream.common import FIRST, SECOND, batches, calibrated, feed, same_state
from tests.test_devices import Watch
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._stream.trace import Recorder, Snapshot

OLD_FILE = Path(__file__).parents[1] / "wrapper/fixtures/format-1-default.pt"
OPTIONS = [{}, {"score": "adapted", "folds": 5}, {"method": "label-conditional"}]
EACH = pytest.mark.parametrize("options", OPTIONS, ids=str)


@EACH
def test_it_shares_the_network_and_leaves_the_wrapper_alone(options):
    uq = calibrated(populations.identity(), **options).adapt(prior=FIRST)
    before, generator = copy.deepcopy(uq.state_dict()), torch.get_rng_state()
    live = uq.stream()
    for batch in torch.eye(3).repeat(5, 10, 1):
        assert live(batch).logits.requires_grad
    live.forecast()
    assert live.model is uq.model
    assert uq.model.training
    assert same_state(uq.state_dict(), before)
    assert torch.get_rng_state().equal(generator)
    state = copy.deepcopy(live.state_dict())
    uq.adapt(prior=SECOND).calibrate(populations.source())
    assert same_state(live.state_dict(), state)


@EACH
def test_it_continues_identically_after_a_restart(options, tmp_path):
    uq, logits = calibrated(populations.identity(), **options), batches(SECOND, 24, 17)[0]
    uq.save(tmp_path / "uq.pt")
    live = uq.stream()
    with torch.inference_mode():
        feed(live, logits[:9])
        given = live(logits[9])
        live.feedback(given, (torch.arange(17) % 3).masked_fill(torch.arange(17) < 9, -100))
    live.save(tmp_path / "stream.pt")
    state, twins = live.state_dict(), [copy.deepcopy(live), pickle.loads(pickle.dumps(live))]
    twins.append(copy.copy(live))

    def go_on(stream):
        with pytest.warns(LabelShiftWarning, match="labels for 8 of these rows"):
            stream.feedback(given, torch.arange(17) % 2)
        return feed(stream, 3 * logits[10:])

    expected = go_on(live)
    torch.save(state, tmp_path / "live.pt")  # late, as going on must not write into it
    loaded = LabelShiftUQ.load(tmp_path / "uq.pt", populations.identity())
    twins += [loaded.stream(resume=tmp_path / "stream.pt"), loaded.stream()]
    twins[-1].load_state_dict(torch.load(tmp_path / "live.pt", weights_only=True))
    for twin in twins:
        assert all(map(torch.equal, go_on(twin), expected))
        assert same_state(twin.state_dict(), live.state_dict())
        assert twin.alarm


def test_a_file_has_no_network_and_resumes_only_its_own_calibration(tmp_path):
    source, path = populations.source(), tmp_path / "live.pt"
    uq = LabelShiftUQ(populations.identity()).calibrate(source)
    uq.stream().save(path)
    assert not [key for key in torch.load(path, weights_only=True)["state"] if "model" in key]
    assert not uq.calibrate(source).stream(resume=path).alarm  # its rows are split anew
    with pytest.raises(ValueError, match="another calibration"):
        calibrated(populations.identity()).stream(resume=path)
    with pytest.raises(ValueError, match=r"alpha=0\.1"):
        uq.fork(alpha=0.2).stream(resume=path)
    with pytest.raises(ValueError, match="resume=path"):
        LabelShiftUQ.load(path)
    uq.save(tmp_path / "uq.pt")
    with pytest.raises(ValueError, match="not a file from a stream"):
        uq.stream(resume=tmp_path / "uq.pt")
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated"):
        uq.stream(resume=path)


def test_a_pickle_names_one_public_class():
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    Recorder(io.BytesIO(pickle.dumps(calibrated(preset="sharp").stream()))).load()
    assert {x for x in named if "lsuq" in x} == {"torch_lsuq.LabelShiftStream"}


@pytest.mark.parametrize("name", ["default", "sharp"])
@pytest.mark.parametrize("route", ["state", "holder", "pickle"])
def test_what_release_0_2_stored_keeps_its_trace_and_takes_labels(route, name):
    data, stored = expectations("0.2.0")["data"], load("0.2.0", f"streams/{name}.state")
    live = project.wrapper(name).calibrate(data["source"]).stream()
    if route == "pickle":
        live = unpickle("0.2.0", f"streams/{name}.pickle")
    elif route == "state":
        live.load_state_dict(stored)
    else:
        torch.nn.Sequential(live).load_state_dict({f"0.{key}": x for key, x in stored.items()})
    inputs, labels = data["target"]
    assert live._follower.trace().ends[-1] == len(labels)
    for _ in range(2):
        given = live(inputs)
        live.feedback(given, labels)
    assert populations.coverage(given.sets, labels) > 0.85
    assert same_state(pickle.loads(pickle.dumps(live)).state_dict(), live.state_dict())


@pytest.mark.parametrize("name", ["default", "sharp"])
def test_what_release_0_3_stored_keeps_its_labels_and_refits_with_them(name):
    live, data = unpickle("0.3.0", f"streams/{name}.pickle"), expectations("0.3.0")["data"]
    inputs, labels = (x[:50] for x in data["target"])
    assert "50 labels" in live.forecast().basis
    before = live(inputs).probs
    live.feedback(live(inputs[:5]), labels[:5])
    assert "55 labels" in live.forecast().basis
    kept = live._follower.recalibration.latest(55)[0].labels
    assert kept[:50].bincount().equal(labels.bincount())
    assert (live(inputs).probs - before).abs().mean() < 0.05
    assert same_state(pickle.loads(pickle.dumps(live)).state_dict(), live.state_dict())


def test_a_state_dict_that_does_not_fit_changes_nothing():
    uq = calibrated(populations.identity())
    live, other = uq.stream(), calibrated(populations.identity()).stream()
    feed(live, batches(FIRST, 4)[0])
    torch.nn.init.zeros_(other.model.weight)
    before, given = copy.deepcopy(live.state_dict()), other.state_dict()
    wrong = [
        uq.state_dict(),
        calibrated(populations.identity(), alpha=0.2).stream().state_dict(),
        {key: x for key, x in given.items() if not key.endswith("_trust")},
        given | {"extra": torch.zeros(1)},
        given | {"model.weight": torch.zeros(1)},
    ]
    for state in wrong:
        with pytest.raises((RuntimeError, ValueError)):
            live.load_state_dict(state)
        assert same_state(live.state_dict(), before)


def test_a_refused_batch_changes_nothing():
    live = calibrated().stream()
    before, logits = copy.deepcopy(live.state_dict()), torch.zeros(5, 3)
    for call in (
        lambda: live(torch.zeros(5, 4)),
        lambda: live.from_logits(logits, u=torch.zeros(4)),
        lambda: live.from_logits(logits, attention_mask=torch.ones(5)),
    ):
        with pytest.raises(ValueError, match=r"classes|shape|draw"):
            call()
    assert same_state(live.state_dict(), before)


def test_its_memory_does_not_grow():
    def sizes():
        return {name: x.untyped_storage().nbytes() for name, x in live.named_buffers()}

    live, logits = calibrated(score="adapted").stream(), batches(FIRST, 1, 5000)[0][0]
    live(logits[:60])
    before = sizes()
    feed(live, [logits[:60]] * 270)
    live.feedback(live(logits), logits.argmax(dim=1))
    assert sizes() == before


def test_the_trace_keeps_every_row_and_alarm_as_it_merges():
    recorder, mixes = Recorder(), torch.rand(1101, 2).double().softmax(dim=1)
    recorder.start(Snapshot(mixes[0], torch.tensor(False), mixes[0], mixes[0]))
    for block, mix in enumerate(mixes, start=1):
        recorder.count_labels(torch.tensor([True, True, False]))
        recorder.add(block, torch.tensor(60.0), Snapshot(mix, torch.tensor(block == 301), mix, mix))
    now = Snapshot(mix, torch.tensor(False), mix, mix)
    ends, means, alarms, labelled, covered = recorder.trace(torch.tensor(0), now)
    assert (labelled.sum(), covered.sum(), labelled[0]) == (3303, 2202, 24)
    assert ends.tolist() == [*range(480, 1101 * 60, 480), 1101 * 60]
    torch.testing.assert_close(means, torch.stack([x.mean(dim=0) for x in mixes.split(8)]))
    assert alarms.nonzero().tolist() == [[300 // 8]]


def test_the_plot_shows_the_mix_and_the_alarm():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    live = calibrated(class_names=["$a", "b$", "$^$"]).stream()
    assert len(live.plot().axes[0].lines) == 3
    feed(live, batches(FIRST, 10, 100)[0])
    feed(live, 3 * batches(SECOND, 5, 100)[0])
    live(torch.zeros(7, 3))
    figure = live.plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    rows, share = ax.lines[0].get_data()
    assert rows[-1] == 1507
    assert share[10] > 0.7
    assert share[-2] < 0.3
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a", "b$", "$^$", "alarm"]
    (band,) = ax.patches
    assert 1000 <= band.get_path().get_extents(band.get_patch_transform()).x0 <= 1200
    pyplot.close("all")


def test_what_it_cannot_make_good_is_refused():
    with pytest.raises(RuntimeError, match="not calibrated"):
        LabelShiftUQ().stream()
    with pytest.raises(ValueError, match="robust"):
        calibrated(method="robust").stream()
    uq = calibrated(confidence=0.9)
    with pytest.raises(ValueError, match=r"fork\(confidence=None\)"):
        uq.stream()
    assert not uq.fork(confidence=None).stream().alarm
    assert not calibrated(confidence=0.9, method="label-conditional").stream().alarm
    with pytest.raises(RuntimeError, match="Calibrate again"):
        LabelShiftUQ.load(OLD_FILE).stream()
    with pytest.raises(RuntimeError, match="Export the model alone"):
        torch.export.export(calibrated().stream(), (torch.zeros(4, 3),), strict=False)


def test_compiling_and_lower_precision_change_nothing():
    uq, logits = calibrated(torch.nn.Identity()), batches(SECOND, 12)[0]
    plain, halved, compiled = uq.stream(), uq.stream().bfloat16(), uq.stream()
    expected = feed(plain, logits)[0]
    with torch.autocast("cpu"):
        assert feed(halved, logits)[0].equal(expected)
    run = torch.compile(compiled, backend="eager")
    assert torch.stack([run(batch).sets for batch in logits]).equal(expected)
    assert plain.target_prior.equal(halved.target_prior)
    assert plain.target_prior.equal(compiled.target_prior)


def steps_without_waiting(live, device, shape):
    logits = torch.empty(shape, device=device)
    with Watch() as watch:
        outputs = [x for _ in range(4) for x in live(logits)]  # they end a block
        prior = live.target_prior
    assert watch.calls > 200
    assert not watch.offenders
    assert all(x.device == logits.device for x in (*outputs, prior))


@pytest.mark.parametrize("options", [*OPTIONS, {"layout": "tokens"}], ids=str)
def test_a_step_never_waits_for_the_device(options):
    logits, labels = populations.source()
    if "layout" in options:
        logits, labels = logits.view(-1, 4, 3), labels.view(-1, 4)
    uq = LabelShiftUQ(torch.nn.Identity(), seed=0, **options).calibrate((logits, labels))
    taught = uq.stream()
    taught.feedback(taught(logits[:20]), labels[:20])
    steps_without_waiting(taught.to("meta"), "meta", logits[:20].shape)
    steps_without_waiting(uq.stream().to("meta"), "meta", logits[:20].shape)
    if torch.__version__ < "2.14":
        pytest.skip("fake tensors ask torch 2.7 for a driver")
    live = uq.stream()
    with FakeTensorMode():
        live._apply(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"))
        steps_without_waiting(live, "cuda", (20, *logits.shape[1:]))


def test_the_state_moves_to_the_inputs_device():
    uq = calibrated()
    live = uq.stream()
    assert live(torch.empty(70, 3, device="meta")).sets.is_meta
    assert live.target_prior.is_meta
    assert uq.target_prior.is_cpu


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="no accelerator")
@EACH
def test_an_accelerator_agrees_with_the_cpu(options):
    uq, logits = calibrated(**options), batches(SECOND, 20)[0]
    here, there = uq.stream(), uq.stream()
    sets = feed(there, logits.to(torch.accelerator.current_accelerator()))[0].cpu()
    assert (sets != feed(here, logits)[0]).float().mean() < 0.01
    torch.testing.assert_close(there.target_prior.cpu(), here.target_prior, atol=1e-3, rtol=0)
