"""From a path to a table."""

import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dqme.files.archive import check_size, members
from dqme.files.arrays import read_npy, read_npz
from dqme.files.cells import trimmed
from dqme.files.decoding import decode
from dqme.files.grid import Grid, join_quoted, pad_labview
from dqme.files.layout import find_layout
from dqme.files.numbers import convert
from dqme.files.separator import find_separator
from dqme.files.table import Table, position
from dqme.files.workbook import read_workbook

# Parsing holds every cell as a Python string, at ten to twenty times the size of the file.
MAX_BYTES = 100_000_000
_LISTED_FILES = 20
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.I)

_Span = tuple[int | None, int | None]


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    lines: _Span | None = None,
    missing: Sequence[str] = (),
    text: Sequence[int | str] = (),
    transpose: bool = False,
    sheet: int | str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Table:
    r"""Read the columns of a text file, an .xlsx workbook or a NumPy file, whatever its name.

    The form is found from the content. Where that is ambiguous, the error names the line and
    the argument that settles it. An empty cell is NaN, and a column of words is text.

    Args:
        path: The file.
        separator: The character between cells. A space stands for any run of white space.
        decimal: "." or ",". The other then marks thousands.
        encoding: The name of a codec, such as "cp1251".
        header: Whether the first line that is not a comment holds the names.
        lines: The first and the last line to read, counted from 1. Either may be None.
        missing: Further cells to read as NaN, such as "overload".
        text: The names or positions of columns to keep as text.
        transpose: Whether each row of the file is a column of the table.
        sheet: The name or position of a sheet in a workbook, or of an array in an .npz file.
        max_bytes: The largest size to accept, for the file and for what it unpacks to.

    Raises:
        FileNotFoundError: With a list of what the folder holds.
        ValueError: With the line and the cause, for whatever cannot be read for certain.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "scan.csv")
    ...     _ = path.write_text("Rabi scan\nTime;Signal\ns;V\n0;5,5\n1;\n")
    ...     table = dqme.read_table(path)
    >>> table.names, table.units, table.comments
    (('Time', 'Signal'), ('s', 'V'), ('Rabi scan',))
    >>> table["signal"]
    array([5.5, nan])
    """
    _check_arguments(separator, decimal, header, lines)
    missing = [missing] if isinstance(missing, str) else missing
    text = [text] if isinstance(text, str | int) else text
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"path {str(file)!r} is not a file. {_what_exists(file)}")
    check_size(file.stat().st_size, max_bytes, f"{file} has")

    try:
        kind = _kind(file, max_bytes)
        if kind in (".npy", ".npz"):
            _refuse(file, kind, separator=separator, decimal=decimal, encoding=encoding)
            _refuse(file, kind, header=header, lines=lines, missing=missing or None)
            _refuse(file, kind, text=text or None, sheet=sheet if kind == ".npy" else None)
            if kind == ".npy":
                return read_npy(file, transpose, max_bytes)
            return read_npz(file, sheet, transpose, max_bytes)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{file} is a damaged archive ({error}). Copy it again.") from error
    if kind == ".xlsx":
        _refuse(file, kind, separator=separator, encoding=encoding)
        grid = _select(read_workbook(file, sheet, max_bytes), lines)
    else:
        _refuse(file, kind, sheet=sheet)
        grid = _read_text(file, encoding, separator, decimal, lines)
    grid, remarks = grid.transposed() if transpose else (grid, [])
    return _table(grid, remarks, header, frozenset(str(x).strip() for x in missing), text, decimal)


def _check_arguments(
    separator: str | None, decimal: str | None, header: bool | None, lines: _Span | None
) -> None:
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"separator is {separator!r}, but must be one character, such as ';'.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but must be '.' or ','.")
    if not isinstance(header, bool | None):
        raise ValueError(f"header is {header!r}, but must be True or False. See also lines=.")
    if lines is not None:
        pair = isinstance(lines, tuple | list) and len(lines) == 2
        ends = [end for end in lines if end is not None] if pair else [0]
        if ends != sorted(ends) or any(end < 1 for end in ends):
            raise ValueError(f"lines is {lines!r}, but must be (first, last), counted from 1.")


def _refuse(file: Path, kind: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to {file}, whose content is {kind}.")


def _what_exists(file: Path) -> str:
    folder = file if file.is_dir() else file.parent
    if not folder.is_dir():
        return f"The folder {str(folder)!r} does not exist."
    names = sorted(entry.name for entry in folder.iterdir())
    more = f" and {len(names) - _LISTED_FILES} more" if len(names) > _LISTED_FILES else ""
    return f"The folder {str(folder)!r} holds {names[:_LISTED_FILES]}{more}."


def _kind(file: Path, max_bytes: int) -> str:
    """Judge by the content, since instruments call their text files .xls."""
    with file.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{file} is an old or encrypted workbook. Save it as plain .xlsx.")
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "text"
    names = members(file, max_bytes)
    if "[Content_Types].xml" in names:
        return ".xlsx"
    if names and all(name.endswith(".npy") for name in names):
        return ".npz"
    raise ValueError(f"{file} is an archive, but not .xlsx or .npz. Unpack it, or save it as one.")


def _select(grid: Grid, lines: _Span | None) -> Grid:
    first, last = lines or (None, None)
    return replace(grid, lines=grid.lines[(first or 1) - 1 : last], first=first or 1)


def _read_text(
    file: Path, encoding: str | None, separator: str | None, decimal: str | None, span: _Span | None
) -> Grid:
    content = decode(file.read_bytes(), encoding, str(file))
    lines = content.split("\n")
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    grid = _select(Grid(str(file), lines, " "), span)
    separator = separator or find_separator(grid.lines, decimal, grid.source, grid.first)
    if '"' in content:
        join_quoted(grid.lines, separator)
    pad_labview(grid.lines, separator)
    return replace(grid, separator=separator)


def _table(
    grid: Grid,
    remarks: list[str],
    has_header: bool | None,
    missing: frozenset[str],
    text: Sequence[int | str],
    decimal: str | None,
) -> Table:
    shape, header, rows, comments = find_layout(grid, has_header, missing, text)
    cells = grid.columns(rows, max(shape.width, len(trimmed(header.names))))
    names, units = ((row + [""] * len(cells))[: len(cells)] for row in (header.names, header.units))
    # Separators at the ends of the lines, and the margins of a sheet, are not columns.
    used = [i for i, column in enumerate(cells) if names[i] or any(map(str.strip, column))]
    kept = slice(used[0], used[-1] + 1)
    columns = convert(
        grid,
        rows,
        cells[kept],
        numeric={i - used[0] for i in shape.numeric},
        text={position(names[kept], column) for column in text},
        missing=missing,
        decimal=decimal,
    )
    return Table(names[kept], columns, units=units[kept], comments=remarks + comments)
