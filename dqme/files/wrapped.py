"""Rows that run over several lines, in files that do not declare it."""

from itertools import dropwhile

from dqme.files.cells import count_numbers, is_comment, is_text, trimmed
from dqme.files.grid import Grid, split


def join_wrapped(grid: Grid, lines_per_row: int | None) -> None:
    """Move the lines of each row into its first, leaving blanks to keep the numbering."""
    period = lines_per_row or _find_period(grid)
    if period == 1:
        return
    lines = _numeric_lines(grid, grid.filled())
    positions = list(lines)
    for start in range(0, len(positions), period):
        first, *rest = positions[start : start + period]
        if len(rest) < period - 1:
            raise ValueError(
                f"{grid.show(first)} starts a row with fewer than {period} lines. Mend it, or "
                f"pass lines=(None, {grid.first + first - 1}) to end above it."
            )
        grid.write(first, lines[first] + [cell for i in rest for cell in _unindented(lines[i])])
        for index in rest:
            grid.lines[index] = ""


def _numeric_lines(grid: Grid, positions: list[int]) -> dict[int, list[str]]:
    rows = ((i, grid.cells(i)) for i in positions)
    return {i: trimmed(row) for i, row in rows if count_numbers(row) and not any(map(is_text, row))}


def _unindented(cells: list[str]) -> list[str]:
    return list(dropwhile(lambda cell: not cell, cells))


def _find_period(grid: Grid) -> int:
    """Return the lines in a row, and raise if they may as well be rows with empty cells."""
    lines = _numeric_lines(grid, grid.head())
    # Separators that stand for empty cells at the end of a line show that it is a whole row.
    margin = _end_of_first_cell(grid.lines[min(lines)]) if lines and grid.separator == " " else 0
    forms = [
        (len(grid.cells(i)), not cells[0] or grid.lines[i][:margin].isspace())
        for i, cells in lines.items()
    ]
    repeating = (p for p in range(1, len(forms) // 2 + 1) if forms[p:] == forms[:-p])
    period = next(repeating, 1)
    if period == 1 or forms[0][1]:
        return 1
    first, *rest = list(lines)[:period]
    ragged = len({count for count, _ in forms}) > 1
    if not ragged and not all(indented for _, indented in forms[1:period]):
        return 1
    width = len(lines[first]) + sum(len(_unindented(lines[i])) for i in rest)
    named = _count_names(grid, first)
    if width in named:
        return period
    if named & {len(cells) for cells in lines.values()} or (ragged and len(forms) < 3 * period):
        return 1
    if ragged and _hang(grid, list(lines), period):
        return period
    raise ValueError(
        f"{grid.show(rest[0])} may continue the line above, or be a row with cells missing. Pass "
        f"lines_per_row={period} to join the lines"
        + (", or mend the rows." if ragged else ", or lines_per_row=1 to keep them apart.")
    )


def _end_of_first_cell(line: str) -> int:
    return len(line) - len(line.lstrip()) + len(line.split()[0])


def _count_names(grid: Grid, first: int) -> set[int]:
    """Return how many names each of the two lines above the data would give."""
    above = [grid.lines[i] for i in grid.filled(first)[-2:]]
    bare = (line.lstrip("#%!/ ") if is_comment(line) else line for line in above)
    return {len(trimmed(split(line, grid.separator))) for line in bare}


def _hang(grid: Grid, positions: list[int], period: int) -> bool:
    """Return whether each line that would continue a row is indented beyond every first line."""
    depths = [len(line) - len(line.lstrip()) for line in (grid.lines[i] for i in positions)]
    firsts = max(depths[::period])
    return all(depth > firsts for n, depth in enumerate(depths) if n % period)
