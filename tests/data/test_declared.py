"""What a model or a table declares is believed and compared, and outputs keep their kind."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import BaggingClassifier, RandomForestClassifier, StackingClassifier
from sklearn.feature_selection import RFE
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC
from torch.utils.data import Subset

from tests.data.common import NAMES, assert_same, read, reader_of
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._data.models import _logits_in

COLUMNS = ["body mass", "width", "depth"]


def draw(size=600, classes=3, gap=1.5, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=size)
    return gap * (gap * np.eye(classes)[labels] + rng.normal(size=(size, classes))), labels


def table(library, columns):
    if library == "numpy":
        return np.rec.fromarrays(list(columns.values()), names=list(columns))
    module = pytest.importorskip(library)
    return module.table(columns) if library == "pyarrow" else module.DataFrame(columns)


LIBRARIES = pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "numpy"])


class Softmax:
    """Reads its inputs by position, and checks nothing."""

    def __init__(self, classes=(0, 1, 2), **declared):
        vars(self).update(declared, classes_=classes)

    def predict_proba(self, rows):
        rows = np.asarray(rows)
        return torch.tensor(rows.tolist()).softmax(-1).numpy()


@pytest.mark.parametrize("classes", [np.array([2, 0, 1]), [1.0, 2.0, 0.0], [True, False]])
def test_labels_are_a_classifiers_classes_in_any_order(classes):
    x, y = draw(classes=len(classes))
    assert read(reader_of(Softmax(classes)), (x, np.array(classes)[y]))[1].tolist() == y.tolist()
    assert read(reader_of(Softmax(classes)), (x, y))[1].tolist() == y.tolist()  # plainly indices


@LIBRARIES
def test_columns_go_by_the_models_feature_names(library):
    x, y = draw()
    model = Softmax(feature_name_=["body_mass", "width", "depth"])  # as LightGBM spells them
    shuffled = table(library, {COLUMNS[k]: x[:, k] for k in (2, 0, 1)})
    uq = LabelShiftUQ(model).calibrate((shuffled, y))
    for given in (shuffled, table(library, dict(zip(COLUMNS, x.T, strict=True)))):
        assert_same(uq(given).logits, uq(x).logits)
    with pytest.raises(ValueError, match="was trained on"):
        uq.calibrate((table(library, {"depth": x[:, 2], "a": x[:, 0], "b": x[:, 1]}), y))


def test_named_columns_of_predict_proba_go_by_the_classes():
    class Named(Softmax):
        def predict_proba(self, rows):
            return pd.DataFrame(super().predict_proba(rows), columns=NAMES).iloc[:, ::-1]

    assert_same(*(read(reader_of(kind(NAMES)), draw())[0] for kind in (Named, Softmax)))


def test_a_model_that_declares_other_classes_or_features_is_told(tmp_path):
    (x, y), path = draw(), tmp_path / "uq.pt"
    model = Softmax(NAMES, feature_names_in_=COLUMNS)
    uq = LabelShiftUQ(model).calibrate((x, y))
    uq.save(path)
    LabelShiftUQ.load(path, model)(x)
    for other, words in (
        (Softmax(NAMES[::-1]), "classes are 'emu'"),
        (Softmax(NAMES[::-1]).predict_proba, "classes are 'emu'"),
        (Softmax(NAMES, feature_names_in_=COLUMNS[::-1]), "features are 'depth'"),
    ):
        with pytest.warns(LabelShiftWarning, match=words):
            LabelShiftUQ.load(path, other)
        with pytest.warns(LabelShiftWarning, match=words):
            LabelShiftUQ(other).load_state_dict(uq.state_dict())
    users = uq, uq.stream(), uq.policy(costs=1 - np.eye(3))
    model.classes_ = NAMES[::-1]
    for user in users:
        with pytest.warns(LabelShiftWarning, match="classes are 'emu'"):
            user(x)


@pytest.mark.parametrize("extra", [0, 4])
def test_a_calibration_without_its_model_takes_outputs_and_tells_of_inputs(extra, tmp_path):
    x, y = draw()
    inputs, path = np.pad(x, ((0, 0), (0, extra))), tmp_path / "uq.pt"
    LabelShiftUQ(lambda rows: rows[:, :3]).calibrate((inputs, y)).save(path)
    uq = LabelShiftUQ.load(path)
    assert_same(uq.from_logits(x).probs, LabelShiftUQ.load(path, lambda z: z)(x).probs)
    for call in (uq, uq.adapt, uq.stream(), uq.policy(costs=1 - np.eye(3))):
        with pytest.raises(ValueError if extra else LabelShiftWarning, match="loaded without"):
            call(inputs)
        if extra:
            call(x)


def test_names_given_for_stored_outputs_must_be_in_the_models_order(tmp_path):
    LabelShiftUQ(class_names=NAMES).calibrate(draw()).save(tmp_path / "uq.pt")
    LabelShiftUQ.load(tmp_path / "uq.pt", Softmax())(draw()[0])
    with pytest.warns(LabelShiftWarning, match="classes are 'emu'"):
        LabelShiftUQ.load(tmp_path / "uq.pt", Softmax(NAMES[::-1]))(draw()[0])


def test_labels_follow_an_index_of_row_names():
    x, y = draw(12)
    for index in (np.arange(12) * 3, list("abcdefghijkl")):
        rows, labels = pd.DataFrame(x, index), pd.Series(y, index)[::-1]
        for given in (labels, labels.to_frame(), pd.get_dummies(labels)):
            assert read(reader_of(), (rows, given))[1].tolist() == y.tolist()


def test_few_rows_tell_of_an_index_that_may_have_been_reset():
    x, y = draw(30, gap=2)
    with pytest.warns(LabelShiftWarning, match="pandas index"):
        read(reader_of(), (pd.DataFrame(x).sample(frac=1, random_state=0), pd.Series(y)))


@pytest.mark.parametrize("classes", [3, 4])
def test_scores_of_pairs_are_refused_however_they_are_nested(classes):
    x, y = draw(300, classes)
    for shape in ("ovo", "ovr"):
        svc = SVC(kernel="linear", decision_function_shape=shape)
        for model in (
            RFE(svc, n_features_to_select=3),
            StackingClassifier([("a", GaussianNB())], svc),
        ):
            session = reader_of(model.fit(x, y))
            batches = [(x[k : k + 3], y[k : k + 3]) for k in range(0, 90, 3)]
            if shape == "ovr":
                assert len(read(session, batches)[0]) == 90
            else:
                with pytest.raises(ValueError, match="pairs of classes"):
                    read(session, batches)


def test_a_tuned_threshold_may_disagree_with_the_top_output():
    model = FixedThresholdClassifier(LogisticRegression(), threshold=0.999).fit(*draw(classes=2))
    assert len(read(reader_of(model), draw(classes=2, seed=1))[0]) == 600


def test_one_flat_row_is_one_row():
    x, y = draw(classes=2)
    rows = pd.DataFrame(x, columns=["a", "b"])
    uq = LabelShiftUQ(Softmax([0, 1])).calibrate((rows, y))
    for one in (rows.iloc[0], rows.iloc[0, ::-1], x[0], x[0].tolist()):
        assert_same(uq(one).probs, uq(rows[:1]).probs)


def test_predict_proba_must_give_probabilities():
    x, y = draw(classes=2)
    margin, model = x[:, 1] - x[:, 0], Softmax([0, 1])
    expected = read(reader_of(model), (x, y))[0]
    model.predict_proba = lambda rows: 1 / (1 + np.exp(-rows))
    assert_same(read(reader_of(model), (margin, y))[0].float(), expected)
    model.predict_proba = lambda rows: rows
    for scores in (margin, x):
        with pytest.raises(ValueError, match="raw scores"):
            read(reader_of(model), (scores, y))


def test_an_object_with_predict_alone_is_shown_the_way():
    with pytest.raises(TypeError, match=r"model\.predict and outputs='probs'"):
        LabelShiftUQ(type("Booster", (), {"predict": None})())


@pytest.mark.parametrize("one_column", [False, True])
def test_outputs_of_the_other_kind_are_told_at_prediction(one_column):
    x, y = map(torch.tensor, draw(classes=2))
    logits, probs = (x.diff()[:, 0], x.softmax(1)[:, 1]) if one_column else (x, x.softmax(1))
    for kind, right, wrong in (("logits", logits, probs), ("probs", probs, logits)):
        uq = LabelShiftUQ(outputs=kind).calibrate((right, y))
        policy = uq.policy(costs=1 - np.eye(2))
        for call in (uq, uq.from_logits, uq.p_values, uq.stream(), policy.from_logits):
            call(right)
            with pytest.warns(LabelShiftWarning, match="These outputs look like"):
                call(wrong[: 40 if kind == "logits" else 20])


def test_single_rows_of_logits_are_not_taken_for_probabilities():
    x, y = map(torch.tensor, draw(classes=2))
    uq = LabelShiftUQ().calibrate((x, y))
    for rows in (*torch.rand(300, 1, 2), torch.eye(2), torch.zeros(64, 2)):
        assert len(uq(rows).sets) == len(rows)
    with pytest.warns(LabelShiftWarning, match="look like probabilities"):
        uq(x[:1].softmax(1))


@LIBRARIES
def test_a_column_of_labels_is_no_class(library):
    x, y = draw(classes=2)
    score = x[:, 1] - x[:, 0]
    uq = LabelShiftUQ().calibrate((score, y))
    both = table(library, {"Label": y, "score": score})
    for call in (uq, uq.adapt, lambda given: uq.calibrate((given, y))):
        with pytest.raises(ValueError, match="column 'Label'"):
            call(both)
    with pytest.raises(ValueError, match="labels' column"):
        uq.calibrate(both)
    with pytest.warns(LabelShiftWarning, match="whole numbers"):
        read(reader_of(), (table(library, {"ill": y * 1.0, "score": score}), y))
    read(reader_of(), (table(library, {"decoy": x[:, 0], "target": x[:, 1]}), y))


def test_whole_numbers_are_not_cast_unless_calibration_did_so():
    x, y = draw()
    raw, model = (20 * x + 120).astype(np.uint8), torch.nn.Linear(3, 3, bias=False)
    model.weight.data = torch.eye(3) / 20
    LabelShiftUQ(model).calibrate((raw, y))(raw)
    for network in (model, lambda rows: model(rows)):
        uq = LabelShiftUQ(network).calibrate((raw.astype(float), y))
        uq(raw.astype(float).tolist())
        for given in (raw, raw.tolist(), pd.DataFrame(raw)):
            with pytest.warns(LabelShiftWarning, match="cast to floats"):
                uq(given)


@pytest.mark.parametrize("kind", [ConnectionError, RuntimeError, Exception, ValueError])
def test_a_failing_model_is_called_once(kind):
    calls = []

    def service(rows):
        calls.append(rows)
        if len(calls) > 1:
            raise kind("the service is down")
        return rows

    uq = LabelShiftUQ(service).calibrate(draw())
    with pytest.raises(kind, match="is down"):
        uq(draw()[0])
    assert len(calls) == 2


def test_a_dataset_of_texts_is_a_target():
    x, y = draw()
    texts = list(map(str, range(len(y))))
    uq = LabelShiftUQ(lambda lines: x[list(map(int, lines))]).calibrate((texts, y))
    assert uq.adapt(Subset(texts, range(500))).diagnostics.target_rows_seen == 500


def test_a_pipelines_last_step_can_go_to_spawned_workers():
    assert pickle.loads(pickle.dumps(_logits_in))({"logits": 1}, top_k=2) == 1


def tells_of_training(model, source, target):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LabelShiftUQ(model, calibration=None, seed=0).calibrate(source).adapt(target)
    return any("trained on them" in str(found.message) for found in caught)


@pytest.mark.parametrize("gap", [1.2, 1.8])
@pytest.mark.parametrize("kind", [RandomForestClassifier, BaggingClassifier])
def test_training_rows_are_told_from_held_out_rows(kind, gap):
    train, held_out, target = (draw(1500, gap=gap, seed=seed) for seed in range(3))
    model = kind(n_estimators=30, random_state=0).fit(*train)
    assert tells_of_training(model, train, target[0])
    assert not tells_of_training(model, held_out, target[0])


@pytest.mark.parametrize("gap", [2, 2.2, 3, 6])
def test_an_easy_task_is_not_taken_for_training_rows(gap):
    for seed in range(3):
        (x, y), scale = draw(2000, gap=gap, seed=seed), (0.05, 1, 5)[seed]
        target, labels = draw(2000, gap=gap, seed=seed + 3)
        assert not tells_of_training(None, (scale * x, y), scale * target[labels == 0])
