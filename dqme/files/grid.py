"""Lines and their cells, before anything is known about headers or numbers.

The standard `csv` module handles quotes. Lines are kept whole until the data are found, so
that millions of them can be split in a few calls.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, repeat

from dqme.files.cells import (
    SPACES,
    count_numbers,
    is_comment,
    is_number,
    is_prose,
    is_sentence,
    trimmed,
)

_WORD = re.compile(rf'"((?:[^"]|"")*)"(?!\S)|((?:\S|(?<=\d)[{SPACES}](?=\d{{3}}(?!\d)))+)')
_NEEDS_QUOTES = re.compile('["\t\n\r]')
_SAMPLED_LINES = 150
_SAMPLED_CHARACTERS = 100_000
_HEAD_LINES, _FEWEST_HEAD_LINES = 1000, 12
_LINES_IN_A_CELL = 50
MAX_COLUMNS = 100_000

Span = tuple[int | None, int | None]  # the first and the last line, counted from 1


def split(line: str, separator: str) -> list[str]:
    """Return the stripped cells. A space as the separator stands for any run of white space."""
    if separator == " ":
        return [quoted.replace('""', '"').strip() or bare for quoted, bare in _WORD.findall(line)]
    cells = line.split(separator)
    if '"' in line:
        tight = re.sub(f'" +(?={re.escape(separator)}|$)', '"', line)
        # Network analysers quote a name but not what follows it: "A,1"(REAL).
        mark = re.escape(separator)
        whole = re.sub(
            rf'(^|{mark})("[^"{mark}]+{mark}[^"]*)"([ (\[][^"{mark}]+)', r'\1\2\3"', tight
        )
        for text in (line, tight, whole):
            try:
                cells = next(_reader([text], separator))
                break
            except csv.Error:  # free text need not balance its quotes
                continue
    return [cell.strip() for cell in cells]


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def sample(lines: Sequence[str]) -> list[int]:
    """Return the positions of some lines from the start, the middle and the end."""
    size = len(lines)
    longest = max(map(len, lines[size // 2 : size // 2 + 3]), default=0)
    count = max(5, min(_SAMPLED_LINES, _SAMPLED_CHARACTERS // (longest + 1)))
    starts = (0, size // 2, max(0, size - count))
    return sorted({i for start in starts for i in range(start, min(size, start + count))})


def join_quoted(lines: list[str], separator: str) -> None:
    """Move each cell that spans lines into its first, leaving blanks to keep the numbering."""
    mark = re.escape(separator)
    opened = re.compile(f'(?:^|{mark}) *"(?:[^"]|"")*$')
    for start in [i for i, line in enumerate(lines) if line.count('"') % 2]:
        text = lines[start]
        if not opened.search(text) or is_comment(text):
            continue
        for end in range(start + 1, min(len(lines), start + _LINES_IN_A_CELL)):
            # A stray quote, or a ditto mark, must not swallow rows of data.
            if count_numbers(split(lines[end].partition('"')[0], separator)):
                break
            text += "\n" + lines[end]
            if text.count('"') % 2 == 0:
                lines[start : end + 1] = [text, *[""] * (end - start)]
                break


def as_slice(span: Span | None) -> slice:
    first, last = span or (None, None)
    return slice((first or 1) - 1, last)


def _joined(cells: Iterable[str], separator: str) -> str:
    def quoted(cell: str) -> str:
        plain = separator not in cell and not _NEEDS_QUOTES.search(cell)
        return cell if plain else '"' + cell.replace('"', '""') + '"'

    return separator.join(map(quoted, cells))


@dataclass(frozen=True)
class Grid:
    """The lines of a text file, or the rows of a sheet written as such."""

    source: str
    lines: list[str]
    separator: str
    noun: str = "line"
    first: int = 1  # the number that an editor shows beside lines[0]
    typed: bool = False  # the decimal points are ours, and say nothing of the file's locale
    aside: list[tuple[int, str]] = field(default_factory=list)  # comments, each with its line
    names: list[str] = field(default_factory=list)  # known from elsewhere than a header
    units: list[str] = field(default_factory=list)

    @classmethod
    def from_rows(cls, source: str, rows: Iterable[Sequence[str]], noun: str) -> "Grid":
        return cls(source, [_joined(row, "\t") for row in rows], "\t", noun)

    def select(self, span: Span | None) -> "Grid":
        chosen = as_slice(span)
        return replace(self, lines=self.lines[chosen], first=chosen.start + 1)

    def write(self, index: int, cells: Iterable[str]) -> None:
        self.lines[index] = _joined(cells, self.separator)

    def set_aside(self, index: int, comment: str | None = None) -> None:
        """Move a line to the comments, leaving a blank to keep the numbering."""
        self.aside.append((index, comment or self.remark(index)))
        self.lines[index] = ""

    def place(self, index: int) -> str:
        return f"{self.source}, {self.noun} {self.first + index}"

    def show(self, index: int) -> str:
        """Return the place and the start of its text, to open an error message."""
        return f"{self.place(index)}: {self.lines[index].strip()[:80]!r}"

    def cells(self, index: int) -> list[str]:
        return split(self.lines[index], self.separator)

    def remark(self, index: int) -> str:
        """Return a line that is not data, without a spreadsheet's padding."""
        return self.lines[index].strip().rstrip(self.separator)

    def filled(self, end: int | None = None) -> list[int]:
        """Return the positions of the lines before `end` that hold more than separators."""
        blank = f' \t"{SPACES}\f{self.separator}'
        # A lone "" is how a missing value is written in a file of one column.
        lines = self.lines[:end]
        return [i for i, line in enumerate(lines) if line.strip(blank) or line == '""']

    def head(self) -> list[int]:
        """Return the positions of the first lines that are filled and are not comments."""
        sizes = accumulate(map(len, self.lines[:_HEAD_LINES]))
        count = max(_FEWEST_HEAD_LINES, sum(size < _SAMPLED_CHARACTERS for size in sizes))
        return [i for i in self.filled(count) if not is_comment(self.lines[i])]

    def columns(self, rows: list[int], width: int) -> list[list[str]]:
        """Return at least `width` columns of cells, which may have spaces around them."""
        lines = [self.lines[i] for i in rows]
        cells, counts = self._split_all(lines)
        if len(set(counts)) == 1 and counts[0] >= width:
            return [cells[i :: counts[0]] for i in range(counts[0])]
        kept, start = [], 0
        for index, count in zip(rows, counts, strict=True):
            if count < width or "".join(cells[start + width : start + count]).strip():
                raise ValueError(
                    f"{self.show(index)} has {count} cells, but the table has {width} columns. "
                    "Mend it, or pass lines=(first, last) to read one part of the file."
                )
            kept += cells[start : start + width]
            start += count
        return [kept[i::width] for i in range(width)]

    def _split_all(self, lines: list[str]) -> tuple[list[str], list[int]]:
        """Return all cells in one list, and how many each line has."""
        mark = self.separator
        text = mark.join(lines)
        if '"' not in text and mark != " ":
            return text.split(mark), [n + 1 for n in map(str.count, lines, repeat(mark))]
        if '"' not in text and not any(space in text for space in SPACES):
            return text.split(), list(map(len, map(str.split, lines)))
        if mark != " ":
            try:
                cells, counts = _flatten(_reader(lines, mark))
                if len(counts) == len(lines):  # else an open quote has joined some
                    return cells, counts
            except csv.Error:
                pass
        return _flatten(split(line, mark) for line in lines)

    def transposed(self) -> "Grid":
        """Return the grid with rows for columns, and its comments, title and footer set aside."""
        filled = self.filled()
        rows = {i: self.cells(i) for i in filled if not is_comment(self.lines[i])}
        prose = {i for i, row in rows.items() if self.separator == " " and is_prose(row)}
        series = (row for i, row in rows.items() if i not in prose and count_numbers(row))
        width = max((len(trimmed(row)) for row in series), default=0)

        def is_remark(index: int) -> bool:
            words = trimmed(rows[index])
            fits = len(rows[index]) >= width >= len(words) > 1
            if fits and not is_sentence(self.lines[index]):
                return False
            return index in prose or not any(map(is_number, words[:1] + words[-1:]))

        kept = list(rows)
        for end in (0, -1):
            while kept and is_remark(kept[end]):
                kept.pop(end)
        columns = self.columns(kept, width) if kept else []
        remarks = self.aside + [(i, self.remark(i)) for i in set(filled) - set(kept)]
        aside = [(-1, remark) for _, remark in sorted(remarks)]
        grid = Grid.from_rows(self.source, columns, "column")
        return replace(grid, typed=self.typed, aside=aside)


def _flatten(rows: Iterable[list[str]]) -> tuple[list[str], list[int]]:
    cells: list[str] = []
    counts = []
    for row in rows:
        cells += row
        counts.append(len(row))
    return cells, counts


def check_width(width: int, source: str) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{source} has {width:,} columns, but a table has at most {MAX_COLUMNS:,}. "
            "Pass transpose=True if the data are in rows."
        )
