"""What every row of each table must do, and that a new part needs no more than its row."""

from dataclasses import dataclass

import pytest
import torch
from torch import Tensor

from tests import populations
from torch_lsuq import BBSE, MLLS, RAPS, RLLS, ConformalPredictor, LabelShiftUQ
from torch_lsuq._engine.options import CALIBRATORS
from torch_lsuq._parts.summary import Needs
from torch_lsuq._stats.guarantee import Guarantee
from torch_lsuq.calibration._base import Calibrator
from torch_lsuq.conformal._rules import RULES, Need, Rule
from torch_lsuq.conformal._scores import SCORES, Score
from torch_lsuq.shift._base import Estimator
from torch_lsuq.shift._estimators import ESTIMATORS

# Of so many targets, one may well raise a false alarm.
pytestmark = pytest.mark.filterwarnings("ignore:Label shift does not explain")

KINDS = ("finite-sample", "asymptotic", "approximate", "none")


def adapted(**options):
    uq = LabelShiftUQ(seed=0, **options).calibrate(populations.source(4000))
    return uq.adapt(populations.target(3000)[0])


def assert_survives_saving(uq, folder, **again):
    uq.save(folder / "uq.pt")
    loaded = LabelShiftUQ.load(folder / "uq.pt", **again)
    logits, u = populations.target(300)[0], torch.rand(300)
    for _ in range(2):
        first, second = (x.from_logits(logits, u=u) for x in (uq, loaded))
        torch.testing.assert_close(first, second)
        uq.adapt(logits), loaded.adapt(logits)


@pytest.mark.parametrize("method", RULES)
def test_a_method(method, tmp_path):
    uq = adapted(method=method)
    assert uq.diagnostics.set_guarantee.startswith(KINDS)
    data = populations.target(4000) if RULES[method].corrects else populations.source(4000)
    assert uq.evaluate(data)["coverage"] > 0.87
    assert_survives_saving(uq, tmp_path)


@pytest.mark.parametrize("score", SCORES.named)
def test_a_score(score, tmp_path):
    part, (logits, labels), u = SCORES.resolve(score), populations.source(50), torch.rand(50, 1)
    scores = part.all_labels(logits, u, None)
    torch.testing.assert_close(
        part.one_label(logits, labels[:, None], u, None), scores.gather(1, labels[:, None])
    )
    assert part.accepts(logits, u, None, part.relaxed(scores)).all()
    assert (part.published(scores.flatten().sort().values).diff() >= 0).all()
    uq = adapted(score=score, include_top=False)
    assert uq.evaluate(populations.target(4000))["coverage"] == pytest.approx(0.9, abs=0.035)
    assert_survives_saving(uq, tmp_path)


@pytest.mark.parametrize("estimator", ESTIMATORS.named)
def test_an_estimator(estimator, tmp_path):
    uq = adapted(estimator=estimator)
    assert (uq.weights >= 0).all()
    assert float(uq.weights @ uq.source_prior) == pytest.approx(1)
    assert uq.target_prior.tolist() == pytest.approx(populations.TARGET, abs=0.05)
    assert_survives_saving(uq, tmp_path)


@pytest.mark.parametrize("calibration", [name for name in CALIBRATORS if name])
def test_a_calibrator(calibration, tmp_path):
    uq = adapted(calibration=calibration)
    probs = uq(populations.target(4000)[0]).probs
    torch.testing.assert_close(probs.sum(dim=1), torch.ones(4000))
    assert probs.mean(dim=0).tolist() == pytest.approx(populations.TARGET, abs=0.05)
    assert uq.diagnostics.probability_guarantee.startswith(KINDS)
    assert_survives_saving(uq, tmp_path)


def test_one_class_and_one_row_make_a_new_part(monkeypatch, tmp_path):
    class Highest(Rule):
        needs = Need.NOTHING

        def ranks(self, labels, weights, alpha):
            return torch.full_like(weights.lower * alpha, len(labels) - 1).long()

        def guarantee(self, target):
            return Guarantee.none("it is a test")

    class Negated(Score):
        def all_labels(self, logits, u, ties):
            return -logits

    class Counting(Estimator):
        _rates: Tensor

        def _fit(self, source):
            self._store(source.device, _rates=source.counts("top") / len(source))

        def _estimate(self, target):
            return (target.counts("top") / len(target) / self._rates).double()

    class Constant(Calibrator):
        _mix: Tensor
        name = slot = "constant"
        calibration_needs = Needs()

        def _fit(self, estimation, calibration):
            self._store(calibration.device, _mix=calibration.counts().float())

        def _probs(self, logits):
            return (self._mix * self._weights).log().softmax(dim=0).expand_as(logits)

    monkeypatch.setitem(RULES, "highest", Highest())
    monkeypatch.setitem(SCORES.named, "negated", Negated)
    monkeypatch.setitem(ESTIMATORS.named, "counting", Counting)
    monkeypatch.setitem(CALIBRATORS, "constant", (Constant,))
    uq = adapted(method="highest", score="negated", estimator="counting", calibration="constant")
    report = uq.evaluate(populations.target())
    assert report["coverage"] > 0.99
    assert (report.diagnostics.set_guarantee, report.diagnostics.calibration) == (
        "none: it is a test",
        "constant",
    )
    assert_survives_saving(uq, tmp_path)


def test_a_subclass_of_a_score_is_given_again_on_loading(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Mine(RAPS):
        note: Tensor = None

    score = Mine(penalty=0.3, free_ranks=1, note=torch.ones(2))
    uq = adapted(score=score)
    assert_survives_saving(uq, tmp_path, score=score)
    with pytest.raises(ValueError, match="Pass it again"):
        LabelShiftUQ.load(tmp_path / "uq.pt")
    with pytest.raises(ValueError, match="calibrated with score"):
        LabelShiftUQ.load(tmp_path / "uq.pt", score=Mine())


@pytest.mark.parametrize("base", [BBSE, RLLS, MLLS])
def test_a_subclass_of_an_estimator_has_its_overrides_called(base, tmp_path):
    class Halfway(base):
        def __init__(self, share):
            super().__init__()
            self.share = share

        def forward(self, logits):
            return 1 + self.share * (super().forward(logits) - 1)

    uq = adapted(estimator=Halfway(0.5))
    torch.manual_seed(0)
    torch.testing.assert_close(uq.weights, (1 + adapted(estimator=base()).weights) / 2)
    assert_survives_saving(uq, tmp_path, estimator=Halfway(0.5))


class Grown(ConformalPredictor):
    """As the predictor may be in a later release."""

    _extra: "Tensor"

    def __init__(self, knob=3):
        super().__init__()
        self.knob, self.child = knob, BBSE()

    def settings(self):
        return {**super().settings(), "knob": self.knob}


def test_state_loads_into_a_part_that_has_grown():
    data = populations.source()
    old, grown = ConformalPredictor().fit(*data), Grown()
    grown.child.fit(*data)
    grown.load_state_dict(old.state_dict())
    assert grown.thresholds.equal(old.thresholds)
    assert not grown._extra.numel()
    assert not any(buffer.numel() for buffer in grown.child.buffers())
    with pytest.raises(ValueError, match="calibrated with knob=3"):
        Grown(knob=4).load_state_dict(old.state_dict())


def test_damaged_and_newer_state_is_still_refused():
    state = Grown().fit(*populations.source()).state_dict()
    for lost in ("_scores", "_extra", "child._confusion"):
        with pytest.raises(RuntimeError, match="Missing"):
            Grown().load_state_dict({key: x for key, x in state.items() if key != lost})
    with pytest.raises(ValueError, match="Upgrade"):
        ConformalPredictor().load_state_dict(state)


def test_a_subclass_keeps_the_buffers_that_it_registered():
    class Capped(BBSE):
        def __init__(self):
            super().__init__()
            self.register_buffer("cap", torch.full((3,), 1.5))

        def forward(self, logits):
            return super().forward(logits).minimum(self.cap)

    assert Capped().fit(*populations.source())(populations.target()[0]).max() == 1.5
    uq = LabelShiftUQ(estimator=Capped()).calibrate(populations.source())
    assert uq.adapt(populations.target()).weights.max() < 2.5
