"""A policy follows the wrapper's rules."""

import copy
import io
import pickle

import pytest
import torch
from matplotlib import pyplot

from tests import populations
from tests.data.test_layouts import arranged
from tests.decisions.common import AIMS, NAMES, adapted, assert_same, awkward_rows
from tests.simulated_cuda import SimulatedCuda
from tests.test_deployment import ANY_BATCH, in_onnxruntime, needs_recent_torch
from tests.test_devices import Watch
from torch_lsuq import ABSTAIN, LabelShiftUQ

each_aim = pytest.mark.parametrize("aim", AIMS.values(), ids=AIMS)


@pytest.fixture(scope="module")
def uq():
    torch.manual_seed(0)
    return adapted(populations.identity()).eval()


@pytest.mark.parametrize("calibration", ["auto", "scaling", "classwise", None])
def test_unusable_rows_abstain_and_leave_the_others_alone(calibration):
    uq, logits = LabelShiftUQ(calibration=calibration, class_names=NAMES), awkward_rows()
    uq.calibrate(populations.source())
    for aim in ({"max_error": 0.1}, AIMS["recall"], {"costs": 1 - torch.eye(3)}):
        policy = uq.policy(**aim)
        assert policy(logits).tolist() == [ABSTAIN] * 2 + policy(logits[2:]).tolist()
        assert policy(logits[:0]).shape == (0,)
        assert (policy(logits.bfloat16()) == policy(logits.double())).float().mean() > 0.9
    assert policy.evaluate((logits[:2], torch.tensor([0, 1])))["cost"] == 1
    with pytest.raises(ValueError, match="classes"):
        policy(torch.zeros(5, 4))


@pytest.mark.parametrize(("layout", "shape"), [("tokens", (12,)), ("pixels", (4, 3))])
def test_positions_are_decided_as_rows(layout, shape):
    source, (logits, labels) = populations.source(2400), populations.target(600)
    labels[::7] = -100
    flat = LabelShiftUQ(seed=0, group_fn=lambda batch: batch[2])
    flat = flat.calibrate((*source, torch.arange(2400) // 12)).policy(max_error=0.05)
    uq = LabelShiftUQ(seed=0, layout=layout, group_fn=lambda batch: batch[2])
    uq.calibrate((*(arranged(x, layout, shape) for x in source), torch.arange(200)))
    policy, test = uq.policy(max_error=0.05), [arranged(x, layout, shape) for x in (logits, labels)]
    assert policy(test[0]).equal(flat(logits).view(50, *shape))
    assert_same(
        policy.evaluate(tuple(test)), flat.evaluate((logits[labels >= 0], labels[labels >= 0]))
    )


def test_it_draws_nothing_and_is_apart_from_its_wrapper(uq):
    twin, logits, state = uq.fork(), awkward_rows(), torch.get_rng_state()
    policy = twin.policy(max_error=0.08)
    actions, forecast = policy(logits), policy.forecast()
    assert torch.get_rng_state().equal(state)
    twin.adapt(prior=[0.8, 0.1, 0.1])
    policy.cutoffs.zero_()
    assert policy(logits).equal(actions)
    assert_same(dict(policy.forecast()), dict(forecast))
    assert policy.model is uq.model


@each_aim
def test_a_batch_needs_no_host_sync(uq, aim):
    policy, logits = copy.deepcopy(uq.policy(**aim)).to("meta"), torch.empty(8, 3, device="meta")
    with Watch() as watch:
        actions = policy(logits)
    assert watch.calls > 10
    assert not watch.offenders
    assert (actions.shape, actions.device) == ((8,), logits.device)


def test_the_whole_job_suits_deterministic_cuda_and_any_default_device(uq):
    with SimulatedCuda() as cuda:
        source = tuple(x.to("cuda") for x in (*populations.source(900), torch.arange(900) // 2))
        there = LabelShiftUQ(class_names=NAMES, group_fn=lambda batch: batch[2]).calibrate(source)
        for twin in (there, there.fork().adapt(labelled=source)):
            for aim in ({"max_error": 0.1}, {"recall": {1: 0.8}}, AIMS["costs"]):
                policy = twin.policy(**aim)
                assert policy.cutoffs.is_cuda
                assert policy.evaluate(source)["answered"] > 0.5
            assert policy.forecast()["answered"].value > 0.5
    assert not cuda.refused
    data = populations.target(100)
    with torch.device("meta"):
        found = [uq.policy(**aim).evaluate(data) for aim in AIMS.values()]
    assert_same(found, [uq.policy(**aim).evaluate(data) for aim in AIMS.values()])


class Both(torch.nn.Module):
    def __init__(self, uq):
        super().__init__()
        self.by_cutoffs, self.by_costs = (uq.policy(**AIMS[x]) for x in ("precision", "costs"))

    def forward(self, inputs):
        return self.by_cutoffs(inputs), self.by_costs.from_logits(inputs)


@needs_recent_torch
def test_it_compiles_and_exports(tmp_path):
    both, logits = Both(adapted(populations.identity(), preset="sharp")).eval(), awkward_rows()
    assert_same(torch.compile(both, fullgraph=True, backend="eager")(logits), both(logits))
    found = in_onnxruntime(
        both, [logits], ANY_BATCH[0], tmp_path / "policy.onnx"
    )  # by torch.export
    assert_same(found, both(logits))


@each_aim
def test_it_is_stored_whole(uq, aim, tmp_path):
    policy, logits = uq.policy(**aim), awkward_rows()
    torch.save(policy.state_dict(), file := io.BytesIO())
    other = adapted(populations.identity()).policy(max_error=0.3)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    uq.save(tmp_path / "uq.pt")
    again = LabelShiftUQ.load(tmp_path / "uq.pt", uq.model).policy(**aim)
    pickled = pickle.dumps(policy)
    assert b"torch_lsuq._" not in pickled
    for twin in (
        other,
        again,
        pickle.loads(pickled),
        copy.copy(policy),
        copy.deepcopy(policy).half().float(),
    ):
        assert twin(logits).equal(policy(logits))
        assert twin.cutoffs.equal(policy.cutoffs)
        assert repr(twin) == repr(policy)
    assert_same(pickle.loads(pickle.dumps(other.forecast())), dict(policy.forecast()))


def test_a_state_dict_that_does_not_fit_changes_nothing(uq):
    policy, logits = copy.deepcopy(uq.policy(max_error=0.08)), awkward_rows()
    expected, other = policy(logits), adapted(populations.identity(), alpha=0.2)
    state = uq.policy(**AIMS["costs"]).state_dict() | {"model.weight": torch.zeros(3, 3)}
    del state["_rule.costs"]
    for wrong in (state, uq.state_dict(), other.policy(max_error=0.2).state_dict()):
        with pytest.raises((RuntimeError, ValueError), match="state dict"):
            policy.load_state_dict(wrong)
        assert policy(logits).equal(expected)


@pytest.mark.parametrize(
    ("kind", "x", "y"), [("max_error", "answered", "error"), ("recall", "recall", "precision")]
)
def test_the_picture_marks_the_forecast_and_its_legend_covers_nothing(uq, kind, x, y):
    policy = uq.fork(class_names=["$\\ill<b>$", "well", "unclear"])
    policy = policy.policy(**{kind: 0.08 if kind == "max_error" else {0: 0.9}})
    figure, forecast = policy.plot(), policy.forecast()
    figure.canvas.draw()
    (ax,) = figure.axes
    (point,) = [line for line in ax.lines if line.get_label() == "this policy"]
    expected = [float(torch.as_tensor(forecast[key].value).flatten()[0]) for key in (x, y)]
    assert point.get_xydata()[0].tolist() == pytest.approx(expected)
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 <= ax.xaxis.label.get_window_extent().y0
    pyplot.close(figure)
    assert f"{forecast['error'].value:.3f}" in repr(forecast)
    assert "ill&lt;b&gt;" in forecast._repr_html_()
