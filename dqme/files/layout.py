"""Which lines are the title, the header, the data and the footer.

The data reach from the first row that looks like data to the last, so that nothing in between
can be left out. A line outside is set aside only if it cannot be a damaged row.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dqme.files.cells import (
    are_dashes,
    count_numbers,
    is_comment,
    is_count,
    is_setting,
    is_text,
    opens_data,
    trimmed,
)
from dqme.files.grid import Grid, sample
from dqme.files.header import Header, find_header, first_row_header, is_rule, labels
from dqme.files.shape import Shape, find_shape, is_broken, is_mostly_numbers, may_be_data
from dqme.files.table import key

_COMMENT_STARTS = frozenset('#%/!" \t')
_WORD = re.compile(r"\W?[^\W\d]{2}")
_SECTION = re.compile(r"(?:\[.+\]|>{3,}.*<{3,}|\*?END)[,;\s]*")


class Layout(NamedTuple):
    shape: Shape
    header: Header
    data: list[int]
    comments: list[str]


def find_layout(
    grid: Grid, has_header: bool | None, missing: frozenset[str], text: Sequence[int | str]
) -> Layout:
    lines, filled = grid.lines, grid.filled()
    # Testing the first character spares most lines the regular expression.
    comments = {i for i in filled if lines[i][0] in _COMMENT_STARTS and is_comment(lines[i])}
    rows = [i for i in filled if i not in comments]
    candidates = rows[1:] if has_header else rows
    shape = find_shape(grid, candidates, missing, set())
    if text:
        shape = find_shape(grid, candidates, missing, _positions(grid, text, shape))
    if shape.labelled:  # a label may start as a comment does: "#3"
        comments -= {i for i in comments if _is_labelled_row(grid, i, shape)}
        rows = [i for i in filled if i not in comments]

    header = first_row_header(grid, rows, shape) if has_header else Header([], [], [])
    rows = rows[len(header.rows) :]
    start, stop = _extent(grid, rows, shape)
    if has_header is None:
        above = sorted(rows[:start] + [i for i in comments if i < rows[start]])
        header = find_header(grid, above, shape)
    if has_header is not None or not _is_announced(grid, rows, start, stop, shape):
        _check_above(grid, rows, start, shape, header, has_header)
    _check_below(grid, rows, stop, shape)
    skipped = {*rows[:start], *rows[stop:], *comments} - set(header.rows)
    remarks = sorted(grid.aside + [(i, grid.remark(i)) for i in skipped], key=lambda pair: pair[0])
    return Layout(shape, header, rows[start:stop], [remark for _, remark in remarks])


def _positions(grid: Grid, columns: Sequence[int | str], shape: Shape) -> set[int]:
    """Return where the columns are. Names are sought before it is known which line has them."""
    names = {key(column) for column in columns if isinstance(column, str)}
    rows = (labels(grid, i, shape) or [] for i in sample(grid.lines))
    named = {i for row in rows for i, cell in enumerate(row) if key(cell) in names}
    return named | {column % shape.width for column in columns if not isinstance(column, str)}


def _is_labelled_row(grid: Grid, index: int, shape: Shape) -> bool:
    cells = grid.cells(index)
    return shape.holds_data(cells) and any(map(str.isalnum, cells[0])) and cells[0][-1] not in ":="


def _extent(grid: Grid, rows: list[int], shape: Shape) -> tuple[int, int]:
    """Return the slice of `rows` that is data, with any rows of missing values at its ends."""

    def holds_data(position: int) -> bool:
        return shape.holds_data(grid.cells(rows[position]))

    def fits(position: int) -> bool:
        return 0 <= position < len(rows) and shape.fits(grid.cells(rows[position]))

    start = next(filter(holds_data, range(len(rows))), None)
    if start is None:
        raise ValueError(
            f"{grid.source} has no row with a number in every column of numbers. Pass "
            "missing=[...] for words that stand for missing values, or text=[...] for labels."
        )
    stop = next(filter(holds_data, reversed(range(len(rows))))) + 1
    while fits(start - 1) and not is_rule(grid.lines[rows[start - 1]]):
        if rows[start - 1] and are_dashes(grid.cells(rows[start - 1])):
            break  # a row of units
        start -= 1
    while fits(stop) and not is_rule(grid.lines[rows[stop]]):
        stop += 1
    return start, stop


def _is_announced(grid: Grid, rows: list[int], start: int, stop: int, shape: Shape) -> bool:
    """Return whether the line above the data ends the settings: "[Data]", or "Values;691"."""
    above = grid.filled(rows[start])
    if not above:
        return False
    *label, last = trimmed(grid.cells(above[-1])) or [""]
    counted = last == str(stop - start) and (not label or is_count(label[0])) and len(label) < 2
    if not counted and not opens_data(grid.lines[above[-1]]):
        return False
    # A lone number is then a setting, but several are the row of another table.
    others = (trimmed(grid.cells(i)) for i in rows[:start] if is_mostly_numbers(grid, i))
    return not any(len(cells) >= min(2, shape.width) and not is_text(cells[0]) for cells in others)


def _check_below(grid: Grid, rows: list[int], stop: int, shape: Shape) -> None:
    """Raise if a line below the data may be data too."""
    in_settings = False  # from the first "key: value" or "[section]" on, a row needs numbers alone
    apart = stop < len(rows) and rows[stop] > rows[stop - 1] + 1
    for position in range(stop, len(rows)):
        index = rows[position]
        touching = position == stop and not apart
        in_settings |= apart and _is_key_and_value(grid.cells(index), shape)
        if in_settings:
            doubtful = is_mostly_numbers(grid, index)
        else:
            doubtful = may_be_data(grid, index, shape, touching=touching, below=True)
        if doubtful:
            # lines= counts the lines of the file, which are not the rows of a transposed table.
            end = f"lines=(None, {grid.first + rows[stop - 1]}) to end above it, or "
            raise ValueError(
                f"{grid.show(index)} may be a footer, a damaged row or more data. Pass "
                f"{end * (grid.noun != 'column')}missing=[...] for a word that stands for a "
                "missing value."
            )
        line = grid.lines[index].strip()
        in_settings |= is_setting(line) or _SECTION.fullmatch(line) is not None


def _is_key_and_value(cells: list[str], shape: Shape) -> bool:
    """Return whether a word stands where the data have a number, with at most one number."""
    worded = _WORD.match(cells[0]) is not None and not is_broken(cells[0])
    return worded and not shape.labelled and count_numbers(cells) == 1


def _check_above(
    grid: Grid, rows: list[int], start: int, shape: Shape, header: Header, has_header: bool | None
) -> None:
    """Raise if a line above the data may be data too."""
    top = min(header.rows, default=-1)
    for position in reversed(range(start)):
        index = rows[position]
        if index in header.rows or is_rule(grid.lines[index]):
            continue
        touching = position == start - 1 and (index + 1 == rows[start] or bool(header.rows))
        cells = grid.cells(index)
        if index < top:
            doubtful = is_mostly_numbers(grid, index)
        elif has_header or (has_header is False and touching and labels(grid, index, shape)):
            doubtful = has_header or len(trimmed(cells)) >= shape.width
        else:
            doubtful = may_be_data(grid, index, shape, touching=touching, below=False)
            doubtful |= touching and shape.fits(cells)
            doubtful |= touching and not header.rows and _is_misfit(grid, index, shape)
            doubtful |= touching and _is_below_names(grid, rows[: position + 1], shape, header)
        if doubtful:
            raise ValueError(
                f"{grid.show(index)} may be a title, a header or data that do not fit the "
                f"{shape.width} columns below. Pass lines=(first, last) to choose the table, "
                "header=True if it starts with names, missing=[...] for a word that stands for "
                "a missing value, or transpose=True for data in rows."
            )


def _is_misfit(grid: Grid, index: int, shape: Shape) -> bool:
    """Return whether the line has cells as a header has, though it was not accepted as one."""
    cells = trimmed(grid.cells(index))
    prose = grid.separator == " " or (grid.separator + " ") in grid.lines[index]
    if len(cells) == shape.width:
        return not prose and not cells[0].endswith((":", "="))
    return not prose and len(cells) > 1 and not count_numbers(cells)


def _is_below_names(grid: Grid, above: list[int], shape: Shape, header: Header) -> bool:
    """Return whether the last line above the data stands between them and their names."""
    if header.rows or len(above) < 2:
        return False
    if grid.separator == " " and not count_numbers(grid.cells(above[-1])):
        return False  # two lines of a title
    cells = labels(grid, above[-2], shape)
    return cells is not None and all(map(is_text, cells[: shape.width]))
