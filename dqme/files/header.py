"""The names and the units above the data."""

import re
from itertools import pairwise
from typing import NamedTuple

from dqme.files.cells import (
    are_dashes,
    count_numbers,
    is_comment,
    is_number,
    is_sentence,
    is_text,
    trimmed,
)
from dqme.files.grid import Grid, split
from dqme.files.shape import Shape, is_broken

_MARKER = re.compile(r'^\s*("?)(?:#+|//+|!+|%+(?=\s))[ \t]*(?:(?i:columns?|fields):\s*)?')
_RULE = re.compile(r"[\s#%/!,;|+]*(?:[-=_*~#]{4}[-=_*~#\s,;|+]*|[=_*~][-=_*~\s,;|+]*)?")
# Excel and Fortran fill a cell with these when its number is too wide.
_OVERFLOWS = re.compile(r"[*#]{2}[\s,;]+[*#]{2}")
_BRACKETED = re.compile(r"\((.*)\)|\[(.*)\]")
_SYMBOL = (
    r"(?:[fpnuµμmckMGT]?(?:s|m|g|V|A|W|J|K|T|G|F|H|C|N|S|Hz|eV|Pa|bar|Torr|rad|mol|Oe|L|cps"
    r"|[\u03a9\u2126]|[oO]hms?|Vpp|Vrms)|dB[mcV]?|°[CFK]?|%|Å|h|min|ppm|px|1"
    r"|(?i:a\.? ?u\.?|arb\.?(?: ?u(?:nits?|\.)?)?|counts?|cts|photons|clicks|deg(?:rees?|C)?|sec"
    r"|(?:milli|micro|nano)?(?:second|volt|amp|ampere|watt)s?|hertz|kelvin|norm\.?|none))"
    r"(?:\^?-?\d|[⁻¹²³]+)?"
)
_UNIT = re.compile(rf"{_SYMBOL}(?:[ */·]{_SYMBOL})*")
_AXIS = re.compile(r"x(?:[- ]axis)?|t|time|freq(?:uency)?|wavelength|source|channel", re.I)
_OUTSIDE_BRACKETS = r"(?![^(\[]*[)\]])"


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    rows: list[int]  # the lines that these came from


def is_rule(line: str) -> bool:
    """Return whether the line only underlines or spaces out the others."""
    return _RULE.fullmatch(line) is not None and not _OVERFLOWS.search(line)


def labels(grid: Grid, index: int, shape: Shape) -> list[str] | None:
    """Return the cells of the line if there is one for each column."""
    line, mark = grid.lines[index], grid.separator
    commented = is_comment(line)
    bare = _MARKER.sub(r"\1", line) if commented else line
    if (commented and _is_setting(bare, mark)) or (is_sentence(bare) and "  " not in bare):
        return None
    options = [split(bare, mark)]
    if mark == " ":
        options = _spaced(bare, shape)
        if commented and shape.width > 1 and '"' not in bare:
            options.insert(0, split(bare, ","))
    elif commented:
        # "#" may itself be the name of a column of row numbers.
        options = [split(line, mark)] * (split(line, mark)[0] == "#") + options
        options.sort(key=lambda cells: len(trimmed(cells)) != shape.width)
    elif '"' not in bare:  # the comma of S(1,1) is not always quoted
        options.append([c.strip() for c in re.split(re.escape(mark) + _OUTSIDE_BRACKETS, bare)])
    if mark != " " and all(map(_BRACKETED.fullmatch, trimmed(options[0]))):
        options.append(options[0] + [""] * shape.width)  # the last columns have no unit
    for cells in options:
        if len(cells) >= shape.width and 0 < len(trimmed(cells)) <= shape.padded_width:
            return cells
    return None


def _is_setting(comment: str, separator: str) -> bool:
    """Return whether a comment reads "key: value". A name may hold a colon too."""
    cells = trimmed(split(comment, separator))
    if not cells or cells[0].endswith((":", "=")):
        return True
    tabular = '"' in comment or (separator != " " and len(cells) > 1 and ", " not in comment)
    return not tabular and re.search(": |:$| = ", comment) is not None


def _spaced(line: str, shape: Shape) -> list[list[str]]:
    """Return ways to split names over spaced columns, since names have spaces in them too."""
    words = split(line, " ")
    if '"' in line or all(map(_BRACKETED.fullmatch, words)):
        return [words]
    if shape.width == 1:
        return [[line.strip()]]
    with_units = re.findall(r"\S+(?:\s(?:[(\[][^)\]]*[)\]]|/ \S+))*", line)
    return [re.split(r"\s{2,}|\t", line.strip()), with_units]


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell))


def _are_units(cells: list[str]) -> bool:
    if are_dashes(cells):
        return True
    filled = [cell for cell in cells if cell.strip("-–—")]
    other = [cell for cell in filled if not is_unit(cell)]
    # A lone letter that is no unit is a variable, as in "t, V".
    named = any(len(cell) == 1 for cell in other)
    if other and count_numbers(filled):  # "1" is a unit only among units
        return False
    return any(map(is_text, filled)) and 2 * len(other) <= len(filled) and not named


def _unit(cell: str) -> str:
    match = _BRACKETED.fullmatch(cell)
    return (match[1] or match[2] or "").strip() if match else cell


def _are_names(cells: list[str], shape: Shape) -> bool:
    # A spreadsheet pads a title with empty cells.
    title = shape.width > 1 and len(trimmed(cells)) == 1
    setting = cells[0].endswith(":") and not trimmed(cells)[-1].endswith(":")
    setting |= len(cells) == 1 and is_number(cells[0].partition(":")[2].strip())
    if title or setting or are_dashes(cells):
        return False
    return not (count_numbers(cells) or any(map(is_broken, cells)))


def _are_numbered_names(cells: list[str]) -> bool:
    """Return whether a row above units names channels by number, and is not a setting."""
    numbers = [cell for cell in cells[1:] if is_number(cell)]
    if not numbers or not is_text(cells[0]) or len(set(numbers)) < len(numbers):
        return False
    channels = all(len(cell) == 1 for cell in numbers) and numbers == sorted(numbers)
    return bool(_AXIS.fullmatch(cells[0])) + channels + (len(numbers) > 1) >= 2


def find_header(grid: Grid, above: list[int], shape: Shape) -> Header:
    """Return the header among the lines `above` the data. It is empty if there is none."""
    found: list[tuple[int, list[str]]] = []  # nearest to the data first
    past_remark = False
    for index in reversed(above):
        line = grid.lines[index]
        if is_rule(line) or (past_remark and is_comment(line)):
            continue
        cells = labels(grid, index, shape)
        if cells and len(found) == 1 and _are_units(found[0][1]) and _are_numbered_names(cells):
            return Header(cells, [_unit(cell) for cell in found[0][1]], [index, found[0][0]])
        if cells and (_are_names(cells, shape) or (not found and _are_units(cells))):
            found.append((index, cells))
        elif is_comment(line) and not found:
            past_remark = True
        else:
            break
        if len(found) == 3:
            break
    # Origin writes a row of remarks below the units.
    for (units_row, units), (names_row, names) in pairwise(found):
        if _are_units(units) and not (_are_units(names) and len(found) == 3):
            return Header(names, [_unit(cell) for cell in units], [names_row, units_row])
    found = [(index, cells) for index, cells in found if _are_names(cells, shape)]
    plain = [(index, cells) for index, cells in found if not is_comment(grid.lines[index])]
    if len(plain) > 1 and len(shape.numeric) > 1 == len({plain[0][1][i] for i in shape.numeric}):
        return Header([], [], [])  # one word in place of every number is a damaged row
    for index, cells in plain or found:
        return Header(cells, [], [index])
    return Header([], [], [])


def first_row_header(grid: Grid, rows: list[int], shape: Shape) -> Header:
    """Return the first of the rows as names, and the second as units if it has no numbers."""
    names = labels(grid, rows[0], shape)
    if names is None:
        raise ValueError(
            f"{grid.show(rows[0])} does not have a name for each of {shape.width} columns. "
            "Pass lines=(first, None) to start at the header."
        )
    units = labels(grid, rows[1], shape) if len(rows) > 1 else None
    if (
        units
        and (are_dashes(units) or not shape.fits(units))
        and (not count_numbers(units) or _are_units(units))
    ):
        return Header(names, [_unit(cell) for cell in units], rows[:2])
    return Header(names, [], rows[:1])
