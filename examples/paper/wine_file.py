"""Finds and reads the white wines of the UCI Wine Quality data.

The data is by Cortez, Cerdeira, Almeida, Matos and Reis (2009).
"""

import codecs
import csv
import os
import re
import sys
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import torch

NAME, PUBLISHED_ROWS = "winequality-white.csv", 4898
URL = f"https://archive.ics.uci.edu/ml/machine-learning-databases/wine-quality/{NAME}"
# Each column's range is far wider than any wine's. Leaving it shows that columns were moved, or
# that a spreadsheet took the density 1.001 for a thousand and one.
COLUMNS = {
    "fixed acidity": (0, 100),
    "volatile acidity": (0, 10),
    "citric acid": (0, 10),
    "residual sugar": (0, 999),
    "chlorides": (0, 10),
    "free sulfur dioxide": (0, 999),
    "total sulfur dioxide": (0, 999),
    "density": (0.8, 1.3),
    "pH": (2, 5),
    "sulphates": (0, 10),
    "alcohol": (4, 25),
    "quality": (0, 10),
}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class WineError(ValueError):
    """A fault in the data that the user can mend."""


def run(main):
    """Run a script, ending with a message rather than a traceback if the data is at fault."""
    try:
        main()
    except WineError as error:
        sys.exit(f"error: {error}")


def add_options(parser):
    parser.add_argument(
        "--csv", type=Path, help=f"the wines (default: {NAME} in $LSUQ_DATA, or else in --out)"
    )
    parser.add_argument("--download", action="store_true", help="fetch that file if it is missing")
    return parser


def load(args):
    """``(n, 11)`` features and ``(n,)`` qualities from the file that the options name."""
    path = args.csv or Path(os.environ.get("LSUQ_DATA") or args.out) / NAME
    if not path.exists():
        if not args.download:
            raise WineError(
                f"{path} does not exist. Pass --csv FILE, set LSUQ_DATA to the folder that holds "
                f"{NAME}, or pass --download to fetch it from the UCI repository."
            )
        download(path)
    features, quality = read(path)
    if len(quality) != PUBLISHED_ROWS:
        note = f"{path} has {len(quality):,} wines; the paper's file has {PUBLISHED_ROWS:,}."
        print(note, file=sys.stderr)
    return features, quality


def download(path):
    partial = path.with_name(path.name + ".part")
    try:
        with urlopen(URL, timeout=60) as response:
            content = response.read()
        parse(content)  # an error page must not be kept as the data
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except (OSError, HTTPException, WineError) as error:
        raise WineError(
            f"Could not download {URL} to {path} ({error}). Fetch it yourself and pass --csv FILE."
        ) from error


def read(path):
    try:
        return parse(path.read_bytes())
    except OSError as error:
        raise WineError(f"{path}: {error.strerror}. Pass a readable file with --csv.") from error
    except WineError as error:
        raise WineError(f"{path}: {error}") from None


def parse(content):
    rows = split_rows(decode(content))
    order = range(len(COLUMNS))
    if rows and not any(NUMBER.fullmatch(cell.replace(",", ".")) for cell in rows[0][1]):
        order = column_order(*rows.pop(0))
    if not rows:
        raise WineError(f"there are no wines in it. Use the whole of {NAME}.")
    # Commas count as decimal marks only in a file that never uses a point.
    mark = "." if any("." in cell for _, cells in rows for cell in cells) else ","
    table = torch.tensor([wine(line, cells, order, mark) for line, cells in rows])
    return table[:, :-1], table[:, -1].long()


def decode(content):
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    problem = WineError("it is not UTF-8 text. Unpack it if need be, or save it as CSV in UTF-8.")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        raise problem from None
    if "\0" in text:
        raise problem
    return text


def split_rows(text):
    """``(line number, cells)`` of each line that holds anything."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t;,"')]
    if lines and re.fullmatch(r"sep=[;,\t]", lines[0][1]):  # Excel's hint
        del lines[0]
    if not lines:
        return []
    # In this order, as commas beside semicolons or tabs are decimal marks.
    delimiter = next((mark for mark in ";\t" if lines[0][1].count(mark) > 1), ",")
    return [(n, split_line(n, line, delimiter)) for n, line in lines]


def split_line(line, text, delimiter):
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise WineError(f"line {line} is not CSV ({error}). Save the file as CSV.") from None
    cells = [cell.strip() for cell in cells]
    while len(cells) > len(COLUMNS) and not cells[-1]:
        cells.pop()
    if len(cells) != len(COLUMNS):
        raise WineError(
            f"line {line} has {len(cells)} column(s), not {len(COLUMNS)}: {text[:40]!r}. Keep only "
            "the 11 measurements and the quality, with semicolons or commas between them "
            "throughout, and remove titles and notes."
        )
    return cells


def column_order(line, header):
    names = [letters(cell) for cell in header]
    missing = [name for name in COLUMNS if letters(name) not in names]
    if missing:
        raise WineError(
            f"line {line} is neither a wine nor the header: it lacks {missing[0]!r}. Remove any "
            "title above the header. Use the published names, or no header and this order: "
            f"{', '.join(COLUMNS)}."
        )
    return [names.index(letters(name)) for name in COLUMNS]


def letters(name):
    return re.sub("[^a-z]", "", name.lower())


def wine(line, cells, order, mark):
    values = []
    for (name, (least, most)), index in zip(COLUMNS.items(), order, strict=True):
        text, found = cells[index].replace(mark, "."), f"line {line} has {name} {cells[index]!r}"
        if not NUMBER.fullmatch(text):
            raise WineError(f"{found}. Write a number such as 0{mark}27, or remove the line.")
        if not least <= float(text) <= most:
            raise WineError(
                f"{found}, outside {least} to {most}. Check its decimal mark and the order of the "
                "columns."
            )
        values.append(float(text))
    if not values[-1].is_integer():
        raise WineError(f"line {line} has quality {values[-1]}. Give a whole score from 0 to 10.")
    return values
