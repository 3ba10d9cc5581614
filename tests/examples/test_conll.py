import runpy
from pathlib import Path

import pytest

read_conll = runpy.run_path(str(Path(__file__).parents[2] / "examples/conll.py"))["read_conll"]
TAGS = ["O", "B-PER", "I-PER"]
TEXT = "-DOCSTART- O\n\nRenée NNP I-PER\nLee NNP I-PER\nAnn NNP B-PER\n\n1\xa0000 CD O"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", " \r\n").encode("utf-8-sig"),
        TEXT.replace(" ", "\t").replace("\n", "\r").encode("utf-16"),
    ],
    ids=["plain", "windows", "spreadsheet"],
)
def test_ways_of_saving(content, tmp_path):
    (path := tmp_path / "words.txt").write_bytes(content)
    first = ["Renée", "Lee", "Ann"], ["B-PER", "I-PER", "B-PER"]
    assert read_conll(path, TAGS) == [first, (["1\xa0000"], ["O"])]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"\n", "no words"),
        (TEXT.encode("cp1252"), "line 3: not UTF-8"),
        (b"Ann B-PER\nLee E-PER", "line 2.*O, B-PER, I-PER"),
        (b"Ann B-PER\n\nO", "line 3"),
    ],
)
def test_faults_are_named(content, message, tmp_path):
    path = tmp_path / "words.txt"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        read_conll(path, TAGS)
