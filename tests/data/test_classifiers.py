"""scikit-learn's classifiers and Hugging Face's pipelines are models, with no hooks."""

import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC, LinearSVC
from torch.utils.data import DataLoader

from tests.data.common import NAMES, assert_same, outcome, read, reader_of
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

WORDS = ["purr", "bark", "run", "the", "a"]


def numbers(size, seed, classes=3):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=size)
    return 2 * np.eye(4)[labels] + rng.normal(size=(size, 4)), labels


def texts(size, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=size)
    lines = [[WORDS[k], *rng.choice(WORDS, rng.integers(1, 6))] for k in labels]
    return [" ".join(line) for line in lines], labels


def check_whole_job(model, source, target, logits_of, indices, names, path):
    """Each call gives what it gives on the logits, also after saving and pickling."""
    options = {"randomized": False, "seed": 0, "progress": False, "calibration": "scaling"}
    uq = LabelShiftUQ(model, **options).calibrate(source).adapt(target)
    known, logits = (logits_of(source[0]), indices), logits_of(target)
    expected = LabelShiftUQ(**options).calibrate(known).adapt(logits)
    assert uq.class_names == tuple(map(str, names))
    assert uq.model is model
    assert dict(uq.evaluate(source)) == pytest.approx(dict(expected.evaluate(known)), abs=0.02)
    uq.save(path / "uq.pt")
    for each in (LabelShiftUQ.load(path / "uq.pt", model), pickle.loads(pickle.dumps(uq))):
        assert_same(each(target[:9]).probs, expected(logits[:9]).probs)
    assert_same(uq.stream()(target[:9]).probs, expected.stream()(logits[:9]).probs)
    assert uq(target[:1]).sets.shape == (1, len(names))
    assert uq(target[:0]).sets.shape == (0, len(names))
    return uq


@pytest.mark.parametrize(
    ("classifier", "classes"),
    [
        (LogisticRegression(), NAMES),
        (LogisticRegression(), [3, 5, 9]),
        (LogisticRegression(), [False, True]),
        (RandomForestClassifier(30, random_state=0), [1, 2, 3]),
        (LinearSVC(), [-1, 1]),
        (GridSearchCV(RidgeClassifier(), {"alpha": [1]}, cv=2), NAMES),
    ],
)
def test_estimators(classifier, classes, tmp_path):
    (x, y), (source, labels), (target, _) = (numbers(400, k, len(classes)) for k in range(3))
    classifier.fit(x, np.array(classes)[y])

    def logits_of(rows):
        if hasattr(classifier, "predict_proba"):
            return torch.tensor(classifier.predict_proba(rows)).log()
        return torch.tensor(classifier.decision_function(rows))

    data = source, np.array(classes)[labels]
    uq = check_whole_job(classifier, data, target, logits_of, labels, classes, tmp_path)
    assert_same(uq(torch.tensor(target, requires_grad=True)).probs, uq(target).probs)
    assert_same(
        outcome(data, target, classifier, outputs="probs"), outcome(data, target, classifier)
    )


def test_labels_are_the_estimators_classes_even_if_they_could_be_indices():
    x, y = numbers(300, 0)
    classifier = LogisticRegression().fit(x, y + 1)
    misread = (y == 0) & (classifier.predict(x) == 2)
    first = x[misread][:1], np.array([1])
    assert read(reader_of(classifier), [first, (x, y + 1)])[1].tolist() == [0, *y]


@pytest.mark.parametrize("column", [list, np.array, pd.Series])
def test_a_text_estimator(column, tmp_path):
    model = make_pipeline(CountVectorizer(), LinearSVC()).fit(*texts(300, 0))
    (source, labels), (target, _) = texts(400, 1), texts(400, 2)
    data = column(source), labels
    uq = check_whole_job(
        model, data, column(target), model.decision_function, labels, range(3), tmp_path
    )
    assert_same(uq(target[0]).probs, uq(target).probs[:1])
    loader = DataLoader([{"text": x, "label": y} for x, y in zip(source, labels, strict=True)], 64)
    assert_same(read(reader_of(model), loader)[0], read(reader_of(model), data)[0])


def test_a_text_estimator_never_classifies_a_tables_column_names():
    texts, labels = ["dull film", "fine plot"] * 50, ["bad", "good"] * 50
    plain, joined = (
        make_pipeline(first, LogisticRegression()).fit(texts, labels)
        for first in (CountVectorizer(), make_union(CountVectorizer()))
    )
    uq, table = LabelShiftUQ(plain).calibrate((texts, labels)), pd.DataFrame({"text": texts})
    for rows in (1, 5):
        assert uq(table[:rows]).logits.equal(uq(texts[:rows]).logits)
    assert uq.adapt(table).diagnostics.target_rows_seen == 100
    with pytest.raises(TypeError, match="one column of texts"):
        uq(table.assign(id=1))
    uq = LabelShiftUQ(joined).calibrate((table, labels))
    for rows in (1, 5):
        assert uq(table[:rows]).logits.equal(uq(texts[:rows]).logits)
    with pytest.raises(TypeError, match="one column of texts"):
        uq(table[:2].assign(id=1))


def test_an_estimator_of_tables(tmp_path):
    def table(seed):
        x, y = numbers(400, seed)
        return pd.DataFrame(x, columns=list("abcd")).assign(d=np.where(x[:, 3] > 0, "m", "f")), y

    encoder = make_column_transformer((OneHotEncoder(), ["d"]), remainder="passthrough")
    model = make_pipeline(encoder, LogisticRegression()).fit(*table(0))
    source, (target, _) = table(1), table(2)
    uq = check_whole_job(
        model, source, target, model.predict_log_proba, source[1], range(3), tmp_path
    )
    assert_same(uq(target[list("dcba")]).probs, uq(target).probs)


def test_estimators_that_give_no_class_scores_are_refused():
    x, y = numbers(60, 0)
    for model, message in (
        (LogisticRegression(), "fit it first"),
        (LinearRegression().fit(x, y), "predict_proba or decision_function"),
        (make_pipeline(SVC(decision_function_shape="ovo")).fit(x, y), "pairs of classes"),
        (OneVsRestClassifier(LinearSVC()).fit(x, x > 0), "several labels"),
        (RandomForestClassifier(2).fit(x, x > 0), "several labels"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            LabelShiftUQ(model).calibrate((x, y))


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


def text_pipeline(transformers, names=NAMES, **settings):
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    tokenizer = transformers.BertTokenizer(
        {token: k for k, token in enumerate(tokens)}, model_max_length=16
    )
    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 12}
    config = transformers.BertConfig(
        vocab_size=10, max_position_embeddings=16, id2label=dict(enumerate(names)), **sizes
    )
    torch.manual_seed(0)
    model = transformers.BertForSequenceClassification(config)
    pipeline = transformers.pipeline(
        "text-classification", model, tokenizer=tokenizer, device="cpu", **settings
    )

    def logits_of(*lines):
        return model(**tokenizer(*lines, padding=True, return_tensors="pt")).logits

    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for seed in range(25):
        lines, labels = texts(32, seed)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(logits_of(lines), torch.tensor(labels)).backward()
        optimizer.step()
    model.eval()
    return pipeline, torch.no_grad()(logits_of)


@pytest.fixture(scope="module")
def text(transformers):
    return text_pipeline(transformers, batch_size=50)


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_a_text_pipeline(text, tmp_path):
    pipeline, logits_of = text
    (source, labels), (target, _) = texts(100, 100), texts(100, 101)
    data = source, [NAMES[k] for k in labels]
    uq = check_whole_job(pipeline, data, target, logits_of, labels, NAMES, tmp_path)
    few, table = target[:2], pd.DataFrame({"id": [7, 8], "review": target[:2]})
    for given in (tuple(few), np.array(few), table["review"], table, {"id": [7, 8], "text": few}):
        assert_same(uq(given).logits, logits_of(few))
    assert_same(uq(few[0]).logits, logits_of(few[:1]))
    assert_same(uq([{"text": few[0], "text_pair": "run"}]).logits, logits_of(few[:1], ["run"]))
    assert_same(uq(text=few, text_pair=few).logits, logits_of(few, few))
    rows = [{"sentence": x, "idx": 0, "label": y} for x, y in zip(*data, strict=True)][:9]
    for batches in (rows, DataLoader(rows, 4), DataLoader(list(zip(*data, strict=True))[:9], 2)):
        assert_same(read(reader_of(pipeline), batches)[0], logits_of(source[:9]))
    for wrong, message in (
        ([("run", "bark")], "'text_pair'"),
        (["run", None], "missing inputs"),
        ({"premise": few, "hypothesis": few}, "any of 'premise', 'hypothesis'"),
        (["run " * 30], "truncation=True"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            uq(wrong)
    assert uq(["run " * 30], truncation=True).sets.shape == (1, 3)
    assert set(pipeline("run")[0]) == {"label", "score"}  # it is as it was


@pytest.mark.filterwarnings("ignore:(?!.*other weights):torch_lsuq.LabelShiftWarning")
def test_a_pipelines_weights_and_kind_are_checked(transformers):
    pipeline, logits_of = text_pipeline(transformers, ["cat", "crane", "crane"], top_k=1)
    data = texts(60, 100)
    uq = LabelShiftUQ(pipeline).calibrate(data)
    assert_same(uq(data[0]).logits, logits_of(data[0]))
    pipeline.model.classifier.bias.data += 1
    with pytest.warns(LabelShiftWarning, match="other weights"):
        uq.evaluate(data)
    pipeline.model.config.problem_type = "multi_label_classification"
    with pytest.raises(ValueError, match="one class"):
        LabelShiftUQ(pipeline)


def test_a_hook_that_reads_sorted_scores_is_mended(transformers):
    pipeline, logits_of = text_pipeline(transformers, top_k=None, batch_size=50)
    data = texts(100, 100)

    def scores(result):
        return torch.tensor([[entry["score"] for entry in row] for row in result])

    found = read(reader_of(pipeline, output_fn=scores, outputs="probs"), data)[0]
    assert_same(found, logits_of(data[0]).log_softmax(dim=1))
    with pytest.raises(TypeError, match="pipeline itself"):
        read(reader_of(lambda lines: pipeline(lines)), data)


@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_an_image_pipeline(transformers, tmp_path):
    image = pytest.importorskip("PIL.Image")
    names = [f"class {k}" for k in range(6)]  # more than the pipeline's own top 5
    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 12, "patch_size": 4}
    config = transformers.ViTConfig(
        image_size=8, id2label=dict(enumerate(names)), initializer_range=0.5, **sizes
    )
    torch.manual_seed(0)
    model = transformers.ViTForImageClassification(config).eval()
    processor = transformers.ViTImageProcessor(size={"height": 8, "width": 8})
    pipeline = transformers.pipeline(
        "image-classification", model, image_processor=processor, device="cpu", batch_size=50
    )

    @torch.no_grad()
    def logits_of(images):
        return model(**processor(images, return_tensors="pt")).logits

    pixels = np.random.default_rng(0).integers(256, size=(200, 9, 9, 3), dtype=np.uint8)
    images = list(map(image.fromarray, pixels))
    labels = torch.multinomial(logits_of(images[:100]).softmax(dim=1), 1)[:, 0]
    data = images[:100], labels
    uq = check_whole_job(pipeline, data, images[100:], logits_of, labels, names, tmp_path)
    paths = [tmp_path / f"{k}.png" for k in range(2)]
    for each, path in zip(images, paths, strict=False):
        each.save(path)
    forms = [paths, list(map(str, paths)), {"image": images[:2]}]
    with suppress(TypeError):  # the pipeline of transformers 5.0 takes no arrays itself
        pipeline(list(pixels[:2]))
        forms.append(pixels[:2])
    for given in forms:
        assert_same(uq(given).logits, logits_of(images[:2]))
    assert_same(uq(images[0]).logits, logits_of(images[:1]))
    # Two images are not an input and its label, whatever the source looked like.
    for target in (images[:2], [images[:2]]):
        assert_same(read(reader_of(pipeline), target, "target")[0], logits_of(images[:2]))
    assert len(read(reader_of(pipeline), list(data))[0]) == 100
