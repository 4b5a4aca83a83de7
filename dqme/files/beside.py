"""Settings in columns of their own beside the data, as oscilloscopes write them."""

from dqme.files.cells import count_numbers, is_comment, is_count, is_text, trimmed
from dqme.files.grid import Grid
from dqme.files.header import is_unit

_FEWEST_SETTINGS = 2
_AXES = {"s": "time", "Hz": "frequency"}


def set_aside_columns(grid: Grid) -> None:
    """Set aside each block of keys and values. A file has one, or one for each channel."""
    if grid.separator == " ":
        return
    head = {i: grid.cells(i) for i in grid.head()}
    top = next((i for i, cells in head.items() if sum(map(bool, cells)) > 1), None)
    # Under a row of names, columns with few cells are data like the others.
    if top is None or not count_numbers(head[top]):
        return
    table = [cells for i, cells in head.items() if i >= top]
    width = max(len(trimmed(cells)) for cells in table)
    columns = list(zip(*((cells + [""] * width)[:width] for cells in table), strict=True))
    blocks = [block for key in range(width - 1) if (block := _block(columns, key))]
    taken = {column for block in blocks for column in block}
    kept = [i for i in range(width) if i not in taken and any(columns[i])]
    if not blocks or not any(count_numbers(list(columns[i])) for i in kept):
        return

    # The empty columns between the blocks go too, and what they hold further down is kept.
    margins = [range(i, i + 1) for i in range(width) if i not in taken and i not in kept]
    settings: list[dict[str, str]] = [{} for _ in blocks + margins]
    for index in grid.filled():
        if index < top or is_comment(grid.lines[index]):
            continue
        cells = grid.cells(index)
        for found, block in zip(settings, blocks + margins, strict=True):
            if setting := trimmed(cells[block.start : block.stop]):
                grid.aside.append((index, grid.separator.join(setting)))
                found[setting[0]] = "".join(setting[1:2])
        grid.write(index, [cells[i] for i in kept if i < len(cells)] + trimmed(cells[width:]))
    _name_channels(grid, settings[: len(blocks)], len(kept))


def _block(columns: list[tuple[str, ...]], key: int) -> range | None:
    """Return the columns of the settings whose keys are in this column, if there are such."""
    keys, values = columns[key], columns[key + 1]
    named = [cell for cell in keys if cell]
    if len(named) < _FEWEST_SETTINGS or not all(keys[:_FEWEST_SETTINGS]):
        return None
    if not all(map(is_text, named)) or len(set(named)) < len(named):
        return None
    if any(value and not name for name, value in zip(keys, values, strict=True)):
        return None
    # Labels and their numbers would go on to the end, and be numbers throughout.
    mixed = count_numbers(list(values)) > 0 and any(map(is_text, values))
    declared = keys[0].casefold() == "record length"
    if keys[-1] and not (declared or (mixed and len(named) > 2)):
        return None
    if key + 2 < len(columns):
        after = list(filter(None, columns[key + 2]))
        if len(after) < len(keys) and all(is_unit(cell) or is_count(cell) for cell in after):
            return range(key, key + 3)
    apart = key and not any(columns[key - 1])
    return range(key, key + 2) if apart or declared or (mixed and not keys[-1]) else None


def _name_channels(grid: Grid, settings: list[dict[str, str]], width: int) -> None:
    """Name each pair of columns from its block of Tektronix's settings."""
    if width != 2 * len(settings) or not all("Source" in found for found in settings):
        return
    for found in settings:
        across, up = found.get("Horizontal Units", ""), found.get("Vertical Units", "")
        grid.names.extend([_AXES.get(across, ""), found["Source"]])
        grid.units.extend([across, up])
