"""What one cell holds: a number, a missing value or text."""

import re

SPACES = "\u00a0\u202f\u2009"  # no-break and thin spaces, which group digits
MINUS = "−–‐‑﹣－"
_SIGN = f"[+{MINUS}-]?"
_EXPONENT = f"(?:[eEdD]{_SIGN}[0-9]+)?"
_GROUPED = (
    rf"[1-9][0-9]{{0,2}}(?:(?:[ '’{SPACES}][0-9]{{3}})+(?:[.,][0-9]+)?"
    r"|(?:,[0-9]{3})+(?:\.[0-9]+)?|(?:\.[0-9]{3})+(?:,[0-9]+)?)"
)
# Stricter than float(), which reads the label "1_2" as twelve.
_NUMBER = re.compile(
    rf"{_SIGN}(?:(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+){_EXPONENT}|{_GROUPED}"
    r"|(?ai:inf(?:inity)?)|∞|1[.,]#INF0*)"
)
# "NA" is matched by case, because nA is a current and Na an element.
_MISSING = re.compile(
    r"|NA|-{1,3}|[–—]|(?i:n/a|null|[+-]?nan(?:\(ind\))?)|-?1[.,]#(?:IND|QNAN)0*"
    r"|#(?:N/A|NV|N/D|NAME\?|NOM\?|DIV/0!|(?:VALUE|VALEUR|WERT|NUM|NOMBRE|ZAHL|REF|BEZUG|NULL)!)"
)
# "#" also starts a spreadsheet's error values, and fills a cell that is too narrow.
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|N/D|NV\b|[A-Z/0]+[!?]|#{2,}[,;\t]-?[\d#])|%|//|!)')
# A key with no number among its cells, then a colon that is not that of a time of day.
_SETTING = re.compile(r"\s*[^\w\s]?[^\W\d](?:[^:=,;\t]|[,;\t](?!\s*[-+.\d]))*(?:(?<!\d):|:\s|=)")
_OPENING = re.compile(
    r'[#%!$/\[\s"]*(?:(?:trace|waveform|begin) )?(?:data|counts)[\]:,;\s"]*', re.I
)
_COUNT = re.compile(r"\b(?:n?points|values|samples|channels|bins|pixels|rows|length)\b", re.I)


def is_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_setting(line: str) -> bool:
    """Return whether the line reads "key: value" or "key = value"."""
    return _SETTING.match(line) is not None


def is_count(label: str) -> bool:
    """Return whether a setting with this label would give the number of rows."""
    return _COUNT.search(label) is not None


def opens_data(line: str) -> bool:
    """Return whether the line says only that the data follow."""
    return _OPENING.fullmatch(line) is not None


def is_sentence(line: str) -> bool:
    """Return whether the commas of the line are those of prose."""
    return ", " in line and not set(line) & set('"\t;') and len(line.split(",")[0].split()) > 5


def is_prose(words: list[str]) -> bool:
    """Return whether cells that were split at spaces are more likely a sentence than a row."""
    return len(words) > 4 and is_text(words[0]) and 2 * sum(map(is_text, words)) > len(words)


def are_dashes(cells: list[str]) -> bool:
    """Return whether the cells say "no unit" for every column."""
    return any(cells) and all(cell in ("", "-", "–", "—") for cell in cells)


def count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells up to the last that is filled."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
