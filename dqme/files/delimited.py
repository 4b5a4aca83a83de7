"""From lines of text to columns: the separator, the header and the numbers.

The standard `csv` module splits the cells. The layout is worked out here, because
`csv.Sniffer` and `numpy.genfromtxt` guess, and turn what they cannot read into NaN.
"""

import csv
import re
from typing import NamedTuple

import numpy as np

from dqme.files.table import Table

# Stricter than float(), which reads the label "1_2" as twelve.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_COMMA_NUMBER = re.compile(r"[+-]?[\d.]*\d,\d[\d.,]*(e[+-]?\d+)?", re.I)
_FOREIGN_NUMBER = re.compile(r"[+−-]?[\d.]*\d\.?([ed][+−-]?\d+)?", re.I)
_SPACED_DECIMAL_COMMAS = re.compile(r"\d,\d\S* +[+-]?\d|\d +[+-]?\d+,\d")
_SAMPLED_LINES = 1000
_QUOTED = re.compile(r'"[^"]*"')


class _Line(NamedTuple):
    place: str
    text: str


def parse_delimited(lines: list[str], source: str) -> Table:
    """Return the table in `lines`. Every line is a comment, blank, the header or a row."""
    body: list[_Line] = []
    comment = None
    for number, text in enumerate(lines, start=1):
        line = _Line(f"{source}, line {number}", text)
        # A spreadsheet writes its errors, such as #N/A, where a comment would start.
        if text.lstrip().startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", text):
            if not body and text.strip("#=- \t"):
                comment = line._replace(text=text.lstrip().lstrip("#"))
        elif text.strip():
            body.append(line)
    if not body:
        raise ValueError(f"{source} has no rows of data.")

    separator = _separator(body)
    rows = [_split(line, separator) for line in body]
    header = None
    if _is_header(rows, body[0]):
        header, header_line = rows.pop(0), body.pop(0)
    if not rows:
        raise ValueError(f"{source} has no rows of data.")
    width = _width(rows, body, header)
    if header is None:
        header = _commented_header(comment, separator, width)
    elif len(header) < width or any(header[width:]):
        raise ValueError(
            f"{header_line.place}: the header has {len(header)} cells, but the rows have {width}. "
            "Start a title with #, and write numbers with decimal points, not decimal commas."
        )
    columns = [_column([row[i] for row in rows], body, i) for i in range(width)]
    if not any(column.dtype.kind == "f" for column in columns):
        raise ValueError(f"{body[0].place}: {body[0].text!r} holds no number that can be read.")
    return Table(header[:width], columns)


def _separator(body: list[_Line]) -> str:
    """Return the separator. Commas come late, since beside another they are decimal marks."""
    # By majority, so that a title, a footer or a short row is blamed for being different.
    sample = [_QUOTED.sub("", line.text) for line in body[:_SAMPLED_LINES]]
    common = (mark for mark in "\t;," if 2 * sum(mark in text for text in sample) >= len(sample))
    separator = next(common, " ")
    if separator == ",":
        _refuse_decimal_commas(body)
    return separator


def _refuse_decimal_commas(body: list[_Line]) -> None:
    for line in body:
        text = _QUOTED.sub("", line.text)
        if _SPACED_DECIMAL_COMMAS.search(text) and not re.search(r"[^\d\s,.eE+-]", text):
            raise ValueError(
                f"{line.place}: {line.text.strip()!r} seems to have decimal commas. "
                "Save the file with decimal points."
            )


def _split(line: _Line, separator: str) -> list[str]:
    text = line.text.strip() if separator == " " else line.text
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ValueError(f"{line.place}: the cells cannot be separated ({error}).") from None
    return [cell.strip() for cell in cells]


def _looks_numeric(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (_NUMBER, _COMMA_NUMBER, _FOREIGN_NUMBER))


def _is_header(rows: list[list[str]], line: _Line) -> bool:
    """Return whether the first row names the columns, and raise if it may as well be data."""
    if not any(map(_looks_numeric, rows[0])):
        # A label beside missing values is data: a header has a name above some number.
        numeric = (i for row in rows[1:] for i, cell in enumerate(row) if _looks_numeric(cell))
        return len(rows) == 1 or any(i >= len(rows[0]) or rows[0][i] for i in numeric)
    for first, second in zip(rows[0], rows[1] if len(rows) > 1 else (), strict=False):
        if first and not _looks_numeric(first) and _looks_numeric(second):
            raise ValueError(
                f"{line.place}: {first!r} stands beside numbers, so the line may be a header or "
                "data. Start a header with #, or leave a missing value empty."
            )
    return False


def _width(rows: list[list[str]], body: list[_Line], header: list[str] | None) -> int:
    """Return the number of columns, not counting a separator at the end of every line."""
    width = len(rows[0])
    for row, line in zip(rows, body, strict=True):
        if len(row) != width:
            raise ValueError(
                f"{line.place}: there are {len(row)} cells, but the first row of data has {width}."
                " Start any line that is not data with #."
            )
    named = header is not None and len(header) >= width and bool(header[width - 1])
    return width if named or any(row[-1] for row in rows) else width - 1


def _commented_header(comment: _Line | None, separator: str, width: int) -> list[str]:
    """Return the cells of the comment if it has a name for each column, and else no names."""
    try:
        cells = _split(comment, separator) if comment else []
    except ValueError:  # free text need not balance its quotes
        cells = []
    fits = len(cells) >= width and not any(cells[width:]) and not all(map(_looks_numeric, cells))
    return cells if fits else [""] * width


def _column(cells: list[str], body: list[_Line], index: int) -> np.ndarray:
    """Return floats or text, and raise if the column is not certainly either."""
    stray = next((i for i, cell in enumerate(cells) if cell and not _NUMBER.fullmatch(cell)), None)
    if stray is None:
        return np.array([float(cell or "nan") for cell in cells])
    if not any(map(_looks_numeric, cells)):
        return np.array(cells)
    reason = f"{body[stray].place}: {cells[stray]!r} in column {index}"
    if _COMMA_NUMBER.fullmatch(cells[stray]):
        raise ValueError(f"{reason} has a decimal comma or a thousands separator. Write 1234.5.")
    raise ValueError(
        f"{reason} cannot be read as a number. Leave a missing value empty, "
        "and start any line that is not data with #."
    )
