"""The segments of a LabVIEW measurement file, and its columns that have a name and no cells."""

from dqme.files.grid import Grid, sample


def mend_labview(grid: Grid) -> None:
    """Fill up the column "Comment". Without x values, leave out the columns that are empty."""
    lines, mark = grid.lines, grid.separator
    start = next((i for i in sample(lines) if lines[i].startswith("X_Value" + mark)), None)
    if start is None:
        return
    _join_segments(grid, start)
    top, *below = (line.rstrip(" ") for line in lines[start:])
    names = top.split(mark)
    if names[-1] == "Comment":
        below = [line and line + mark * (line.count(mark) == len(names) - 2) for line in below]
    if all(line.startswith(mark) for line in below if line):
        names[0] = ""
        if names[-1] == "Comment" and all(line.endswith(mark) for line in below if line):
            names[-1] = ""
    lines[start:] = [mark.join(names), *below]


def _join_segments(grid: Grid, start: int) -> None:
    """Set aside the header of each further segment that has the same channels."""
    opened = None
    for index in range(start + 1, len(grid.lines)):
        if grid.lines[index].startswith("Channels" + grid.separator):
            opened = index
        elif opened and grid.lines[index] == grid.lines[start]:
            for setting in range(opened, index + 1):
                grid.set_aside(setting)
            opened = None
