"""Inputs, results, stored state, export and the callback."""

import copy
import io
import json
import pickle

import lightning.pytorch as pl
import pandas as pd
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import brier_score_loss, precision_score, recall_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import LinearSVC
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.callback.project import QUIET
from tests.multilabel.common import NAMES, THETA, draw, row_recall
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning, MultilabelShiftUQ


@pytest.fixture
def source():
    return draw(1500)


@pytest.fixture
def target(source):
    return draw(1000, THETA)


@pytest.fixture
def uq(source, target):
    return MultilabelShiftUQ(class_names=NAMES).calibrate(source).adapt(target[0])


def network():
    layer = nn.Linear(5, 5)
    nn.init.eye_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def loader(data):
    return DataLoader(TensorDataset(*data), 256)


def assert_alike(first, second, z, atol=0):
    for ours, theirs in zip(first(z)[:2], second(z)[:2], strict=True):
        torch.testing.assert_close(ours, theirs, atol=atol, rtol=0)


def test_every_form_of_data_gives_one_calibration(uq, source, target):
    (z, y), frame = source, lambda x: pd.DataFrame(x.numpy(), columns=NAMES)
    padded = torch.cat([z, z[:9]]), torch.cat([y, torch.full((9, 5), -100)])
    tables = frame(z), frame(y)[NAMES[::-1]]
    for data in (loader(source), (z.numpy(), y.bool().numpy()), (z, y.float()), padded, tables):
        assert_alike(MultilabelShiftUQ().calibrate(data).adapt(target[0]), uq, z, 1e-5)
    probs = (
        MultilabelShiftUQ(outputs="probs").calibrate((z.sigmoid(), y)).adapt(target[0].sigmoid())
    )
    torch.testing.assert_close(probs.target_prior, uq.target_prior, atol=1e-3, rtol=0)
    assert uq.names(torch.eye(5, dtype=torch.bool)[:2]) == [["cat"], ["dog"]]


def test_a_scikit_learn_model_is_refused_with_advice_that_works(source):
    data = [x.numpy() for x in source]
    model = OneVsRestClassifier(LinearSVC()).fit(*data)
    with pytest.raises(ValueError, match="MultilabelShiftUQ a function"):
        LabelShiftUQ(model).calibrate(tuple(data))
    uq = MultilabelShiftUQ(model.decision_function).calibrate(tuple(data))
    assert uq.evaluate(tuple(data))["mean_recall"] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("MultilabelShiftUQ", lambda uq, z, y: LabelShiftUQ().calibrate((z, y))),
        ("use LabelShiftUQ", lambda uq, z, y: uq.calibrate((z, y[:, 0]))),
        ("got -1", lambda uq, z, y: uq.calibrate((z, y - 1))),
        ("NaN", lambda uq, z, y: uq.adapt(z * torch.nan)),
        (r"shape \(N, 5\)", lambda uq, z, y: uq.adapt(z[:, :4])),
        ("from 0 to 1", lambda uq, z, y: uq.adapt(prior=[10] * 5)),
        ("lacks 'dog'", lambda uq, z, y: uq.adapt(prior={"cat": 0.1})),
        ("exactly one", lambda uq, z, y: uq.adapt(z, prior=[0.1] * 5)),
        ("pass labelled", lambda uq, z, y: uq.adapt(z, sample_weight=z[:, 0])),
        ("single number", lambda uq, z, y: uq.fork(method="weighted", alpha=[0.1] * 5)),
        ("alpha has 2", lambda uq, z, y: uq.fork(alpha=[0.1] * 2)),
        ("between 0 and 1", lambda uq, z, y: MultilabelShiftUQ(outputs="probs").calibrate((z, y))),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(uq, source, message, call):
    before = uq.fork()
    with pytest.raises(ValueError, match=message):
        call(uq, *source)
    assert_alike(uq, before, source[0])


def test_one_warning_names_all_its_labels(source):
    z, y = source
    y[:, 2], y[3:, 4] = 0, 0
    with pytest.warns(LabelShiftWarning, match="Too few positive rows for bird, frog,") as caught:
        uq = MultilabelShiftUQ(class_names=NAMES).calibrate((z, y))
    assert len(caught) == 1
    assert uq(z).sets[:, [2, 4]].all()
    assert "bird, frog" in repr(uq.evaluate((z, y)))
    with pytest.warns(LabelShiftWarning) as caught:
        uq.adapt(prior=[0.2, 0.3, 0.2, 0.2, 0.002])
    assert "reaches the prior for bird," in str(caught[0].message)


def test_likely_mistakes_are_told(uq, source, target):
    z, y = source
    with pytest.warns(LabelShiftWarning, match="outputs='probs'"):
        MultilabelShiftUQ().calibrate((z.sigmoid(), y))
    with pytest.warns(LabelShiftWarning, match="calibration saw logits"):
        uq(z.sigmoid())
    with pytest.warns(LabelShiftWarning, match="do not rise with the labels of cat, dog"):
        uq.fork().calibrate((-z, y))
    picked = target[0].sum(1).topk(100).indices
    with pytest.warns(LabelShiftWarning, match="unlike the target"):
        uq.adapt(target[0], labelled=tuple(x[picked] for x in target))
    assert uq.guarantee.startswith("none")


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
@pytest.mark.parametrize("method", ["label-conditional", "weighted"])
def test_degenerate_data_give_finite_results(source, method):
    z, y = source
    masked, twice = (
        z.masked_fill(z < -4, -torch.inf),
        (z[:, [0, 0, 1, 2, 3]], y[:, [0, 0, 1, 2, 3]]),
    )
    for data in (
        (z, 0 * y),
        (z, 0 * y + 1),
        (0 * z, y),
        (masked, y),
        twice,
        (z[:1], y[:1]),
        (z.bfloat16(), y),
    ):
        uq = MultilabelShiftUQ(method=method).calibrate(data)
        for given in (
            {"target": z[:1]},
            {"target": z + 30},
            {"prior": [0, 1, 0.5, 0.1, 0.1]},
            {"labelled": (z[:3], 0 * y[:3])},
        ):
            assert uq.adapt(**given)(z).probs.isfinite().all()
            assert uq.target_prior.isfinite().all()
            assert not uq.thresholds.isnan().any()
        assert "nan%" not in repr(uq.forecast()) + repr(uq.evaluate(data))


def test_a_broken_output_is_flagged(uq):
    sets, probs, _ = uq(torch.tensor([[torch.nan, -9, -torch.inf, torch.inf, -9]]))
    assert sets.tolist() == [[True, False, False, True, False]]
    assert probs.isnan().tolist() == [[True] + [False] * 4]


def test_a_fork_is_a_new_calibration_with_other_options(uq, source, target):
    levels = dict(zip(NAMES, [0.02, 0.1, 0.3, 0.1, 0.1], strict=True))
    for options in ({"alpha": levels}, {"method": "weighted"}, {"assume": "label-shift"}):
        anew = MultilabelShiftUQ(class_names=NAMES, **options).calibrate(source).adapt(target[0])
        assert_alike(uq.fork(**options), anew, source[0])
    recalls = uq.fork(alpha=levels).evaluate(draw(10_000)).per_label["recall"].value
    assert recalls[:3].tolist() == pytest.approx([0.98, 0.9, 0.7], abs=0.06)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_report_counts_as_scikit_learn_does(uq, target, weighted):
    (z, y), w = target, torch.rand(1000) + 0.1 if weighted else None
    report, (sets, probs, _) = uq.evaluate(loader(target), sample_weight=w), uq(z)
    for key, score in (("recall", recall_score), ("precision", precision_score)):
        expected = score(y, sets, average=None, sample_weight=w)
        assert report.per_label[key].value.numpy() == pytest.approx(expected)
    brier = brier_score_loss(y[:, 1], probs[:, 1], sample_weight=w)
    assert report.per_label["brier"].value[1] == pytest.approx(brier)
    assert weighted or report["row_recall"] == pytest.approx(row_recall(sets, y))
    assert report.rows == 1000


def test_a_subgroup_that_falls_short_is_named(uq):
    z, y = draw(4000, THETA)
    z[:800, 2] -= 1.5
    report = uq.evaluate(loader((z, y)), by=["young"] * 800 + ["old"] * 3200)
    assert report.by.short == ["young"]
    assert "young (recall/bird" in report.verdict
    assert dict(report.by["young"]) == pytest.approx(dict(uq.evaluate((z[:800], y[:800]))))
    assert pickle.loads(pickle.dumps(report)).verdict == report.verdict


def test_results_export_and_keep_names_as_text(uq, target):
    uq = uq.fork(class_names=["<b>$x^$", *NAMES[1:]])
    for result in (uq.evaluate(target), uq.forecast()):
        record, page = json.loads(result.to_json()), result.to_html()
        assert record["per_label"]["recall"]["value"] == result.to_pandas()["recall"].tolist()
        assert "&lt;b&gt;$x^$" in page
        assert "image/png" in page
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_every_way_of_storing_keeps_the_predictions(source, target, tmp_path):
    model, few, options = network(), tuple(x[:100] for x in target), {"method": "weighted"}
    uq = MultilabelShiftUQ(model, **options).calibrate(source).adapt(target[0], labelled=few)
    uq.save(path := tmp_path / "uq.pt")
    torch.save(uq.state_dict(), state := io.BytesIO())
    fresh = MultilabelShiftUQ(network(), **options)
    fresh.load_state_dict(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
    pickled = pickle.dumps(uq)
    assert b"_multilabel" not in pickled
    for twin in (
        MultilabelShiftUQ.load(path, model),
        fresh,
        pickle.loads(pickled),
        copy.deepcopy(uq),
    ):
        assert_alike(twin, uq, source[0])
        assert_alike(twin.fork(alpha=0.2), uq.fork(alpha=0.2), source[0])
        assert repr(twin.forecast()) == repr(uq.forecast())
    with pytest.raises(ValueError, match=r"Use MultilabelShiftUQ\.load"):
        LabelShiftUQ.load(path)
    with pytest.raises(ValueError, match="method='weighted'"):
        MultilabelShiftUQ(model).load_state_dict(uq.state_dict())


def test_it_compiles_whole_and_exports(source, target):
    uq, z = MultilabelShiftUQ(network()).calibrate(source), target[0]
    compiled = torch.compile(uq, fullgraph=True, backend="eager")
    assert_alike(compiled, uq, z)
    assert_alike(compiled, uq.adapt(z), z)
    program = torch.export.export(
        uq, (z[:8],), dynamic_shapes={"args": ({0: torch.export.Dim("n")},)}
    )
    assert_alike(program.module(), uq, z)


class Tagger(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1].float())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def test_the_callback_fits_tests_predicts_and_resumes(source, target, tmp_path):
    def trainer(**data):
        callback = LabelShiftCallback(task="multilabel", predict=True, **data)
        logged = QUIET | {"logger": CSVLogger(tmp_path, version=0), "callbacks": callback}
        return pl.Trainer(**logged), callback

    module, (first, callback) = Tagger(), trainer(source=loader(source), target=loader(target))
    first.fit(module, loader(draw(256)))
    expected = MultilabelShiftUQ(module).calibrate(source).adapt(target[0])
    assert_alike(callback.uq, expected, target[0], 1e-5)
    assert "lsuq/forecast/row_recall_low" in first.callback_metrics
    later, restored = trainer(source=None, target=loader(target))
    (result,) = later.test(Tagger(), loader(target), callback.checkpoint_path, verbose=False)
    report = {f"lsuq/{key}": x for key, x in expected.evaluate(target).items()}
    assert result == pytest.approx(report, abs=1e-5)
    assert (tmp_path / "lightning_logs/version_0/lsuq_report.png").exists()
    assert first.predict(module, loader(target))[0].sets.equal(expected(target[0][:256]).sets)
    for uq in (
        MultilabelShiftUQ.load(callback.checkpoint_path, module),
        pickle.loads(pickle.dumps(restored)).uq,
    ):
        assert_alike(uq, callback.uq, target[0], 1e-5)
    with pytest.raises(TypeError, match="takes no policy, preset"):
        LabelShiftCallback(task="multilabel", policy={"max_error": 0.1}, preset="sharp")


@pytest.mark.filterwarnings("ignore:LightningCLI's args")
def test_the_command_line_keeps_the_default_method():
    args = [
        "--trainer.callbacks=torch_lsuq.LabelShiftCallback",
        "--trainer.callbacks.task=multilabel",
    ]
    cli = LightningCLI(Tagger, args=args, run=False, seed_everything_default=False)
    (callback,) = (x for x in cli.trainer.callbacks if isinstance(x, LabelShiftCallback))
    assert "method='label-conditional'" in repr(callback.uq)


def test_swapped_columns_of_labels_are_noticed_in_any_labelled_data(source):
    uq, (logits, labels) = MultilabelShiftUQ(class_names=NAMES).calibrate(source), draw(1000)
    swapped = logits, labels[:, [1, 0, *range(2, labels.shape[1])]]
    for call in (uq.evaluate, lambda rows: uq.adapt(labelled=rows), uq.calibrate):
        with pytest.warns(LabelShiftWarning) as found:
            call(swapped)
        assert f"label {NAMES[0]!r} fits output {NAMES[1]!r}" in str(found[0].message)


def test_a_verdict_and_a_guarantee_name_their_premise(source):
    uq = MultilabelShiftUQ(method="weighted").calibrate(source)
    assert uq.forecast().verdict.endswith("on data like the source; that is approximate.")
    assert uq.adapt(labelled=draw(200)).guarantee.endswith("if the labelled rows are a random draw")


def test_a_mistake_gets_the_cure_that_fits_it(source):
    uq = MultilabelShiftUQ(outputs="probs").calibrate((source[0].sigmoid(), source[1]))
    with pytest.raises(ValueError, match="use outputs='logits'"):
        uq(source[0][:1] - 5)
    with pytest.raises(ValueError, match="Load it into MultilabelShiftUQ"):
        LabelShiftUQ().load_state_dict(uq.state_dict())
