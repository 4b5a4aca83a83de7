"""Settings above the data that would pass for data or for names.

Each function knows one arrangement by its form, and sets those lines or cells aside.
"""

import re
from itertools import dropwhile, pairwise, takewhile

from dqme.files.cells import (
    count_numbers,
    is_comment,
    is_count,
    is_number,
    is_text,
    opens_data,
    trimmed,
)
from dqme.files.grid import Grid, sample
from dqme.files.shape import is_mostly_numbers

_START_OF_DATA = re.compile(
    r"(?:\*{3}End_of_Header\*{3}|>{3,}.*<{3,}|(?i:\[data\])|BEGIN(?:[ _]\w+)?|XYDATA)[,;\s]*"
)
_ASSIGNMENT = re.compile(r"[^\W\d][^=]*=\s*[-+.\d].*")
_QCODES = re.compile(r'# [^"\n]+\n# "[^\n]*"\n# \d+(?:\t\d+)*')


def set_aside_settings(grid: Grid) -> None:
    _above_a_marker(grid)
    _below_their_labels(grid)
    _after_the_names(grid)
    _above_an_empty_column(grid)
    _repeated_titles(grid)
    _below_qcodes_names(grid)


def _above_a_marker(grid: Grid) -> None:
    """Take all down to the last line such as "[Data]" that has no data above it."""
    end = 0
    for index in grid.head():
        if _START_OF_DATA.fullmatch(grid.lines[index].strip()):
            end = index + 1
        elif is_mostly_numbers(grid, index):
            break
    for index in grid.filled(end):
        grid.set_aside(index)


def _below_their_labels(grid: Grid) -> None:
    """Take values that each have a comment for a label, as "#ns/bin" has in PicoQuant's files.

    Rows of data may alternate with comments too, so there must be a further sign.
    """
    lines, rows = grid.lines, grid.head()
    values = []
    for index, following in pairwise(rows):
        labelled = index and is_comment(lines[index - 1])
        if not labelled or not any(map(is_comment, lines[index + 1 : following])):
            break
        values.append(index)
    labels = [lines[i - 1] for i in values]
    if not values or len({re.sub(r"\d", "", label) for label in labels}) < len(labels):
        return
    length = str(sum(not is_comment(lines[i]) for i in grid.filled()) - len(values))
    several, first = len(values) > 1, rows[len(values)]
    cells = [trimmed(grid.cells(i)) for i in values]
    # Any two of these signs will do, so that a file which was cut short is still read.
    counted = any(
        len(row) == 1 and row[0].isdigit() and several + is_count(label) + (row == [length]) >= 2
        for label, row in zip(labels, cells, strict=True)
    )
    unlike = several and len({*map(len, cells), len(grid.cells(first))}) > 1 and len(cells[0]) == 1
    opened = (several or len(cells[0]) == 1) and any(map(opens_data, lines[values[-1] + 1 : first]))
    if counted or unlike or opened:
        for i in values:
            grid.set_aside(i - 1, f"{grid.remark(i - 1)} {grid.remark(i)}")
            lines[i] = ""


def _after_the_names(grid: Grid) -> None:
    """Take settings at the end of the header: "t0 = 0", or "Start" with its value below it."""
    rows = grid.head()
    first = next((n for n, i in enumerate(rows) if _starts_with_number(grid.cells(i))), 0)
    if not first or grid.separator == " ":
        return
    data = (grid.cells(i) for i in sample(grid.lines) if i >= rows[first])
    width = max((len(trimmed(cells)) for cells in data if _starts_with_number(cells)), default=0)
    header = {i: trimmed(grid.cells(i)) for i in rows[max(0, first - 2) : first]}
    *upper, lower = header.values()
    values = lower[width:]
    if not width or not values or count_numbers(lower[:width]):
        return
    if all(map(_ASSIGNMENT.fullmatch, values)):
        settings, header = values, {rows[first - 1]: lower}
    elif upper and len(upper[0]) == len(lower) and _are_settings(upper[0][width:], values):
        settings = [f"{key} = {value}" for key, value in zip(upper[0][width:], values, strict=True)]
    else:
        return
    grid.aside.extend((rows[first - 1], setting) for setting in settings)
    for index, cells in header.items():
        grid.write(index, cells[:width])


def _are_settings(keys: list[str], values: list[str]) -> bool:
    return all(map(is_text, keys)) and all(map(is_number, values))


def _starts_with_number(cells: list[str]) -> bool:
    return is_number(next(filter(None, cells), ""))


def _above_an_empty_column(grid: Grid) -> None:
    """Take settings with a value for each channel, whose keys the data leave room for."""
    head = [(i, grid.cells(i)) for i in grid.head()]
    keyed = dict(takewhile(lambda line: is_text(line[1][0]), head))
    if len(keyed) == len(head) or any(cells[0] for _, cells in head[len(keyed) :]):
        return
    if keyed and max(keyed) + 1 == head[len(keyed)][0] and count_numbers(keyed.popitem()[1]):
        return  # neither an empty line nor names part them from the data
    # Labelled rows of data would not have words below their numbers.
    second = [cells[1] for cells in keyed.values() if len(cells) > 1]
    if not any(map(is_text, dropwhile(lambda cell: not is_number(cell), second))):
        return
    for index, (key, *values) in keyed.items():
        grid.set_aside(index)
        if key in ("TraceName", "VUnit"):  # Yokogawa
            (grid.names if key == "TraceName" else grid.units)[:] = ["", *values]


def _repeated_titles(grid: Grid) -> None:
    """Take the names of Cary's samples, which open the file and each log, and may be numbers."""
    lines, mark = grid.lines, grid.separator
    cells = grid.cells(0) if lines else []
    titles = {cell for cell in cells[::2] if cell[:1].isdigit()}
    if not titles or len(cells) < 3 or any(cells[1::2]):
        return
    logs = [i for i, line in enumerate(lines) if line in titles and lines[i - 1] == line + mark]
    for index in [0, *logs, *(i - 1 for i in logs)] if logs else []:
        grid.set_aside(index)


def _below_qcodes_names(grid: Grid) -> None:
    """Take the labels and the shape of the sweep, which QCoDeS puts between names and data."""
    if _QCODES.fullmatch("\n".join(line.rstrip() for line in grid.lines[:3])):
        grid.set_aside(1)
        grid.set_aside(2)
