"""From a path to a table."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from dqme.files.archive import check_size, gunzip
from dqme.files.decoding import decode
from dqme.files.formats import GZIP, Format, find_format
from dqme.files.grid import Grid, Span
from dqme.files.hdf5 import read_hdf5
from dqme.files.matlab import read_matlab
from dqme.files.npy import read_npy, read_npz
from dqme.files.table import Table
from dqme.files.text import read_grid, split_text, straighten
from dqme.files.touchstone import read_touchstone
from dqme.files.workbook import read_workbook

# Parsing holds every cell as a Python string, at ten to twenty times the size of the file.
MAX_BYTES = 100_000_000
_LISTED_FILES = 20
_ARRAY_READERS = {
    Format.NPY: read_npy,
    Format.NPZ: read_npz,
    Format.MATLAB: read_matlab,
    Format.HDF5: read_hdf5,
}
# A table is suspected of lying on its side if it has few rows, and far more columns.
_FEW_ROWS = 8
_MANY_COLUMNS = 12
_COLUMNS_PER_ROW = 5


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    lines: Span | None = None,
    lines_per_row: int | None = None,
    missing: Sequence[str] = (),
    text: Sequence[int | str] = (),
    transpose: bool | None = None,
    sheet: int | str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Table:
    r"""Read the columns of a text, .xlsx, NumPy, MATLAB or HDF5 file, which may be gzipped.

    The form is found from the content. Where that is ambiguous, the error names the line and
    the argument that settles it. An empty cell is NaN, and a column of words is text.

    Args:
        path: The file.
        separator: The character between cells. A space stands for any run of white space.
        decimal: "." or ",". The other then marks thousands.
        encoding: The name of a codec, such as "cp1251".
        header: Whether the first line that is not a comment holds the names.
        lines: The first and the last line to read, counted from 1. Either may be None.
        lines_per_row: How many lines each row of numbers runs over.
        missing: Further cells to read as NaN, such as "overload".
        text: The names or positions of columns to keep as text.
        transpose: Whether each row of the file is a column of the table. By default it is not,
            and a few very long rows without names give a warning.
        sheet: The name or position of a sheet in a workbook, or of an array or a group in an
            .npz, MATLAB or HDF5 file. In a Touchstone file, "network" or "noise".
        max_bytes: The largest size to accept, for the file and for what it unpacks to.

    Returns:
        The columns, with their names and units and the lines that were set aside.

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
    _check_arguments(separator, decimal, header, lines, lines_per_row)
    missing = [missing] if isinstance(missing, str) else missing
    text = [text] if isinstance(text, str | int) else text
    file = Path(path).expanduser()
    source, content = str(file), _content(file, max_bytes)
    form = find_format(content, source, max_bytes)

    if form in _ARRAY_READERS:
        _refuse(source, form, separator=separator, decimal=decimal, encoding=encoding)
        _refuse(source, form, header=header, lines=lines, lines_per_row=lines_per_row)
        _refuse(source, form, missing=missing or None, text=text or None)
        read = _ARRAY_READERS[form]
        table = read(content, source, sheet=sheet, transpose=bool(transpose), max_bytes=max_bytes)
    else:
        if form is Format.XLSX:
            _refuse(source, form, separator=separator, encoding=encoding)
            grid = read_workbook(content, source, sheet, max_bytes).select(lines)
        else:
            grid = _text_grid(content, source, encoding, separator, decimal, lines, sheet)
        # Data in rows have their labels where settings would be.
        if not transpose or lines_per_row:
            straighten(grid, lines_per_row)
        words = frozenset(str(word).strip() for word in missing)
        table = read_grid(grid.transposed() if transpose else grid, header, words, text, decimal)
    if transpose is None:
        _warn_of_rows(table, source)
    return table


def _content(file: Path, max_bytes: int) -> bytes:
    if not file.is_file():
        raise FileNotFoundError(f"path {str(file)!r} is not a file. {_what_exists(file)}")
    check_size(file.stat().st_size, max_bytes, f"{file} has")
    content = file.read_bytes()
    return gunzip(content, str(file), max_bytes) if content.startswith(GZIP) else content


def _text_grid(
    content: bytes,
    source: str,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    lines: Span | None,
    sheet: int | str | None,
) -> Grid:
    text = decode(content, encoding, source)
    if not text or text.isspace():
        raise ValueError(f"{source} is empty: it has no rows.")
    if records := read_touchstone(Grid(source, text.split("\n"), " "), lines, sheet):
        return records
    _refuse(source, Format.TEXT, sheet=sheet)
    return split_text(text, source, separator, decimal, lines)


def _warn_of_rows(table: Table, source: str) -> None:
    rows, columns = len(table[0]), len(table)
    long = rows <= _FEW_ROWS and columns >= max(_MANY_COLUMNS, _COLUMNS_PER_ROW * rows)
    if long and not any(table.names):
        warnings.warn(
            f"{source} gives {columns} columns of length {rows}. Pass transpose=True if the data "
            "are in rows, or transpose=False if this is right.",
            stacklevel=3,
        )


def _check_arguments(
    separator: str | None,
    decimal: str | None,
    header: bool | None,
    lines: Span | None,
    lines_per_row: int | None,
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
    if lines_per_row is not None and not (isinstance(lines_per_row, int) and lines_per_row > 0):
        raise ValueError(f"lines_per_row is {lines_per_row!r}, but must be a positive integer.")


def _refuse(source: str, form: Format, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to {source}, whose content is {form}.")


def _what_exists(file: Path) -> str:
    folder = file if file.is_dir() else file.parent
    if not folder.is_dir():
        return f"The folder {str(folder)!r} does not exist."
    names = sorted(entry.name for entry in folder.iterdir())
    more = f" and {len(names) - _LISTED_FILES} more" if len(names) > _LISTED_FILES else ""
    return f"The folder {str(folder)!r} holds {names[:_LISTED_FILES]}{more}."
