"""The wine file is read as people have it, or refused with the cause."""

import gzip
import os
from argparse import Namespace
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest
import torch

# By path: some installed packages ship a top-level "examples", which would hide this one.
SPEC = spec_from_file_location(
    "wine_file", Path(__file__).parents[2] / "examples/paper/wine_file.py"
)
wine_file = module_from_spec(SPEC)
SPEC.loader.exec_module(wine_file)
NAME, WineError = wine_file.NAME, wine_file.WineError

HEADER = (
    '"fixed acidity";"volatile acidity";"citric acid";"residual sugar";"chlorides";'
    '"free sulfur dioxide";"total sulfur dioxide";"density";"pH";"sulphates";"alcohol";"quality"\n'
)
WINES = [
    [6, 0.25, 0.5, 12.5, 0.04, 30, 150, 1.001, 3.1, 0.4, 9, 5],
    [7.5, 0.3, 0, 2, 0.05, 21, 99, 0.992, 3, 0.6, 12.2, 7],
]
BODY = "".join(";".join(map(str, wine)) + "\n" for wine in WINES)
TEXT = HEADER + BODY


def backwards(text):
    return "\n".join(";".join(line.split(";")[::-1]) for line in text.splitlines())


ACCEPTED = {
    "as published": TEXT.encode(),
    "commas": TEXT.replace(";", ",").encode(),
    "tabs": TEXT.replace(";", "\t").encode(),
    "no header": BODY.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "byte-order mark, commas, no header": BODY.replace(";", ",").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-32": TEXT.encode("utf-32"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "empty rows": f"\n{TEXT};;;;;;;;;;;\n\n".encode(),
    "spaces": TEXT.replace(";", " ; ").encode(),
    "trailing delimiter": TEXT.replace("\n", ";\n").encode(),
    "decimal commas": TEXT.replace(".", ",").encode(),
    "decimal commas, no header": BODY.replace(".", ",").encode(),
    "Excel's hint": f"sep=;\n{TEXT}".encode(),
    "names respelled": TEXT.upper().replace(" ", "_").encode(),
    "named columns moved": backwards(TEXT).encode(),
    "title": f"White wines\n{TEXT}".encode(),
    "padded title": f"White wines{';' * 11}\n{TEXT}".encode(),
    "odd titles": f'Wines; white; 2009\n"pH, alcohol\n\n{TEXT.replace(";", ",")}'.encode(),
    "title, no header": f"White wines, 2009\n{BODY}".encode(),
    "title in a code page": f"Weißweine\n{TEXT}".encode("cp1252"),
    "extra column": TEXT.replace("\n", ";white\n").encode(),
    "index column": "".join(f"{n or ''};{x}\n" for n, x in enumerate(TEXT.splitlines())).encode(),
    "notes beside decimal commas": TEXT.replace(".", ",").replace("\n", ';"a.\nb; c"\n').encode(),
}
REFUSED = {
    "empty": ("", "no wines"),
    "header only": (HEADER, "no wines"),
    "unknown name": (TEXT.replace("alcohol", "abv"), "lacks 'alcohol'.*published names"),
    "extra column, no header": (BODY.replace("\n", ";1\n"), "line 1 has 13 column.*name every"),
    "a row slipped sideways": (TEXT.replace("12.5", "12;5"), "line 2 has 13 column"),
    "one name twice": (TEXT.replace("\n", ";pH\n"), "several columns named 'pH'"),
    "line numbers count the title": (f"Wines\n{TEXT}".replace("12.5", "?"), "line 3 has residual"),
    "no table": ("White wines\n", "no line has 12 columns"),
    "cut short": (TEXT[:-10], "line 3 has 10 column"),
    "empty cell": (TEXT.replace("12.5", ""), "line 2 has residual sugar ''.*Write a number"),
    "NaN": (TEXT.replace("12.5", "NaN"), "line 2 has residual sugar 'NaN'"),
    "bad first row is no header": (BODY.replace("12.5", "n/a"), "line 1 has residual sugar"),
    "two decimal marks": (TEXT.replace("12.5", "12,5"), "'12,5'.*such as 0.27"),
    "lost decimal mark": (TEXT.replace("1.001", "1001"), "density '1001'.*decimal mark"),
    "unnamed columns moved": (backwards(BODY), "line 1 has .*order of the columns"),
    "fractional quality": (TEXT.replace(";7\n", ";6.5\n"), "line 3 has quality 6.5.*whole"),
    "archive": (gzip.compress(TEXT.encode()), "not UTF-8.*Unpack"),
    "unmarked UTF-16": (TEXT.encode("utf-16-le"), "not UTF-8.*save it as CSV"),
}


def assert_wines(found):
    features, quality = found
    assert torch.equal(features, torch.tensor(WINES)[:, :-1])
    assert quality.tolist() == [5, 7]


@pytest.mark.parametrize("form", ACCEPTED)
def test_reads(form):
    assert_wines(wine_file.parse(ACCEPTED[form]))


@pytest.mark.parametrize("form", REFUSED)
def test_refuses(form, tmp_path):
    content, message = REFUSED[form]
    path = tmp_path / "mine.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(WineError, match=f"mine.csv: .*{message}"):
        wine_file.read(path)


def test_refuses_a_folder(tmp_path):
    with pytest.raises(WineError, match="Pass a readable file"):
        wine_file.read(tmp_path)


@pytest.fixture
def remote(tmp_path, monkeypatch):
    """A local file in place of the UCI repository."""
    path = tmp_path / "remote.csv"
    path.write_text(TEXT)
    monkeypatch.setattr(wine_file, "URL", path.as_uri())
    monkeypatch.delenv("LSUQ_DATA", raising=False)
    return path


def load(out, csv=None, download=False):
    return wine_file.load(Namespace(out=out, csv=csv, download=download))


def test_csv_comes_before_the_data_folder(remote, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("LSUQ_DATA", str(tmp_path))
    (tmp_path / NAME).write_text(TEXT + BODY)
    assert len(load(tmp_path / "out")[1]) == 4
    assert_wines(load(tmp_path / "out", csv=remote))
    assert "has 2 wines; the paper's file has 4,898" in capsys.readouterr().err


def test_downloads_only_when_asked_and_only_once(remote, tmp_path):
    out = tmp_path / "out"
    with pytest.raises(WineError, match="--csv.*LSUQ_DATA.*--download"):
        load(out)
    assert not out.exists()
    assert_wines(load(out, download=True))
    remote.unlink()
    assert_wines(load(out, download=True))
    assert [path.name for path in out.iterdir()] == [NAME]


@pytest.mark.parametrize("served", [None, "<html>Moved</html>"])
def test_a_failed_download_leaves_no_file(served, remote, tmp_path):
    remote.unlink()
    if served:
        remote.write_text(served)
    with pytest.raises(WineError, match="Could not download.*--csv"):
        load(tmp_path, download=True)
    assert not list(tmp_path.glob(f"{NAME}*"))


@pytest.mark.skipif(not os.environ.get("LSUQ_DATA"), reason="LSUQ_DATA is not set")
def test_the_published_file():
    features, quality = wine_file.read(Path(os.environ["LSUQ_DATA"]) / NAME)
    assert features.shape == (4898, 11)
    assert quality.bincount()[3:].tolist() == [20, 163, 1457, 2198, 880, 175, 5]
