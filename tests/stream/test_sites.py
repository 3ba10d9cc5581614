"""A stream from a wrapper with a history."""

import pickle

import pytest
import torch

from tests import populations
from tests.history.common import calibrated, site, sites
from tests.stream.common import feed, same_state
from tests.stream.test_state import steps_without_waiting
from torch_lsuq import LabelShiftWarning
from torch_lsuq._stream.sites import adapted_to

OPTIONS = [{}, {"preset": "default"}, {"method": "label-conditional"}]
EACH = pytest.mark.parametrize("options", OPTIONS, ids=str)


def with_history(**options):
    return calibrated(include_top=False, **options).add_history(sites(8, spread=0.05))


def typical(rows):
    return site(rows, spread=0.0)


@EACH
def test_it_starts_as_the_wrapper_and_goes_on_as_adapting_to_its_latest_rows(options):
    uq, (logits, _), u = with_history(**options), typical(1400), torch.rand(1000)
    live = uq.adapt(logits[:400]).stream()
    torch.testing.assert_close(live.target_prior, uq.target_prior)
    for _ in range(2):
        ours, theirs = (x.from_logits(logits[400:], u=u) for x in (live, uq))
        torch.testing.assert_close(ours.probs, theirs.probs, atol=2e-3, rtol=0)
        assert (ours.sets != theirs.sets).float().mean() < 0.01
        uq.adapt(logits[-400:])
    torch.testing.assert_close(live.target_prior, uq.target_prior, atol=2e-3, rtol=0)
    forecast = live.forecast()
    assert "8 earlier sites" in forecast.basis
    assert "approximate" in forecast.verdict
    assert forecast["accuracy"] == pytest.approx(uq.forecast()["accuracy"], abs=1e-3)


def test_without_a_target_it_covers_from_the_first_batch_unless_label_shift_is_assumed():
    uq, (logits, labels) = with_history(), typical(3000)
    assert 0.87 < populations.coverage(uq.stream()(logits).sets, labels) < 0.93
    plain = calibrated(include_top=False, assume="label-shift")
    with pytest.warns(LabelShiftWarning, match="only backtest"):
        assumed = plain.fork().add_history(sites(4))
    ours, theirs = (feed(x.stream(), logits.view(3, 1000, 3)) for x in (assumed, plain))
    assert all(map(torch.equal, ours, theirs))
    assert populations.coverage(ours[0].flatten(0, 1), labels) < 0.85


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_the_alarm_is_the_wrappers_for_the_latest_rows():
    uq, found = with_history(), []
    live = uq.stream()
    for gap in (1.3, 1.6, 2.0, 4.0, 1.3):
        live(logits := site(400, gap, 0.0)[0])
        live(torch.full((500, 3), torch.nan))
        found.append(live.alarm)
        assert live.alarm == adapted_to(uq._correction, logits).alarm
        assert live.alarm == ("unusual" in live.forecast().verdict)
    assert found[3]
    assert not found[0]
    assert not found[4]


@EACH
@pytest.mark.parametrize("at_start", [False, True])
def test_labels_take_over(options, at_start):
    uq, (logits, labels) = with_history(**options), site(4000, gap=0.7, spread=0.0)
    logits = 1.2 * logits
    blind = uq.stream()
    if at_start:
        live = uq.adapt(labelled=(logits[:600], labels[:600])).stream()
    else:
        live = uq.stream()
        for batch, own in zip(logits[:600].split(200), labels[:600].split(200), strict=True):
            live.feedback(live(batch), own)
    blind(logits[:600])
    assert "labels" in live.forecast().basis
    assert populations.coverage(live(logits[600:]).sets, labels[600:]) > 0.85
    assert populations.coverage(blind(logits[600:]).sets, labels[600:]) < 0.85


def test_it_resumes_exactly_and_never_waits_for_the_device(tmp_path):
    uq, (logits, labels) = with_history(), typical(500)
    live = uq.stream()
    steps_without_waiting(uq.stream().to("meta"), "meta", (20, 3))
    live.feedback(live(logits[:90]), labels[:90])
    live.save(tmp_path / "live.pt")
    twins = uq.stream(resume=tmp_path / "live.pt"), pickle.loads(pickle.dumps(live)), uq.stream()
    twins[2].load_state_dict(live.state_dict())
    expected = feed(live, logits[100:].view(8, 50, 3))
    for twin in twins:
        assert all(map(torch.equal, feed(twin, logits[100:].view(8, 50, 3)), expected))
        assert same_state(twin.state_dict(), live.state_dict())
    steps_without_waiting(live.to("meta"), "meta", (20, 3))
