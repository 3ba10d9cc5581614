"""Finds and reads the white wines of the UCI Wine Quality data.

The data is by Cortez, Cerdeira, Almeida, Matos and Reis (2009).
"""

import codecs
import csv
import io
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
    lines = io.StringIO(decode(content), newline="").readlines()
    start = first_of_table(lines)
    rows = split_rows(lines, start)
    order, width = range(len(COLUMNS)), len(COLUMNS)
    if rows and numbers_in(rows[0][1]) < len(COLUMNS) / 2:
        line, header = rows.pop(0)
        order, width = column_order(line, header), len(header)
    if not rows:
        raise WineError(f"there are no wines in it. Use the whole of {NAME}.")
    rows = [(line, chosen(line, cells, order, width)) for line, cells in rows]
    # Commas count as decimal marks only in a file that never uses a point.
    mark = "." if any("." in cell for _, cells in rows for cell in cells) else ","
    table = torch.tensor([wine(line, cells, mark) for line, cells in rows])
    return table[:, :-1], table[:, -1].long()


def decode(content):
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    # Every cell that is used is ASCII, so the code page of a title or a note does not matter.
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        raise WineError("it is not UTF-8 text. Unpack it if need be, or save it as CSV in UTF-8.")
    return text


def first_of_table(lines):
    """The index of the header, or else of the first wine. What stands above is a title."""
    for index, line in enumerate(lines):
        cells = [cell.strip(' "\r\n') for cell in line.split(delimiter_of(line))]
        names = set(map(letters, cells)) & set(map(letters, COLUMNS))
        # Half will do, so that a damaged first row is reported rather than taken for a title.
        if max(len(names), numbers_in(cells), sum(map(bool, cells)) / 2) >= len(COLUMNS) / 2:
            return index
    if any(line.strip() for line in lines):
        raise WineError(
            f"no line has {len(COLUMNS)} columns. Give the 11 measurements and the quality, with "
            "semicolons, commas or tabs between them."
        )
    return 0


def delimiter_of(line):
    # In this order, as commas beside semicolons or tabs are decimal marks.
    return next((mark for mark in ";\t" if line.count(mark) >= len(COLUMNS) / 2), ",")


def numbers_in(cells):
    return sum(bool(NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells)


def split_rows(lines, start):
    """``(line number, cells)`` of each row that holds anything."""
    if not lines:
        return []
    reader = csv.reader(lines[start:], delimiter=delimiter_of(lines[start]), skipinitialspace=True)
    try:
        rows = [(start + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        line = start + reader.line_num
        raise WineError(f"line {line} is not CSV ({error}). Save the file as CSV.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def chosen(line, cells, order, width):
    """The cells of ``COLUMNS``. A row wider than the header may have slipped sideways."""
    if len(cells) <= max(order) or any(cells[width:]):
        raise WineError(
            f"line {line} has {len(cells)} column(s), not {width}: {';'.join(cells)[:40]!r}. Use "
            "one delimiter throughout, remove notes below the header, and name every column in a "
            "header if there are more than the 11 measurements and the quality."
        )
    return [cells[index] for index in order]


def column_order(line, header):
    names = [letters(cell) for cell in header]
    for name in COLUMNS:
        if letters(name) not in names:
            raise WineError(
                f"line {line} is neither a wine nor the header: it lacks {name!r}. Use the "
                f"published names, or no header and this order: {', '.join(COLUMNS)}."
            )
        if names.count(letters(name)) > 1:
            raise WineError(f"line {line} has several columns named {name!r}. Keep only one.")
    return [names.index(letters(name)) for name in COLUMNS]


def letters(name):
    return re.sub("[^a-z]", "", name.lower())


def wine(line, cells, mark):
    values = []
    for (name, (least, most)), cell in zip(COLUMNS.items(), cells, strict=True):
        text, found = cell.replace(mark, "."), f"line {line} has {name} {cell!r}"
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
