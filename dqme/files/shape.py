"""What a row of data looks like in this file, and which other rows resemble one."""

import re
from dataclasses import dataclass
from itertools import groupby

from dqme.files.cells import (
    count_numbers,
    is_comment,
    is_missing,
    is_number,
    is_setting,
    is_text,
    trimmed,
)
from dqme.files.grid import Grid, check_width, sample
from dqme.files.separator import weight

# The remains of a number, or what an instrument writes in place of one.
_BROKEN = re.compile(
    r"(?!\d+([-./])\d+\1\d{2,4}$)[-+.\d][-+.,\d]*(?<=[\d.])(e[-+]?|[^\w\s()%°:].{0,3})?"
    r"|[-+]?\d+[.,]\d+[a-z]|[#*?]{2,}|\?"
    r"|err|over(load|flow|range)?|under(flow|range)|ov[fl]d?|ol|invalid|timeout|fail(ed)?",
    re.I,
)
_SUMMARY = re.compile(
    r"(total|sum|summe|mean|average|avg|mittelwert|moyenne|median|min|max|minimum|maximum"
    r"|std|stdev|count|rows|points|end|eof)\b.*|.*[:=]",
    re.I,
)


def is_broken(cell: str) -> bool:
    return is_text(cell) and _BROKEN.fullmatch(cell) is not None


@dataclass(frozen=True)
class Shape:
    width: int  # up to the last cell that is filled
    padded_width: int
    numeric: tuple[int, ...]
    labelled: bool  # the first filled column is text
    missing: frozenset[str]

    def fits(self, cells: list[str]) -> bool:
        """Return whether the cells can be a row of data, if only of missing values."""
        return (
            len(cells) >= self.width
            and len(trimmed(cells)) <= self.padded_width
            and not any(is_text(cells[i]) and cells[i] not in self.missing for i in self.numeric)
        )

    def holds_data(self, cells: list[str]) -> bool:
        return self.fits(cells) and any(is_number(cells[i]) for i in self.numeric)


def find_shape(grid: Grid, rows: list[int], missing: frozenset[str], text: set[int]) -> Shape:
    """Return the shape of the run of like rows that looks most like data."""
    lines = [grid.lines[i] for i in rows]
    sampled = [grid.cells(rows[i]) for i in sample(lines) if not is_comment(lines[i])]
    check_width(max(map(len, sampled), default=0), grid.source)
    runs = groupby(sampled, lambda cells: any(map(is_number, cells)) and len(cells))
    # Of two runs that are equally good the later is data, and the earlier a setting.
    run = max(
        reversed([list(run) for width, run in runs if width]),
        key=lambda run: sum(weight(cells, grid.separator) for cells in run),
        default=None,
    )
    if run is None:
        raise ValueError(
            f"{grid.source} has no rows of numbers. "
            "Pass separator= if its cells are separated in an unusual way."
        )
    values = [[c for c in column if c not in missing] for column in zip(*run, strict=True)]
    counts = [(count_numbers(column), sum(map(is_text, column))) for column in values]
    some = [i for i, (numbers, _) in enumerate(counts) if numbers]
    most = [i for i in some if counts[i][0] >= counts[i][1]]
    numeric = [i for i in most if i not in text] or most or some
    first = next((i for i, column in enumerate(values) if not all(map(is_missing, column))), 0)
    width = max(len(trimmed(cells)) for cells in run)
    return Shape(width, len(run[0]), tuple(numeric), first not in numeric, missing)


def is_mostly_numbers(grid: Grid, index: int) -> bool:
    """Return whether the line is data of any shape, with any separator."""
    cells = [cell for cell in grid.cells(index) if cell]
    words = re.findall(r'[^\s,;|"]+', grid.lines[index])
    return any(
        parts and is_number(parts[0]) and 2 * count_numbers(parts) > len(parts) - spare
        for parts, spare in ((words, 0), (cells, int(grid.separator != " ")))
    )


def may_be_data(grid: Grid, index: int, shape: Shape, *, touching: bool, below: bool) -> bool:
    """Return whether a line that no header sets apart from the data may be a damaged row."""
    row = trimmed(grid.cells(index))
    cells = [cell for cell in row if cell]
    if not cells or is_mostly_numbers(grid, index):
        return bool(cells)
    if _SUMMARY.fullmatch(cells[0]):
        return False
    if is_setting(grid.lines[index]) and not (touching and shape.labelled):
        return False
    numbers = count_numbers(cells)
    if grid.separator == " " and len(row) > shape.padded_width and 2 * numbers <= len(cells):
        return False  # a sentence
    if is_number(cells[0]) or is_broken(cells[0]) or numbers > 1:
        return True
    if numbers and below:
        return grid.separator != " " or len(row) >= shape.width or len(cells) == 2
    if not touching:
        return False
    if numbers:
        return len(row) >= shape.width or shape.labelled or not cells[0][0].isalpha()
    if shape.labelled and cells[0][0].isdigit():
        return True  # a time stamp whose row was cut off
    if not below or not any(map(str.isalnum, cells[0])):
        return False
    if len(cells) == 1:
        return " " not in cells[0] and (shape.labelled or shape.width == 1)
    return len(set(cells)) == 1 or any(map(is_broken, cells))
