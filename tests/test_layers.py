"""Imports point down, and no modules import each other in a circle."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_lsuq"
FILES = sorted(PACKAGE.rglob("*.py"))

# From the bottom up. Each may import only those before it.
LAYERS = [
    "_utils",
    "_stats",
    "functional",
    "_parts",
    "plots",
    "calibration",
    "shift",
    "conformal",
    "metrics",
    "_data",
    "_guards",
    "_engine",
    "_report",
    "_decisions",
    "_stream",
    "_backtest",
    "_multilabel",
    "_wrapper",
    "callback",
    "_compat",
    "__init__",
]
# Reading data knows no algorithm.
ONLY = {"_data": {"_utils", "_stats"}, "metrics": {"_utils", "_stats"}}
ONLY["_guards"] = {"_data", *ONLY["_data"]}


def name_of(path):
    return str(path.relative_to(PACKAGE))


def layers_imported(path):
    depth = len(path.relative_to(PACKAGE).parts)
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((name.split(".")[0], node not in tree.body) for name in names)


def test_few_modules_lie_loose():
    assert len([path for path in PACKAGE.glob("_*.py") if path.stem != "__init__"]) <= 4


@pytest.mark.parametrize("path", FILES, ids=name_of)
def test_imports_point_down(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    allowed = ONLY.get(layer, set(LAYERS[: LAYERS.index(layer)]))
    assert not [x for x, _ in layers_imported(path) if x not in allowed]
    # A result's plot() imports matplotlib only when it is called.
    assert ("plots", False) not in layers_imported(path)
