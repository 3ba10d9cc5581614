"""``other_class``: one more column, for rows of none of the model's classes."""

import copy
import io
import pickle

import pandas as pd
import pytest
import torch
from torch import nn

from tests.callback import project
from tests.populations import coverage, identity, mean_and_error
from tests.test_devices import Watch
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._stats.sample import Sample
from torch_lsuq.shift._other_class import OtherClass, stand_ins

K, NAME, NAMES = 4, "out of scope", list("abcd")
SHIFTED = (0.5, 0.3, 0.1, 0.1)


def draw(rows, other, mix=(0.25,) * K, gap=4.0):
    shares = torch.tensor([*((1 - other) * x for x in mix), other])
    labels = torch.multinomial(shares, rows, True)
    return 2 * (torch.randn(rows, len(mix)) + gap * torch.eye(len(shares))[labels, :-1]), labels


def calibrated(other=0.03, model=None, rows=2000, **options):
    return LabelShiftUQ(model, other_class=NAME, seed=0, **options).calibrate(draw(rows, other))


def adapted(other=0.03, model=None, **options):
    return calibrated(other, model, **options).adapt(draw(1000, 0.2, SHIFTED)[0])


def same(uq, twin):
    logits, u = draw(200, 0.2)[0], torch.rand(200)
    ours, theirs = (x.from_logits(logits, u=u) for x in (uq, twin))
    return all(a.float().allclose(b.float(), atol=1e-5) for a, b in zip(ours, theirs, strict=True))


def test_each_row_is_as_far_as_if_it_had_been_left_out():
    logits, labels = draw(60, 0.0)
    part = OtherClass()
    part.fit(Sample(logits, labels))
    found = part._fit_distances(logits, labels, labels < K).gather(1, labels[:, None])[:, 0]

    def residuals(x, y):
        return x - torch.stack([x[y == k].mean(dim=0) for k in range(K)])[y]

    ridge = (residuals(logits, labels).square().sum() / 60 + 1e-3) * torch.eye(K)
    for row in range(60):
        x, y = (column[torch.arange(60) != row] for column in (logits, labels))
        gap, rest = logits[row] - x[y == labels[row]].mean(dim=0), residuals(x, y)
        expected = float(gap @ torch.linalg.solve((rest.T @ rest + ridge) / 60, gap))
        assert float(found[row]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("evidence", ["source", "target", "none"])
@pytest.mark.filterwarnings("ignore:Label shift does not explain")
def test_coverage_share_and_error_bound(evidence):
    found = []
    for _ in range(12):
        uq = calibrated(0.025 * (evidence == "source"), preset="sharp")
        x, y = draw(4000, 0.2, SHIFTED)
        uq.adapt(x[:1000], labelled=(x[:100], y[:100]) if evidence == "target" else None)
        scored = uq.policy(max_error=0.1).evaluate((x, y))
        share = abs(float(uq.target_prior[-1]) - 0.2)
        found.append((coverage(uq(x).sets, y), share, scored["error"] > 0.1, scored["answered"]))
        if "does not explain" not in (guarantee := uq.diagnostics.set_guarantee):
            assert guarantee.startswith("none") == (evidence == "none")
    covered, share, broken, answered = torch.tensor(found).T
    mean, error = mean_and_error(covered.tolist())
    assert mean > 0.9 - 3 * error
    assert share.mean() < 0.04
    assert broken.sum() <= 2
    assert answered.mean() > 0.8


def test_without_labels_nothing_is_promised_and_the_verdicts_say_why():
    uq, test = adapted(0.0), draw(1000, 0.2, SHIFTED)
    said = [uq.diagnostics, uq.forecast(), uq.evaluate(test), uq.policy(max_error=0.1)]
    for text in map(str, said):
        assert "no labelled row shows the other class" in " ".join(text.lower().split())
    assert uq.forecast()["accuracy"].value == pytest.approx(said[2]["accuracy"], abs=0.05)


def test_a_shift_of_the_mix_alone_is_no_new_class():
    uq = calibrated(0.0, preset="sharp").adapt(draw(2000, 0.0, (0.85, 0.05, 0.05, 0.05))[0])
    assert uq.target_prior[-1] < 0.04


def test_stand_ins_are_not_found_among_ties():
    tied = torch.zeros(1000, K + 1)
    assert len(stand_ins(Sample(tied, torch.arange(1000) % K), tied)) == 10


@pytest.mark.parametrize("preset", ["default", "sharp", "paper"])
def test_a_target_leaves_no_trace_in_the_next(preset):
    uq, target = calibrated(0.0, preset=preset), draw(1000, 0.1)[0]
    used = uq.fork().adapt(draw(1000, 0.5)[0])
    assert same(uq.fork().adapt(target), used.fork().adapt(target))
    assert same(uq.fork().adapt(weights=[1, 2, 1, 2, 0]), used.adapt(weights=[1, 2, 1, 2, 0]))


def test_a_failed_adapt_keeps_the_earlier_stand_ins():
    uq = adapted(0.0)
    before, (x, y) = uq.fork(), draw(500, 0.6)
    with pytest.raises(ValueError, match="Labels must lie") as error:
        uq.adapt(x, labelled=(x, y + 1))
    assert "other_class" not in str(error.value)
    assert same(uq, before)


@pytest.mark.parametrize("names", [None, NAMES])
def test_the_name_serves_wherever_the_index_does(names):
    (x, y), spelled = draw(2000, 0.05), [*(names or range(K)), NAME]
    options = {"other_class": NAME, "class_names": names, "preset": "sharp", "seed": 0}
    uq, twin = LabelShiftUQ(**options), LabelShiftUQ(**options)
    uq.calibrate((x, y)).adapt(prior=[0.7, 0, 0, 0, 0.3])
    twin.calibrate((x, [spelled[k] for k in y])).adapt(prior={0: 0.7, NAME: 0.3})
    assert same(uq, twin)
    assert uq.class_names == tuple(map(str, spelled))
    assert uq.names(torch.eye(K + 1, dtype=torch.bool))[-1] == [NAME]
    for aim in ("recall", "precision"):
        by_name, by_index = (uq.policy(**{aim: {key: 0.7}}) for key in (NAME, K))
        assert by_name.cutoffs.equal(by_index.cutoffs)
    costs = pd.DataFrame((1 - torch.eye(K + 1)).numpy(), spelled, spelled).iloc[::-1]
    policy = uq.policy(costs=costs)
    assert policy.names(policy(torch.zeros(1, K))) == [NAME]


def test_tables_and_probabilities_have_only_the_models_columns():
    (x, y), options = draw(2000, 0.05), {"class_names": NAMES, "outputs": "probs"}
    table = pd.DataFrame(x.softmax(dim=1).numpy(), columns=NAMES)
    uq = LabelShiftUQ(other_class=NAME, **options).calibrate((table[NAMES[::-1]], y))
    assert uq(table).probs.allclose(uq(x.softmax(dim=1)).probs)
    with pytest.warns(LabelShiftWarning, match="look like probabilities"):
        LabelShiftUQ(other_class=NAME).calibrate((x.softmax(dim=1), y))


def test_one_logit_is_two_classes_and_the_other():
    x, y = draw(2000, 0.1, (0.5, 0.5))
    uq = LabelShiftUQ(other_class=NAME).calibrate((x[:, 1] - x[:, 0], y))
    assert uq(torch.tensor([-8.0, 0.0, 8.0])).probs.argmax(dim=1).tolist() == [0, 2, 1]


@pytest.mark.parametrize("layout", ["tokens", "pixels"])
def test_positions_in_groups(layout):
    def shaped(x, y):
        x = x.view(-1, 5, K)
        return x.mT if layout == "pixels" else x, y.view(-1, 5)

    uq = LabelShiftUQ(other_class=NAME, layout=layout, seed=0).calibrate(shaped(*draw(3000, 0.0)))
    x, y = shaped(*draw(1500, 0.2))
    assert uq.adapt(x).target_prior[-1] == pytest.approx(0.2, abs=0.05)
    assert uq.evaluate((x, y))["coverage"] > 0.87
    assert uq.from_logits(uq(x).logits).probs.equal(uq(x).probs)


def test_the_source_goes_through_the_network_once_and_its_logits_come_back():
    model, rows = identity(K), []
    model.register_forward_hook(lambda _, inputs, output: rows.append(len(output)))
    x, y = draw(2000, 0.0)
    uq = LabelShiftUQ(model, other_class=NAME).calibrate(zip(x.split(64), y.split(64), strict=True))
    assert sum(rows) == 2000
    found = uq.adapt(draw(500, 0.2)[0])(x)
    assert found.logits[:, :K].equal(x)
    assert uq.from_logits(found.logits).probs.equal(found.probs)
    assert uq.p_values(found.logits).shape == (2000, K + 1)
    uq.model = nn.Linear(K, K + 1)
    with pytest.raises(ValueError, match="outputs for 4 classes"):
        uq(x)


def test_masked_and_unusable_rows():
    x, y = draw(2000, 0.03)
    x[(y != 0) & (torch.rand(2000) < 0.1), 0] = -torch.inf
    uq = LabelShiftUQ(other_class=NAME).calibrate((x, y))
    assert uq(x).probs.isfinite().all()
    broken = torch.tensor([[torch.nan, 0, 0, 0], [torch.inf, 0, 0, 0], [-torch.inf] * K])
    assert uq(broken).sets.all()
    assert uq(broken).probs.isnan().all()


@pytest.mark.parametrize("other", [0.0, 0.03])
def test_a_stream_follows_the_share_and_takes_feedback(other):
    live = adapted(other, preset="sharp").stream()
    for _ in range(40):
        x, y = draw(50, 0.4)
        prediction = live(x)
    assert live.target_prior[-1] == pytest.approx(0.4, abs=0.1)
    assert ("no labelled row" in " ".join(str(live.forecast()).split())) == (not other)
    live.feedback(prediction, [NAME if k == K else k for k in y.tolist()])
    assert live.from_logits(prediction.logits).sets.shape == (50, K + 1)


@pytest.mark.parametrize("other", [0.0, 0.03])
def test_a_history_and_its_backtest(other):
    uq = calibrated(other, preset="sharp").add_history({s: draw(300, 0.15) for s in range(5)})
    x, y = draw(2000, 0.15)
    assert uq.adapt(x).evaluate((x, y))["coverage"] > 0.87
    assert uq.target_prior[-1] == pytest.approx(0.15, abs=0.04)
    assert "history" in uq.diagnostics.set_guarantee
    assert uq.backtest(max_error=0.1).to_pandas()["coverage"].mean() > 0.87


@pytest.mark.parametrize("other", [0.0, 0.03])
def test_stored_state_predicts_and_adapts_alike(other, tmp_path):
    uq, target = adapted(other, class_names=NAMES), draw(500, 0.4)[0]
    uq.save(tmp_path / "uq.pt")
    loaded = LabelShiftUQ(other_class=NAME, seed=0)
    loaded.load_state_dict(uq.state_dict())
    for twin in (LabelShiftUQ.load(tmp_path / "uq.pt"), pickle.loads(pickle.dumps(uq)), loaded):
        assert same(uq, twin)
        assert same(copy.deepcopy(uq).adapt(target), twin.adapt(target))
    with pytest.raises(ValueError, match="other_class"):
        LabelShiftUQ().load_state_dict(uq.state_dict())


def test_compiling_exporting_and_autocast():
    uq, x = adapted(model=identity(K), randomized=False), draw(64, 0.2)[0]
    expected, results = uq(x), [torch.compile(uq, fullgraph=True, backend="aot_eager")(x)]
    if torch.__version__ >= "2.14":  # 2.7 cannot export any batch size, or save infinities
        shapes = {"args": ({0: torch.export.Dim("n")},)}
        program = torch.export.export(uq, (x[:8].clone(),), dynamic_shapes=shapes)
        torch.export.save(program, file := io.BytesIO())
        results.append(torch.export.load(file).module()(x))
    for found in results:
        assert found.sets.equal(expected.sets)
        assert found.logits.allclose(expected.logits, atol=1e-4)
    with torch.autocast("cpu"):
        assert uq.from_logits(x).logits.equal(expected.logits)


def test_folds_weaken_a_finite_sample_guarantee():
    apart, crossed = (calibrated(folds=x).adapt(weights=[1.0] * 5) for x in (None, 5))
    assert apart.diagnostics.set_guarantee.startswith("finite-sample")
    assert crossed.diagnostics.set_guarantee.startswith("asymptotic")


def test_without_the_option_the_errors_offer_it():
    x, y = draw(500, 0.1)
    for labels in (y, [[*NAMES, NAME][k] for k in y]):
        with pytest.raises(ValueError, match="other_class='out of scope'"):
            LabelShiftUQ(class_names=NAMES).calibrate((x, labels))


@pytest.mark.parametrize(
    ("options", "other", "words"),
    [
        ({"other_class": True}, 0.1, "must be a name"),
        ({"other_class": "a", "class_names": NAMES}, 0.1, "one of the model's classes"),
        ({"class_names": [*NAMES, "rest"]}, 0.1, "Leave other_class out"),
        ({"ignore_index": K}, 0.1, "cannot be the ignore_index"),
        ({}, 1.0, "rows of the model's own classes"),
    ],
)
def test_what_is_refused(options, other, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LabelShiftUQ(**{"other_class": NAME} | options).calibrate(draw(200, other))


def test_a_batch_does_not_wait_for_the_device():
    uq, logits = adapted(0.0).to("meta"), torch.empty(8, K, device="meta")
    with Watch() as watch:
        found = uq.from_logits(uq(logits).logits.half())
    assert not watch.offenders
    assert all(x.is_meta and x.shape == (8, K + 1) for x in found)


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_the_callback_does_what_the_wrapper_does(tmp_path):
    from tests.stored.project import trainer

    module, callback = project.Classifier(), project.attached(other_class=NAME)
    runner = trainer(tmp_path, callback)
    runner.fit(module, project.train())
    (result,) = runner.test(module, project.labelled_target(), verbose=False)
    assert len(callback.uq.weights) == 4
    project.assert_same_calibration(callback.uq, project.by_hand(module, other_class=NAME))
    project.assert_reports(result, callback.uq)
