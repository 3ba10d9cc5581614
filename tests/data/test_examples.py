"""The examples of tokens and pixels run from end to end, on small data that is made here."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def coverage(text):
    return float(re.search(r"^coverage +(\S+)", text, re.MULTILINE)[1])


def test_tokens(script, tmp_path, capsys):
    transformers = pytest.importorskip("transformers")
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "ann", "##a", "lee", "sang"]
    (tmp_path / "vocab.txt").write_text("\n".join(pieces))
    sizes = {"hidden_size": 12, "num_hidden_layers": 1, "intermediate_size": 12}
    names = dict(enumerate(["O", "B-PER", "I-PER"]))
    config = transformers.BertConfig(
        vocab_size=9, id2label=names, label2id={name: k for k, name in names.items()}, **sizes
    )
    transformers.BertForTokenClassification(config).save_pretrained(tmp_path)
    conll = tmp_path / "words.txt"
    conll.write_text("-DOCSTART- O\n\n" + "anna I-PER\nlee I-PER\nsang O\n\nsang O\n\n" * 150)

    tokens = script("tokens")
    rows = tokens["tagged"](conll, str(tmp_path), tmp_path / "out")
    assert len(rows) == 300
    assert rows[-1][1].tolist() == [-100, 1, -100, 2, 0, -100]
    (tmp_path / "model.safetensors").unlink()  # the logits are kept
    options = {"source": conll, "target": conll, "model": tmp_path, "out": tmp_path / "out"}
    tokens["main"]([*(f"--{name}={value}" for name, value in options.items()), "--trials=1"])
    assert coverage(capsys.readouterr().out) > 0.85


def test_pixels(script, tmp_path, capsys):
    labels = torch.arange(1000) % 10
    images = (40 + 20 * labels[:, None, None] + 10 * torch.rand(1000, 28, 28)).byte()
    for part in ("train", "t10k"):
        for kind, values in (("images-idx3", images), ("labels-idx1", labels.byte())):
            header = np.array([0, *values.shape], ">u4").tobytes()
            (tmp_path / f"{part}-{kind}-ubyte").write_bytes(header + values.numpy().tobytes())
    script("pixels")["main"]([f"--data={tmp_path}", "--epochs=1", f"--out={tmp_path}"])
    assert coverage(capsys.readouterr().out) > 0.8
    assert (tmp_path / "pixels.png").stat().st_size > 5000
