"""Touchstone files (.s1p, .s2p, ...) of network analysers, in versions 1 and 2.

A record is a frequency and a pair of numbers for each element of a matrix. From three ports on,
it runs over several lines.
"""

import math
import re
from dataclasses import replace
from itertools import accumulate, takewhile
from typing import NamedTuple

from dqme.files.archive import choose
from dqme.files.cells import is_number
from dqme.files.grid import Grid, Span, as_slice

_OPTIONS = re.compile(
    r"#(?:\s*\b(?:(?P<unit>[kmg]?hz)|(?P<parameter>[syzhg])|(?P<form>db|ma|ri)"
    r"|(?P<reference>r\s*[-+.,\de]+(?:\s+[-+.,\de]+)*))(?!\S))*",
    re.I,
)
_EXTENSION = re.compile(r"\.(?:[syzhg](\d+)p|ts)(?:\.gz)?$", re.I)
_KEYWORD = re.compile(r"\[([^\]]+)\]\s*(.*)")
_FREQUENCY_UNITS = {unit.lower(): unit for unit in ("Hz", "kHz", "MHz", "GHz")}
_PARTS = {
    "db": {"dB": "dB", "angle": "deg"},
    "ma": {"magnitude": "", "angle": "deg"},
    "ri": {"real": "", "imaginary": ""},
}
_NOISE = {"NFmin": "dB", "Gamma magnitude": "", "Gamma angle": "deg", "Rn": ""}


class _Line(NamedTuple):
    position: int
    words: list[str]


def read_touchstone(whole: Grid, span: Span | None, sheet: int | str | None) -> Grid | None:
    """Return a grid with a record on each line, or None if this is no Touchstone file."""
    options = _options(whole)
    if options is None:
        return None
    keywords, network, noise = _sections(whole)
    extension = _EXTENSION.search(whole.source)
    elements = _elements(keywords, network, extension[1] if extension else None)
    if not elements:
        return None
    if len(elements) == 4 and "network data" not in keywords:
        network, noise = _split_off_noise(network)
    chosen = range(len(whole.lines))[as_slice(span)]
    network, noise = ([x for x in lines if x.position in chosen] for lines in (network, noise))
    sheets = [name for name, lines in (("network", network), ("noise", noise)) if lines]
    if not sheets:
        return None
    if choose(sheets, sheet or 0, whole.source) == "noise":
        data, labels = noise, _NOISE
    else:
        letter, parts = (options["parameter"] or "S").upper(), (options["form"] or "ma").lower()
        data = network
        labels = {f"{letter}{at} {p}": unit for at in elements for p, unit in _PARTS[parts].items()}

    width = len(labels) + 1
    records = _records(whole, data, width)
    grid = replace(whole, lines=[""] * len(whole.lines), aside=[], names=[], units=[])
    grid.names.extend(_own_names(whole, data, width) or [])
    # A record on each line is a plain table, which has only the labels that it states.
    if len(records) < len(data) or keywords or noise:
        grid.names[:] = grid.names or ["frequency", *labels]
        grid.units[:] = [_FREQUENCY_UNITS[(options["unit"] or "GHz").lower()], *labels.values()]
    for record in records:
        grid.lines[record.position] = " ".join(record.words)
    taken = {line.position for line in data}
    for index in chosen:
        line = whole.lines[index]
        if remark := "".join(line.partition("!")[1:] if index in taken else line).strip():
            grid.aside.append((index, remark))
    return grid


def _options(grid: Grid) -> re.Match[str] | None:
    """Return the option line, such as "# GHz S MA R 50", which comes before all data."""
    for line in grid.lines:
        text = line.partition("!")[0].strip()
        if text and not text.startswith("["):
            options = _OPTIONS.fullmatch(text)
            if options is None or _EXTENSION.search(grid.source):
                return options
            # "# Hz dB" and "# s mA" may be the units of any file.
            certain = options["reference"] or options["form"] == "RI"
            return options if certain and sum(map(bool, options.groups())) > 2 else None
    return None


def _sections(grid: Grid) -> tuple[dict[str, str], list[_Line], list[_Line]]:
    """Return the keywords of version 2, the lines of network data and those of noise data."""
    keywords: dict[str, str] = {}
    network: list[_Line] = []
    noise: list[_Line] = []
    sections = {"network data": network, "noise data": noise}
    section = network
    for index, line in enumerate(grid.lines):
        text = line.partition("!")[0].strip()
        if keyword := _KEYWORD.fullmatch(text):
            name = keyword[1].lower()
            keywords[name] = keyword[2].lower()
            # What follows [Reference] or [Begin Information] is not data.
            section = sections.get(name, [])
        elif text and not text.startswith("#"):
            section.append(_Line(index, text.split()))
    return keywords, network, noise


def _elements(keywords: dict[str, str], network: list[_Line], suffix: str | None) -> list[str]:
    """Return the subscripts of the elements in a record, or none if they make no matrix."""
    if not network or not is_number(network[0].words[0]):
        return []
    ports = _count_ports(keywords.get("number of ports", ""), network, suffix)
    pairs = [(row, column) for row in range(1, ports + 1) for column in range(1, ports + 1)]
    match keywords.get("matrix format"):
        case "lower":
            pairs = [(row, column) for row, column in pairs if column <= row]
        case "upper":
            pairs = [(row, column) for row, column in pairs if column >= row]
        case _ if ports == 2 and keywords.get("two-port data order") != "12_21":
            pairs = [(column, row) for row, column in pairs]
    if "mixed-mode order" in keywords:
        modes = keywords["mixed-mode order"].upper().split()
        if len(modes) == ports:
            return [f"({modes[row - 1]} {modes[column - 1]})" for row, column in pairs]
    return [f"{row}{',' * (ports > 9)}{column}" for row, column in pairs]


def _count_ports(declared: str, network: list[_Line], suffix: str | None) -> int:
    """Return the number that is declared, or else shown by the lines or by the name ".s4p"."""
    counts = [len(line.words) for line in network]
    if declared.isdigit():
        return int(declared) if int(declared) ** 2 <= sum(counts) else 0
    named = int(suffix or 0)
    record = 1 + 2 * named**2
    # Lines may break anywhere, as long as each record starts a line.
    if named and {*range(record, sum(counts) + 1, record), record} <= set(accumulate(counts)):
        return named
    # Only the line with the frequency has an odd number of values.
    count = counts[0] + sum(takewhile(lambda n: n % 2 == 0, counts[1:]))
    ports = math.isqrt(count // 2)
    return ports if count == 1 + 2 * ports**2 else 0


def _split_off_noise(lines: list[_Line]) -> tuple[list[_Line], list[_Line]]:
    """Part a two-port's lines where they have five values and the frequency stops rising."""
    start = len(lines)
    while start > 1 and len(lines[start - 1].words) == 1 + len(_NOISE):
        start -= 1
    try:
        last, first = (float(lines[i].words[0].replace(",", ".")) for i in (start - 1, start))
    except (IndexError, ValueError):
        return lines, []
    return (lines[:start], lines[start:]) if first <= last else (lines, [])


def _records(grid: Grid, lines: list[_Line], width: int) -> list[_Line]:
    records: list[_Line] = []
    for line in lines:
        if not records or len(records[-1].words) >= width:
            records.append(_Line(line.position, []))
        records[-1].words.extend(line.words)
    for record in records:
        if len(record.words) != width:
            raise ValueError(
                f"{grid.show(record.position)} starts a Touchstone record that does not have "
                f"{width} values. Mend it, or pass lines=(None, "
                f"{grid.first + record.position - 1}) to end above it."
            )
    return records


def _own_names(grid: Grid, data: list[_Line], width: int) -> list[str] | None:
    """Return the names in the nearest comment such as "!freq ReS11 ImS11"."""
    for line in reversed(grid.lines[: data[0].position]):
        text = line.strip().lstrip("!").strip()
        if line.lstrip().startswith("!") and text.lower().startswith("freq"):
            for names in text.split(), re.split(r"\s{2,}|\t", text):
                # A setting or a sentence may have as many words, but no subscripts.
                if len(names) == width and not any(map(is_number, names)):
                    return names if ":" not in names[0] and re.search(r"\d", text) else None
    return None
