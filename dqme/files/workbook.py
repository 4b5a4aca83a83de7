"""From a sheet of an .xlsx workbook to the grid that its text export would give."""

import datetime
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dqme.files.archive import check_size, choose
from dqme.files.cells import is_number
from dqme.files.grid import Grid

_EXCEL_ROWS = 1_048_576
_BYTES_PER_CELL = 8
_FORMULA = "\0"  # which no cell can hold, since XML forbids it


def read_workbook(content: bytes, file: str, sheet: int | str | None, max_bytes: int) -> Grid:
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = _open(content, file, values=False)
        names = [page.title for page in book.worksheets]
        wanted = names if sheet is None else [choose(names, sheet, file)]
        sheets = {name: _rows(book[name], f"{file}, sheet {name!r}", max_bytes) for name in wanted}
        with_data = [name for name in wanted if _has_data(sheets[name])] or wanted[:1]
        if len(with_data) != 1:
            raise ValueError(f"{file} has numbers in the sheets {with_data}. Pass sheet= for one.")
        name = with_data[0]
        source, rows = f"{file}, sheet {name!r}", sheets[name]
        if any(_FORMULA in row for row in rows):
            _fill_formulas(rows, _open(content, file, values=True)[name], source)
    width = max(map(len, rows), default=0)
    padded = (row + [""] * (width - len(row)) if row else row for row in rows)
    return replace(Grid.from_rows(source, padded, "row"), typed=True)


def _open(content: bytes, file: str, *, values: bool) -> Any:
    import openpyxl

    # From memory, because openpyxl judges a path by its extension and keeps the file open.
    stream = io.BytesIO(content)
    try:
        return openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
    except Exception as error:  # a damaged workbook raises nearly every type
        raise ValueError(f"{file} is a damaged workbook ({error}). Save it again.") from error


def _cells(page: Any, source: str) -> Iterator[tuple[Any, ...]]:
    # Some programs declare too small a size, which would cut rows off.
    page.reset_dimensions()
    try:
        yield from page.iter_rows()
    except Exception as error:
        raise ValueError(f"{source} is damaged ({error}). Save it again.") from error


def _rows(page: Any, source: str, max_bytes: int) -> list[list[str]]:
    declared = (page.max_row or 0) * (page.max_column or 0)
    check_size(declared * _BYTES_PER_CELL, max_bytes, f"{source} declares cells that take")
    rows: list[list[str]] = []
    width = characters = 0
    for cells in _cells(page, source):
        rows.append([_FORMULA if cell.data_type == "f" else _text(cell.value) for cell in cells])
        # A small file can place one cell far away, or repeat one long string many times.
        width, characters = max(width, len(cells)), characters + sum(map(len, rows[-1]))
        size = max(len(rows) * width * _BYTES_PER_CELL, characters)
        check_size(size, max_bytes, f"{source} has cells that take at least")
        if len(rows) > _EXCEL_ROWS:
            raise ValueError(f"{source} is damaged: it has more rows than a sheet can have.")
    return rows


def _has_data(rows: list[list[str]]) -> bool:
    return any(cell == _FORMULA or is_number(cell) for row in rows for cell in row)


def _fill_formulas(rows: list[list[str]], page: Any, source: str) -> None:
    for row, cells in zip(rows, _cells(page, source), strict=True):
        for i, cell in enumerate(cells):
            if row[i] != _FORMULA:
                continue
            if cell.value is None and cell.data_type != "str":  # "str" is a result of ""
                raise ValueError(
                    f"{source}, cell {cell.coordinate} is a formula that was never calculated. "
                    "Open the workbook in a spreadsheet program and save it."
                )
            row[i] = _text(cell.value)


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        return repr(value) + "0" * (repr(value)[-4:-3] == "." and "e" not in repr(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).strip()
