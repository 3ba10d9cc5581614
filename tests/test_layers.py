"""Imports point down, and no file reaches into another's underscore members."""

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
    "_cpu",
    "_parts",
    "calibration",
    "shift",
    "conformal",
    "metrics",
    "_data",
    "_engine",
    "_report",
    "_decisions",
    "_stream",
    "plots",
    "_wrapper",
    "callback",
    "_compat",
    "__init__",
]
# Reading data knows no algorithm.
ONLY = {"_data": {"_utils", "_stats"}, "metrics": {"_utils", "_stats"}}
MAY_REACH = {"pickles.py", "torch_internals.py", "_internals.py"}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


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
    # A result's plot() imports matplotlib when it is called.
    upward = [
        x for x, lazy in layers_imported(path) if x not in allowed and (x, lazy) != ("plots", True)
    ]
    assert not upward


@pytest.mark.parametrize("path", FILES, ids=name_of)
def test_packages_meet_at_their_interfaces(path):
    """That is a package's __init__, or a public package's internal.py. _utils has none."""
    depth = len(path.relative_to(PACKAGE).parts)
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    modules = [x.module for x in nodes if isinstance(x, ast.ImportFrom) and x.level == depth]
    inner = [x for x in modules if x and "." in x and not x.startswith("_utils.")]
    assert not [x for x in inner if not x.endswith(".internal")]


@pytest.mark.parametrize(
    "path",
    [x for x in FILES if x.name not in MAY_REACH],
    ids=name_of,
)
def test_no_file_reaches_into_the_private_members_of_another(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    members = [x for x in nodes if isinstance(x, ast.Attribute)]
    own = {x.attr for x in members if ast.unparse(x.value) in ("self", "cls", "super()")}
    own |= {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
    private = [x for x in members if x.attr.startswith("_") and not x.attr.endswith("__")]
    assert not [ast.unparse(x) for x in private if x.attr not in own | NAMED_TUPLE]
    imports = [x for x in nodes if isinstance(x, ast.ImportFrom) and not x.level]
    assert not [x.module for x in imports if "._" in x.module]
