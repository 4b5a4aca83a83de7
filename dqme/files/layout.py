"""Which lines are the title, the header, the data and the footer.

The data reach from the first row that looks like data to the last, so that nothing in between
can be left out. A line outside is set aside only if it cannot be a damaged row.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dqme.files.cells import are_dashes, count_numbers, is_comment, is_text, trimmed
from dqme.files.grid import Grid, sample
from dqme.files.header import Header, find_header, first_row_header, is_rule, labels
from dqme.files.shape import Shape, find_shape, is_mostly_numbers, may_be_data
from dqme.files.table import key

_COMMENT_STARTS = frozenset('#%/!" \t')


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
    _check_above(grid, rows, start, shape, header, has_header)
    for position in range(stop, len(rows)):
        index = rows[position]
        touching = position == stop and index == rows[stop - 1] + 1
        if may_be_data(grid, index, shape, touching=touching, below=True):
            raise ValueError(
                f"{grid.show(index)} may be a footer, a damaged row or more data. Pass "
                f"lines=(None, {grid.first + rows[stop - 1]}) to end above it, or missing=[...] "
                "for a word that stands for a missing value."
            )
    skipped = sorted({*rows[:start], *rows[stop:], *comments} - set(header.rows))
    return Layout(shape, header, rows[start:stop], [grid.remark(i) for i in skipped])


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
