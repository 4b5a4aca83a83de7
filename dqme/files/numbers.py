"""From columns of cells to columns of numbers or text.

`numpy.genfromtxt` and pandas turn what they cannot read into NaN or text without a word, and
need to be told the decimal mark.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dqme.files.cells import MINUS, SPACES, is_missing, is_number
from dqme.files.grid import Grid

_GROUPING = re.compile(f"[ '’{SPACES}]")
_THOUSAND = re.compile(rf"[+{MINUS}-]?[1-9][0-9]{{0,2}}([.,])[0-9]{{3}}")
_TERM_SYMBOL = re.compile(r"[0-9]+[dD][0-9]+")
_OTHER = {".": ",", ",": "."}


class _Numbers(NamedTuple):
    values: np.ndarray  # with 1,234 and 1.234 both read as decimals
    marks: dict[str, int]  # each decimal mark that is certain, and a row that shows it
    doubts: dict[str, list[int]]  # for each mark, the rows in which it may mark thousands


def convert(
    grid: Grid,
    rows: list[int],
    columns: list[list[str]],
    *,
    numeric: Collection[int],
    text: Collection[int],
    missing: frozenset[str],
    decimal: str | None,
) -> list[np.ndarray]:
    """Return each column as floats or as strings, and raise if it is not certainly either."""
    found: dict[int, _Numbers] = {}
    for i, cells in enumerate(columns):
        if i in text or all(_TERM_SYMBOL.fullmatch(cell.strip()) for cell in cells):
            continue
        if missing:
            cells = ["" if cell.strip() in missing else cell for cell in cells]
        if (numbers := _plain(cells)) or not _is_text(grid, rows, cells, i, i in numeric):
            found[i] = numbers or _general(cells)
    marks = {mark for numbers in found.values() for mark in numbers.marks}
    for i, numbers in found.items():
        _settle(grid, rows, columns[i], numbers, marks, decimal)
    return [found[i].values if i in found else strings(cells) for i, cells in enumerate(columns)]


def strings(cells: list[str]) -> np.ndarray:
    stripped = [cell.strip() for cell in cells]
    # Fixed-width strings would give every row the room of one very long remark.
    wasteful = max(map(len, stripped), default=0) * len(stripped) > 50_000_000
    return np.array(stripped, dtype=np.dtypes.StringDType() if wasteful else str)


def _plain(cells: list[str]) -> _Numbers | None:
    """Return a column of ungrouped numbers with one decimal mark, at the speed of float()."""
    joined = "\n".join(cells)
    marks = [mark for mark in ".," if mark in joined]
    text = joined.replace(",", ".").replace("−", "-").replace("D", "e")
    if len(marks) > 1 or "_" in text or not text.isascii():
        return None
    parts = cells if text == joined else text.split("\n")
    if len(parts) != len(cells):
        return None
    try:
        values = np.fromiter(map(float, parts), float, len(parts))
    except ValueError:
        try:
            values = np.array([_float(a, b) for a, b in zip(parts, cells, strict=True)])
        except ValueError:
            return None
    if not marks:
        return _Numbers(values, {}, {})
    mark, doubts = marks[0], []
    for row, cell in enumerate(cells):
        if mark in cell and not is_missing(cell.strip()):
            if not _THOUSAND.fullmatch(cell.strip()):
                return _Numbers(values, {mark: row}, {})
            doubts.append(row)
    return _Numbers(values, {}, {mark: doubts} if doubts else {})


def _float(plain: str, cell: str) -> float:
    try:
        return float(plain or "nan")
    except ValueError:
        if is_missing(cell.strip()):
            return np.nan
        raise


def _is_text(grid: Grid, rows: list[int], cells: list[str], index: int, numeric: bool) -> bool:
    """Return whether the column is text, and raise if it is numbers with text among them."""
    distinct = {cell.strip() for cell in set(cells)}
    numbers = set(filter(is_number, distinct))
    words = {cell for cell in distinct - numbers if not is_missing(cell)}
    if not words:
        return False
    if not numeric and (not numbers or _count(cells, numbers) < _count(cells, words)):
        return True
    row, word = next((i, cell.strip()) for i, cell in enumerate(cells) if cell.strip() in words)
    raise ValueError(
        f"{grid.place(rows[row])}: {word[:80]!r} stands among the numbers of column {index}. Pass "
        f"missing={[word[:80]]} to read it as NaN, text=[{index}] to keep the column as text, or "
        "lines=(first, last) if another table starts here."
    )


def _count(cells: list[str], among: set[str]) -> int:
    return sum(cell.strip() in among for cell in cells)


def _general(cells: list[str]) -> _Numbers:
    """Return a column of numbers and missing values in any spelling."""
    numbers = _Numbers(np.full(len(cells), np.nan), {}, {})
    for row, cell in enumerate(map(str.strip, cells)):
        if is_missing(cell):
            continue
        if match := _THOUSAND.fullmatch(cell):
            numbers.doubts.setdefault(match[1], []).append(row)
        elif "." in cell or "," in cell:
            last = "." if cell.rfind(".") > cell.rfind(",") else ","
            mark = last if cell.count(last) == 1 else _OTHER[last]
            numbers.marks.setdefault(mark, row)
            cell = cell.replace(_OTHER[mark], "")
        cell = _GROUPING.sub("", cell).replace(",", ".").lower().replace("d", "e")
        if not cell.isascii():
            cell = re.sub(f"[{MINUS}]", "-", cell).replace("∞", "inf")
        numbers.values[row] = float(re.sub(r"1\.#inf0*", "inf", cell) if "#" in cell else cell)
    return numbers


def _settle(
    grid: Grid,
    rows: list[int],
    cells: list[str],
    numbers: _Numbers,
    file_marks: set[str],
    decimal: str | None,
) -> None:
    """Rescale the cells that are thousands, judging by their column and then by the file."""
    ours = {"."} if grid.typed else set()
    own = set(numbers.marks) - ours
    if decimal and _OTHER[decimal] in own:
        row = numbers.marks[_OTHER[decimal]]
        raise ValueError(
            f"{grid.place(rows[row])}: {cells[row].strip()!r} contradicts decimal={decimal!r}."
        )
    marks = {decimal} if decimal else own or file_marks - ours
    for mark, doubts in numbers.doubts.items():
        if marks == {_OTHER[mark]}:
            numbers.values[doubts] = np.round(numbers.values[doubts] * 1000)
        elif marks != {mark} and (mark == "," or marks or _may_group_by_points(grid, cells)):
            raise ValueError(
                f"{grid.place(rows[doubts[0]])}: in {cells[doubts[0]].strip()!r} the {mark!r} may "
                f"mark decimals or thousands. Pass decimal={mark!r} for decimals, or "
                f"decimal={_OTHER[mark]!r} for thousands."
            )


def _may_group_by_points(grid: Grid, cells: list[str]) -> bool:
    """Return whether there is cause to doubt 1.234, which nearly always means what it says."""
    # Semicolons come from the locales that group by points. So may 987 beside 1.234.
    if grid.separator == "\t":
        return any(len(cell) == 3 and cell.isdigit() for cell in map(str.strip, cells))
    return grid.separator == ";"
