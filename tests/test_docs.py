"""Each page's Python blocks run in order, in one namespace."""

import re
from pathlib import Path

import pytest
import torch

import torch_lsuq
from torch_lsuq._engine.limits import limits_table
from torch_lsuq.shift import _constants
from torch_lsuq.shift._prior import CAUTIOUS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda x: x.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in blocks(page):
        if ".export(" in block and torch.__version__ < "2.14":
            pytest.skip("the page says that export needs a recent torch")
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_code_fits_the_width_of_the_site(page):
    assert not [line for block in blocks(page) for line in block.splitlines() if len(line) >= 80]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], link


def test_the_pages_that_the_source_names_exist():
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("torch_lsuq/**/*.py"))
    pages = set(re.findall(r"docs/[\w/-]+\.md", text))
    assert pages
    assert not [page for page in pages if not (ROOT / page).exists()]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for module in (torch_lsuq, torch_lsuq.functional, torch_lsuq.metrics, torch_lsuq.plots):
        assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)]


def test_the_table_of_limits_is_the_codes():
    assert limits_table() in (ROOT / "docs/reference.md").read_text("utf-8")


def test_the_table_of_constants_lists_every_one():
    text = (ROOT / "docs/theory.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)` \| \d", text, re.MULTILINE)
    assert sorted(listed) == sorted([*filter(str.isupper, vars(_constants)), *vars(CAUTIOUS)])
