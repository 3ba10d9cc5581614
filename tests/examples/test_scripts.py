import gzip
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torchvision
from PIL import Image

ROOT = Path(__file__).parents[2]
FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
pytestmark = pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")


@pytest.fixture
def main_of(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


def figures(key, text):
    return [*map(float, re.search(rf"^{key} +(\S+) +(\S+)", text, re.MULTILINE).groups())]


def test_the_demo(tmp_path):
    command = [sys.executable, ROOT / "examples/demo.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    corrected, uncorrected = figures("coverage", run.stdout)
    assert corrected > max(0.85, uncorrected)
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "backtest.html"]


@pytest.mark.skipif(not FASHION_MNIST.exists(), reason="Fashion-MNIST is not installed")
def test_fashion_mnist_is_corrected_and_noise_and_blur_are_noticed(main_of, tmp_path, capsys):
    main_of("fashion_mnist")(["--data", str(FASHION_MNIST), "--epochs=1", "--out", str(tmp_path)])
    text = capsys.readouterr().out
    assert figures("coverage", text)[0] > 0.87
    assert figures("ece", text)[0] < figures("ece", text)[1]
    assert re.findall(r"(\w+) +\S+ +\(warned\)", text) == ["noisy", "blurred"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "add --download"), (gzip.compress(bytes(99))[:-9], "damaged")],
    ids=["missing", "damaged"],  # gzip's bytes hold the time, and workers must agree on names
)
def test_fashion_mnist_names_a_missing_or_damaged_file(main_of, tmp_path, content, cause):
    if content:
        (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(content)
    with pytest.raises(SystemExit, match=cause):
        main_of("fashion_mnist")(["--data", str(tmp_path)])


def test_the_pretrained_example(main_of, tmp_path, monkeypatch, capsys):
    small = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten())
    small.append(torch.nn.Linear(3, 1000))
    monkeypatch.setattr(torchvision.models, "resnet18", lambda weights: small)
    for k in range(1000):
        folder = tmp_path / f"source/n{k:08}"
        folder.mkdir(parents=True)
        if k < 40:
            Image.new("L", (8, 8), 6 * k).save(folder / "image.png")
    target = tmp_path / "source/n00000003"
    main_of("pretrained")(["--source", str(tmp_path / "source"), "--target", str(target)])
    assert re.fullmatch(r"image\.png: .+\n", capsys.readouterr().out)
