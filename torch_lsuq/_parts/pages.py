"""Results as plain records, and those as text, HTML, JSON and pandas.

A page is a list of paragraphs and tables. Plots draw the records at the end of this file.
"""

import base64
import io
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import singledispatch
from html import escape
from importlib.util import find_spec
from textwrap import fill
from typing import Any, NamedTuple

from torch import Tensor

from .._stats.guarantee import Average
from .._utils.messages import printable
from .records import exported

_UNKNOWN_WIDTH = 0.5
_WIDTH, _LONGEST_NAME = 100, 22
# The classes keep a notebook from typesetting names with dollar signs as mathematics.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em;line-height:1.4">'
_CELL = "padding:0.15em 0.7em;vertical-align:top;border-bottom:1px solid #8884"


@exported
class Estimate(NamedTuple):
    """A figure and the ends of its interval: three floats, or three tensors of one shape."""

    value: Any
    low: Any
    high: Any

    @property
    def unknown(self) -> Any:
        """Where the interval is wider than a half, so that the value says next to nothing."""
        return self.high - self.low > _UNKNOWN_WIDTH


class Table(NamedTuple):
    """Rows of a name and its figures. ``more`` tells of the rows left out."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    more: str = ""


class Facts(NamedTuple):
    """Pairs of a subject and what was found."""

    pairs: Sequence[tuple[str, str]]


class Lead(NamedTuple):
    """The paragraph to read first."""

    words: str


Block = str | Lead | Table | Facts


class Result:
    """Prints and renders a result from its ``_page``, and from its ``plot`` if it has one."""

    _title = ""  # of the HTML page; the class's name by default

    def _page(self, classes: int) -> list[Block]:
        """The verdict first. Tables show at most so many classes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._page(12))

    def _repr_html_(self) -> str:
        return as_html(self._page(30))

    def to_html(self) -> str:
        """One self-contained page, with any picture if matplotlib is installed."""
        return as_document(self._title or type(self).__name__, self._page(100), self._picture())

    def _picture(self) -> Callable[[], Any] | None:
        return getattr(self, "plot", None)


def as_text(page: Iterable[Block], width: int = _WIDTH) -> str:
    return "\n\n".join(_text(block, width) for block in page)


def wrapped(words: str, width: int, indent: str = "") -> str:
    return fill(printable(words), width, subsequent_indent=indent, break_on_hyphens=False)


def shortened(name: str, length: int) -> str:
    """Cut in the middle, since long names often differ only at their ends."""
    name, end = printable(name), (length - 2) // 2
    return name if len(name) <= length else f"{name[: length - 2 - end]}..{name[-end:]}"


def _text(block: Block, width: int) -> str:
    if isinstance(block, Facts):
        return "\n".join(wrapped(": ".join(pair), width, "  ") for pair in block.pairs)
    if not isinstance(block, Table):
        return wrapped(block.words if isinstance(block, Lead) else block, width)
    rows = [[shortened(name, _LONGEST_NAME), *rest] for name, *rest in (block.header, *block.rows)]
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, rest, others)]).rstrip()
        for name, *rest in rows
    ]
    return "\n".join(lines + [f"({block.more})"] * bool(block.more))


def as_html(page: Iterable[Block]) -> str:
    """It sets no colour, so it suits light and dark notebooks."""
    return "\n".join([_FRAME, *map(_html, page), "</div>"])


def as_document(title: str, page: Sequence[Block], plot: Callable[[], Any] | None = None) -> str:
    """A whole page that loads nothing else. The picture follows the first block."""
    blocks = [_html(block) for block in page]
    if plot is not None and find_spec("matplotlib"):
        from matplotlib import pyplot

        with pyplot.ioff():
            figure = plot()
        for text in figure.texts:  # the page has the verdict and the notes already
            text.set_text("")
        figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
        pyplot.close(figure)
        data = base64.b64encode(picture.getvalue()).decode()
        look = 'style="max-width:100%" alt="A picture of the figures below"'
        blocks.insert(1, f'<img {look} src="data:image/png;base64,{data}">')
    head = f'<meta charset="utf-8"><title>{escape(title)}</title>'
    head += '<meta name="viewport" content="width=device-width, initial-scale=1">'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *blocks])
    look = "font:16px/1.45 system-ui,sans-serif;max-width:62em;margin:2em auto;padding:0 1em"
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n'
        f'<body style="{look}">\n{body}\n</body></html>\n'
    )


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Lead):
        return f"<p><strong>{escape(block.words)}</strong></p>"
    if isinstance(block, Facts):
        items = (f"<li><b>{escape(x)}:</b> {escape(words)}</li>" for x, words in block.pairs)
        return f"<ul>{''.join(items)}</ul>"
    header, rows = _row(block.header, "th"), "".join(_row(x, "td") for x in block.rows)
    return (
        '<table style="border-collapse:collapse;margin:1em 0;font-variant-numeric:tabular-nums">'
        f"<thead>{header}</thead><tbody>{rows}</tbody></table>"
    ) + (_html(f"({block.more})") if block.more else "")


def _row(cells: Sequence[str], tag: str) -> str:
    looks = ["left;overflow-wrap:anywhere", *["right;white-space:nowrap"] * (len(cells) - 1)]
    parts = (
        f'<{tag} style="{_CELL};text-align:{look}">{escape(cell)}</{tag}>'
        for cell, look in zip(cells, looks, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"


def as_json(record: dict[str, Any]) -> str:
    """Strict JSON, in which NaN and infinities are null."""
    return json.dumps(_plain(record), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_frame(rows: Iterable[Sequence[Any]], index: list[str], columns: list[str]) -> Any:
    """A DataFrame from rows that begin with their index."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "to_pandas() needs pandas: pip install pandas. to_json() works without it."
        ) from error
    return pandas.DataFrame(list(rows), columns=index + columns).set_index(index)


def cell(value: float, digits: int = 3) -> str:
    return "-" if value != value else f"{value:.{digits}f}"


def with_interval(found: Estimate, digits: int, *, always: bool = False) -> str:
    """A figure of which next to nothing is known gets no value, lest it look sure."""
    value = "unknown" if found.unknown and not always else f"{found.value:.{digits}f}"
    return f"{value} ({found.low:.{digits}f} to {found.high:.{digits}f})"


def by_class(found: Estimate) -> list[Estimate]:
    return [Estimate(*x) for x in zip(*(x.tolist() for x in found), strict=True)]


def listed(names: Sequence[str], most: int = 6) -> str:
    """The first few names, and the number of the others."""
    rest = len(names) - most
    return ", ".join(names[:most]) + f" and {rest:,} more" * (rest > 0)


# By figure and subgroup: the estimate, any level, and whether it falls clearly short of that.
Panels = dict[str, dict[str, tuple[Estimate, float | None, bool]]]


class ReportDetails(NamedTuple):
    """What is drawn of a report."""

    figures: Mapping[str, float]
    rows: int
    class_names: Sequence[str]
    mixes: Tensor  # (2, K): the source's, and the target's as believed
    mix_intervals: tuple[Tensor, Tensor | None]  # (2, K) ends for each of those
    tallies: dict[str, dict[str, Tensor]]  # corrected and uncorrected
    alpha: float | tuple[float, ...]
    alphas: Sequence[float]  # those of the tally "by_alpha"
    average: Average
    verdict: str
    summary: list[Block]
    subgroups: Panels


class ForecastDetails(NamedTuple):
    """What is drawn of a forecast."""

    figures: Mapping[str, Estimate]
    class_names: Sequence[str]
    promised: Tensor
    verdict: str
    notes: Sequence[str]
    source_prior: Sequence[float] = ()


class TradeOff(NamedTuple):
    """One curve of a policy's picture, over its cutoffs, and the policy's own point on it."""

    name: str
    across: Sequence[float]
    up: Estimate  # of arrays
    point: tuple[Estimate, Estimate]


@singledispatch
def details(result: object) -> Any:
    """A result's record, or ``None``. Results register here, so plots need not import them."""
    return None
