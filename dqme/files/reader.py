"""From a path to a table."""

import codecs
import os
import re
from pathlib import Path

from dqme.files.delimited import parse_delimited
from dqme.files.table import Table

# Parsing holds every cell as a Python string, at some tens of times the size of the file.
MAX_BYTES = 50_000_000
_LISTED_FILES = 20


def read_table(path: str | os.PathLike[str]) -> Table:
    r"""Read the columns of a UTF-8 text file of at most 50 MB.

    Cells are separated by tabs, semicolons, commas or spaces. Lines that start with `#` are
    comments. The names come from the first row, or else from the last comment above the data.
    An empty cell is NaN, and a column without numbers is text.

    Raises:
        FileNotFoundError: With a list of what the folder holds.
        ValueError: With the line and the cause, for whatever cannot be read for certain.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "scan.csv")
    ...     _ = path.write_text("# Time (s),Signal\n0,5.5\n1,\n")
    ...     table = dqme.read_table(path)
    >>> table.names
    ('Time (s)', 'Signal')
    >>> table["signal"]
    array([5.5, nan])
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"path {str(file)!r} is not a file. {_what_exists(file)}")
    if (size := file.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{file} has {size:,} bytes, but read_table takes at most {MAX_BYTES:,}. "
            "Read it with numpy.loadtxt."
        )
    return parse_delimited(_lines(file), str(file))


def _what_exists(file: Path) -> str:
    folder = file if file.is_dir() else file.parent
    if not folder.is_dir():
        return f"The folder {str(folder)!r} does not exist."
    names = sorted(entry.name for entry in folder.iterdir())
    more = f" and {len(names) - _LISTED_FILES} more" if len(names) > _LISTED_FILES else ""
    return f"The folder {str(folder)!r} holds {names[:_LISTED_FILES]}{more}."


def _lines(file: Path) -> list[str]:
    lines = []
    content = file.read_bytes().removeprefix(codecs.BOM_UTF8)
    for number, line in enumerate(re.split(rb"\r\n|\r|\n", content), start=1):
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = None
        # UTF-16 without a byte-order mark decodes, but is full of zero bytes.
        if text is None or "\0" in text:
            raise ValueError(
                f"{file}, line {number}: the encoding is not UTF-8. Save the file as UTF-8 text."
            )
        lines.append(text)
    return lines
