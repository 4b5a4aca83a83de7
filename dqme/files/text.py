"""From text, or the grid of a sheet, to a table."""

import re
from collections.abc import Sequence
from dataclasses import replace

from dqme.files.axis import find_axes
from dqme.files.beside import set_aside_columns
from dqme.files.cells import trimmed
from dqme.files.grid import Grid, Span, join_quoted
from dqme.files.labview import mend_labview
from dqme.files.layout import find_layout
from dqme.files.numbers import convert
from dqme.files.separator import find_separator
from dqme.files.settings import set_aside_settings
from dqme.files.table import Table, position
from dqme.files.wrapped import join_wrapped

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*', re.I)


def split_text(
    text: str, source: str, separator: str | None, decimal: str | None, span: Span | None
) -> Grid:
    """Return the chosen lines and their separator."""
    lines = text.split("\n")
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    grid = Grid(source, lines, " ").select(span)
    separator = separator or find_separator(grid.lines, decimal, grid.source, grid.first)
    if '"' in text:
        join_quoted(grid.lines, separator)
    return replace(grid, separator=separator)


def straighten(grid: Grid, lines_per_row: int | None) -> None:
    """Rewrite what instruments write as a plain table, with a row on each line."""
    mend_labview(grid)
    set_aside_columns(grid)
    set_aside_settings(grid)
    join_wrapped(grid, lines_per_row)


def read_grid(
    grid: Grid,
    has_header: bool | None,
    missing: frozenset[str],
    text: Sequence[int | str],
    decimal: str | None,
) -> Table:
    shape, header, rows, comments = find_layout(grid, has_header, missing, text)
    labels = (header.names, header.units) if header.rows else (grid.names, grid.units)
    cells = grid.columns(rows, max(shape.width, len(trimmed(labels[0]))))
    names, units = ((row + [""] * len(cells))[: len(cells)] for row in labels)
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
    # LabVIEW states a step even beside x values that do not keep to it.
    axes = None if "X_Value" in names else find_axes(comments, grid.separator, columns, units[kept])
    return Table(names[kept], columns, units=units[kept], comments=comments, axes=axes)
