"""Which character separates the cells.

`csv.Sniffer` counts characters, and so takes decimal commas for separators. Here each line votes
for the separator that turns it into numbers.
"""

import re
from collections import Counter

from dqme.files.cells import (
    count_numbers,
    is_comment,
    is_number,
    is_prose,
    is_sentence,
    is_text,
    trimmed,
)
from dqme.files.grid import sample, split

_EITHER = "comma or space"
_QUOTED = re.compile('"[^"]*"')
_SPACED_QUOTES = re.compile(r'^\s*".*"\s+[^,\s]|\d\s+"[^"]*"(\s|$)')
_CHARACTERS = 2000


def weight(cells: list[str], separator: str) -> int:
    """Return how much a row looks like data. A setting above the data starts with a word."""
    if separator == " " and is_prose(cells):
        return 1
    return count_numbers(cells) * (10 if is_text(next(filter(None, cells), "")) else 200)


def find_separator(lines: list[str], decimal: str | None, source: str, first: int) -> str:
    """Return the separator, which is a space for a single column."""
    votes: Counter[str] = Counter()
    doubtful = []
    for i in sample(lines):
        line = lines[i][:_CHARACTERS]
        if not is_comment(line) and (vote := _vote(line)):
            mark = " " if vote == _EITHER else vote
            votes[vote] += weight(split(line, mark), mark)
            if vote == _EITHER:
                doubtful.append(i)
    undecided = votes.pop(_EITHER, 0)
    best, count = votes.most_common(1)[0] if votes else (" ", 0)
    if not undecided or (count > undecided and best != " "):
        return best
    if decimal is not None:
        return " " if decimal == "," else ","
    return _comma_or_space(lines, doubtful, source, first)


def _vote(line: str) -> str | None:
    words = split(line, " ")
    for mark in "\t;|":
        cells = split(line, mark)
        if len(cells) > 1 and count_numbers(cells):
            aligned = mark == "\t" and any(map(is_text, cells)) and not any(map(is_text, words))
            return " " if aligned else mark
    cells = split(line, ",")
    if len(cells) > 1 and count_numbers(cells):
        decimals = [word for word in words if "," in word and is_number(word)]
        if not decimals or words[0].startswith(",") or _digits(cells) > _digits(words):
            return ","
        several = len(words) > 1 and not any(map(is_text, words))
        return " " if several or _SPACED_QUOTES.search(line) or len(decimals) > 1 else _EITHER
    return " " if count_numbers(words) else None


def _digits(cells: list[str]) -> int:
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))


def _comma_or_space(lines: list[str], doubtful: list[int], source: str, first: int) -> str:
    """Settle lines such as `1,5`, which may be one number or two, by the rest of the file."""
    start = top = doubtful[0]
    while top and (not lines[top - 1].strip() or count_numbers(split(lines[top - 1], ","))):
        top -= 1
    cells, words = split(lines[start], ","), split(lines[start], " ")
    below = [lines[i] for i in sample(lines) if i >= top and not is_comment(lines[i])]
    rows = [split(line, ",") for line in below]
    labels = [line for line in lines[:top] if line.strip(" \t#=-") and not is_sentence(line)]
    alike = [line for line in below if "," in line and len(split(line, " ")) == len(words)]
    if len(words) > 1 and any(_vote(line) == " " for line in alike):
        return " "
    if labels and len(_QUOTED.sub("", labels[-1]).split(",")) == len(cells):
        return ","
    if any(line.count(",") == len(cells) - 1 and _vote(line) == "," for line in below):
        return ","
    if labels and len(words) > 1 and len(split(labels[-1].lstrip("# "), " ")) == len(words):
        return " "
    # Under a single name, 1,05 is one number, and so is 1,5 beside a plain 2.
    padded = any(len(row) == 2 and row[1][:1] == "0" and row[1][1:2].isdigit() for row in rows)
    whole = any(len(trimmed(row)) == 1 and is_number(row[0]) for row in rows[:-1])
    if labels and (padded or whole):
        return " "
    raise ValueError(
        f"{source}, line {first + start}: in {lines[start].strip()[:80]!r} a comma may separate "
        "cells or be part of a number. Pass separator=',' for cells, decimal=',' for a decimal "
        "comma, or separator=' ' and decimal='.' for thousands."
    )
