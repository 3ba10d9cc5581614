"""Tables in Markdown, and the pages under docs/results that hold them."""

import shlex
import sys
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def markdown(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in lines)


def print_table(header, rows):
    print(f"\n{markdown(header, rows)}", flush=True)


def write_results(name, title, intro, tables):
    """Write and print a page. Each of ``tables`` is (caption, header, rows)."""
    command = shlex.join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    parts = [f"# {title}", intro.strip(), f"This page was written by `{command}`."]
    for caption, header, rows in tables:
        parts += [caption.strip(), markdown(header, rows)]
    RESULTS.mkdir(exist_ok=True)
    page = "\n\n".join(filter(None, parts)) + "\n"
    (RESULTS / f"{name}.md").write_text(page, "utf-8")
    print(page, flush=True)
